"""A network, and the frame in which its priors are set."""

from typing import NamedTuple

import numpy as np
from scipy import special

from numpyro_levy._arrays import Numeric
from numpyro_levy.graphs.edges import Network

# With communities, the root is tilted by about this much.
TYPICAL_TILT = 50.0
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

    def arguments(self) -> tuple:
        size, num_ends = len(self.network.nodes), self.network.degrees.sum()
        frame = (
            Frame.of(size, min(num_ends, 4 * size), TYPICAL_TILT)
            if self.has_communities
            else Frame.of(size, num_ends)
        )
        return self.network.numbered, frame
