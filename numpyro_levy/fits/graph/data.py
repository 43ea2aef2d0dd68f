"""A network, and the frame in which its priors are set."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from numpyro_levy._arrays import Numeric
from numpyro_levy.graphs.edges import Network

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
        tilt, s = tilt or np.sqrt(2 * num_ends), 1 - np.exp(LOG_SHAPES)[:, None]
        log_rates = np.log(tilt) + np.linspace(-12.0, 14.0, 521)
        spans = np.logaddexp(0, np.log(tilt) - log_rates)
        log_means = np.log(tilt / spans / special.exprel(s * spans)) - log_rates
        wanted = np.log(max(num_ends / num_nodes, 1.05))
        return cls(
            np.array(tilt),
            LOG_SHAPES,
            np.array([np.interp(-wanted, -row, log_rates) for row in log_means]),
        )


class Graph(NamedTuple):
    """What a network's fit holds besides its draws."""

    network: Network
    has_communities: bool
    # "directed" or "bipartite" if senders and receivers have weights of their own.
    sides: str = ""

    def arguments(self) -> tuple:
        if self.sides:
            edges = self.network.two_sided
            count = edges.links.counts.sum()
            if self.has_communities:
                return edges, [
                    Frame.of(x, min(count, 4 * x), TYPICAL_TILT) for x in edges.sides.sizes
                ]
            return edges, [Frame.of(x, count, np.sqrt(count / 2)) for x in edges.sides.sizes]
        size, num_ends = len(self.network.nodes), self.network.degrees.sum()
        frame = (
            Frame.of(size, min(num_ends, 4 * size), TYPICAL_TILT)
            if self.has_communities
            else Frame.of(size, num_ends)
        )
        return self.network.numbered, frame


def warn_if_bipartite(network: Network) -> None:
    """A graph is bipartite if doubling every node, and crossing every link, doubles its components."""
    from scipy.sparse.csgraph import connected_components

    size, (sources, targets, *_) = len(network.nodes), network.links
    if len(sources) < max(LEAST_TELLING, 1.2 * size):  # Any tree is, by chance.
        return
    links = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (size, size))
    doubled = sparse.block_array([[None, links], [links, None]])
    if connected_components(doubled, False)[0] == 2 * connected_components(links, False)[0]:
        warnings.warn(
            "Every link joins two sides, as between buyers and goods, and this fit will predict links "
            "within a side too. Put each side in a column of its own, and pass bipartite=True.",
            stacklevel=3,
        )
