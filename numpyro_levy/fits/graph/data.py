"""A network, and the frame in which its priors are set."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from numpyro_levy._arrays import Numeric
from numpyro_levy._messages import note, option
from numpyro_levy.graphs.edges import Links, Network

# With communities, the root is tilted by about this much.
TYPICAL_TILT = 50.0
LEAST_TELLING = 20
LOG_SHAPES = np.linspace(-8.0, 10.0, 145)


class Frame(NamedTuple):
    """A typical tilt, and the log rate that suits each value of log(1 - discount)."""

    tilt: Numeric
    log_shapes: Numeric
    log_rates: Numeric

    @classmethod
    def of(cls, num_nodes: int, num_ends: float, tilt: float | None = None) -> "Frame":
        """The rate at which a seen node has the observed number of ends on average."""
        tilt = tilt or np.sqrt(2 * num_ends)
        s = 1 - np.exp(LOG_SHAPES)[:, None]
        log_rates = np.log(tilt) + np.linspace(-12.0, 14.0, 521)
        spans = np.logaddexp(0, np.log(tilt) - log_rates)
        log_means = np.log(tilt / spans / special.exprel(s * spans)) - log_rates
        wanted = np.log(max(num_ends / num_nodes, 1.05))
        return cls(
            np.array(tilt),
            LOG_SHAPES,
            np.array([np.interp(-wanted, -row, log_rates) for row in log_means]),
        )


class GraphData(NamedTuple):
    """What a network's fit holds besides its draws."""

    network: Network
    has_communities: bool
    # "directed" or "bipartite" if senders and receivers have weights of their own.
    sides: str = ""

    def contents(self) -> dict[str, Any]:
        nodes = self.network.nodes.to_frame().iloc[:, :0]
        network = self.network._replace(links=list(self.network.links), nodes=nodes)  # type: ignore[arg-type]
        return network._asdict() | {"sides": self.sides, "has_communities": self.has_communities}

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "GraphData":
        links = Links(*contents["links"])
        network = Network(
            links, contents["nodes"].index, contents["directed"], contents["multigraph"]
        )
        return cls(network, contents["has_communities"], contents["sides"])

    def arguments(self) -> tuple:
        if self.sides:
            edges = self.network.two_sided
            count = edges.links.counts.sum()
            if self.has_communities:
                return edges, [
                    Frame.of(x, min(count, 4 * x), TYPICAL_TILT) for x in edges.sides.sizes
                ]
            return edges, [Frame.of(x, count, np.sqrt(count / 2)) for x in edges.sides.sizes]
        size = len(self.network.nodes)
        num_ends = self.network.degrees.sum()
        frame = (
            Frame.of(size, min(num_ends, 4 * size), TYPICAL_TILT)
            if self.has_communities
            else Frame.of(size, num_ends)
        )
        return self.network.numbered, frame


def note_if_bipartite(network: Network) -> None:
    """A graph is bipartite if doubling every node, and crossing every link, doubles its components."""
    from scipy.sparse.csgraph import connected_components

    size = len(network.nodes)
    sources, targets, *_ = network.links
    if len(sources) < max(LEAST_TELLING, 1.2 * size):  # Any tree is, by chance.
        return
    links = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (size, size))
    doubled = sparse.block_array([[None, links], [links, None]])
    if connected_components(doubled, False)[0] == 2 * connected_components(links, False)[0]:
        note(
            "Every link joins two sides, and the fit predicts links within a side too.",
            "If those cannot occur, put each side in a column of its own and pass "
            f"{option('bipartite', True)}.",
        )


def has_two_sides(edges: Any) -> bool:
    """Whether no name of the first column is in the second, among too many links for that to be chance."""
    if not isinstance(edges, pd.DataFrame) or edges.shape[1] not in (2, 3):
        return False
    first, second = (set(edges.iloc[:, column]) for column in (0, 1))
    num_links = len(edges.iloc[:, :2].drop_duplicates())
    return first.isdisjoint(second) and num_links >= max(LEAST_TELLING, 1.2 * len(first | second))
