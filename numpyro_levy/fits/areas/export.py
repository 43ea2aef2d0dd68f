"""A fit of areas in ArviZ's terms."""

from typing import Any

import numpy as np
from scipy import special

from numpyro_levy.fits.areas.result import AreaFit
from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.family import Export
from numpyro_levy.infer.diagnostics import Draws


def axes(fit: AreaFit) -> Axes:
    dims: dict[str, list[Any]] = {name: ["area"] for name in ("counts", "smooth_risk")}
    dims |= {
        "effects": ["covariate"],
        "shares": ["source"],
        "g_atoms_location": ["g_atom", "coordinate"],
    }
    atlas = fit._atlas
    return Axes(
        dims,
        {"area": atlas.table.index, "covariate": atlas.design.names, "source": atlas.additive},
    )


def log_likelihood(fit: AreaFit) -> Draws:
    return {"counts": np.nan_to_num(special.logsumexp(list(fit._log_terms(fit.samples)), axis=0))}


def replicates(fit: AreaFit, samples: Draws) -> Draws:
    drawn = fit._counts_law(samples).rvs(random_state=0)
    # ArviZ bins the data if the draws are integers, and then fails on a missing value.
    return {"counts": drawn.astype(float) if np.isnan(fit._atlas.cases).any() else drawn}


EXPORT = Export(axes, lambda fit: {"counts": fit._atlas.cases}, log_likelihood, replicates)
