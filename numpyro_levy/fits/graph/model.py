"""The default models of a network. To change one, copy this file and give the model to `fit_model`.

The priors are wide normals on three coordinates that the data pin down almost separately: log(1 -
discount), the log of the expected number of nodes, and the log rate less its typical value. Those are
shears of log(1 - discount), log mass and log rate, so flat priors in either set are the same.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Normal

import numpyro_levy as nl


def measure(frame: Any, num_nodes: int, prefix: str = "") -> Any:
    """`frame` holds a typical tilt, and the log rate that suits each discount."""
    log_shape = numpyro.sample(f"{prefix}log_shape", Normal(0.0, 2.0))
    log_nodes = numpyro.sample(f"{prefix}log_expected_nodes", Normal(np.log(num_nodes), 3.0))
    offset = numpyro.sample(f"{prefix}log_rate_offset", Normal(0.0, 3.0))
    discount = numpyro.deterministic(f"{prefix}discount", -jnp.expm1(log_shape))
    usual = jnp.interp(log_shape, frame.log_shapes, frame.log_rates)
    levy = nl.graph_measure(
        log_nodes,
        discount,
        numpyro.deterministic(f"{prefix}rate", jnp.exp(usual + offset)),
        frame.tilt,
    )
    numpyro.deterministic(f"{prefix}log_mass", levy.log_mass)
    return levy


def graph_model(edges: Any, frame: Any, multigraph: bool) -> None:
    graph = nl.SparseGraph(measure(frame, edges.num_nodes), multigraph=multigraph)
    numpyro.deterministic("sociability", jnp.exp(graph.observe("edges", edges)))


def community_model(edges: Any, frame: Any, multigraph: bool, num_communities: int) -> None:
    # With as much volume as there are links, a community may be of any size.
    graph = nl.CommunityGraph(
        measure(frame, edges.num_nodes), len(edges), num_communities, multigraph=multigraph
    )
    numpyro.deterministic("strength", graph.observe("edges", edges))


def two_sided_model(
    edges: Any, frames: Any, multigraph: bool, num_communities: int | None = None
) -> None:
    """For senders and receivers.

    Their weights are known only up to a factor that one side gives the other.
    """
    sides = zip(frames, edges.sides.sizes, ("", "receiving_"), strict=True)
    levies = tuple(measure(*side) for side in sides)
    if num_communities is None:
        nl.BipartiteGraph(levies[0], levies[1], multigraph).observe("edges", edges)
    else:
        graph = nl.CommunityGraph(levies, len(edges), num_communities, multigraph=multigraph)
        numpyro.deterministic("side_strength", graph.observe("edges", edges))
