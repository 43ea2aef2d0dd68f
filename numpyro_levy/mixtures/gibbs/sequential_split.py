"""The split-merge move of the collapsed method, which seats one observation at a time."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import PyTree, as_float
from numpyro_levy._native import count_labels, natively, read, when, write
from numpyro_levy.infer.block import Info
from numpyro_levy.infer.slots import Slots
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.mixtures.gibbs.collapsed import largest_leaf
from numpyro_levy.mixtures.gibbs.rows import Problem
from numpyro_levy.mixtures.gibbs.shelf import Shelf
from numpyro_levy.mixtures.gibbs.weights import log_opening_weight
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.elementary import log1mexp, quick_log, quick_log1p

# The rows of the table of trackers: the two halves are 0 and 1, and their union follows.
UNION = 2


class _Seating(NamedTuple):
    clusters: Array
    log_apart: Array
    log_together: Array
    labels: Array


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
    uniforms: Array,
    discount: Array,
    log_opening: Array,
    prior: PyTree,
    room: int,
    labels: Array,
    y: Array,
) -> tuple[Array, Array]:
    order, count = _shuffled(uniforms[0], labels)
    kept, other = read(labels, order[0]), read(labels, order[1])
    sizes = count_labels(labels, room)
    is_split, spare = kept == other, jnp.argmin(sizes).astype(labels.dtype)
    second = jnp.where(is_split, spare, other)
    shelf = Shelf((jnp.zeros(()), prior))

    def observe(i: Array, cluster: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return cluster[0] + 1, cluster[1].observe(read(y, i), 1)

    def seat(turn: Array, step: Array, state: _Seating) -> _Seating:
        point, label = read((y, labels), i := read(order, step))
        # The union is the same in both passes, so only the first builds it.
        has_union = (turn == is_split).astype(jnp.int32)

        def score(place: Array, logs: Array) -> Array:
            size, tracker = shelf.unpack(shelf.numbers(state.clusters, place))
            log_mass = jnp.where(size > 0, quick_log(size - discount), log_opening)
            return write(logs, place, log_mass + tracker.log_prob(point))

        logs = lax.fori_loop(jnp.int32(0), UNION + has_union, score, jnp.zeros(UNION + 1))
        lesser = jnp.exp(-jnp.abs(logs[1] - logs[0]))
        takes_lesser = read(uniforms[1], step) * (1 + lesser) < lesser
        # The first two rows found the halves.
        goes_second = jnp.where(turn == 1, takes_lesser ^ (logs[1] > logs[0]), label == other)
        goes_second = jnp.where(step < 2, step == 1, goes_second)
        either = jnp.maximum(logs[0], logs[1]) + quick_log1p(lesser)
        apart = jnp.where(step < 2, jnp.where(goes_second, logs[1], logs[0]), either)

        def join(index: Array, clusters: Array) -> Array:
            return shelf.update(
                clusters, jnp.where(index == 0, goes_second, UNION), partial(observe, i)
            )

        return _Seating(
            lax.fori_loop(jnp.int32(0), 1 + has_union, join, state.clusters),
            state.log_apart + apart,
            state.log_together + logs[UNION],
            write(state.labels, i, jnp.where(goes_second, second, kept)),
        )

    def one_pass(turn: Array, found: tuple[Array, _Seating]) -> tuple[Array, _Seating]:
        def visit(step: Array, state: _Seating) -> _Seating:
            label = read(labels, read(order, step))
            return when((label == kept) | (label == other), step, partial(seat, turn), state)

        start = blank._replace(log_together=found[1].log_together)
        return found[1].log_apart, lax.fori_loop(jnp.int32(0), count, visit, start)

    # Pass 0 retraces the present two clusters, if there are two. Pass 1 draws new halves.
    blank = _Seating(shelf.empty(UNION + 1), jnp.zeros(()), jnp.zeros(()), labels)
    log_present, (_, log_apart, log_together, halves) = lax.fori_loop(
        is_split.astype(int), 2, one_pass, (jnp.zeros(()), blank)
    )
    log_old, log_new = log_present - log_together, log_apart - log_together
    # The first two rows need no choice of a side, so their uniforms are free for the tests.
    first_test, second_test = jnp.log(uniforms[1, :2])
    merges = ~is_split & (first_test < -log_old)
    # New halves get their chance once the merge has failed, at the odds of Tierney and Mira (1999).
    log_odds = jnp.where(is_split, log_new, _log_excess(log_new) - _log_excess(log_old))
    divides = ~merges & (second_test < log_odds) & (~is_split | (read(sizes, spare) == 0))
    moved = jnp.where(merges & (labels == other), kept, jnp.where(divides, halves, labels))
    return jnp.where(count > 1, moved, labels), merges | (divides & is_split)


def _attempts(
    key: Array,
    attempts: int,
    levy: GeneralizedGammaProcess,
    prior: PyTree,
    room: int,
    labels: Array,
    y: Array,
    log_u: Array,
) -> tuple[Array, Array]:
    log_opening = log_opening_weight(levy, log_u)

    def attempt(labels: Array, index: Array) -> tuple[Array, Array]:
        uniforms = open_uniform(key, (2, len(labels)), index)
        return _attempt(uniforms, levy.discount, log_opening, prior, room, labels, y)

    labels, accepted = lax.scan(attempt, labels, jnp.arange(attempts))
    return labels, as_float(accepted).mean()


def sequential_split_merge(
    key: Array, state: Slots, problem: Problem, room: int, attempts: int
) -> tuple[Slots, Info]:
    """Metropolis-Hastings steps for the partition given U, with atoms and jumps integrated out.

    Two rows are drawn. If they share a cluster, its other rows join one or the other in random
    order, each given those before it. If not, their clusters merge (Dahl and Newcomb 2022), or
    failing that are divided afresh in the same way.
    """
    prior = problem.rows.base.tracker()
    arguments = (key, attempts, problem.levy, prior, room, state.labels, problem.rows.rows)
    longest_sum = max(room, largest_leaf(prior))
    labels, rate = natively(_attempts, *arguments, state.log_u, longest_sum=longest_sum)
    return state._replace(labels=labels), Info(rate)
