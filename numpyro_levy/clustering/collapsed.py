"""Collapsed Gibbs sweeps, which seat one row at a time with the atoms integrated out."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import PyTree, as_float, select
from numpyro_levy._native import Index, read, when, write
from numpyro_levy.bases.conjugate import log_prob_without
from numpyro_levy.clustering.shelf import Shelf
from numpyro_levy.random.basic import MAX_ADVANTAGE
from numpyro_levy.random.bits import open_uniform

# Trackers of up to this many numbers are scored side by side in blocks, and larger ones one by one.
MAX_SIDE_BY_SIDE = 32
BLOCK_WIDTH = 16
# A search passes this many weights at a time, which spares it most of its unpredictable branches.
SEARCH_WIDTH = 8
GOLDEN_RATIO = (1 + 5**0.5) / 2


class _Cluster(NamedTuple):
    size: Array
    log_mass: Array  # log(size - discount)
    tracker: PyTree


class _Partition(NamedTuple):
    # Past the capacity there is always a vacant slot.
    clusters: Array
    labels: Array
    num_clusters: Array
    first_vacant: Array
    # Only the blocks up to the last one in use are scored.
    num_blocks: Array
    overflow: Array
    tally: PyTree


def largest_leaf(tracker: PyTree) -> int:
    return max(map(jnp.size, jax.tree.leaves(tracker)))


def _block_width(tracker: PyTree) -> int:
    return BLOCK_WIDTH if sum(map(jnp.size, jax.tree.leaves(tracker))) <= MAX_SIDE_BY_SIDE else 1


def _search(weights: Array, target: Array, end: Array) -> Array:
    """The first index at which the running sum passes the target, or the last before `end`."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, left = state
        some = lax.dynamic_slice_in_dim(weights, index, SEARCH_WIDTH, allow_negative_indices=False)
        for weight in jnp.unstack(some):
            left -= weight
            index += left >= 0
        return index, left

    index, _ = lax.while_loop(lambda s: (s[1] >= 0) & (s[0] < end), advance, (Index(0), target))
    return jnp.minimum(index, end - 1)


def _first_vacant(shelf: Shelf, clusters: Array, start: Array) -> Array:
    return lax.while_loop(lambda s: shelf.numbers(clusters, s)[0] > 0, lambda s: s + 1, start)


def _score(
    log_weights: Callable[[Array], Array], num_blocks: Array, weights: Array
) -> tuple[Array, Array]:
    """Fill in the weights of each block in use, and sum them."""

    def fill(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Nothing cancels from here on, so the digits of the quicker float32 serve for a weight.
        logs = jnp.minimum(log_weights(block), MAX_ADVANTAGE).astype(jnp.float32)
        # XLA emits vector instructions up to this exponential, and scalar ones for all after it.
        found = sums = jnp.exp(logs).astype(weights.dtype)
        while len(sums) > 1:  # pairwise, so that the additions do not wait for one another
            sums = sums[: len(sums) // 2] + sums[len(sums) // 2 :]
        return write(state[0], block, found), state[1] + sums[0]

    return lax.fori_loop(Index(0), num_blocks, fill, (weights, jnp.zeros(())))


class _Seating(NamedTuple):
    """What stays fixed while the rows change their clusters."""

    shelf: Shelf
    room: int
    y: Array
    # Each row's log density in a cluster of its own.
    log_fresh: Array
    urn: Any

    def observe(self, i: Array, cluster: _Cluster, sign: int = 1) -> _Cluster:
        size = cluster.size + sign
        return _Cluster(
            size, self.urn.log_mass(size), cluster.tracker.observe(read(self.y, i), sign)
        )

    def rivals(self, i: Array, partition: _Partition, weights: Array) -> tuple[Array, Array]:
        """Each other slot's weight for row i, in units of its own cluster's, and their sum."""
        point, old, log_opening = read((self.y, partition.labels, self.log_fresh), i)
        size, _, tracker = self.shelf.unpack(self.shelf.numbers(partition.clusters, old))
        alone = size == 1
        urn = self.urn
        tally = partition.tally
        width = self.shelf.width
        log_opening += urn.log_opening(tally, old, alone, partition.num_clusters)
        log_own = urn.log_mass(size - 1) + jnp.squeeze(urn.log_in_group(tally, i, old, 1, own=1))
        log_own = jnp.where(alone, log_opening, log_own + log_prob_without(tracker, point))
        # One slot stands for all the vacant ones.
        opener = jnp.where(alone, old, partition.first_vacant)

        def log_weights(block: Array) -> Array:
            slots = block * width + jnp.arange(width, dtype=Index)
            logs = self.shelf.map_block(
                lambda cluster: cluster.log_mass + cluster.tracker.log_prob(point),
                partition.clusters,
                block,
            )
            logs += urn.log_in_group(tally, i, block * width, width)
            logs = jnp.where(slots == opener, log_opening, logs)
            return jnp.where(slots == old, -jnp.inf, logs - log_own)

        return _score(log_weights, partition.num_blocks, weights)

    def move_if(self, condition: Array, i: Array, new: Array, partition: _Partition) -> _Partition:
        shelf = self.shelf
        old = read(partition.labels, i)
        left, joined = (shelf.numbers(partition.clusters, slot) for slot in (old, new))

        def move(i: Array, partition: _Partition) -> _Partition:
            clusters, labels, count, vacant, num_blocks, overflow, tally = partition
            rest = self.observe(i, shelf.unpack(left), -1)
            closes = rest.size == 0
            opens = joined[0] == 0
            clusters = shelf.store(clusters, new, self.observe(i, shelf.unpack(joined)))
            clusters = shelf.store(clusters, old, select(closes, shelf.vacant, rest))
            vacant = _first_vacant(shelf, clusters, jnp.where(closes & (old < vacant), old, vacant))
            num_blocks = jnp.maximum(num_blocks, jnp.maximum(vacant, new) // shelf.width + 1)
            labels = write(labels, i, new)
            count = count + opens - closes
            tally = self.urn.moved(tally, i, old, new, closes)
            return _Partition(clusters, labels, count, vacant, num_blocks, overflow, tally)

        partition = when(condition & (new < self.room), i, move, partition)
        return partition._replace(overflow=partition.overflow | (condition & (new >= self.room)))

    def visit(self, uniforms: Array, i: Array, state: tuple[_Partition, Array]) -> tuple:
        own = read(uniforms, i)
        weights, elsewhere = self.rivals(i, *state)
        pick, test = own[0], own[1]

        def propose(i: Array, partition: _Partition) -> _Partition:
            end = partition.num_blocks * self.shelf.width
            new = _search(weights.reshape(-1), pick * elsewhere, end)
            proposed = read(weights.reshape(-1), new)
            accepted = (proposed > 0) & (test * (elsewhere - proposed + 1) < elsewhere)
            new = self.urn.slot_for(partition.tally, own[-1], new, partition.first_vacant)
            return self.move_if(accepted, i, new, partition)

        # Otherwise every proposal would be rejected.
        return when(test < elsewhere, i, propose, state[0]), weights


def shelf_size(room: int) -> int:
    """The slots that a sweep holds for this many clusters. An urn has a weight for each."""
    return room + BLOCK_WIDTH - room % BLOCK_WIDTH


def longest_sum(prior: PyTree, room: int) -> int:
    return max(shelf_size(room), _block_width(prior) * largest_leaf(prior))


def seat_rows(
    key: Array,
    passes: int,
    urn: Any,
    prior: PyTree,
    room: int,
    labels: Array,
    y: Array,
    is_masked: bool,
) -> tuple[Array, Array, Array]:
    """The labels after some passes, the number of clusters, and whether a new one found no slot.

    `prior` is the base's tracker. Each label takes Liu's (1996) Metropolised Gibbs step: it
    proposes any cluster but its own, which mixes faster than a plain draw at the same cost. Call
    it inside `natively`.
    """
    n = len(y)
    width = _block_width(prior)
    shelf = Shelf(_Cluster(jnp.zeros(()), as_float(-jnp.inf), prior), width)
    log_fresh = (
        jax.vmap(prior.log_prob)(y) if largest_leaf(prior) == 1 else lax.map(prior.log_prob, y)
    )
    seating = _Seating(shelf, room, y, log_fresh, urn)
    # Sorted data mix better if neighbours are not visited in turn.
    order = np.argsort(np.arange(n) * GOLDEN_RATIO % 1).astype(Index)

    def seat(i: Array, clusters: Array) -> Array:
        return shelf.update(clusters, read(labels, i), partial(seating.observe, i))

    def sweep(index: Array, partition: _Partition) -> _Partition:
        visit = partial(seating.visit, open_uniform(key, (n, urn.uniforms_per_row), index))

        def step(turn: Array, state: tuple[_Partition, Array]) -> tuple[_Partition, Array]:
            i = read(order, turn)
            return when(read(labels, i) >= 0, i, visit, state) if is_masked else visit(i, state)

        sizes = shelf.first_numbers(partition.clusters)
        last = jnp.where(
            sizes > 0, np.arange(len(sizes), dtype=Index), partition.first_vacant
        ).max()
        weights = jnp.zeros_like(sizes).reshape(-1, width)
        start = (partition._replace(num_blocks=last // width + 1), weights)
        return lax.fori_loop(Index(0), Index(n), step, start)[0]

    # The trackers are built afresh, so rounding does not add up along the chain.
    clusters = lax.fori_loop(Index(0), Index(n), seat, shelf.empty(shelf_size(room)))
    sizes = shelf.first_numbers(clusters)
    start = _Partition(
        clusters,
        labels.astype(Index),
        (sizes > 0).sum(dtype=Index),
        _first_vacant(shelf, clusters, Index(0)),
        Index(0),
        jnp.array(False),
        urn.tally(labels, sizes),
    )
    found = lax.fori_loop(0, passes, sweep, start)
    return found.labels.astype(labels.dtype), found.num_clusters, found.overflow
