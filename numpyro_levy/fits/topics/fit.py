"""Topics of a corpus, in one call."""

import functools
from typing import Any

import numpy as np
import numpyro
from numpyro.distributions import Gamma, LogNormal

from numpyro_levy._arrays import Numeric, thinned
from numpyro_levy.bases import DirichletCategoricalBase
from numpyro_levy.clustering.block import SLOT_BLOCK
from numpyro_levy.core.crm import crm
from numpyro_levy.core.moment_match import moment_match
from numpyro_levy.fits.topics.corpus import Corpus
from numpyro_levy.fits.topics.counts import Draw
from numpyro_levy.fits.topics.result import TopicFit
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.crm_gibbs import CRMGibbsState
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.model import Values
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, run_chains
from numpyro_levy.measures import GammaProcess
from numpyro_levy.mixtures.mixture import InfiniteMixture

# Each pass seats every word once. The concentrations move after this many.
PASSES = 4
# A draw holds each word's topic, and a chain keeps about this many of those.
MAX_STORED = 10**7
# The chains are compared on this many words, and disagree if their perplexities differ by this share.
COMPARED_WORDS, MAX_DIFFERENCE = 20_000, 0.05


@moment_match(tolerance=0.01)
def topic_model(documents: Numeric, terms: Numeric, *, shape: tuple[int, int]) -> None:
    """The hierarchical Dirichlet process, with a prior on each of its three concentrations."""
    evenness = numpyro.sample("word_concentration", LogNormal(np.log(0.03), 1.5))
    # Under a vaguer prior, a large corpus spends hundreds of topics on a few words each.
    root_mass = numpyro.sample("topic_mass", Gamma(20.0, 20.0))
    document_mass = numpyro.sample("document_mass", LogNormal(np.log(5.0), 1.5))
    base = DirichletCategoricalBase(evenness * np.ones(shape[1]), validate_args=False)
    g0 = crm("g0", GammaProcess(root_mass), base, truncation=SLOT_BLOCK)
    with numpyro.plate("document", shape[0]):
        g = crm("g", GammaProcess(document_mass), g0)
    numpyro.sample("word", InfiniteMixture(g[documents]), obs=terms)


def _words_topics(state: CRMGibbsState, data: tuple) -> Values:
    names = ("word_concentration", "topic_mass", "document_mass", "g0_log_jumps", "g0_num_clusters")
    return {name: state.z[name] for name in names} | {"topic": state.z["g0_labels"]}


def _doubt(corpus: Corpus, draws: Draws) -> str | None:
    """The topics of two chains never match one for one, so it is their fit that is compared."""
    (num_chains, length), scores = draws["topic"].shape[:2], []
    some = corpus.some(np.random.default_rng(0).integers(len(corpus.terms), size=COMPARED_WORDS))
    for chain in range(num_chains):
        own = (Draw.of(corpus, draws, (chain, place)) for place in thinned(np.arange(length), 8))
        each = (x.word_chances(x.document_counts(corpus, x.topics), *some[:2]) for x in own)
        scores.append([np.log(chances).mean() for chances in each])
    gap = np.ptp(np.mean(scores, 1))
    if gap <= MAX_DIFFERENCE + 3 * np.std(scores, 1).mean():
        return None
    return f"The chains disagree: their perplexities of the corpus differ by {np.expm1(gap):.0%}."


def fit_topics(
    counts: Any,
    seed: int = 0,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    progress_bar: bool | None = None,
) -> TopicFit:
    """Find the topics of a corpus, and how many there are.

    `counts` is a matrix of documents by words (SciPy sparse, array or DataFrame), or a list of
    documents, each a list of tokens or a text. Texts are cut into lower-case words. From 20 texts on,
    a word is left out if it is in over half of them or in only one. The model is the hierarchical
    Dirichlet process, and all its concentrations are learned. Reference: Teh, Jordan, Beal and Blei
    (2006), Hierarchical Dirichlet processes.

    :param num_warmup: by default from 1,000 steps on a small corpus to 110 on a large one, each of 4
        passes over the words. The 2 chains then keep up to 100 draws each, and fewer on a large
        corpus. The other arguments are those of :func:`fit_mixture`.

    >>> fit = nl.fit_topics([["oak", "elm", "ash"] * 9, ["cod", "eel", "ray"] * 9] * 10)
    >>> sorted(sorted(words) for words in fit.top_words(3).values.tolist()[:2])
    [['ash', 'elm', 'oak'], ['cod', 'eel', 'ray']]
    """
    corpus = Corpus.of(counts).in_cache_order()
    if not len(corpus.terms):
        raise ValueError("counts holds no words: give at least one document that has some.")
    size, room = len(corpus.terms), policy.topic_room(len(corpus.terms))
    draws = min(max(MAX_STORED // size, 10), 100)
    rooms = tuple(-(-room // SLOT_BLOCK) * SLOT_BLOCK * 2**doubling for doubling in range(3))
    effort = Effort(2, policy.topic_warmup(size), draws, 2, max(50 // draws, 1), rooms).overruled(
        max_clusters,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        budget=budget,
    )
    shape = (len(corpus.index), len(corpus.vocabulary))
    options = Options(sweeps=PASSES, compact=True)
    recipe = Recipe(topic_model, (("shape", shape),), options, _words_topics, segment=2)
    judge = functools.partial(_doubt, corpus)
    return TopicFit(run_chains(recipe, corpus[:2], effort, seed, judge, progress_bar), corpus)
