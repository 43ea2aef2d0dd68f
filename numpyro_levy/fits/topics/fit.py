"""Topics of a corpus, in one call."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from numpyro_levy._messages import taking_notes
from numpyro_levy.clustering.block import SLOT_BLOCK
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import fitted
from numpyro_levy.fits.topics.checks import CHECKS, find_twins
from numpyro_levy.fits.topics.data import Corpus, read_corpus
from numpyro_levy.fits.topics.display import DISPLAY
from numpyro_levy.fits.topics.export import EXPORT
from numpyro_levy.fits.topics.model import topic_model
from numpyro_levy.fits.topics.result import TopicFit
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.crm_gibbs import CRMGibbsState
from numpyro_levy.infer.model import Values
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings

# Each pass assigns every word once. The concentrations move after this many.
PASSES = 4
# A draw holds each word's topic, and a chain keeps about this many of those.
MAX_STORED = 10**7
# The perplexity settles within the first number of steps. The second, where it is cheap, leaves more
# rounds in which to join a topic that started as two.
WARMUPS, SWEPT_WORDS = (110, 200), 2 * 10**7


def _words_topics(sites: Values, _: CRMGibbsState) -> Values:
    names = ("word_concentration", "topic_mass", "document_mass", "g0_log_jumps", "g0_num_clusters")
    return {name: sites[name] for name in names} | {"topic": sites["g0_labels"]}


def job(corpus: Corpus) -> Job:
    size = len(corpus.terms)
    room = policy.topic_room(len(corpus.terms))
    draws = min(max(MAX_STORED // size, 10), 100)
    warmup = int(np.clip(SWEPT_WORDS // 4 // size, *WARMUPS))
    effort = Effort(
        num_chains=2,
        num_warmup=warmup,
        num_samples=draws,
        budget=int(np.clip(SWEPT_WORDS // (size * warmup), 2, 4)),
        stride=max(50 // draws, 1),
        rooms=tuple(-(-room // SLOT_BLOCK) * SLOT_BLOCK * 2**doubling for doubling in range(3)),
    )
    settings = (("shape", corpus.shape), ("truncation", SLOT_BLOCK))
    options = Options(sweeps=PASSES, compact=True, checks=False)
    recipe = Recipe(topic_model, settings, options, _words_topics, replays=False)
    return Job(recipe, corpus[:2], effort, functools.partial(find_twins, corpus))


FAMILY = Family(
    name="topics",
    function="fit_topics",
    result=TopicFit,
    job=job,
    call=lambda fit: (topic_model, (*fit._corpus[:2], fit._corpus.shape)),
    pack=Corpus.contents,
    unpack=Corpus.restore,
    checks=CHECKS,
    display=DISPLAY,
    export=EXPORT,
)


@taking_notes()
def fit_topics(
    counts: Any,
    seed: int = 0,
    *,
    stop_words: Any = "auto",
    tokenizer: Callable[[str], Any] | None = None,
    min_documents: int | None = None,
    max_share: float | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> TopicFit:
    """Find the topics of a corpus, and how many there are.

    `counts` is a matrix of documents by words (SciPy sparse, array or DataFrame), or a list of
    documents, each a text, a list of tokens, a ``Counter`` or (word, count) pairs. Texts are cut into
    lower-case words. The model is the hierarchical
    Dirichlet process, and all its concentrations are learned. Reference: Teh, Jordan, Beal and Blei
    (2006), Hierarchical Dirichlet processes.

    :param stop_words: a language's name, a list of words, or None. By default texts lose those of their
        language, if it is one of the 33 that the stop-words package has, with a warning.
    :param tokenizer: a function from a text to its words.
    :param min_documents: a word in fewer documents is left out. From 20 texts on it is 2 by default.
    :param max_share: so is a word in a larger share of them. From 20 texts on it is 0.5 by default.
    :param num_warmup: by default 110 steps, or 200 on a small corpus, each of 4
        passes over the words. The 2 chains then keep up to 100 draws each, and fewer on a large
        corpus. The other arguments are those of :func:`fit_mixture`.

    >>> fit = nl.fit_topics([["oak", "elm", "ash"] * 9, ["cod", "eel", "ray"] * 9] * 10)
    >>> sorted(sorted(words) for words in fit.top_words(3).values.tolist()[:2])
    [['ash', 'elm', 'oak'], ['cod', 'eel', 'ray']]
    """
    settings = Settings.among(locals())
    corpus = read_corpus(counts, stop_words, tokenizer, min_documents, max_share)
    corpus = corpus.without_empty_columns().in_cache_order()
    if not len(corpus.terms):
        raise ValueError("counts holds no words: give at least one document that has some.")
    return fitted(FAMILY, corpus, settings)
