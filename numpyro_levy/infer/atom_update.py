"""Atoms given their observations, where no conjugate draw exists."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import PyTree, select
from numpyro_levy.distributions.atoms import AtomLaw
from numpyro_levy.random.slice import sweep_coordinates


def slice_atoms(
    key: Array,
    base: AtomLaw,
    atoms: PyTree,
    occupied: Array,
    log_likelihood: Callable[[PyTree], Array],
) -> PyTree:
    """Slice-sample all occupied atoms at once. `log_likelihood` gives one value for each slot."""
    low, high = jnp.quantile(
        base.unconstrain(base.pool(32)), jnp.array([0.25, 0.75]), axis=0, method="nearest"
    )
    widths = 2 * jnp.where((high > low) & jnp.isfinite(high - low), high - low, 1.0)

    def log_density(rows: Array) -> Array:
        atoms, log_prior = base.constrain(rows)
        return jnp.where(occupied, log_prior + log_likelihood(atoms), 0.0)

    rows = jnp.nan_to_num(base.unconstrain(atoms), posinf=30.0, neginf=-30.0)
    return base.constrain(sweep_coordinates(key, log_density, rows, widths))[0]


def refill_atoms(key: Array, base: AtomLaw, atoms: PyTree, occupied: Array) -> PyTree:
    """Fresh draws from the base for the empty slots."""
    fresh = jax.tree.map(
        lambda new, old: new.astype(old.dtype), base.sample(key, occupied.shape), atoms
    )
    return select(occupied, atoms, fresh)
