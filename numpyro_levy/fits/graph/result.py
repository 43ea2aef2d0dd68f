"""What `fit_graph` returns."""

import functools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from scipy import sparse, special

from numpyro_levy._arrays import take, thinned
from numpyro_levy._checks import count, parameter
from numpyro_levy._names import places
from numpyro_levy.files.frames import literal, to_pandas
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.export import Axes
from numpyro_levy.fits.fit import CHECKED_DRAWS, Fit, bands
from numpyro_levy.fits.graph import groups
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
# A pair's rank under mean weights is only near its rank by chance, so this many more are scored.
SPARE_PAIRS = 2000
PAIRS_AT_A_TIME = 2**14
CHIEF_MEMBERS, TOLD_GROUPS, TOLD_LINKS = 5, 15, 10
# The check draws about this many links in all, and minds a statistic that is off by this share.
CHECKED_LINKS, LEAST_MISFIT = 2 * 10**6, 0.35
WORDS = {
    "discount": "the discount",
    "receiving_discount": "the receivers' discount",
    "rate": "the rate",
    "log_mass": "the log mass",
    "unseen_mass": "the weight of the unseen nodes",
    "num_communities": "the number of communities",
}


def seen_degrees(drawn: np.ndarray) -> np.ndarray:
    """A new graph misses some of the fitted nodes, and shows unseen ones, nearly always once."""
    return np.r_[drawn[:-1][drawn[:-1] > 0], np.ones(min(drawn[-1], len(drawn)))]


def _with_strangers(weights: np.ndarray) -> np.ndarray:
    """A node that has not yet sent, or not yet received, does so as a new node would."""
    return np.where(weights.any(1, keepdims=True), weights, weights[-1])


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
            "sides": self._data.sides,
        }

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        contents = stored.contents
        contents = contents | {"links": Links(*contents["links"]), "nodes": contents["nodes"].index}
        sides = contents.pop("sides", "")
        return cls(
            stored.run, Graph(Network(**contents), "num_communities" in stored.run.draws, sides)
        )

    def _judged_rows(self) -> Draws:
        """Chains find communities of their own, so with those only the discounts are compared."""
        rows = super()._judged_rows()
        return {n: x for n, x in rows.items() if "discount" in n or not self._data.has_communities}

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

    @property
    def _degrees(self) -> np.ndarray:
        return self._network.degrees

    def _new_degrees(self, size: int) -> Iterator[np.ndarray]:
        return (
            seen_degrees(own.degrees(own.strengths)) for own in self._forecasters(self._some(size))
        )

    def _replica_degrees(self, size: int) -> Iterator[np.ndarray]:
        return (own.replica_degrees() for own in self._forecasters(self._some(size)))

    def _growths(self, factor: float, seed: int) -> Iterator[tuple]:
        return (own.growth(factor) for own in self._forecasters(self._some(SIMULATED_DRAWS), seed))

    def _statistics(self) -> list[Statistic]:
        """Sparsity and growth rest on the degrees, which the model spreads at least as chance does."""
        size = int(np.clip(CHECKED_LINKS // len(self._network.links.counts), 5, CHECKED_DRAWS))
        degrees = [self._degrees, *self._new_degrees(size)]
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

    def _reading(self) -> list[Any]:
        kind = self._data.sides or ("directed" if self._network.directed else "undirected")
        return [
            f"{len(self.nodes):,} nodes and {len(self._network.links.counts):,} links. The graph is {kind}."
        ]

    def _story(self) -> list[Any]:
        growth = ["If its population doubles:", self.growth().round().astype(int)]
        if not self._data.has_communities:
            return [
                f"The network is sparse with probability {self.sparse_probability:.2f}.",
                self.describe(),
                *growth,
            ]
        return [
            f"The nodes fall into {self.labels.max() + 1} group(s), which are made of "
            f"{self.memberships.shape[1]} overlapping communities.",
            self.describe_groups()[:TOLD_GROUPS],
            "The likeliest missing links:",
            self.missing_links(TOLD_LINKS),
            *growth,
        ]

    def _results_by_row(self) -> tuple[Any, dict[str, Any]]:
        shares = self.memberships
        if not self._data.has_communities:
            return {}, {
                "node": self.nodes,
                "sociability": self.samples["sociability"].mean(0, dtype=float),
            }
        each = {f"community_{number}": own.round(4).to_numpy() for number, own in shares.items()}
        chief = {"community": shares.idxmax(axis=1).to_numpy(), "group": self.labels.to_numpy()}
        return {}, {"node": self.nodes} | each | chief

    @functools.cached_property
    def _adjacency(self) -> Any:
        """Symmetric, with 1 for a link and no loop."""
        (sources, targets, *_), size = self._network.links, len(self.nodes)
        links = sparse.csr_array((1.0 * (sources != targets), (sources, targets)), (size, size))
        return 1.0 * (links + links.T > 0)

    @functools.cached_property
    def labels(self) -> "pd.Series":
        """One group for each node, of which 0 is the largest. A fit without communities has one group.

        Communities are often finer than groups. So each node takes its chief community, parts that no link
        joins are split, and groups then merge and trade nodes while that raises the modularity.
        """
        import pandas as pd

        labels = self.memberships.to_numpy().argmax(1)
        if self._data.has_communities and self._adjacency.nnz:
            labels = groups.recognisable(self._adjacency, labels)
        return pd.Series(labels, self.memberships.index, name="group")

    def describe_groups(self) -> "pd.DataFrame":
        """Each group of `labels`: its size, the share of its links inside, and its chief members."""
        import pandas as pd

        labels, links = self.labels.to_numpy(), self._adjacency.tocoo()
        size, order = labels.max() + 1, np.argsort(-self._network.degrees, stable=True)
        inside = np.bincount(labels[links.row], labels[links.row] == labels[links.col], size)
        chief = (
            pd.Series(self.nodes[order].map(str))
            .groupby(labels[order])
            .agg(lambda x: ", ".join(x.iloc[:CHIEF_MEMBERS]))
        )
        table = {
            "size": np.bincount(labels),
            "links inside": inside / np.maximum(np.bincount(labels[links.row], minlength=size), 1),
        }
        return pd.DataFrame(table | {"chief members": chief}).rename_axis("group")

    def _weights(self, draw: Draws) -> tuple[np.ndarray, np.ndarray]:
        """For sending and for receiving: nodes by communities. A last row is that of a stranger."""
        own, degrees = (
            draw["strength"][:-1] if "strength" in draw else draw["sociability"][:, None],
            self._network.degrees,
        )
        return (np.vstack([own, own[degrees == degrees.min()].mean(0)]).astype(float),) * 2

    def _places(self, names: Any, column: int) -> np.ndarray:
        return places(names, self.nodes)

    def _chances(self, ends: np.ndarray, is_loop: np.ndarray) -> np.ndarray:
        ways, found, draws = (
            np.where(self._network.directed | is_loop, 1, 2),
            np.zeros(len(ends)),
            self._some(AVERAGED_DRAWS),
        )
        for number in range(len(draws["discount"])):
            sending, receiving = map(_with_strangers, self._weights(take(draws, number)))
            for start in range(0, len(ends), PAIRS_AT_A_TIME):
                some = slice(start, start + PAIRS_AT_A_TIME)
                rates = ways[some] * np.einsum(
                    "ik,ik->i", sending[ends[some, 0]], receiving[ends[some, 1]]
                )
                found[some] += (-np.expm1(-rates) - found[some]) / (number + 1)
        return found

    def missing_links(self, n: int = 20) -> "pd.DataFrame":
        """The `n` pairs without a link that are likeliest to have one: ``source``, ``target`` and ``chance``.

        Only each community's strongest pairs are scored.
        """
        import pandas as pd

        (sources, targets, *_), size = self._network.links, len(self.nodes)
        first = {name: thinned(x[0], CHECKED_DRAWS) for name, x in self._run.draws.items()}
        sending, receiving = np.mean(
            [self._weights(take(first, i)) for i in range(len(first["discount"]))], 0
        )[:, :-1]

        def is_new(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            is_pair = first != second if self._network.directed else first < second
            is_possible = sending[first].any(1) & receiving[second].any(1)
            return (
                is_pair
                & is_possible
                & ~np.isin(first * size + second, sources.astype(int) * size + targets)
            )

        ends = groups.candidates(sending, receiving, is_new, 3 * count("n", n) + SPARE_PAIRS)
        chances = self._chances(ends, np.zeros(len(ends), bool))
        best = np.argsort(-chances, stable=True)[:n]
        return pd.DataFrame(
            {
                "source": self.nodes[ends[best, 0]],
                "target": self.nodes[ends[best, 1]],
                "chance": chances[best],
            }
        )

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
                jumps = np.append(draw["sociability"], draw["unseen_mass"])
                strengths, scales = jumps.astype(float)[:, None], None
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
        ends = np.column_stack([self._places(table.iloc[:, k], k) for k in (0, 1)])
        if (ends < 0).any():
            warnings.warn(
                f"pairs names nodes without a link in the data, such as {table.to_numpy()[ends < 0][0]!r}. "
                "Each counts as an average node of the lowest degree.",
                stacklevel=2,
            )
        return self._chances(ends, (table.iloc[:, 0] == table.iloc[:, 1]).to_numpy())

    def _expected_ends(self) -> Any:
        """Nodes by communities, summed over the first chain."""
        return sum(x[:-1] * x.sum(0, dtype=float) for x in self._run.draws["strength"][0])

    @functools.cached_property
    def memberships(self) -> "pd.DataFrame":
        """Nodes by communities: the share of each node's edges that it expects from each.

        Community 0 is the largest. Chains number their communities differently, so these are the first
        chain's. A fit without communities has one column.
        """
        import pandas as pd

        expected: Any = np.ones((len(self.nodes), 1))
        if self._data.has_communities:
            expected = self._expected_ends()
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
        found = np.array(list(self._growths(float(factor), seed)))
        low, high = np.quantile(found, [tail, 1 - tail], axis=0)
        return pd.DataFrame(
            {"mean": found.mean(0), "low": low, "high": high}, ["new nodes", "new edges"]
        )

    def plot(self, ax: Any = None) -> Any:
        """The observed share of nodes at each degree, and the 95% band of new graphs from the fit.

        With communities and no `ax`, the network is drawn beside it, coloured by `labels`.
        """
        import matplotlib.pyplot as plt

        if ax is None and self._data.has_communities:
            drawing, ax = plt.subplots(
                1, 2, figsize=(11, 5.5), width_ratios=(3, 2), layout="constrained"
            )[1]
            groups.draw(
                drawing, self._adjacency, self.labels.to_numpy(), list(map(literal, self.nodes))
            )
        ax, degrees = ax or plt.subplots(layout="constrained")[1], self._degrees
        edges = 2.0 ** np.arange(np.log2(degrees.max()) + 2)
        centres, widths = np.sqrt(edges[:-1] * (edges[1:] - 1)), np.diff(edges)

        def shares(degrees: np.ndarray) -> np.ndarray:
            return np.histogram(degrees, edges)[0] / widths / max(len(degrees), 1)

        size = int(
            np.clip(5 * CHECKED_LINKS // len(self._network.links.counts), 20, SIMULATED_DRAWS)
        )
        replicas = list(map(shares, self._replica_degrees(size)))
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
