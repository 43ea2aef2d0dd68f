"""What a reader is shown of a network's fit."""

from typing import Any

import numpy as np

from numpyro_levy._messages import counted
from numpyro_levy.files.frames import literal
from numpyro_levy.fits.family import Display, RowResults
from numpyro_levy.fits.graph import groups
from numpyro_levy.fits.graph.checks import CHECKED_LINKS
from numpyro_levy.fits.graph.result import SIMULATED_DRAWS, GraphFit

TOLD_GROUPS, TOLD_LINKS = 15, 10


def data_summary(fit: GraphFit) -> list[Any]:
    kind = fit._data.sides or ("directed" if fit._network.directed else "undirected")
    links = counted(len(fit._network.links.counts), "link")
    return [f"{counted(len(fit.nodes), 'node')} and {links}. The graph is {kind}."]


def results(fit: GraphFit) -> list[Any]:
    growth = [
        "What to expect if its population doubles, with a 90% interval:",
        fit.growth().round().astype(int),
    ]
    if not fit._data.has_communities:
        return [
            f"The network is sparse with probability {fit.sparse_probability:.2f}. That is so if the "
            "discount is not negative, and it means that the links grow more slowly than the square of "
            "the nodes. Each row has its median and its 95% interval.",
            fit.describe(),
            *growth,
        ]
    communities = counted(
        fit.memberships.shape[1], "overlapping community", "overlapping communities"
    )
    return [
        f"The nodes fall into {counted(fit.labels.max() + 1, 'group')}, made of {communities}.",
        fit.describe_groups()[:TOLD_GROUPS],
        "The likeliest missing links:",
        fit.missing_links(TOLD_LINKS).set_index("source").rename(columns={"chance": "probability"}),
        *growth,
    ]


def nodes(fit: GraphFit) -> RowResults:
    columns = {"node": fit.nodes}
    if fit._data.has_communities:
        shares = fit.memberships
        columns |= {
            f"community_{number}": own.round(4).to_numpy() for number, own in shares.items()
        }
        columns |= {"community": shares.idxmax(axis=1).to_numpy(), "group": fit.labels.to_numpy()}
    else:
        columns["sociability"] = fit.samples["sociability"].mean(0, dtype=float)
    if fit._data.sides:
        links = fit._network.links
        for name, ends in zip(("sent", "received"), links[:2], strict=True):
            columns[name] = np.bincount(ends, links.counts, len(fit.nodes)).astype(int)
    return RowResults(columns)


def plot_degrees(fit: GraphFit, ax: Any) -> Any:
    """The observed share of nodes at each degree, and the 95% band of new graphs from the fit.

    With communities and no `ax`, the network is drawn beside it, coloured by `labels`.
    """
    import matplotlib.pyplot as plt

    if ax is None and fit._data.has_communities:
        drawing, ax = plt.subplots(
            1, 2, figsize=(11, 5.5), width_ratios=(3, 2), layout="constrained"
        )[1]
        groups.draw(drawing, fit._adjacency, fit.labels.to_numpy(), list(map(literal, fit.nodes)))
    ax = ax or plt.subplots(layout="constrained")[1]
    degrees = fit._degrees
    edges = 2.0 ** np.arange(np.log2(degrees.max()) + 2)
    centres = np.sqrt(edges[:-1] * (edges[1:] - 1))
    widths = np.diff(edges)

    def shares(degrees: np.ndarray) -> np.ndarray:
        return np.histogram(degrees, edges)[0] / widths / max(len(degrees), 1)

    size = int(np.clip(5 * CHECKED_LINKS // len(fit._network.links.counts), 20, SIMULATED_DRAWS))
    replicas = list(map(shares, fit._replica_degrees(size)))
    observed = shares(degrees)
    ax.fill_between(
        centres,
        *np.quantile(replicas, [0.025, 0.975], axis=0),
        alpha=0.3,
        label="predicted, 95%",
    )
    ax.plot(centres[observed > 0], observed[observed > 0], "ko", label="observed")
    ax.set(xscale="log", yscale="log", xlabel="degree", ylabel="share of nodes")
    ax.set_ylim(bottom=observed[observed > 0].min() / 10)
    ax.legend()
    return ax


DISPLAY = Display(
    title="A network",
    method="Edges are Poisson counts with the product of their nodes' weights as the rate. The weights "
    "have a generalised gamma process prior whose parameters are learned, by Markov chain Monte "
    "Carlo.",
    reference="Caron and Fox (2017), Sparse graphs using exchangeable random measures",
    data_summary=data_summary,
    results=results,
    plot=plot_degrees,
    fitted_rows=nodes,
)
