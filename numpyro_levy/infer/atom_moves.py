"""Atoms given their observations, where no conjugate draw exists."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import PyTree, select
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.random.bits import fold_in
from numpyro_levy.random.slice import sweep_coordinates

# A slice starts as wide as the base for a cluster of up to this size, and narrows with its root.
WIDE_UP_TO = 4.0


def slice_atoms(
    key: Array,
    base: AtomLaw,
    atoms: PyTree,
    sizes: Array,
    log_likelihood: Callable[[PyTree], Array],
) -> PyTree:
    """Slice-sample all occupied atoms at once. `log_likelihood` gives one value for each slot.

    Where the `sizes` of the clusters say nothing of their spread, they may be flags.
    """
    occupied = sizes > 0
    narrowing = jnp.minimum(WIDE_UP_TO / jnp.maximum(sizes, 1), 1.0) ** 0.5
    widths = 2 * base.spread() * narrowing[:, None]
    rows = base.unconstrain(atoms)
    start = 0

    def log_density(before: Array, after: Array, own: Array) -> Array:
        atoms, log_prior = base.constrain(jnp.concatenate([before, own, after], axis=1))
        return jnp.where(occupied, log_prior + log_likelihood(atoms), 0.0)

    # Part by part, so that the compiler lifts the terms of the other parts out of the loop.
    for number, size in enumerate(base.coordinate_counts):
        before, own, after = jnp.split(rows, [start, start + size], axis=1)
        density = partial(log_density, before, after)
        own = sweep_coordinates(fold_in(key, number), density, own, widths[:, start : start + size])
        rows = jnp.concatenate([before, own, after], axis=1)
        start = start + size
    return base.constrain(rows)[0]


def refill_atoms(key: Array, base: AtomLaw, atoms: PyTree, occupied: Array) -> PyTree:
    """Fresh draws from the base for the empty slots."""
    fresh = jax.tree.map(
        lambda new, old: new.astype(old.dtype), base.sample(key, occupied.shape), atoms
    )
    return select(occupied, atoms, fresh)
