"""Sparse networks: their discounts, their communities and their missing links."""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from timing import Clock, Row, compared, peak_memory, unit

import numpyro_levy as nl

NETWORKS = ("blogs", "airports", "power", "yeast")


def discounts(args):
    seconds = unit()
    for name in NETWORKS:
        with Clock() as clock:
            fit = nl.fit_graph(compared(args, name))
        low, high = np.quantile(fit.samples["discount"], [0.005, 0.995])
        effective = fit.summary().ess["discount"]
        result = (
            f"{low:.3f} to {high:.3f}; {effective:.0f} effective draws in {clock.in_units(seconds)}"
        )
        yield Row(f"The discount's 99% interval, {name}", result)


def blogs(args):
    """Each community takes the side of most of its members."""
    seconds = unit()
    with Clock() as clock:
        fit = nl.fit_graph(compared(args, "blogs"), communities=True)
    is_left = (compared(args, "blogs_nodes").set_index("node").label == "left")[fit.nodes]
    sides = is_left.groupby(fit.memberships.idxmax(axis=1)).transform("mean") > 0.5
    result = f"{np.mean(sides == is_left):.1%} in {fit.memberships.shape[1]} communities"
    yield Row("Blogs on their right side", f"{result}; {clock.in_units(seconds)}")


def links(args):
    """A tenth of the links against as many pairs that have none, among the nodes that keep a link."""
    warnings.simplefilter("ignore")
    for name in NETWORKS:
        edges, random = compared(args, name).to_numpy(), np.random.default_rng(0)
        hidden, kept = np.split(random.permutation(edges), [len(edges) // 10])
        hidden, size = hidden[np.isin(hidden, kept).all(1)], edges.max() + 1
        whole, seen = (
            sparse.csr_array((np.ones(len(x)), x.T), (size, size)) for x in (edges, kept)
        )
        absent, seen = random.choice(np.unique(kept), (2 * len(hidden), 2)), seen + seen.T
        absent = absent[((whole + whole.T)[*absent.T] == 0) & (absent[:, 0] != absent[:, 1])]
        pairs, degrees = np.vstack([hidden, absent[: len(hidden)]]), seen.sum(0)
        with Clock() as clock:
            fit = nl.fit_graph(kept, communities=True)
        shrink = sparse.diags_array(np.maximum(degrees, 1) ** -0.5)
        weighted = (shrink @ seen @ shrink).tocsr()
        scores = {
            "ours": fit.link_probability(pairs),
            "Adamic-Adar": (seen[pairs[:, 0]] * seen[pairs[:, 1]])
            @ (1 / np.log(np.maximum(degrees, 2))),
            "paths of three links": (weighted[pairs[:, 0]] @ weighted * weighted[pairs[:, 1]]).sum(
                1
            )
            * np.sqrt(degrees[pairs].prod(1)),
            "product of degrees": degrees[pairs].prod(1),
        }
        areas = (
            f"{x} {roc_auc_score(np.arange(len(pairs)) < len(hidden), y):.3f}"
            for x, y in scores.items()
        )
        yield Row(
            f"Held-out links of {name}: area under the ROC curve",
            f"{', '.join(areas)}; {clock.wall:.0f} s",
        )


def sweeps(_):
    for mass in (360.0, 1150.0):
        graph = nl.SparseGraph(nl.GeneralizedGammaProcess(mass, 0.3))
        edges = graph.sample(jax.random.key(0), int(1.4 * mass**2)).edges
        edges, seconds = pd.DataFrame(np.asarray(edges)[np.asarray(edges)[:, 0] >= 0]), []
        for draws in (10, 10, 110):
            with Clock() as clock, warnings.catch_warnings(action="ignore"):
                fit = nl.fit_graph(edges, num_chains=1, num_warmup=40, num_samples=draws, budget=1)
            seconds.append(clock.cpu)
        each = 1e9 * (seconds[2] - seconds[1]) / 100 / len(edges)
        result = f"{each:.0f} ns an edge, {peak_memory()}; s = {fit.samples['discount'].mean():.3f} of 0.3"
        yield Row(f"A sweep of {len(edges):,} edges", result)


def known_groups(args):
    import networkx as nx

    yield "blogs", compared(args, "blogs"), compared(args, "blogs_nodes").set_index("node").label
    club = nx.karate_club_graph()
    yield "karate club", pd.DataFrame(list(club.edges)), pd.Series(dict(club.nodes(data="club")))
    countries = compared(args, "airports_nodes").set_index("node")
    places = np.where(countries.state_code == "AK", "Alaska", "elsewhere")
    yield "airports, Alaska or not", compared(args, "airports"), pd.Series(places, countries.index)
    cliques = nx.disjoint_union_all([nx.complete_graph(8)] * 12)
    yield "twelve cliques", pd.DataFrame(list(cliques.edges)), pd.Series(np.arange(96) // 8)


def labels(args):
    """Leiden maximises the modularity to convergence, and its index is the mean of ten seeds."""
    import igraph
    import leidenalg

    warnings.simplefilter("ignore")
    for name, edges, truth in known_groups(args):
        found = nl.fit_graph(edges, communities=True, progress_bar=False).labels
        graph = igraph.Graph(np.searchsorted(found.index.values, edges).tolist())
        peers = (
            leidenalg.find_partition(
                graph, leidenalg.ModularityVertexPartition, n_iterations=-1, seed=x
            )
            for x in range(10)
        )
        ours, *theirs = (
            adjusted_rand_score(truth[found.index], x)
            for x in (found, *(x.membership for x in peers))
        )
        yield Row(
            f"Rand index, {name}",
            f"{ours:.3f} in {found.max() + 1} groups; Leiden {np.mean(theirs):.3f}",
        )
