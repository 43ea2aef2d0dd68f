"""The default models of a network.

The priors are wide normals on three coordinates that the data pin down almost separately: log(1 -
discount), the log of the expected number of nodes, and the log rate less its typical value. Those are
shears of log(1 - discount), log mass and log rate, so flat priors in either set are the same.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Normal
from scipy import special

from numpyro_levy._arrays import Numeric
from numpyro_levy.graphs.communities import observe_communities
from numpyro_levy.graphs.edges import Links
from numpyro_levy.graphs.sparse_graph import observe_links
from numpyro_levy.graphs.totals import Tempered

# With communities, the root is tilted by about this much.
TYPICAL_TILT = 50.0
LOG_SHAPES = np.linspace(-8.0, 10.0, 145)


class Frame(NamedTuple):
    """A typical tilt, and the log rate that suits each of LOG_SHAPES."""

    tilt: Numeric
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
            np.array(tilt), np.array([np.interp(-wanted, -row, log_rates) for row in log_means])
        )


def graph_measure(frame: Frame, num_nodes: int) -> Tempered:
    log_shape = numpyro.sample("log_shape", Normal(0.0, 2.0))
    log_nodes = numpyro.sample("log_expected_nodes", Normal(np.log(num_nodes), 3.0))
    offset = numpyro.sample("log_rate_offset", Normal(0.0, 3.0))
    discount = numpyro.deterministic("discount", -jnp.expm1(log_shape))
    rate = numpyro.deterministic(
        "rate", jnp.exp(jnp.interp(log_shape, LOG_SHAPES, frame.log_rates) + offset)
    )
    log_mass = log_nodes - Tempered(0.0, discount, rate).log_exponent(frame.tilt)
    return Tempered(numpyro.deterministic("log_mass", log_mass), discount, rate)


def graph_model(links: Links, frame: Frame, *, num_nodes: int, multigraph: bool) -> None:
    observe_links("edges", graph_measure(frame, num_nodes), links, num_nodes, multigraph)


def community_model(links: Links, frame: Frame, *, num_nodes: int, multigraph: bool) -> None:
    observe_communities(graph_measure(frame, num_nodes), links, num_nodes, multigraph)
