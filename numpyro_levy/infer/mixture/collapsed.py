"""Collapsed Gibbs sweeps, with the atoms and the measure integrated out."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from numpyro_levy._arrays import PyTree
from numpyro_levy._native import MAX_NATIVE_SUM, native_loop, read, write
from numpyro_levy.infer.mixture.weights import log_latent_density, typical_log_latent, update_latent
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.random.bits import open_uniform

# Clusters are scored this many at a time, and only up to the last block in use.
BLOCK = 16
# Weights are relative to the observation's own cluster or a new one. A rival that is better by
# this many nats wins in any case.
MAX_ADVANTAGE = 60.0


def _search(weights: Array, target: Array, end: Array) -> Array:
    """The first index at which the running sum passes the target, or `end`."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, state[1] - read(weights, state[0] + 1)

    start = (jnp.int32(0), target - weights[0])
    return lax.while_loop(lambda state: (state[1] >= 0) & (state[0] < end), advance, start)[0]


def _sweeps(
    keys: Array,
    levy: GeneralizedGammaProcess,
    prior: PyTree,
    clusters: PyTree,
    sizes: Array,
    labels: Array,
    y: Array,
    log_u: Array,
    log_fresh: Array,
) -> tuple[Array, Array, Array]:
    room = len(sizes)
    counts = jnp.arange(room + 2.0)
    typical = typical_log_latent(levy, len(y), jnp.maximum(counts, 1))
    # One column for each slot: its size, and then its tracker.
    vacant, unpack = ravel_pytree((jnp.zeros(()), prior))

    def pack(size: Array, tracker: PyTree) -> Array:
        return ravel_pytree((size, tracker))[0]

    padding = jnp.broadcast_to(vacant[:, None], (len(vacant), -room % BLOCK))
    table = jnp.concatenate([jax.vmap(pack, out_axes=1)(sizes, clusters), padding], axis=1)

    def sweep(state: tuple, keys: Array) -> tuple[tuple, None]:
        table, labels, log_u, overflow = state
        occupied = table[0] > 0
        count = occupied.sum(dtype=jnp.int32)
        log_u = update_latent(keys[0], levy, jnp.asarray(len(y), float), count, log_u)
        # U is held at a fixed distance from its typical value, and so moves with the cluster count.
        # That is exact for any such values, and mixes nearly as if U were integrated out.
        log_us = log_u + typical - read(typical, count)
        log_openings = jnp.log(levy.mass) + jnp.diff(
            log_latent_density(levy, len(y), counts, log_us)
        )
        uniforms = open_uniform(keys[1], (len(y), 2))

        def visit(i: Array, state: tuple) -> tuple:
            table, labels, count, blocks, overflow, weights = state
            point, old, log_opening, (pick, test) = read((y, labels, log_fresh, uniforms), i)
            size, tracker = unpack(read(table, old, 1))
            alone, without = size == 1, tracker.observe(point, -1)
            log_opening += read(log_openings, count - alone)
            log_own = jnp.where(alone, log_opening, without.log_prob(point))
            reference = jnp.maximum(log_own, log_opening)
            own = jnp.exp(log_own - reference) * jnp.where(alone, 1.0, size - 1 - levy.discount)
            opening = jnp.where(alone, 0.0, jnp.exp(log_opening - reference))

            def weight(column: Array, slot: Array) -> Array:
                size, tracker = unpack(column)
                fit = jnp.exp(jnp.minimum(tracker.log_prob(point) - reference, MAX_ADVANTAGE))
                return jnp.where((size > 0) & (slot != old), (size - levy.discount) * fit, 0.0)

            def score(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                first = block * BLOCK
                columns = lax.dynamic_slice_in_dim(
                    table, first, BLOCK, 1, allow_negative_indices=False
                )
                found = jax.vmap(weight, (1, 0))(
                    columns, first + jnp.arange(BLOCK, dtype=first.dtype)
                )
                return write(state[0], block, found), state[1] + found

            weights, lanes = lax.fori_loop(jnp.int32(0), blocks, score, (weights, jnp.zeros(BLOCK)))
            elsewhere = lanes.sum() + opening
            found = _search(weights.reshape(-1), pick * elsewhere, blocks * BLOCK)
            opens = found == blocks * BLOCK
            proposed = jnp.where(opens, opening, read(weights.reshape(-1), found))
            accepted = (proposed > 0) & (test * (elsewhere - proposed + own) < elsewhere)

            def is_taken(slot: Array) -> Array:
                return opens & accepted & (slot < room) & (read(table, slot, 1)[0] > 0)

            free = lax.while_loop(is_taken, lambda slot: slot + 1, jnp.int32(0))
            moves = accepted & (free < room)
            new = jnp.where(moves, jnp.where(opens, free, found), old)

            def move(_: Array, table: Array) -> Array:
                joined_size, joined = unpack(read(table, new, 1))
                table = write(table, new, pack(joined_size + 1, joined.observe(point, 1)), 1)
                return write(table, old, jnp.where(alone, vacant, pack(size - 1, without)), 1)

            # A loop that runs once or never updates in place, where `cond` would copy the table.
            table = lax.fori_loop(0, moves.astype(jnp.int32), move, table)
            blocks = jnp.maximum(blocks, new // BLOCK + 1)
            count += (moves & opens).astype(count.dtype) - (moves & alone)
            return table, write(labels, i, new), count, blocks, overflow | (free == room), weights

        start = (
            table,
            labels,
            count,
            jnp.where(occupied, jnp.arange(len(occupied), dtype=jnp.int32), 0).max() // BLOCK + 1,
            overflow,
            jnp.zeros_like(table[0]).reshape(-1, BLOCK),
        )
        table, labels, count, _, overflow, _ = lax.fori_loop(0, len(y), visit, start)
        return (table, labels, read(log_us, count), overflow), None

    return lax.scan(sweep, (table, labels, log_u, jnp.array(False)), keys)[0][1:]


_native_sweeps = native_loop(_sweeps)


def collapsed_sweeps(
    keys: Array,
    levy: GeneralizedGammaProcess,
    prior: PyTree,
    clusters: PyTree,
    sizes: Array,
    labels: Array,
    y: Array,
    log_u: Array,
) -> tuple[Array, Array, Array]:
    """One sweep for each pair of keys: the labels, log U, and whether a new cluster found no slot.

    `prior` and `clusters` are trackers. Each label takes Liu's (1996) Metropolised Gibbs step: it
    proposes any cluster but its own, which mixes faster than a plain draw at the same cost.
    """
    longest_sum = max(len(sizes), BLOCK * max(map(jnp.size, prior)))
    sweeps = _native_sweeps if longest_sum <= MAX_NATIVE_SUM else _sweeps
    return sweeps(keys, levy, prior, clusters, sizes, labels, y, log_u, jax.vmap(prior.log_prob)(y))
