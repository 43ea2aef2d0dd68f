"""What `fit_graph` returns."""

import functools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from scipy import special

from numpyro_levy._arrays import take, thinned
from numpyro_levy._checks import parameter
from numpyro_levy._names import places
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.export import Axes
from numpyro_levy.fits.fit import CHECKED_DRAWS, Fit, bands
from numpyro_levy.fits.graph.data import Graph
from numpyro_levy.fits.graph.model import community_model, graph_model
from numpyro_levy.fits.storage import Stored
from numpyro_levy.graphs.edges import Links, Network
from numpyro_levy.graphs.forecast import Forecaster
from numpyro_levy.graphs.totals import Tempered
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run

if TYPE_CHECKING:
    import pandas as pd

# Simulations use this many draws, and a link's probability this many.
SIMULATED_DRAWS, AVERAGED_DRAWS = 100, 400
# A community is reported if it holds this share of the edges.
LEAST_SHARE = 0.002
PAIRS_AT_A_TIME = 2**14
# The check draws about this many links in all, and minds a statistic that is off by this share.
CHECKED_LINKS, LEAST_MISFIT = 2 * 10**6, 0.35
WORDS = {
    "discount": "the discount",
    "rate": "the rate",
    "log_mass": "the log mass",
    "unseen_mass": "the weight of the unseen nodes",
    "num_communities": "the number of communities",
}


class GraphFit(Fit):
    """The result of :func:`fit_graph`. ``nodes`` names the nodes, in the order of the draws' entries."""

    _kind, _function = "graph", "fit_graph"
    _words = WORDS
    _answers = "the chance of sparsity, the growth or the links"
    _side_rows = ("num_communities", "root_tilt", "seen_root_mass")

    def __init__(self, run: Run, graph: Graph) -> None:
        super().__init__(run, graph)
        self._network, self.nodes = graph.network, graph.network.nodes

    def _call(self) -> tuple[Any, tuple]:
        arguments = (*self._data.arguments(), self._network.multigraph)
        if self._data.has_communities:
            return community_model, (*arguments, self.samples["strength"].shape[-1])
        return graph_model, arguments

    def _contents(self) -> dict[str, Any]:
        return self._network._asdict() | {
            "links": list(self._network.links),
            "nodes": self.nodes.to_frame().iloc[:, :0],
        }

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        contents = stored.contents
        contents = contents | {"links": Links(*contents["links"]), "nodes": contents["nodes"].index}
        return cls(stored.run, Graph(Network(**contents), "strength" in stored.run.draws))

    def _axes(self) -> Axes:
        dims: dict[str, list[Any]] = {"edges": ["link"], "edges_log_volumes": ["community"]}
        dims |= {name: ["node"] for name in ("sociability", "edges_log_sociability", "degree")}
        dims |= {
            name: ["node_or_unseen", "community"] for name in ("strength", "edges_log_weights")
        }
        return Axes(dims, {"node": self.nodes, "node_or_unseen": [*self.nodes, "(unseen)"]})

    def _observed(self) -> Draws:
        return {"edges": self._network.links.counts, "degree": self._network.degrees}

    def _log_likelihood(self) -> Draws:
        """Each link's own odds, with an equal share of all the pairs that have no link."""
        (sources, targets, counts, ways), found = self._network.links, []
        for own in self._forecasters(self.samples):
            rates = (
                ways * np.einsum("ik,ik->i", own.strengths[sources], own.strengths[targets])
                + 1e-300
            )
            odds = rates + np.log(-np.expm1(-rates))
            if self._network.multigraph:
                odds = counts * np.log(rates) - special.gammaln(counts + 1)
            found.append(odds - np.sum(own.strengths.sum(0) ** 2) / len(rates))
        return {"edges": np.array(found)}

    def _replicates(self, samples: Draws) -> Draws:
        return {
            "degree": np.array(
                [own.degrees(own.strengths)[:-1] for own in self._forecasters(samples)]
            )
        }

    def _statistics(self) -> list[Statistic]:
        """Sparsity and growth rest on the degrees, which the model spreads at least as chance does."""
        size = int(np.clip(CHECKED_LINKS // len(self._network.links.counts), 5, CHECKED_DRAWS))
        drawn = [own.degrees(own.strengths) for own in self._forecasters(self._some(size))]
        # A new graph misses some of the fitted nodes, and shows unseen ones, nearly always once.
        degrees = [
            self._network.degrees,
            *(np.r_[x[:-1][x[:-1] > 0], np.ones(min(x[-1], len(x)))] for x in drawn),
        ]
        spreads, largest = np.transpose(
            [(np.std(x), np.max(x)) if len(x) else (0, 0) for x in degrees]
        )
        cure = "So do not rely on the sparsity or the growth. "
        if spreads[0] < spreads[1:].mean():
            cure += (
                "Its degrees are as regular as a grid's or a ring's, which need a spatial model."
            )
        else:
            cure += "If its links come in groups, pass communities=True."
        return [
            Statistic.among(name, x[0], x[1:], LEAST_MISFIT * x[1:].mean(), cure)
            for name, x in (
                ("the degrees' standard deviation", spreads),
                ("the largest degree", largest),
            )
        ]

    def _rows(self) -> Draws:
        return {
            name: x
            for name, x in sorted(self._run.draws.items())
            if name in (*WORDS, *self._side_rows)
        }

    def describe(self) -> "pd.DataFrame":
        """The median and the 95% interval of the measure's parameters, and of the number of communities."""
        return bands(
            {
                words.removeprefix("the "): self.samples[x]
                for x, words in WORDS.items()
                if x in self.samples
            }
        )

    def _story(self) -> list[Any]:
        sparse = f"The network is sparse with probability {self.sparse_probability:.2f}."
        return [
            f"{len(self.nodes):,} nodes. {sparse}",
            self.describe(),
            "If its population doubles:",
            self.growth().round().astype(int),
        ]

    def _results_by_row(self) -> tuple[Any, dict[str, Any]]:
        shares = self.memberships
        if not self._data.has_communities:
            return {}, {
                "node": self.nodes,
                "sociability": self.samples["sociability"].mean(0, dtype=float),
            }
        each = {f"community_{number}": own.round(4).to_numpy() for number, own in shares.items()}
        return {}, {"node": self.nodes} | each | {"community": shares.idxmax(axis=1).to_numpy()}

    @property
    def sparse_probability(self) -> float:
        """The chance that the discount is not negative, so that edges grow slower than nodes squared."""
        return float(np.mean(self.samples["discount"] >= 0))

    def _some(self, size: int) -> Draws:
        return {name: thinned(x, size) for name, x in self.samples.items()}

    def _forecasters(self, samples: Draws, seed: int = 0) -> Iterator[Forecaster]:
        random, network = np.random.default_rng(seed), self._network
        for draw in (take(samples, place) for place in range(len(samples["discount"]))):
            measure = Tempered(*(float(draw[name]) for name in Tempered._fields))
            if "strength" in draw:
                strengths = draw["strength"].astype(float)
                scales = strengths.sum(0) / (draw["seen_root_mass"] + draw["unseen_mass"])
            else:
                strengths, scales = (
                    np.append(draw["sociability"], float(draw["unseen_mass"]))[:, None],
                    None,
                )
            yield Forecaster(
                random, measure, strengths, scales, network.directed, network.multigraph
            )

    def link_probability(self, pairs: Any) -> np.ndarray:
        """For each pair of node names, the posterior mean of 1 - exp(-rate), the chance of a link.

        A name that has no link in the data counts as an average node of the lowest degree, with a warning.
        """
        import pandas as pd

        table = pd.DataFrame(
            np.asarray(pairs) if isinstance(pairs, jax.Array) else to_pandas(pairs)
        )
        if table.empty:
            return np.zeros(0)
        if table.shape[1] != 2:
            raise ValueError(
                f"pairs has shape {table.shape}: give a row of two node names for each pair."
            )
        ends = np.column_stack([places(x, self.nodes) for _, x in table.items()])
        if (ends < 0).any():
            warnings.warn(
                f"pairs names nodes without a link in the data, such as {table.to_numpy()[ends < 0][0]!r}. "
                "Each counts as an average node of the lowest degree.",
                stacklevel=2,
            )
        is_loop, degrees = (table.iloc[:, 0] == table.iloc[:, 1]).to_numpy(), self._network.degrees
        ways, found = np.where(self._network.directed | is_loop, 1, 2), np.zeros(len(ends))
        for number, own in enumerate(self._forecasters(self._some(AVERAGED_DRAWS)), 1):
            strengths = own.strengths
            strengths[-1] = strengths[:-1][degrees == degrees.min()].mean(0)
            for start in range(0, len(ends), PAIRS_AT_A_TIME):
                some = slice(start, start + PAIRS_AT_A_TIME)
                rates = ways[some] * np.einsum("ik,ik->i", *strengths[ends[some].T])
                found[some] += (-np.expm1(-rates) - found[some]) / number
        return found

    @functools.cached_property
    def memberships(self) -> "pd.DataFrame":
        """Nodes by communities: the share of each node's edges that it expects from each.

        Community 0 is the largest. Chains number their communities differently, so these are the first
        chain's. A fit without communities has one column.
        """
        import pandas as pd

        expected: Any = np.ones((len(self.nodes), 1))
        if "strength" in self.samples:
            expected = sum(x[:-1] * x.sum(0, dtype=float) for x in self._run.draws["strength"][0])
            shares = expected.sum(0) / expected.sum()
            expected = expected[:, np.argsort(-shares)[: np.sum(shares >= LEAST_SHARE)]] + 1e-300
        return pd.DataFrame(expected / expected.sum(1, keepdims=True), self.nodes).rename_axis(
            index="node", columns="community"
        )

    def growth(
        self, factor: float = 2.0, *, interval: float = 0.9, seed: int = 0
    ) -> "pd.DataFrame":
        """The new nodes and edges to expect if the population that the network came from grows this much.

        The result has their mean and the ends of the central predictive `interval`.
        """
        import pandas as pd

        factor, tail = (
            parameter("factor", factor, low=1.0),
            (1 - parameter("interval", interval, high=1.0)) / 2,
        )
        found = np.array(
            [
                own.growth(float(factor))
                for own in self._forecasters(self._some(SIMULATED_DRAWS), seed)
            ]
        )
        low, high = np.quantile(found, [tail, 1 - tail], axis=0)
        return pd.DataFrame(
            {"mean": found.mean(0), "low": low, "high": high}, ["new nodes", "new edges"]
        )

    def plot(self, ax: Any = None) -> Any:
        """The observed share of nodes at each degree, and the 95% band of new graphs from the fit."""
        import matplotlib.pyplot as plt

        ax, degrees = ax or plt.subplots(layout="constrained")[1], self._network.degrees
        edges = 2.0 ** np.arange(np.log2(degrees.max()) + 2)
        centres, widths = np.sqrt(edges[:-1] * (edges[1:] - 1)), np.diff(edges)

        def shares(degrees: np.ndarray) -> np.ndarray:
            return np.histogram(degrees, edges)[0] / widths / max(len(degrees), 1)

        size = int(
            np.clip(5 * CHECKED_LINKS // len(self._network.links.counts), 20, SIMULATED_DRAWS)
        )
        replicas = [shares(own.replica_degrees()) for own in self._forecasters(self._some(size))]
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
