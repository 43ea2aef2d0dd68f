"""The default model of a point pattern. To change it, copy this file and give the model to `fit_model`."""

from typing import Any

import numpy as np
import numpyro
from numpyro.distributions import LogNormal, Uniform

import numpyro_levy as nl

# Points near the edge can come from atoms beyond it, by up to this share of the box's side.
MARGIN = 0.15


@nl.moment_match(tolerance=0.01)
def default_model(points: np.ndarray, low: Any, high: Any, mass: float, window: Any = None) -> None:
    side = np.prod(high - low) ** (1 / np.size(low))
    scale = numpyro.sample("scale", LogNormal(np.log(0.05 * side), 0.5))
    size = np.prod(high - low) if window is None else window.area
    share_inside = size / np.prod(high - low + 2 * MARGIN * side)
    base = Uniform(low - MARGIN * side, high + MARGIN * side)
    g = nl.crm("g", nl.GammaProcess(mass, mass * share_inside / len(points)), base)
    field = nl.PoissonField(g, scale, low, high, window=window)
    numpyro.deterministic("total", field.expected_count)
    numpyro.sample("points", field, obs=points)
