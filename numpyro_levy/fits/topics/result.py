"""What `fit_topics` returns."""

import functools
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from numpyro_levy._arrays import Numeric, thinned
from numpyro_levy._checks import count, indices, parameter
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.export import Axes
from numpyro_levy.fits.fit import CHECKED_DRAWS, Fit
from numpyro_levy.fits.storage import Stored
from numpyro_levy.fits.topics.data import Corpus
from numpyro_levy.fits.topics.model import topic_model
from numpyro_levy.infer.diagnostics import Draws, label_free
from numpyro_levy.infer.runner import Run
from numpyro_levy.mixtures.topic_draws import Draw, folded_in

if TYPE_CHECKING:
    import pandas as pd

# A topic is reported if it holds this share of the words.
LEAST_SHARE = 1 / 2000
PLOTTED_TOPICS, PLOTTED_WORDS = 20, 7
TOLD_TOPICS, DESCRIBED_WORDS, CHECKED_WORDS = 30, 8, 20_000
# The proportions' quantiles come from about this many draws, for this many documents at a time.
QUANTILE_DRAWS, DOCUMENTS_AT_A_TIME = 200, 256


class TopicFit(Fit):
    """The result of :func:`fit_topics`. Topic 0 is the largest.

    Chains find similar topics under other numbers, so the topics that are shown are those of the first
    chain. Probabilities of words pool all chains. ``vocabulary`` lists the words.
    """

    _kind = "topics"
    _words = {
        "g0_num_clusters": "the number of topics",
        "topic_mass": "the variety of topics",
        "document_mass": "the topics in a document",
        "word_concentration": "the evenness of a topic's words",
    }
    _answers = "the topics or the proportions"

    def __init__(self, run: Run, corpus: Corpus) -> None:
        super().__init__(run, corpus)
        self._corpus, self.vocabulary = corpus, corpus.vocabulary

    def _call(self) -> tuple[Any, tuple]:
        return topic_model, (*self._corpus[:2], self._corpus.shape)

    def _contents(self) -> dict[str, Any]:
        return self._corpus.contents()

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        return cls(stored.run, Corpus.restore(stored.contents))

    def _axes(self) -> Axes:
        dims: dict[str, list[Any]] = {name: ["observation"] for name in ("word", "topic")}
        dims |= {
            "g0_atoms": ["g0_atom", "term"],
            "g_log_jumps": ["document", "g0_jump"],
            "g_total_mass": ["document"],
        }
        return Axes(dims, {"term": self.vocabulary, "document": self._corpus.index})

    def _observed(self) -> Draws:
        return {"word": self._corpus.terms}

    def _each_of(self, samples: Draws) -> Iterator[Draw]:
        return (Draw.of(self._corpus, samples, place) for place in range(len(samples["topic"])))

    def _log_likelihood(self) -> Draws:
        return {
            "word": np.array(
                [draw.log_given_others() for draw in self._each_of(self.samples)], np.float32
            )
        }

    def _replicates(self, samples: Draws) -> Draws:
        if "topic" not in samples:  # The prior's draws hold the topics themselves.
            return super()._replicates(samples)
        random = np.random.default_rng(0)
        return {
            "word": np.array(
                [x.new_terms(random, self._corpus.documents) for x in self._each_of(samples)]
            )
        }

    def _statistics(self) -> list[Statistic]:
        """Topics rest on which words share a document, which words that keep repeating distort."""
        corpus, random = self._corpus, np.random.default_rng(0)
        step = len(corpus.terms) // CHECKED_WORDS + 1
        some = corpus.some((corpus.documents - corpus.documents[0]) % step == 0)
        draws = self._each_of(
            {name: thinned(x, CHECKED_DRAWS // 3) for name, x in self.samples.items()}
        )
        texts = [some.terms, *(draw.new_terms(random, some.documents) for draw in draws)]
        shares = [
            len(np.unique(some.documents.astype(int) * corpus.shape[1] + x)) / len(x) for x in texts
        ]
        cure = "Remove boilerplate, and words that only one document keeps repeating."
        return [
            Statistic.among(
                "the share of words that are new to their document",
                shares[0],
                shares[1:],
                0.2,
                cure,
            )
        ]

    def _rows(self) -> Draws:
        return label_free({name: x for name, x in self._run.draws.items() if name != "topic"})

    def _affected(self, failed: Collection[str]) -> str | None:
        return (
            "They agree on the chances of words, but may split topics differently."
            if len(self._run.overflow) > 1
            else None
        )

    def describe(self) -> "pd.DataFrame":
        """A row for each topic: its share of the words, and its likeliest words."""
        words = self.top_words(DESCRIBED_WORDS)
        return words.iloc[:, :0].assign(
            share=self.shares, words=[" ".join(map(str, x)) for x in words.to_numpy()]
        )

    def _story(self) -> list[Any]:
        return [
            f"{len(self.shares)} topics among {len(self.vocabulary):,} words",
            self.describe()[:TOLD_TOPICS],
        ]

    def _results_by_row(self) -> tuple[Any, dict[str, Any]]:
        shares = self.proportions()
        each = {f"topic_{number}": own.round(4).to_numpy() for number, own in shares.items()}
        return {}, {"topic": shares.idxmax(axis=1).to_numpy()} | each

    def _draws(self, chain: int) -> Iterator[Draw]:
        places = range(self._run.overflow.shape[1])
        return (Draw.of(self._corpus, self._run.draws, (chain, place)) for place in places)

    def _with_counts(
        self, chain: int, new: Corpus | None, seed: int = 0
    ) -> Iterator[tuple[Draw, np.ndarray]]:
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
    def topics(self) -> "pd.DataFrame":
        """Topics by words: the posterior mean of each word's chance."""
        import pandas as pd

        total = sum(draw.term_chances()[:, self._reported[0]].T for draw in self._draws(0))
        return pd.DataFrame(
            total / self._run.overflow.shape[1], columns=self.vocabulary
        ).rename_axis("topic")

    def top_words(self, n: int = 10) -> "pd.DataFrame":
        """Topics by ranks: each topic's `n` likeliest words."""
        import pandas as pd

        order = np.argsort(-self.topics.to_numpy(), axis=1, stable=True)[:, : count("n", n)]
        return pd.DataFrame(np.asarray(self.vocabulary)[order], self.topics.index)

    def _new(self, new: Any) -> Corpus:
        return Corpus.of(new, self.vocabulary, "new")

    def proportions(
        self, new: Any = None, *, quantile: float | None = None, seed: int = 0
    ) -> "pd.DataFrame":
        """Documents by topics: the posterior mean of each document's proportions, or that `quantile`.

        `new` takes other documents, in any form that :func:`fit_topics` does, and ignores words that
        the fit has not seen. An empty document has the corpus's proportions.
        """
        import pandas as pd

        corpus, slots = None if new is None else self._new(new), self._reported[0]
        counts = (x[:, slots] for _, x in self._with_counts(0, corpus, seed))
        if quantile is None:
            found = (
                sum(x / x.sum(1, keepdims=True, dtype=float) for x in counts)
                / self._run.overflow.shape[1]
            )
        else:
            found = _quantiles(
                np.array(list(counts)), parameter("quantile", quantile, high=1.0), seed
            )
        return pd.DataFrame(found, (corpus or self._corpus).index).rename_axis(columns="topic")

    def _chances(
        self, documents: np.ndarray, terms: np.ndarray, new: Corpus | None
    ) -> Iterator[np.ndarray]:
        for chain in range(len(self._run.overflow)):
            for draw, counts in self._with_counts(chain, new):
                yield draw.word_chances(counts, documents, terms).astype(float)

    def word_probability(self, documents: Numeric, words: Numeric) -> np.ndarray:
        """For pairs of a fitted document's and a word's index, the chance that a further word is that one."""
        documents = indices("documents", documents, len(self._corpus.index))
        documents, words = np.broadcast_arrays(
            documents, indices("words", words, len(self.vocabulary))
        )
        total = sum(self._chances(documents.ravel(), words.ravel(), None))
        return np.reshape(total, words.shape) / self._run.overflow.size

    def perplexity(self, new: Any, seed: int = 0) -> float:
        """exp(-mean log chance) of a random half of each new document's words, given the other half.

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

    def plot(self, ax: Any = None) -> Any:
        """The largest topics' shares of the words, each with its likeliest words."""
        import matplotlib.pyplot as plt

        words = self.top_words(PLOTTED_WORDS).to_numpy()[:PLOTTED_TOPICS]
        ax = ax or plt.subplots(figsize=(9, 1.2 + 0.28 * len(words)), layout="constrained")[1]
        ax.barh(range(len(words)), 100 * self.shares[: len(words)])
        labels = [", ".join(map(str, row)) + f"  {number}" for number, row in enumerate(words)]
        ax.set_yticks(range(len(words)), labels, parse_math=False)
        ax.set(xlabel="% of all words", ylim=(len(words) - 0.4, -0.6))
        ax.set_title(f"{len(words)} of {len(self.shares)} topics")
        return ax


def _quantiles(counts: np.ndarray, level: float, seed: int) -> np.ndarray:
    """Of Dirichlet draws, from their parameters: draws by documents by topics."""
    random, found = np.random.default_rng(seed), np.empty(counts.shape[1:])
    for start in range(0, counts.shape[1], DOCUMENTS_AT_A_TIME):
        some = counts[:, start : start + DOCUMENTS_AT_A_TIME].repeat(
            -(-QUANTILE_DRAWS // len(counts)), 0
        )
        gammas = random.gamma(some) + 1e-300
        found[start : start + some.shape[1]] = np.quantile(
            gammas / gammas.sum(2, keepdims=True), level, axis=0
        )
    return found
