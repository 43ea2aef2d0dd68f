"""The labels from which a chain starts."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from numpyro_levy._arrays import as_float, select, take
from numpyro_levy.clustering.state import Atoms, Problem, State
from numpyro_levy.clustering.weights import FlatWeights
from numpyro_levy.infer import policy
from numpyro_levy.infer.slots import SIZEABLE
from numpyro_levy.random.basic import choose_streaming
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.special.sums import cluster_sizes

# Clusters merge more readily than they split, so a chain that splits poorly starts with this many.
NUM_SEEDS = 12
# A pilot's sweeps. It gets more in few dimensions, where a sweep is cheaper and clusters overlap more.
PILOT_WORK, LEAST_PILOT_SWEEPS = 1000, 100

Start = Callable[[Array, Problem], Array]


def _num_seeds(problem: Problem) -> int:
    return min(NUM_SEEDS, max(problem.capacity.room // 2, 1))


def from_one_cluster(key: Array, problem: Problem) -> Array:
    # Derived from the rows, the labels are sharded as those are.
    return jnp.zeros_like(problem.rows.features()[:, 0], jnp.int32)


def from_groups(key: Array, problem: Problem) -> Array:
    """Categories have no distance, but the units of a group tend to be alike."""
    members = problem.members(jnp.zeros(problem.rows.num_units, jnp.int32))
    return jnp.asarray(members % _num_seeds(problem), jnp.int32)


def from_seeds(key: Array, problem: Problem) -> Array:
    return nearest_seeds(key, problem.rows.features(), problem.rows.present, _num_seeds(problem))


def nearest_seeds(key: Array, features: Array, present: Array | None, count: int) -> Array:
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


def from_pilot(key: Array, problem: Problem) -> Array:
    """Each row joins one of the sizeable clusters of a subsample's best partition."""
    row_key, seed_key, sweep_key, label_key = split(key, 4)
    rows, room = problem.rows, problem.capacity.room
    chosen = (open_uniform(row_key, (policy.PILOT_ROWS,)) * rows.num_units).astype(jnp.int32)
    few = rows._replace(rows=rows.rows[chosen], present=take(rows.present, chosen))
    pilot = problem._replace(rows=few)
    weights = FlatWeights(on_one_cpu=True, first_log_u=math.log(policy.PILOT_ROWS))
    labels = few.row_labels(from_seeds(seed_key, pilot))

    def advance(carry: tuple[State, Array, Array], keys: Array) -> tuple[tuple, None]:
        state = weights.seat_in_turn(keys[0], carry[0], pilot, 1)[0]
        state = weights.split_in_turn(keys[1], state, pilot, 1)[0]
        score = few.base.log_evidence(few.summarize(state.labels, room)).sum()
        score += gammaln(jnp.maximum(state.sizes, 1)).sum()
        return (state, *select(score > carry[2], (state.labels, score), carry[1:])), None

    first = State(labels, weights.start(labels, pilot), Atoms(None, None, {}))
    keys = split(sweep_key, (max(PILOT_WORK // few.rows[0].size, LEAST_PILOT_SWEEPS), 2))
    best = lax.scan(advance, (first, labels, as_float(-jnp.inf)), keys)[0][1]
    sizes = cluster_sizes(best, room)
    trackers = few.base.trackers(few.summarize(best, room))
    ranked, slots = lax.top_k(sizes, room)

    def logits_of(slot: Array) -> Array:
        return jnp.log(sizes[slot]) + jax.vmap(take(trackers, slot).log_prob)(rows.rows)

    count = jnp.sum(ranked >= jnp.minimum(SIZEABLE, ranked[0]), dtype=jnp.int32)
    return choose_streaming(label_key, slots, count, logits_of, jnp.full(len(rows.rows), slots[0]))
