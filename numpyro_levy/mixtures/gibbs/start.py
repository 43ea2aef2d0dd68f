"""Partitions from which a mixture's chain starts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.random import fold_in, split

from numpyro_levy._arrays import PyTree, as_float, select, take
from numpyro_levy.infer.slots import SIZEABLE, Slots
from numpyro_levy.mixtures.gibbs.rows import Problem
from numpyro_levy.mixtures.gibbs.weights import log_partition_density
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.sums import cluster_sums

# Clusters merge more readily than they split, so a chain that splits poorly starts with this many.
NUM_SEEDS = 12
# On large data a cluster's border moves so slowly that the chain starts from a fit to a subsample.
PILOT_SIZE = 2000
# This is divided by the dimension, since a sweep then costs more and clusters overlap less.
PILOT_SWEEPS = 1000
MIN_PILOT_SWEEPS = 100


def seeded_labels(key: Array, features: Array, present: Array | None, count: int) -> Array:
    """Each unit joins the nearest of some seeds, chosen as in k-means++ (Arthur and Vassilvitskii 2007)."""
    weights = jnp.ones(len(features)) if present is None else as_float(present)
    features = features / jnp.maximum(features.std(0), 1e-20)

    def add_seed(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, nearest = state
        chances = weights * jnp.minimum(nearest, 1e20)
        seed = jnp.argmax(chances / -jnp.log(open_uniform(key, chances.shape, index)))
        distances = ((features - features[seed]) ** 2).sum(1)
        return jnp.where(distances < nearest, index, labels), jnp.minimum(distances, nearest)

    start = (jnp.zeros(len(features), jnp.int32), jnp.full(len(features), jnp.inf))
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), add_seed, start)[0]


def fitting_atoms(key: Array, problem: Problem, labels: Array, num_slots: int) -> PyTree:
    """For each slot, the draw from the base that best fits its units."""
    atoms = jax.tree.map(as_float, problem.base.sample(key, (num_slots,)))
    fits = jnp.maximum(problem.rows.log_kernel(atoms), -1e20)
    return take(atoms, jnp.argmax(cluster_sums(fits.T, labels, num_slots), axis=1))


def pilot_partition(
    key: Array, state: Slots, problem: Problem, sweep: Callable[[Array, Slots, Problem], Slots]
) -> Slots:
    """The measure of a subsample's best partition, with only its sizeable clusters' jumps."""
    (row_key, sweep_key), rows = split(key), problem.rows
    chosen = jax.random.randint(row_key, (PILOT_SIZE,), 0, len(state.labels))
    few = rows._replace(rows=rows.rows[chosen], present=take(rows.present, chosen))
    first = state._replace(labels=state.labels[chosen], latent=None)

    def advance(index: Array, carry: tuple[Slots, Slots, Array]) -> tuple[Slots, Slots, Array]:
        last, best, best_score = carry
        found = sweep(fold_in(sweep_key, index), last, problem._replace(rows=few, iteration=index))
        score = few.base.log_evidence(few.summarize(found.labels, len(found.log_jumps))).sum()
        score += log_partition_density(problem.levy, found.sizes, found)
        best, best_score = select(score > best_score, (found, score), (best, best_score))
        return found, best, best_score

    sweeps = max(PILOT_SWEEPS // few.rows[0].size, MIN_PILOT_SWEEPS)
    best = lax.fori_loop(0, sweeps, advance, (first, first, -jnp.inf))[1]
    is_kept = best.sizes >= jnp.minimum(SIZEABLE, best.sizes.max())
    largest = jnp.argmax(best.sizes).astype(jnp.int32)
    return best._replace(
        labels=jnp.where(state.labels < 0, -1, largest),
        log_jumps=jnp.where(is_kept, best.log_jumps, -jnp.inf),
        latent=state.latent,
    )
