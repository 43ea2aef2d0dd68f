"""A fit of factors in ArviZ's terms."""

from typing import Any

import numpy as np

from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.factors.result import FactorFit
from numpyro_levy.fits.family import Export
from numpyro_levy.infer.diagnostics import Draws

# The log likelihood is left out past this many cells times draws.
MAX_WORK = 10**8


def axes(fit: FactorFit) -> Axes:
    dims: dict[str, list[Any]] = {
        name: ["column", "feature"] for name in ("z", "values", "means", "noise")
    }
    dims |= {
        "y": ["observation", "column"],
        "scores": ["observation", "feature"],
    }
    return Axes(dims, {"column": fit._table.names, "observation": fit._table.frame.index})


def log_likelihood(fit: FactorFit) -> Draws:
    """Of each whole row, on the scale of the columns' normal variables."""
    if fit._table.y.size * fit._run.overflow.size > MAX_WORK:
        return {}
    logs = np.zeros((fit._run.overflow.size, len(fit._table.y)), np.float32)
    for rows, draw, found in fit._given(fit._table.y, np.arange(len(logs))):
        logs[draw, rows] = found.log_likelihood
    return {"y": logs}


def replicates(fit: FactorFit, samples: Draws) -> Draws:
    rng = np.random.default_rng(0)
    draws = fit._draws(samples, range(len(samples["z"])))
    return {"y": np.array([fit._new_rows(draw, len(fit._table.y), rng) for draw in draws])}


EXPORT = Export(
    axes, lambda fit: {"y": fit._table.numbers(fit._table.frame)}, log_likelihood, replicates
)
