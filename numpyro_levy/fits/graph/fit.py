"""A sparse network, in one call."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from numpyro_levy.fits.graph.model import (
    TYPICAL_TILT,
    Frame,
    community_model,
    graph_measure,
    graph_model,
)
from numpyro_levy.fits.graph.result import GraphFit
from numpyro_levy.graphs.communities import SITE
from numpyro_levy.graphs.edges import Network
from numpyro_levy.graphs.totals import Tempered, Total
from numpyro_levy.infer import policy
from numpyro_levy.infer.crm_gibbs import CRMGibbsState
from numpyro_levy.infer.diagnostics import Draws, disagreement
from numpyro_levy.infer.model import Values
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, run_chains
from numpyro_levy.random.bits import key_from_digits

# A chain keeps about this many of the nodes' numbers, and thins its draws instead.
MAX_STORED = 10**7
PARAMETERS = ("discount", "rate", "log_mass")


def _parameters(state: CRMGibbsState, data: tuple, num_nodes: int) -> tuple[Tempered, Values]:
    with handlers.block(), handlers.substitute(data=state.z):
        measure = graph_measure(data[1], num_nodes)
    return measure, {name: getattr(measure, name) for name in PARAMETERS}


def _with_nodes(state: CRMGibbsState, data: tuple) -> Values:
    log_jumps = state.z["edges_log_sociability"]
    (measure, found), jumps = _parameters(state, data, len(log_jumps)), jnp.exp(log_jumps)
    unseen = Total(measure, jumps.sum()).draw(key_from_digits(log_jumps))[1]
    return found | {"sociability": jumps.astype(np.float32), "unseen_mass": unseen}


def _with_communities(state: CRMGibbsState, data: tuple) -> Values:
    own = state.chain.blocks[SITE]
    sizes = own.ends.sum(0)
    return _parameters(state, data, len(own.ends))[1] | {
        "strength": own.strengths.astype(np.float32),
        "root_tilt": own.tilt,
        "seen_root_mass": jnp.exp(own.log_root[:-1]).sum(),
        "unseen_mass": jnp.exp(own.log_root[-1]),
        "num_communities": jnp.sum(sizes > 0, dtype=jnp.int32),
    }


def _doubt(draws: Draws) -> str | None:
    """Chains find communities of their own, so with those only the discount is compared."""
    names = ("discount",) if "strength" in draws else PARAMETERS
    return disagreement({name: draws[name] for name in names})


def fit_graph(
    edges: Any,
    directed: bool = False,
    communities: bool = False,
    *,
    multigraph: bool | None = None,
    seed: int = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    progress_bar: bool | None = None,
) -> GraphFit:
    """Fit a :class:`SparseGraph` on a generalised gamma measure whose parameters are learned.

    `edges` has a row for each edge, with two node names and perhaps a count. It may also be a square
    SciPy sparse matrix or a NetworkX graph. Repeated and reversed edges count once, self-loops are kept
    and isolated nodes are left out, each with a warning. References: Caron and Fox (2017); Williamson
    (2016), Nonparametric network models for link prediction.

    :param communities: each edge then belongs to one of a learned number of communities, and each node
        has a weight in all of them. That predicts links far better, and takes longer.
    :param multigraph: whether the number of edges between a pair is data. By default it is if the
        edges come with counts above 1. A NetworkX graph's weights are counts only if it is True.

    The other arguments are those of :func:`fit_mixture`.

    >>> fit = nl.fit_graph(nl.datasets.miserables().iloc[:, :2], num_samples=100)
    >>> chances = fit.link_probability([("Valjean", "Marius"), ("Napoleon", "Gribier")])
    >>> fit.samples["discount"].shape, bool(chances[0] > 0.5 > chances[1])
    ((200,), True)
    """
    network = Network.of(edges, bool(directed), multigraph)
    size, num_ends = len(network.nodes), network.degrees.sum()
    settings = (("num_nodes", size), ("multigraph", network.multigraph))
    if communities:
        room = policy.community_room(size)
        draws = min(max(MAX_STORED // (size * room), 25), 200)
        effort = Effort(2, 1000, draws, 1, 600 // draws, (room, 2 * room, 4 * room))
        frame = Frame.of(size, min(num_ends, 4 * size), TYPICAL_TILT)
        recipe = Recipe(community_model, settings, keep=_with_communities, segment=5)
    else:
        draws = min(max(MAX_STORED // size, 50), 1000)
        effort, frame = Effort(2, 200, draws, 4, max(200 // draws, 1)), Frame.of(size, num_ends)
        recipe = Recipe(graph_model, settings, keep=_with_nodes)
    effort = effort.overruled(
        max_clusters,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        budget=budget,
    )
    # The parameters' density is a sum over all the edges, and float32 would lose its differences.
    with contextlib.nullcontext() if policy.on_accelerator() else jax.enable_x64(True):
        run = run_chains(recipe, (network.links, frame), effort, seed, _doubt, progress_bar)
    return GraphFit(run, network)
