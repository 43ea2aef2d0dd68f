"""What `fit_topics` returns."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._arrays import Numeric, thinned
from numpyro_levy._checks import count, indices, parameter
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.intervals import tail_of
from numpyro_levy.fits.topics.data import Corpus
from numpyro_levy.fits.topics.merging import grouped, merged
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run
from numpyro_levy.mixtures.topic_draws import TopicDraw, folded_in
from numpyro_levy.special.sums import cross_counts

# A topic is reported if it holds this share of the words.
LEAST_SHARE = 1 / 2000
DESCRIBED_WORDS, MERGED_DRAWS = 8, 10
# The proportions' quantiles come from about this many draws, for this many documents at a time.
QUANTILE_DRAWS, DOCUMENTS_AT_A_TIME = 200, 256


class TopicFit(Fit):
    """The result of :func:`fit_topics`. Topic 0 is the largest.

    Chains find similar topics under other numbers, so the topics that are shown are those of the first
    chain. Probabilities of words pool all chains. ``vocabulary`` lists the words, and ``plot`` shows the
    largest topics.
    """

    def __init__(self, family: Family, run: Run, corpus: Corpus) -> None:
        super().__init__(family, run, corpus)
        self._corpus, self.vocabulary = corpus, corpus.vocabulary

    def _each_of(self, samples: Draws) -> Iterator[TopicDraw]:
        return (
            TopicDraw.of(self._corpus, samples, place) for place in range(len(samples["topic"]))
        )

    def describe(self) -> pd.DataFrame:
        """A row for each topic: its share of the words, the words that mark it, and its best example."""
        words = self.top_words(DESCRIBED_WORDS)
        table = words.iloc[:, :0].assign(
            share=self.shares, words=[" ".join(map(str, x)) for x in words.to_numpy()]
        )
        best = self.examples(1).set_index("topic")
        return table.assign(example=best["text" if "text" in best else "document"])

    def _draws(self, chain: int) -> Iterator[TopicDraw]:
        places = range(self._run.overflow.shape[1])
        return (TopicDraw.of(self._corpus, self._run.draws, (chain, place)) for place in places)

    def _with_counts(
        self, chain: int, new: Corpus | None, seed: int = 0
    ) -> Iterator[tuple[TopicDraw, np.ndarray]]:
        if new is not None:
            return folded_in(self._draws(chain), new, seed + chain)
        return ((x, x.document_counts(self._corpus, x.topics)) for x in self._draws(chain))

    @functools.cached_property
    def _reported(self) -> tuple[np.ndarray, np.ndarray]:
        """The slots of the reported topics, and their shares of the words."""
        topics = self._run.draws["topic"][0]
        sizes = np.array([np.bincount(x, minlength=topics.max() + 1) for x in topics])
        shares = sizes.mean(0) / topics.shape[1]
        order = np.argsort(-shares, stable=True)
        is_lasting = ((sizes > 0).mean(0) > 0.9) & (shares >= LEAST_SHARE)
        slots = order[is_lasting[order] | (order == order[0])]
        return slots, shares[slots]

    @property
    def shares(self) -> np.ndarray:
        """Each topic's share of all the words. What is left of 1 lies in tiny, passing topics."""
        return self._reported[1]

    @functools.cached_property
    def topics(self) -> pd.DataFrame:
        """Topics by words: the posterior mean of each word's probability."""
        total = sum(draw.term_chances()[:, self._reported[0]].T for draw in self._draws(0))
        return pd.DataFrame(
            total / self._run.overflow.shape[1], columns=self.vocabulary
        ).rename_axis("topic")

    def top_words(self, n: int = 10, *, relevance: float = 0.6) -> pd.DataFrame:
        """Topics by ranks: the `n` words that best mark each topic.

        They are ranked by log p(word | topic) - (1 - relevance) · log p(word), so a `relevance` of 1 gives
        the likeliest words. Reference: Sievert and Shirley (2014), LDAvis.
        """
        chances = self.topics.to_numpy()
        weight = 1 - parameter("relevance", relevance, high=1 + 1e-9, closed=True)
        scores = np.log(chances) - weight * np.log(self.shares @ chances)
        order = np.argsort(-scores, axis=1, stable=True)[:, : count("n", n)]
        return pd.DataFrame(np.asarray(self.vocabulary)[order], self.topics.index)

    @functools.cached_property
    def _proportions(self) -> pd.DataFrame:
        return self._shares_of(None, 0)

    def _shares_of(self, corpus: Corpus | None, seed: int) -> pd.DataFrame:
        counts = (x[:, self._reported[0]] for _, x in self._with_counts(0, corpus, seed))
        total = sum(x / x.sum(1, keepdims=True, dtype=float) for x in counts)
        return pd.DataFrame(
            total / self._run.overflow.shape[1], (corpus or self._corpus).index
        ).rename_axis(columns="topic")

    def examples(self, n: int = 3) -> pd.DataFrame:
        """For each topic, the `n` documents with the most of it, and how their text begins."""
        shares = self._proportions.to_numpy()
        corpus = self._corpus
        best = np.argsort(-shares, axis=0, stable=True)[: count("n", n)].T
        topics = np.arange(len(best)).repeat(best.shape[1])
        rows = best.ravel()
        table = pd.DataFrame(
            {
                "topic": topics,
                "document": list(corpus.index[rows]),
                "proportion": shares[rows, topics],
            }
        )
        return (
            table.assign(text=[corpus.openings[row] for row in rows]) if corpus.openings else table
        )

    def prevalence(self, by: Any, *, interval: float | None = None, seed: int = 0) -> pd.DataFrame:
        """Groups by topics: the mean proportion in each group's documents. `by` has a group for each.

        With `interval`, there is a row for each group and topic, with the ``mean``, ``low`` and ``high``.
        That band covers the words' topics and which documents a group happens to have (Rubin 1981).
        """
        from scipy import sparse

        index = self._corpus.index
        if np.shape(by) != (len(index),):
            raise ValueError(
                f"by has shape {np.shape(by)}: give a group for each of the {len(index):,} documents."
            )
        is_reordered = (
            isinstance(by, pd.Series) and by.index.is_unique and index.isin(by.index).all()
        )
        groups = pd.Series(by).reindex(index) if is_reordered and index.is_unique else pd.Series(by)
        mean = (
            self._proportions.reset_index(drop=True)
            .groupby(groups.reset_index(drop=True), observed=True)
            .mean()
            .rename_axis(groups.name or "group")
        )
        if interval is None:
            return mean
        codes = mean.index.get_indexer(groups)
        random = np.random.default_rng(seed)
        drawn = []
        (rows,) = np.nonzero(codes >= 0)
        tail = tail_of(interval)
        for _, counts in self._with_counts(0, None):
            gammas = random.gamma(counts[:, self._reported[0]]) + 1e-300
            shares = gammas / gammas.sum(1, keepdims=True)
            for _ in range(-(-QUANTILE_DRAWS // self._run.overflow.shape[1])):
                weights = sparse.csr_array(
                    (random.exponential(size=len(rows)), (codes[rows], rows)),
                    (len(mean), len(index)),
                )
                drawn.append(weights @ shares / weights.sum(1)[:, None])
        low, high = np.quantile(drawn, [tail, 1 - tail], axis=0).reshape(2, -1)
        return mean.stack().to_frame("mean").assign(low=low, high=high)

    def merge(self, n: int) -> "TopicFit":
        """A fit with `n` topics, each the union of some that have similar words and share documents.

        It holds the first chain alone, and cannot run on.
        """
        slots = self._reported[0]
        draws = list(thinned(list(self._draws(0)), MERGED_DRAWS))
        if count("n", n) > len(slots):
            raise ValueError(
                f"n = {n}, and the fit has only {len(slots)} topics: choose no more than that."
            )
        shapes = [(len(draws[0].of_topics) - 1, size) for size in self._corpus.shape[::-1]]
        by_term, by_document = (
            np.sum([cross_counts(draw.topics, other, shape) for draw in draws], 0, float)
            for other, shape in zip(self._corpus[1::-1], shapes, strict=True)
        )
        own = grouped(by_term[slots], by_document[slots], n)
        # A passing topic goes where the nearest lasting one does.
        groups = own[(np.sqrt(by_term) @ np.sqrt(self.topics.to_numpy()).T).argmax(1)]
        groups[slots] = own
        run = Run(
            merged(self._run.draws, groups),
            self._run.overflow[:1],
            call=self._run.call,
            notes=self._run.notes,
        )
        return TopicFit(self._family, run, self._corpus)

    def _new(self, new: Any) -> Corpus:
        return Corpus.of(new, self.vocabulary, "new", self._corpus.tokenizer, self._corpus.columns)

    def proportions(
        self, new: Any = None, *, quantile: float | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Documents by topics: the posterior mean of each document's proportions, or that `quantile`.

        `new` takes other documents, in any form that :func:`fit_topics` does, and ignores words that
        the fit has not seen. An empty document has the corpus's proportions.
        """
        corpus = None if new is None else self._new(new)
        slots = self._reported[0]
        if quantile is None:
            return self._proportions.copy() if corpus is None else self._shares_of(corpus, seed)
        counts = np.array([x[:, slots] for _, x in self._with_counts(0, corpus, seed)])
        found = _quantiles(counts, parameter("quantile", quantile, high=1.0), seed)
        return pd.DataFrame(found, (corpus or self._corpus).index).rename_axis(columns="topic")

    def _chances(
        self, documents: np.ndarray, terms: np.ndarray, new: Corpus | None
    ) -> Iterator[np.ndarray]:
        for chain in range(len(self._run.overflow)):
            for draw, counts in self._with_counts(chain, new):
                yield draw.word_chances(counts, documents, terms).astype(float)

    def word_probability(self, documents: Numeric, words: Numeric) -> np.ndarray:
        """For pairs of a fitted document's and a word's index, the probability that a further word is
        that one.
        """
        documents = indices("documents", documents, len(self._corpus.index))
        documents, words = np.broadcast_arrays(documents, self._corpus.terms_of(words))
        total = sum(self._chances(documents.ravel(), words.ravel(), None))
        return np.where(words < 0, 0.0, np.reshape(total, words.shape) / self._run.overflow.size)

    def perplexity(self, new: Any, seed: int = 0) -> float:
        """exp(-mean log probability) of a random half of each new document's words, given the other half.

        Lower is better. Words that the fit has not seen are ignored.
        """
        corpus = self._new(new)
        if len(corpus.terms) < 2:
            raise ValueError(
                "new has fewer than two words that the fit has seen: give longer documents."
            )
        order = np.lexsort(
            (np.random.default_rng(seed).random(len(corpus.terms)), corpus.documents)
        )
        given, scored = corpus.some(order[::2]), corpus.some(order[1::2])
        total = sum(self._chances(scored.documents, scored.terms, given))
        return float(np.exp(-np.log(total / self._run.overflow.size).mean()))


def _quantiles(counts: np.ndarray, level: float, seed: int) -> np.ndarray:
    """Of Dirichlet draws, from their parameters: draws by documents by topics."""
    random = np.random.default_rng(seed)
    found = np.empty(counts.shape[1:])
    for start in range(0, counts.shape[1], DOCUMENTS_AT_A_TIME):
        some = counts[:, start : start + DOCUMENTS_AT_A_TIME].repeat(
            -(-QUANTILE_DRAWS // len(counts)), 0
        )
        gammas = random.gamma(some) + 1e-300
        found[start : start + some.shape[1]] = np.quantile(
            gammas / gammas.sum(2, keepdims=True), level, axis=0
        )
    return found
