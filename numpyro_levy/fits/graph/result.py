"""What `fit_graph` returns."""

import functools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from numpyro_levy._arrays import take, thinned
from numpyro_levy._checks import parameter
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.frames import to_pandas
from numpyro_levy.fits.graph.futures import Simulator
from numpyro_levy.graphs.edges import Links, Network
from numpyro_levy.infer.runner import Run

if TYPE_CHECKING:
    import pandas as pd

# Simulations use this many draws, and a link's probability this many.
SIMULATED_DRAWS, AVERAGED_DRAWS = 100, 400
# A community is reported if it holds this share of the edges.
LEAST_SHARE = 0.002
PAIRS_AT_A_TIME = 2**14


class GraphFit(Fit):
    """The result of :func:`fit_graph`. ``nodes`` names the nodes, in the order of the draws' entries."""

    _kind = "graph"

    def __init__(self, run: Run, network: Network) -> None:
        super().__init__(run)
        self._network, self.nodes = network, network.nodes

    def _contents(self) -> dict[str, Any]:
        return self._network._asdict() | {
            "links": list(self._network.links),
            "nodes": self.nodes.to_frame().iloc[:, :0],
        }

    @classmethod
    def _restore(cls, run: Run, contents: dict[str, Any]) -> Self:
        contents = contents | {"links": Links(*contents["links"]), "nodes": contents["nodes"].index}
        return cls(run, Network(**contents))

    @property
    def sparse_probability(self) -> float:
        """The chance that the discount is not negative, so that edges grow slower than nodes squared."""
        return float(np.mean(self.samples["discount"] >= 0))

    def _simulators(self, size: int, seed: int = 0) -> Iterator[Simulator]:
        random = np.random.default_rng(seed)
        for place in thinned(np.arange(self._run.overflow.size), size):
            yield Simulator(random, take(self.samples, place), self._network)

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
        ends = np.column_stack(
            [self.nodes.get_indexer(pd.Index(x, tupleize_cols=False)) for _, x in table.items()]
        )
        if (ends < 0).any():
            warnings.warn(
                f"pairs names nodes without a link in the data, such as {table.to_numpy()[ends < 0][0]!r}. "
                "Each counts as an average node of the lowest degree.",
                stacklevel=2,
            )
        is_loop, degrees = (table.iloc[:, 0] == table.iloc[:, 1]).to_numpy(), self._network.degrees
        ways, found = np.where(self._network.directed | is_loop, 1, 2), np.zeros(len(ends))
        for number, own in enumerate(self._simulators(AVERAGED_DRAWS), 1):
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
            [own.growth(float(factor)) for own in self._simulators(SIMULATED_DRAWS, seed)]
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

        replicas = [shares(own.replica_degrees()) for own in self._simulators(SIMULATED_DRAWS)]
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
