"""Categories in groups at the size of a corpus: the words of documents, assigned among topics.

It is the collapsed sampler of Teh, Jordan, Beal and Blei (2006) on two tables of counts, so that a
word's turn reads one row of each, whatever the size of the vocabulary.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import Numeric, as_float
from numpyro_levy._native import Index, natively, read, search, write
from numpyro_levy.clustering.atoms import ConjugateAtoms
from numpyro_levy.clustering.labels import OneAtATime
from numpyro_levy.clustering.state import Capacity, Problem, State
from numpyro_levy.clustering.twins import join_twins
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Info, Move, Options, changed_share
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.elementary import log_rising, quick_log1p

# A draw first picks one of this many interleaved sets of topics, and then a topic of that set.
LANES = 16
# A topic takes part if its share of the root is at least 1 / (this + the number of words).
LEAST_WORDS = 100


class Words(NamedTuple):
    """Each word's document, its place in the vocabulary and its topic, or a topic past the last."""

    documents: Any
    terms: Any
    topics: Any


class Counts(NamedTuple):
    """Documents by topics, terms by topics, and each topic's total."""

    by_document: Array
    by_term: Array
    sizes: Array


class Priors(NamedTuple):
    """What is added to those counts. A topic with 0 in `of_topics` takes no part."""

    of_topics: Array
    of_terms: Array
    of_sizes: Array


def count_pairs(rows: Array, topics: Array, num_rows: int, num_topics: int) -> Array:
    blank = jnp.zeros((num_rows, num_topics))
    return blank.at[rows, topics].add(1.0, mode="drop", wrap_negative_indices=False)


def _add(table: Array, index: tuple[Array, ...], change: Array) -> Array:
    options = {"allow_negative_indices": False}
    cell = lax.dynamic_slice(table, index, (1,) * table.ndim, **options)
    return lax.dynamic_update_slice(table, cell + change, index, **options)


def _seat(uniforms: Array, words: Words, counts: Counts, priors: Priors, learns: bool) -> tuple:
    size = len(priors.of_topics)

    def counted(counts: Counts, word: Words, change: Array) -> Counts:
        by_document = _add(counts.by_document, (word.documents, word.topics), change)
        if not learns:
            return counts._replace(by_document=by_document)
        by_term = _add(counts.by_term, (word.terms, word.topics), change)
        return Counts(by_document, by_term, _add(counts.sizes, (word.topics,), change))

    # A word is put back at the start of the next turn. If a turn wrote to the tables after reading
    # them, XLA would copy them whole.
    def turn(place: Array, state: tuple) -> tuple:
        topics, counts, last, was_free = state
        uniform = read(uniforms, place)
        word = read(words._replace(topics=topics), place)
        is_free = (word.topics < size) & (read(priors.of_topics, word.topics) > 0)
        counts = counted(counted(counts, last, was_free), word, -as_float(is_free))
        weights = read(counts.by_document, word.documents) + priors.of_topics
        weights *= read(counts.by_term, word.terms) + read(priors.of_terms, word.terms)
        weights = lax.optimization_barrier((weights / (counts.sizes + divisors)).reshape(-1, LANES))
        lane = search(weights.sum(0), uniform[0])
        drawn = search(read(weights, lane, 1), uniform[1]) * LANES + lane
        word = word._replace(topics=jnp.where(is_free, drawn, word.topics))
        return write(topics, place, word.topics), counts, word, as_float(is_free)

    divisors = jnp.where(priors.of_topics > 0, priors.of_sizes, jnp.inf)
    start = (words.topics, counts, read(words, 0), jnp.zeros(()))
    topics, counts, last, was_free = lax.fori_loop(Index(0), Index(len(uniforms)), turn, start)
    return topics, counted(counts, last, was_free)


def _seat_repeatedly(
    key: Array, passes: Array, words: Words, counts: Counts, priors: Priors, learns: bool
) -> Array:
    def one_pass(number: Array, state: tuple[Array, Counts]) -> tuple[Array, Counts]:
        uniforms = open_uniform(key, (len(words.terms), 2), number)
        return _seat(uniforms, words._replace(topics=state[0]), state[1], priors, learns)

    return lax.fori_loop(0, passes, one_pass, (words.topics, counts))[0]


def seat_words(
    key: Array, passes: Numeric, words: Words, counts: Counts, priors: Priors, learns: bool = True
) -> Array:
    """Each word's topic given all the others. Unless it `learns`, the terms' counts stay as they are."""
    words = jax.tree.map(lambda x: jnp.asarray(x).astype(Index), words)
    size = len(counts.sizes)
    arguments = (key, jnp.asarray(passes), words, counts, priors, learns)
    found = natively(_seat_repeatedly, *arguments, longest_sum=max(size, (size // LANES) ** 2))
    return found.astype(jnp.int32)


def _on_narrow_tables(needed: Array, size: int, run: Callable[..., Array], *args: Any) -> Array:
    """run(width, *args) for the least of a few widths that has the needed topics.

    Time and memory go with the width, and a chain seldom uses much of its capacity.
    """
    widths = policy.table_widths(size, LANES)
    runs = [partial(run, width) for width in widths]
    # A switch under `vmap` would run every branch.
    chosen = jax.custom_batching.sequential_vmap(lambda which, args: lax.switch(which, runs, *args))
    return chosen(jnp.sum(needed > np.array(widths[:-1], int)), args)


def _moved_to_front(is_wanted: Array, labels: Array) -> tuple[Array, Array]:
    """The slots with the wanted ones first, and the labels' places there. A masked word's is last."""
    order = jnp.argsort(~is_wanted, stable=True).astype(jnp.int32)
    return order, jnp.where(labels < 0, len(order), jnp.argsort(order).astype(jnp.int32)[labels])


@dataclasses.dataclass(frozen=True, kw_only=True)
class WordByWord(OneAtATime):
    """Labels for one level of gamma processes of one mass, on a Dirichlet base.

    Words move among the topics above a fixed share of the root. That set depends on the root alone,
    so the move is exact as long as the slots list all of it.
    """

    room: int

    def resized(self, capacity: Capacity, options: Options) -> Capacity:
        return Capacity(*[-(-(options.max_clusters or self.room) // LANES) * LANES] * 4)

    def moves(self, weights: Any) -> tuple[Move, ...]:
        run = partial(self._seat, num_documents=weights.tiers[0].size)
        # Programs may ask a hierarchy for its split-merge rate, and here single words do that work.
        seat = Move("collapsed_labels", run)
        return seat, Move("twin_topics", partial(join_twins, passes=self.passes))

    def _seat(
        self, key: Array, state: State, problem: Problem, num_documents: int
    ) -> tuple[State, Info]:
        root = state.weights.root
        size = state.num_slots
        prior = problem.rows.base.concentration
        shares = jnp.exp(root.log_jumps - root.log_total)
        is_heavy = shares * (LEAST_WORDS + len(state.labels)) >= 1
        order, topics = _moved_to_front(is_heavy, state.labels)
        words = Words(problem.members(state.labels), problem.rows.rows.astype(jnp.int32), topics)
        of_topics = jnp.where(is_heavy, problem.groups[0].levy.mass * shares, 0.0)[order]
        priors = Priors(of_topics, as_float(prior), as_float(prior).sum())

        def run(width: int, key: Array, words: Words, priors: Priors) -> Array:
            by_document = count_pairs(words.documents, words.topics, num_documents, width)
            by_term = count_pairs(words.terms, words.topics, len(priors.of_terms), width)
            counts = Counts(by_document, by_term, by_document.sum(0))
            priors = priors._replace(of_topics=priors.of_topics[:width])
            return seat_words(key, self.passes, words, counts, priors)

        topics = _on_narrow_tables(is_heavy.sum(), size, run, key, words, priors)
        labels = jnp.where(state.labels < 0, state.labels, order[topics])
        # The empty slots hold the largest of the other jumps, so a light one shows that none is missed.
        overflow = ~jnp.any((state.sizes == 0) & ~is_heavy)
        return state._replace(labels=labels), Info(changed_share(state.labels, labels), overflow)


def _earlier_in_cell(words: Words, seen: Array) -> Array:
    def turn(seen: Array, word: Words) -> tuple[Array, Array]:
        index = (word.terms, word.topics)
        seen = _add(seen, index, jnp.ones(()))
        return seen, lax.dynamic_slice(seen, index, (1, 1), allow_negative_indices=False)[0, 0] - 1

    return lax.scan(turn, seen, words)[1]


def earlier_alike(state: State, kinds: Array, num_kinds: int) -> Array:
    """For each word, how many before it have both its topic and its kind: a term, or a document."""
    is_used = state.sizes > 0
    words = Words(
        None, kinds.astype(Index), _moved_to_front(is_used, state.labels)[1].astype(Index)
    )

    def count(width: int, words: Words) -> Array:
        return natively(_earlier_in_cell, words, jnp.zeros((num_kinds, width + 1)))

    return _on_narrow_tables(is_used.sum(), state.num_slots, count, words)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WordAtoms(ConjugateAtoms):
    """Their evidence has a term for each word, where a table of topics by terms would be mostly 0."""

    def evidence(self, state: State, now: Problem) -> Callable[[Problem], Array]:
        terms = now.rows.rows.astype(Index)
        is_seen = state.labels >= 0
        sizes = state.sizes
        earlier = earlier_alike(state, terms, len(now.rows.base.concentration))
        # Each term is taken relative to the present prior, or float32 would lose the differences.
        present = as_float(now.rows.base.concentration)
        scales = jnp.where(is_seen, 1 / (present[terms] + earlier), 0.0)

        def log_evidence(problem: Problem) -> Array:
            prior = as_float(problem.rows.base.concentration)
            totals = log_rising(prior.sum(), sizes) - log_rising(present.sum(), sizes)
            return quick_log1p((prior - present)[terms] * scales).sum() - totals.sum()

        return log_evidence


def from_random_topics(key: Array, problem: Problem) -> Array:
    """Topics die more readily than they are born, so a third of the capacity is filled."""
    count = max(problem.capacity.room // 3, 1)
    return (open_uniform(key, (problem.rows.num_units,)) * count).astype(jnp.int32)
