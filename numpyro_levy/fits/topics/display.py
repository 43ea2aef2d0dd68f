"""What a reader is shown of a fit of topics."""

from typing import Any

from numpyro_levy._messages import counted
from numpyro_levy.fits.family import Display, RowResults
from numpyro_levy.fits.topics.result import TopicFit

TOLD_TOPICS = 30
PLOTTED_TOPICS, PLOTTED_WORDS = 20, 7


def data_summary(fit: TopicFit) -> list[Any]:
    corpus = fit._corpus
    sizes = f"{counted(len(corpus.index), 'document')}, with {len(corpus.terms):,} words"
    return [f"{sizes} from a vocabulary of {len(fit.vocabulary):,}. {corpus.note}".strip()]


def results(fit: TopicFit) -> list[Any]:
    told = fit.describe()[:TOLD_TOPICS]
    return [
        f"The corpus has {counted(len(fit.shares), 'topic')}. Those below hold {told.share.sum():.0%} of "
        "the words. Each has its share, the words that mark it, and the document with most of it.",
        told,
    ]


def by_row(fit: TopicFit, documents: Any = None) -> RowResults:
    shares = fit.proportions(documents)
    each = {f"topic_{number}": own.round(4).to_numpy() for number, own in shares.items()}
    return RowResults({"topic": shares.idxmax(axis=1).to_numpy()} | each)


def plot_topics(fit: TopicFit, ax: Any) -> Any:
    """The largest topics' shares of the words, each with the words that mark it."""
    import matplotlib.pyplot as plt

    words = fit.top_words(PLOTTED_WORDS).to_numpy()[:PLOTTED_TOPICS]
    ax = ax or plt.subplots(figsize=(9, 1.2 + 0.28 * len(words)), layout="constrained")[1]
    ax.barh(range(len(words)), 100 * fit.shares[: len(words)])
    labels = [", ".join(map(str, row)) + f"  {number}" for number, row in enumerate(words)]
    ax.set_yticks(range(len(words)), labels, parse_math=False)
    ax.set(xlabel="% of all words", ylim=(len(words) - 0.4, -0.6))
    ax.set_title(f"{len(words)} of {len(fit.shares)} topics")
    return ax


DISPLAY = Display(
    title="Topics",
    method="The words follow a hierarchical Dirichlet process, with a Dirichlet prior on each topic's "
    "words, so the number of topics is learned. It is fitted by collapsed Gibbs sampling.",
    reference="Teh, Jordan, Beal and Blei (2006), Hierarchical Dirichlet processes",
    data_summary=data_summary,
    results=results,
    plot=plot_topics,
    fitted_rows=by_row,
    new_rows=by_row,
)
