"""What `fit_graph` returns."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_levy._arrays import take, thinned
from numpyro_levy._checks import count, parameter
from numpyro_levy._messages import warn
from numpyro_levy._names import places
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.checks import CHECKED_DRAWS
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.graph import groups
from numpyro_levy.fits.graph.data import GraphData
from numpyro_levy.fits.intervals import bands, tail_of
from numpyro_levy.graphs.forecast import Forecaster
from numpyro_levy.graphs.totals import Tempered
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run

# Simulations use this many draws, and a link's probability this many.
SIMULATED_DRAWS, AVERAGED_DRAWS = 100, 400
# A community is reported if it holds this share of the edges.
LEAST_SHARE = 0.002
# A pair's rank under mean weights is only near its rank by chance, so this many more are scored.
SPARE_PAIRS = 2000
PAIRS_AT_A_TIME = 2**14
CHIEF_MEMBERS = 5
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
    """The result of :func:`fit_graph`. ``nodes`` names the nodes, in the order of the draws' entries.

    ``plot`` shows the degrees beside those of new graphs, and any groups.
    """

    def __init__(self, family: Family, run: Run, graph: GraphData) -> None:
        super().__init__(family, run, graph)
        self._network, self.nodes = graph.network, graph.network.nodes

    @property
    def _degrees(self) -> np.ndarray:
        return self._network.degrees

    def _link_rates(self) -> Iterator[tuple[np.ndarray, float]]:
        """For each draw, the rate of each link and that of all pairs together."""
        sources, targets, _, ways = self._network.links
        for own in self._forecasters(self.samples):
            rates = ways * np.einsum("ik,ik->i", own.strengths[sources], own.strengths[targets])
            yield rates, np.sum(own.strengths.sum(0) ** 2)

    def _drawn_degrees(self, samples: Draws) -> Iterator[Sequence[np.ndarray]]:
        """For each draw, each side's degrees in a new graph. The last entry is that of the unseen nodes."""
        return ([own.degrees(own.strengths)] for own in self._forecasters(samples))

    def _new_degrees(self, size: int) -> Iterator[np.ndarray]:
        for sides in self._drawn_degrees(self._thinned(size)):
            yield np.concatenate(list(map(seen_degrees, sides)))

    def _replica_degrees(self, size: int) -> Iterator[np.ndarray]:
        return (own.replica_degrees() for own in self._forecasters(self._thinned(size)))

    def _growths(self, factor: float, seed: int) -> Iterator[tuple]:
        return (
            own.growth(factor) for own in self._forecasters(self._thinned(SIMULATED_DRAWS), seed)
        )

    def describe(self) -> pd.DataFrame:
        """The median and the 95% interval of the measure's parameters, and of the number of communities."""
        return bands(
            {
                words.removeprefix("the "): self.samples[x]
                for x, words in WORDS.items()
                if x in self.samples
            }
        )

    @functools.cached_property
    def _adjacency(self) -> Any:
        """Symmetric, with 1 for a link and no loop."""
        sources, targets, *_ = self._network.links
        size = len(self.nodes)
        links = sparse.csr_array((1.0 * (sources != targets), (sources, targets)), (size, size))
        return 1.0 * (links + links.T > 0)

    @functools.cached_property
    def labels(self) -> pd.Series:
        """One group for each node, of which 0 is the largest. A fit without communities has one group.

        Communities are often finer than groups. So each node takes its chief community, parts that no link
        joins are split, and groups then merge and trade nodes while that raises the modularity.
        """
        labels = self.memberships.to_numpy().argmax(1)
        if self._data.has_communities and self._adjacency.nnz:
            labels = groups.recognisable(self._adjacency, labels)
        return pd.Series(labels, self.memberships.index, name="group")

    def describe_groups(self) -> pd.DataFrame:
        """Each group of `labels`: its size, the share of its links inside, and its chief members."""
        labels = self.labels.to_numpy()
        links = self._adjacency.tocoo()
        size = labels.max() + 1
        order = np.argsort(-self._network.degrees, stable=True)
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
        own = draw["strength"][:-1] if "strength" in draw else draw["sociability"][:, None]
        degrees = self._network.degrees
        return (np.vstack([own, own[degrees == degrees.min()].mean(0)]).astype(float),) * 2

    def _places(self, names: Any, column: int) -> np.ndarray:
        return places(names, self.nodes)

    def _chances(self, ends: np.ndarray, is_loop: np.ndarray) -> np.ndarray:
        ways = np.where(self._network.directed | is_loop, 1, 2)
        found = np.zeros(len(ends))
        draws = self._thinned(AVERAGED_DRAWS)
        for number in range(len(draws["discount"])):
            sending, receiving = map(_with_strangers, self._weights(take(draws, number)))
            for start in range(0, len(ends), PAIRS_AT_A_TIME):
                some = slice(start, start + PAIRS_AT_A_TIME)
                rates = ways[some] * np.einsum(
                    "ik,ik->i", sending[ends[some, 0]], receiving[ends[some, 1]]
                )
                found[some] += (-np.expm1(-rates) - found[some]) / (number + 1)
        return found

    def missing_links(self, n: int = 20) -> pd.DataFrame:
        """The `n` pairs without a link that are likeliest to have one: ``source``, ``target`` and ``chance``.

        Only each community's strongest pairs are scored.
        """
        sources, targets, *_ = self._network.links
        size = len(self.nodes)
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
        """The probability that the discount is not negative, so that edges grow slower than nodes squared."""
        return float(np.mean(self.samples["discount"] >= 0))

    def _forecasters(self, samples: Draws, seed: int = 0) -> Iterator[Forecaster]:
        random = np.random.default_rng(seed)
        network = self._network
        for draw in (take(samples, place) for place in range(len(samples["discount"]))):
            measure = Tempered(*(float(draw[name]) for name in Tempered._fields))
            if "strength" in draw:
                strengths = draw["strength"].astype(float)
                scales = strengths.sum(0) / (draw["seen_root_mass"] + draw["unseen_mass"])
            else:
                jumps = np.append(draw["sociability"], draw["unseen_mass"])
                strengths = jumps.astype(float)[:, None]
                scales = None
            yield Forecaster(
                random, measure, strengths, scales, network.directed, network.multigraph
            )

    def link_probability(self, pairs: Any) -> np.ndarray:
        """For each pair of node names, the posterior mean of 1 - exp(-rate), the probability of a link.

        A name that has no link in the data counts as an average node of the lowest degree, with a warning.
        """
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
            warn(
                f"pairs names nodes without a link in the data, such as {table.to_numpy()[ends < 0][0]!r}. "
                "Each counts as an average node of the lowest degree."
            )
        return self._chances(ends, (table.iloc[:, 0] == table.iloc[:, 1]).to_numpy())

    def _expected_ends(self) -> Any:
        """Nodes by communities, summed over the first chain."""
        return sum(x[:-1] * x.sum(0, dtype=float) for x in self._run.draws["strength"][0])

    @functools.cached_property
    def memberships(self) -> pd.DataFrame:
        """Nodes by communities: the share of each node's edges that it expects from each.

        Community 0 is the largest. Chains number their communities differently, so these are the first
        chain's. A fit without communities has one column.
        """
        expected: Any = np.ones((len(self.nodes), 1))
        if self._data.has_communities:
            expected = self._expected_ends()
            shares = expected.sum(0) / expected.sum()
            expected = expected[:, np.argsort(-shares)[: np.sum(shares >= LEAST_SHARE)]] + 1e-300
        return pd.DataFrame(expected / expected.sum(1, keepdims=True), self.nodes).rename_axis(
            index="node", columns="community"
        )

    def growth(self, factor: float = 2.0, *, interval: float = 0.9, seed: int = 0) -> pd.DataFrame:
        """The new nodes and edges to expect if the population that the network came from grows this much.

        The result has their mean and the ends of the central predictive `interval`.
        """
        factor = parameter("factor", factor, low=1.0)
        tail = tail_of(interval)
        found = np.array(list(self._growths(float(factor), seed)))
        low, high = np.quantile(found, [tail, 1 - tail], axis=0)
        return pd.DataFrame(
            {"mean": found.mean(0), "low": low, "high": high}, ["new nodes", "new edges"]
        )
