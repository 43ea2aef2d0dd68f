"""A sparse network, in one call."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_levy._messages import note, option, taking_notes
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import fitted
from numpyro_levy.fits.graph.checks import CHECKS
from numpyro_levy.fits.graph.data import GraphData, has_two_sides, note_if_bipartite
from numpyro_levy.fits.graph.display import DISPLAY
from numpyro_levy.fits.graph.export import EXPORT, TWO_SIDED_EXPORT
from numpyro_levy.fits.graph.model import community_model, graph_model, two_sided_model
from numpyro_levy.fits.graph.result import GraphFit
from numpyro_levy.fits.graph.two_sided import TwoSidedFit
from numpyro_levy.graphs.edges import Network
from numpyro_levy.infer import policy
from numpyro_levy.infer.crm_gibbs import CRMGibbsState
from numpyro_levy.infer.model import Values
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings
from numpyro_levy.preprocess.missing import complete_rows, with_missing
from numpyro_levy.preprocess.roles import refuse_unclear_sides

# A chain keeps about this many of the nodes' weights, and thins its draws instead.
MAX_STORED = 10**7


def _stored(sites: Values, state: CRMGibbsState) -> Values:
    found = {name: x.astype(np.float32) if x.ndim else x for name, x in sites.items()}
    found["unseen_mass"] = sites["edges_unseen_mass"].sum()
    if "side_strength" in sites:
        return found | {"num_communities": found.pop("edges_num_communities")}
    if "strength" not in sites:
        return found
    found["num_communities"] = found.pop("edges_num_communities")
    seen = jnp.exp(sites["edges_log_sociability"]).sum()
    return found | {"root_tilt": state.chain.blocks["edges"].tilt, "seen_root_mass": seen}


def job(graph: GraphData) -> Job:
    size = len(graph.network.nodes)
    settings = (("multigraph", graph.network.multigraph),)
    if graph.has_communities:
        room = policy.community_room(size)
        draws = min(max(MAX_STORED // (size * room), 25), 200)
        effort = Effort(
            2, 1000, draws, budget=1, stride=600 // draws, rooms=(room, 2 * room, 4 * room)
        )
        recipe = Recipe(
            two_sided_model if graph.sides else community_model,
            settings,
            keep=_stored,
            room_setting="num_communities",
        )
    else:
        draws = min(max(MAX_STORED // size, 50), 1000)
        # The two sides take turns.
        effort = Effort(2, 200, draws, stride=max(200 // draws, 1) * (2 if graph.sides else 1))
        recipe = Recipe(two_sided_model if graph.sides else graph_model, settings, keep=_stored)
    # The parameters' density is a sum over all the edges, and float32 would lose its differences.
    return Job(recipe, graph.arguments(), effort, needs_float64=not policy.on_accelerator())


def _is_directed(edges: Any) -> bool:
    if hasattr(edges, "is_multigraph"):
        return edges.is_directed()
    return getattr(edges, "attrs", {}).get("directed", False)


def model_call(fit: GraphFit) -> tuple[Any, tuple]:
    graph = fit._data
    arguments = (*graph.arguments(), graph.network.multigraph)
    capacity = fit.samples["strength"].shape[-1] if graph.has_communities else None
    if graph.sides:
        return two_sided_model, (*arguments, capacity)
    return (community_model, (*arguments, capacity)) if capacity else (graph_model, arguments)


FAMILY = Family(
    name="graph",
    function="fit_graph",
    result=GraphFit,
    job=job,
    call=model_call,
    pack=GraphData.contents,
    unpack=GraphData.restore,
    checks=CHECKS,
    display=DISPLAY,
    export=EXPORT,
)


TWO_SIDED = dataclasses.replace(
    FAMILY, name="two-sided graph", result=TwoSidedFit, export=TWO_SIDED_EXPORT
)


@taking_notes()
def fit_graph(
    edges: Any,
    directed: bool | None = None,
    communities: bool = False,
    *,
    bipartite: bool | None = None,
    multigraph: bool | None = None,
    seed: int = 0,
    missing: Any = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> GraphFit:
    """Fit a :class:`SparseGraph` on a generalised gamma measure whose parameters are learned.

    `edges` has a row for each edge, with two node names and perhaps a count. It may also be a square
    SciPy sparse matrix or a NetworkX graph. Repeated and reversed edges count once, self-loops are kept
    and isolated nodes are left out, each with a warning. References: Caron and Fox (2017); Williamson
    (2016), Nonparametric network models for link prediction.

    :param directed: each node then has a sending and a receiving weight, as in :class:`BipartiteGraph`.
        By default it is so if a NetworkX graph or a GraphML file says so.
    :param bipartite: the first column's nodes link only to the second's, and a name in both columns is
        two nodes. A sparse matrix may then have any shape. By default it is so if the columns of a
        DataFrame with many links have no name in common.
    :param communities: each edge then belongs to one of a learned number of communities, and each node
        has a weight in all of them. That predicts links far better, and takes longer.
    :param multigraph: whether the number of edges between a pair is data. By default it is if the
        edges come with counts above 1. The weights of a NetworkX graph or a GraphML file are counts only
        if it is True.
    :param missing: a DataFrame's codes for a missing node or count. A row that has one is left out.

    The other arguments are those of :func:`fit_mixture`.

    >>> fit = nl.fit_graph(nl.datasets.miserables().iloc[:, :2], num_samples=100)
    >>> chances = fit.link_probability([("Valjean", "Marius"), ("Napoleon", "Gribier")])
    >>> fit.samples["discount"].shape, bool(chances[0] > 0.5 > chances[1])
    ((200,), True)
    """
    settings = Settings.among(locals())
    if directed is None:
        directed = _is_directed(edges)
    edges = to_pandas(edges)
    if missing is not None and isinstance(edges, pd.DataFrame):
        edges = with_missing(edges, missing, ())
        edges = edges[complete_rows(edges, edges.columns)]
    if bipartite is None:
        refuse_unclear_sides(edges)
        if not directed and has_two_sides(edges):
            bipartite = True
            cure = f"If links within a column can occur, pass {option('bipartite', False)}."
            note("No node is in both columns, so the graph is taken as bipartite.", cure)
    if bipartite:
        graph = GraphData(Network.between_sides(edges, multigraph), bool(communities), "bipartite")
    else:
        graph = GraphData(
            Network.of(edges, bool(directed), multigraph),
            bool(communities),
            "directed" if directed else "",
        )
    if not graph.sides and bipartite is None:
        note_if_bipartite(graph.network)
    return fitted(TWO_SIDED if graph.sides else FAMILY, graph, settings)
