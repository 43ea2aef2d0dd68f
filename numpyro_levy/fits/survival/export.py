"""A survival fit in ArviZ's terms."""

from typing import Any

import numpy as np

from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.family import Export
from numpyro_levy.fits.survival.inspected import InspectedFit
from numpyro_levy.fits.survival.result import SurvivalFit
from numpyro_levy.infer.diagnostics import Draws


def axes(fit: SurvivalFit) -> Axes:
    study = fit._study
    dims: dict[str, list[Any]] = {
        "lifetimes": ["observation"],
        "survival": ["curve", "time"],
        "rotated": ["cause", "axis"],
    }
    dims |= dict.fromkeys(("coefficients", "standardized"), ["covariate"])
    dims |= dict.fromkeys(("frailty", "standard_frailty"), ["group"])
    coords = {"covariate": fit._names(), "cause": fit.causes, "observation": study.table.index}
    return Axes(dims, coords | {"time": fit._grid, "group": study.levels(study.frailty)})


def replicates(fit: SurvivalFit, samples: Draws) -> Draws:
    """Censored as the data are: at a censored subject's own time, and else at the study's end."""
    times, causes, _ = fit._lifetimes
    drawn = fit._simulator.replicates(samples)["lifetimes"]
    return {"lifetimes": np.minimum(drawn, np.where(causes < 0, times, times.max()))}


def inspected_axes(fit: InspectedFit) -> Axes:
    dims, coords = axes(fit)
    dims |= dict.fromkeys(("lifetimes_folded", "lifetimes_increments"), ["stratum", "cell"])
    dims["lifetimes_survival"] = ["stratum", "knot"]
    strata = fit._study.levels(fit._study.strata) or ["all"]
    return Axes(dims, coords | {"knot": fit._study.inspections.knots, "stratum": strata})


EXPORT = Export(axes, lambda fit: {"lifetimes": fit._lifetimes.times}, replicates=replicates)
INSPECTED_EXPORT = Export(inspected_axes, lambda fit: {"lifetimes": fit._study.inspections.lower})
