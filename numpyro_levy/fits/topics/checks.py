"""How far a fit of topics can be trusted."""

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.checks import CHECKED_DRAWS, Statistic
from numpyro_levy.fits.family import Checks
from numpyro_levy.fits.topics.data import Corpus
from numpyro_levy.fits.topics.result import TopicFit
from numpyro_levy.infer.diagnostics import Draws, label_free
from numpyro_levy.mixtures.topic_draws import TopicDraw

CHECKED_WORDS = 20_000
# The fit is judged in this many parts of the corpus.
JUDGED_PARTS = 5
# Two topics of this share each are twins if their Bhattacharyya coefficient is above this.
TWIN_SHARE, TWIN_OVERLAP = 0.02, 0.6


def parameters(fit: TopicFit) -> Draws:
    return label_free({name: x for name, x in fit._run.draws.items() if name != "topic"})


def answers(fit: TopicFit) -> Draws:
    """The topics of two chains never match one for one, but the probabilities of the words should."""
    corpus = fit._corpus
    some = corpus.some(np.random.default_rng(0).integers(len(corpus.terms), size=CHECKED_WORDS))
    parts = some.documents.astype(int) * JUDGED_PARTS // len(corpus.index)
    logs = []
    for draw in fit._each_of(fit.samples):
        chances = draw.word_chances(
            draw.document_counts(corpus, draw.topics), some.documents, some.terms
        )
        logs.append(np.bincount(parts, -np.log(chances)))
    return {
        f"the perplexity of part {part + 1} of the corpus": np.reshape(
            logs, (*fit._run.overflow.shape, -1)
        )[..., part]
        / size
        for part, size in enumerate(np.bincount(parts))
        if size
    }


def find_twins(corpus: Corpus, draws: Draws) -> str | None:
    """Two topics that share out what is really one."""
    some = [
        TopicDraw.of(corpus, draws, (0, x)) for x in thinned(np.arange(draws["topic"].shape[1]), 8)
    ]
    large = np.flatnonzero(np.bincount(some[0].topics) >= TWIN_SHARE * len(corpus.terms))
    roots = np.sqrt(np.mean([draw.term_chances()[:, large] for draw in some], 0))
    has_twins = np.triu(roots.T @ roots, 1).max(initial=0) > TWIN_OVERLAP
    return "Two topics are nearly the same, and may yet merge." if has_twins else None


def statistics(fit: TopicFit) -> list[Statistic]:
    """Topics rest on which words share a document, which words that keep repeating distort."""
    corpus = fit._corpus
    random = np.random.default_rng(0)
    step = len(corpus.terms) // CHECKED_WORDS + 1
    some = corpus.some((corpus.documents - corpus.documents[0]) % step == 0)
    draws = fit._each_of(fit._thinned(CHECKED_DRAWS // 3))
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


CHECKS = Checks(answers, parameters, statistics=statistics, subject="the topics or the proportions")
