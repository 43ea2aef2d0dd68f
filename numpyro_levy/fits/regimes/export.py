"""A fit of regimes in ArviZ's terms."""

import numpy as np

from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.family import Export
from numpyro_levy.fits.regimes.result import PER_STEP, RegimeFit
from numpyro_levy.infer.diagnostics import Draws


def axes(fit: RegimeFit) -> Axes:
    dims = {"rows_log_jumps": ["g0_atom", "g0_jump"], "rows_total_mass": ["g0_atom"]}
    axes = fit._series.encoding.axes(dims | {name: ["step"] for name in PER_STEP})
    return axes._replace(coords=axes.coords | {"observation": fit._series.rows.index})


def observed(fit: RegimeFit) -> Draws:
    return {"y": fit._series.encoding.observed()[fit._series.steps]}


def log_likelihood(fit: RegimeFit) -> Draws:
    """Each step given those before it. With lags, "given all others" would show it its own value."""
    series = fit._series
    return {"y": fit._scores(series.encoding.frame, series.names)[:, series.steps]}


def replicates(fit: RegimeFit, samples: Draws) -> Draws:
    """With lags, each new step follows the observed ones before it."""
    series, scaling = fit._series, fit._series.scaling
    drawn = fit._simulator.replicates({n: x for n, x in samples.items() if n not in PER_STEP})["y"]
    rows = np.array(drawn, float).reshape(*drawn.shape[:2], -1)
    size = len(scaling.scale)
    levels = scaling.expected(fit.model_args[1]) + scaling.spread * rows[..., :size]
    rows[..., :size] = scaling.centre + scaling.scale * levels
    return {"y": series.encoding.as_observed(rows)[:, series.steps]}


EXPORT = Export(axes, observed, log_likelihood, replicates)
