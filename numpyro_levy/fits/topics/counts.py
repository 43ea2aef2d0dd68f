"""One draw of a topic model, which is stored as each word's topic."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.random import fold_in
from scipy.special import softmax

from numpyro_levy._arrays import as_float
from numpyro_levy.clustering.words import Counts, Priors, Words, count_pairs, seat_words
from numpyro_levy.fits.topics.corpus import Corpus
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.special.sums import cross_counts

# New documents pass over their words this often under the first draw, and under each later one.
FIRST_PASSES, LATER_PASSES = 30, 3
PAIRS_AT_A_TIME = 4096


def _table(rows: np.ndarray, topics: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return cross_counts(rows, topics, shape).astype(np.float32)


class Draw(NamedTuple):
    """The last slot is the root's remainder, which holds no word."""

    corpus: Corpus
    topics: np.ndarray
    # What a document's counts of each topic, and a topic's counts of each term, start from.
    of_topics: np.ndarray
    of_terms: float

    @classmethod
    def of(cls, corpus: Corpus, draws: Draws, place: tuple[int, int]) -> "Draw":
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
        """Documents by topics: the parameters of the proportions' Dirichlet law."""
        shape = (len(corpus.index), len(self.of_topics))
        return _table(corpus.documents, topics, shape) + self.of_topics

    def word_chances(
        self, counts: np.ndarray, documents: np.ndarray, terms: np.ndarray
    ) -> np.ndarray:
        shares, chances = counts / counts.sum(1, keepdims=True), self.term_chances()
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


def folded_in(draws: Iterable[Draw], new: Corpus, seed: int) -> Iterator[tuple[Draw, np.ndarray]]:
    """Each of one chain's draws, with the `document_counts` of documents that the fit did not see."""
    topics = np.zeros(len(new.terms), np.int32)
    for number, draw in enumerate(draws):
        if len(topics):
            with jax.default_device(jax.devices("cpu")[0]):  # It is a loop over the words.
                key, words = (
                    fold_in(jax.random.key(seed), number),
                    Words(new.documents, new.terms, topics),
                )
                given = (draw.term_chances()[:, :-1], draw.of_topics[:-1], len(new.index))
                topics = np.asarray(
                    _fold_in(key, LATER_PASSES if number else FIRST_PASSES, words, *given)
                )
        yield draw, draw.document_counts(new, topics)
