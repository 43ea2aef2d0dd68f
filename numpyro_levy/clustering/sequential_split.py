"""The split-merge move of the collapsed method, which assigns one observation at a time."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import PyTree, as_float
from numpyro_levy._native import count_labels, natively, read, when, write
from numpyro_levy.clustering.collapsed import largest_leaf
from numpyro_levy.clustering.rows import ConjugateRows
from numpyro_levy.clustering.shelf import Shelf
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.elementary import log1mexp, quick_log1p

# The rows of the table of trackers: the two halves are 0 and 1, and their union follows.
UNION = 2


class _Halves(NamedTuple):
    clusters: Array
    log_apart: Array
    log_together: Array
    labels: Array
    tally: PyTree


def _shuffled(uniforms: Array, labels: Array) -> tuple[Array, Array]:
    """The rows that are present in random order (Durstenfeld 1964), and their number."""

    def insert(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, count = state
        is_present = read(labels, i) >= 0
        place = jnp.minimum((read(uniforms, i) * (count + 1)).astype(jnp.int32), count)
        place = jnp.where(is_present, place, count)
        return write(write(order, count, read(order, place)), place, i), count + is_present

    start = (jnp.zeros(len(labels), jnp.int32), jnp.int32(0))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(labels)), insert, start)


def _log_excess(log_ratio: Array) -> Array:
    """log(ratio - 1), or -inf."""
    return log_ratio + log1mexp(jnp.minimum(-log_ratio, 0.0))


def _attempt(
    uniforms: Array, urn: Any, prior: PyTree, room: int, labels: Array, y: Array
) -> tuple[Array, Any, Array]:
    share = uniforms[0, -1]  # Each row of uniforms has one more than there are labels.
    order, count = _shuffled(uniforms[0], labels)
    kept, other = read(labels, order[0]), read(labels, order[1])
    sizes = count_labels(labels, room)
    is_split = kept == other
    spare = jnp.argmin(sizes).astype(labels.dtype)
    second = jnp.where(is_split, spare, other)
    shelf = Shelf((jnp.zeros(()), prior))

    def observe(i: Array, cluster: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return cluster[0] + 1, cluster[1].observe(read(y, i), 1)

    def seat(turn: Array, step: Array, state: _Halves) -> _Halves:
        point, label = read((y, labels), i := read(order, step))
        # The union is the same in both passes, so only the first builds it.
        has_union = (turn == is_split).astype(jnp.int32)

        def score(place: Array, logs: Array) -> Array:
            size, tracker = shelf.unpack(shelf.numbers(state.clusters, place))
            log_mass = urn.log_mass(state.tally, i, place, size)
            return write(logs, place, log_mass + tracker.log_prob(point))

        logs = lax.fori_loop(jnp.int32(0), UNION + has_union, score, jnp.zeros(UNION + 1))
        lesser = jnp.exp(-jnp.abs(logs[1] - logs[0]))
        takes_lesser = read(uniforms[1], step) * (1 + lesser) < lesser
        # The first two rows found the halves.
        goes_second = jnp.where(turn == 1, takes_lesser ^ (logs[1] > logs[0]), label == other)
        goes_second = jnp.where(step < 2, step == 1, goes_second)
        either = jnp.maximum(logs[0], logs[1]) + quick_log1p(lesser)
        apart = jnp.where(step < 2, jnp.where(goes_second, logs[1], logs[0]), either)

        def join(index: Array, seated: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            place = jnp.where(index == 0, goes_second, UNION).astype(jnp.int32)
            clusters = shelf.update(seated[0], place, partial(observe, i))
            return clusters, urn.joined(seated[1], i, place)

        seated = (state.clusters, state.tally)
        clusters, tally = lax.fori_loop(jnp.int32(0), 1 + has_union, join, seated)
        return _Halves(
            clusters,
            state.log_apart + apart,
            state.log_together + logs[UNION],
            write(state.labels, i, jnp.where(goes_second, second, kept)),
            tally,
        )

    def one_pass(turn: Array, found: tuple[Array, _Halves]) -> tuple[Array, _Halves]:
        def visit(step: Array, state: _Halves) -> _Halves:
            label = read(labels, read(order, step))
            return when((label == kept) | (label == other), step, partial(seat, turn), state)

        tally, log_ratio = urn.divide(kept, other, share, turn == 1)
        start = blank._replace(
            log_apart=as_float(log_ratio), log_together=found[1].log_together, tally=tally
        )
        return found[1].log_apart, lax.fori_loop(jnp.int32(0), count, visit, start)

    # Pass 0 retraces the present two clusters, if there are two. Pass 1 draws new halves.
    tally = urn.divide(kept, other, share, is_split)[0]
    blank = _Halves(shelf.empty(UNION + 1), jnp.zeros(()), jnp.zeros(()), labels, tally)
    log_present, (_, log_apart, log_together, halves, _) = lax.fori_loop(
        is_split.astype(int), 2, one_pass, (jnp.zeros(()), blank)
    )
    log_old, log_new = log_present - log_together, log_apart - log_together
    # The first two rows need no choice of a side, so their uniforms are free for the tests.
    first_test, second_test = jnp.log(uniforms[1, :2])
    merges = ~is_split & (first_test < -log_old)
    # New halves get their probability once the merge has failed, at the odds of Tierney and Mira (1999).
    log_odds = jnp.where(is_split, log_new, _log_excess(log_new) - _log_excess(log_old))
    divides = ~merges & (second_test < log_odds) & (~is_split | (read(sizes, spare) == 0))
    merges, divides = merges & (count > 1), divides & (count > 1)
    moved = jnp.where(merges & (labels == other), kept, jnp.where(divides, halves, labels))
    urn = urn.accept(kept, second, share, merges, divides, is_split)
    return moved, urn, merges | (divides & is_split)


def _attempts(
    key: Array, attempts: int, urn: Any, prior: PyTree, room: int, labels: Array, y: Array
) -> tuple[Array, Any, Array]:
    def attempt(state: tuple[Array, Any], index: Array) -> tuple[tuple[Array, Any], Array]:
        uniforms = open_uniform(key, (2, len(labels) + 1), index)
        moved, urn, accepted = _attempt(uniforms, state[1], prior, room, state[0], y)
        return (moved, urn), accepted

    (labels, urn), accepted = lax.scan(attempt, (labels, urn), jnp.arange(attempts))
    return labels, urn, as_float(accepted).mean()


def split_in_turn(
    key: Array, attempts: int, urn: Any, rows: ConjugateRows, room: int, labels: Array
) -> tuple[Array, Any, Array]:
    """Metropolis-Hastings steps with the atoms integrated out: the labels, the urn and the rate.

    Two rows are drawn. If they share a cluster, its other rows join one or the other in random
    order, each given those before it. If not, their clusters merge (Dahl and Newcomb 2022), or
    failing that are divided afresh in the same way.
    """
    prior = rows.base.tracker()
    arguments = (key, attempts, urn, prior, room, labels, rows.rows)
    return natively(_attempts, *arguments, longest_sum=max(room, largest_leaf(prior)))
