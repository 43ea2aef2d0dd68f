"""One draw of a topic model, which is stored as each word's topic."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from numpyro_levy._arrays import as_float
from numpyro_levy.clustering.words import Counts, Priors, Words, count_pairs, seat_words
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.random.bits import fold_in
from numpyro_levy.special.sums import cross_counts, pick_rows

# New documents pass over their words this often under the first draw, and under each later one.
FIRST_PASSES, LATER_PASSES = 30, 3
PAIRS_AT_A_TIME = 4096
# It has each word's `documents` and `terms`, and the `index` and the `vocabulary` into which those point.
Corpus = Any


def _table(rows: np.ndarray, topics: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return cross_counts(rows, topics, shape).astype(np.float32)


class TopicDraw(NamedTuple):
    """The last slot is the root's remainder, which holds no word."""

    corpus: Corpus
    topics: np.ndarray
    # What a document's counts of each topic, and a topic's counts of each term, start from.
    of_topics: np.ndarray
    of_terms: float

    @classmethod
    def of(cls, corpus: Corpus, draws: Draws, place: tuple[int, int] | int) -> "TopicDraw":
        own = {name: x[place] for name, x in draws.items()}
        of_topics = own["document_mass"] * softmax(own["g0_log_jumps"])
        return cls(
            corpus, own["topic"], of_topics.astype(np.float32), float(own["word_concentration"])
        )

    def term_chances(self) -> np.ndarray:
        """Terms by topics: the posterior means."""
        shape = (len(self.corpus.vocabulary), len(self.of_topics))
        counts = _table(self.corpus.terms, self.topics, shape) + np.float32(self.of_terms)
        return counts / counts.sum(0, dtype=float).astype(np.float32)

    def document_counts(self, corpus: Corpus, topics: np.ndarray) -> np.ndarray:
        """Documents by topics: the parameters of the proportions' Dirichlet distribution."""
        shape = (len(corpus.index), len(self.of_topics))
        return _table(corpus.documents, topics, shape) + self.of_topics

    def log_given_others(self) -> np.ndarray:
        """Each fitted word's log probability, given the other words and their topics."""
        (documents, terms, *_), own = self.corpus, self.topics
        counts = self.document_counts(self.corpus, own)
        sizes = (
            np.bincount(own, minlength=len(self.of_topics)) + self.of_terms * self.corpus.shape[1]
        )
        chances = self.term_chances()
        totals = counts.sum(1)[documents]
        whole = self.word_chances(counts, documents, terms) * totals
        in_document = counts[documents, own]
        of_term = chances[terms, own]
        without = (
            np.maximum(in_document - 1, 0)
            * np.maximum(of_term * sizes[own] - 1, self.of_terms)
            / (sizes[own] - 1)
        )
        return np.log(
            (np.maximum(whole - in_document * of_term, 1e-7 * whole) + without) / (totals - 1)
        )

    def new_terms(self, random: np.random.Generator, documents: np.ndarray) -> np.ndarray:
        """A further word for each of these documents."""
        topics = pick_rows(
            random.random(len(documents)),
            self.document_counts(self.corpus, self.topics).T.astype(float),
            documents,
        )
        return pick_rows(random.random(len(documents)), self.term_chances().astype(float), topics)

    def word_chances(
        self, counts: np.ndarray, documents: np.ndarray, terms: np.ndarray
    ) -> np.ndarray:
        shares = counts / counts.sum(1, keepdims=True)
        chances = self.term_chances()
        pieces = (slice(x, x + PAIRS_AT_A_TIME) for x in range(0, len(terms) + 1, PAIRS_AT_A_TIME))
        return np.concatenate(
            [np.einsum("ik,ik->i", shares[documents[x]], chances[terms[x]]) for x in pieces]
        )


@functools.partial(jax.jit, static_argnums=5)
def _fold_in(
    key: Array, passes: int, words: Words, chances: Array, of_topics: Array, num_documents: int
) -> Array:
    by_document = count_pairs(words.documents, words.topics, num_documents, len(of_topics))
    counts = Counts(by_document, as_float(chances), jnp.ones(len(of_topics)))
    priors = Priors(jnp.maximum(as_float(of_topics), 1e-20), jnp.zeros(len(chances)), jnp.zeros(()))
    return seat_words(key, passes, words, counts, priors, learns=False)


def folded_in(
    draws: Iterable[TopicDraw], new: Corpus, seed: int
) -> Iterator[tuple[TopicDraw, np.ndarray]]:
    """Each of one chain's draws, with the `document_counts` of documents that the fit did not see."""
    topics = np.zeros(len(new.terms), np.int32)
    for number, draw in enumerate(draws):
        if len(topics):
            with jax.default_device(jax.devices("cpu")[0]):  # It is a loop over the words.
                key = fold_in(jax.random.key(seed), number)
                words = Words(new.documents, new.terms, topics)
                given = (draw.term_chances()[:, :-1], draw.of_topics[:-1], len(new.index))
                topics = np.asarray(
                    _fold_in(key, LATER_PASSES if number else FIRST_PASSES, words, *given)
                )
        yield draw, draw.document_counts(new, topics)
