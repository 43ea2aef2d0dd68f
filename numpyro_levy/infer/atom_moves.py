"""Atoms given their observations, where no conjugate draw exists."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import PyTree, select
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.random.slice import sweep_coordinates


def slice_atoms(
    key: Array,
    base: AtomLaw,
    atoms: PyTree,
    occupied: Array,
    log_likelihood: Callable[[PyTree], Array],
) -> PyTree:
    """Slice-sample all occupied atoms at once. `log_likelihood` gives one value for each slot."""

    def log_density(rows: Array) -> Array:
        atoms, log_prior = base.constrain(rows)
        return jnp.where(occupied, log_prior + log_likelihood(atoms), 0.0)

    rows = sweep_coordinates(key, log_density, base.unconstrain(atoms), 2 * base.spread())
    return base.constrain(rows)[0]


def refill_atoms(key: Array, base: AtomLaw, atoms: PyTree, occupied: Array) -> PyTree:
    """Fresh draws from the base for the empty slots."""
    fresh = jax.tree.map(
        lambda new, old: new.astype(old.dtype), base.sample(key, occupied.shape), atoms
    )
    return select(occupied, atoms, fresh)
