"""A network's fit in ArviZ's terms."""

from typing import Any

import numpy as np
from scipy import special

from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.family import Export
from numpyro_levy.fits.graph.result import GraphFit
from numpyro_levy.fits.graph.two_sided import TwoSidedFit
from numpyro_levy.infer.diagnostics import Draws


def axes(fit: GraphFit) -> Axes:
    dims: dict[str, list[Any]] = {"edges": ["link"], "edges_log_volumes": ["community"]}
    dims |= {name: ["node"] for name in ("sociability", "edges_log_sociability", "degree")}
    dims |= {name: ["node_or_unseen", "community"] for name in ("strength", "edges_log_weights")}
    return Axes(dims, {"node": fit.nodes, "node_or_unseen": [*fit.nodes, "(unseen)"]})


def two_sided_axes(fit: TwoSidedFit) -> Axes:
    dims, coords = axes(fit)
    dims |= {name: ["role"] for name in ("edges_log_sociability", "degree")}
    dims |= {
        name: ["role_or_unseen", "community"] for name in ("side_strength", "edges_log_weights")
    }
    return Axes(dims | {"edges_unseen_mass": ["side"]}, coords | {"side": ["sending", "receiving"]})


def observed(fit: GraphFit) -> Draws:
    return {"edges": fit._network.links.counts, "degree": fit._degrees}


def log_likelihood(fit: GraphFit) -> Draws:
    """Each link's own odds, with an equal share of all the pairs that have no link."""
    counts = fit._network.links.counts
    logs = []
    for rates, total in fit._link_rates():
        rates = rates + 1e-300
        if fit._network.multigraph:
            odds = counts * np.log(rates) - special.gammaln(counts + 1)
        else:
            odds = rates + np.log(-np.expm1(-rates))
        logs.append(odds - total / len(rates))
    return {"edges": np.array(logs)}


def replicates(fit: GraphFit, samples: Draws) -> Draws:
    return {
        "degree": np.array(
            [np.concatenate([x[:-1] for x in own]) for own in fit._drawn_degrees(samples)]
        )
    }


EXPORT = Export(axes, observed, log_likelihood, replicates)
TWO_SIDED_EXPORT = EXPORT._replace(axes=two_sided_axes)
