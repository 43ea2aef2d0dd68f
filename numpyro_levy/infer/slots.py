"""A posterior measure held in a fixed number of slots.

A slot that holds observations has a fixed jump. The empty slots take the largest jumps of the
tilted measure in order, so every slot is a true atom and the rest is the remainder.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import Numeric, PyTree, as_float
from numpyro_levy.infer.block import Info, changed_share
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.random.basic import choose_rows, choose_streaming, log_gamma
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.sums import cluster_sizes

# A cluster of this size among the inactive atoms shows that too few are active.
SIZEABLE = 10


class Slots(NamedTuple):
    # Each observation's slot, or -1 if it is masked.
    labels: Array
    atoms: PyTree
    log_jumps: Array
    log_remainder: Array
    # The log of the latent variable U of James, Lijoi and Prünster (2009).
    log_u: Array
    # Whatever else a family's chain holds.
    latent: PyTree = None

    @property
    def sizes(self) -> Array:
        return cluster_sizes(self.labels, len(self.log_jumps))

    @classmethod
    def first(
        cls, labels: Array, atoms: PyTree, num_slots: int, log_jump: Numeric, log_u: Numeric
    ) -> "Slots":
        """A start in which the occupied slots have equal jumps and the others next to nothing."""
        log_jumps = log_jump - 30.0 * as_float(cluster_sizes(labels, num_slots) == 0)
        return cls(labels, atoms, log_jumps, log_jumps.min(), as_float(log_u))


def log_fixed_jumps(key: Array, sizes: Array, discount: Numeric) -> Array:
    """The jumps of clusters of these sizes, under a generalised gamma measure of rate 1."""
    return log_gamma(key, jnp.maximum(sizes, 1) - discount)


def fill_slots(
    key: Array, tilted: LevyMeasure, sizes: Array, fixed: Array, limit: int | Array
) -> tuple[Array, Array, Array]:
    """Log jumps, which are `fixed` in the occupied slots, the others' arrival times, and the last of them.

    Only the first `limit` empty slots get a jump. An occupied slot repeats a neighbour's arrival.
    """
    is_empty = sizes == 0
    arrivals = jnp.cumsum(jnp.where(is_empty, -jnp.log(open_uniform(key, sizes.shape)), 0.0))
    arrivals = jnp.where(arrivals > 0, arrivals, 1.0)
    fresh = tilted.log_inverse_tail(arrivals)
    kept = jnp.where(jnp.cumsum(is_empty) <= limit, fresh, -jnp.inf)
    return jnp.where(is_empty, kept, fixed), arrivals, fresh[-1]


def reallocate(
    key: Array,
    labels: Array,
    priority: Array,
    num_active: int,
    logits_of: Callable[[Array], Array],
    least_priority: Array | None = None,
    log_current: Array | None = None,
) -> tuple[Array, Info]:
    """Redraw the labels among the slots of highest priority, and flag a cluster left outside.

    Observations in other slots stay, as do masked ones. The priority is a function of the measure
    alone and no dropped atom can outrank an active one, so this is an exact Gibbs step on a
    restricted set: the remainder need not be approximated. With `least_priority`, the slots below
    it are left out too, and cost nothing.
    """
    ranked, active = lax.top_k(priority, num_active)
    if least_priority is None:
        count: Any = num_active
        drawn = active[choose_rows(key, logits_of(active), log_current)]
    else:
        count = jnp.sum(ranked >= least_priority, dtype=jnp.int32)
        drawn = choose_streaming(key, active, count, lambda s: logits_of(s[None])[0], labels)
    is_active = jnp.zeros(len(priority), bool).at[active].set(jnp.arange(num_active) < count)
    moved = jnp.where((labels >= 0) & is_active[labels], drawn, labels)
    on_the_edge = ~is_active.at[active[-1]].set(False)
    is_stranded = on_the_edge & (cluster_sizes(moved, len(priority)) >= SIZEABLE)
    return moved, Info(
        changed_share(labels, moved), (num_active < len(priority)) & is_stranded.any()
    )


def pack_labels(labels: Array, num_candidates: int, room: int) -> tuple[Array, Array, Array]:
    """Labels renumbered from 0, which candidates were occupied, and whether capacity ran out."""
    occupied = cluster_sizes(labels, num_candidates) > 0
    ranks = jnp.cumsum(occupied, dtype=labels.dtype)
    packed = jnp.where(labels >= 0, jnp.minimum(ranks[labels], room) - 1, labels)
    return packed, occupied, ranks[-1] > room
