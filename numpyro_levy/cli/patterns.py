"""The default model of a point pattern, which `events` and `field` share."""

from typing import Any

import numpy as np
import numpyro
from numpyro.distributions import LogNormal, Uniform

from numpyro_levy.core.crm import crm
from numpyro_levy.core.moment_match import moment_match
from numpyro_levy.fields.poisson_field import PoissonField
from numpyro_levy.measures import GammaProcess

# Points near the edge can come from atoms beyond it, by up to this share of the box's side.
MARGIN = 0.15


@moment_match(tolerance=0.01)
def model(points: np.ndarray, low: Any, high: Any, mass: float, window: Any = None) -> None:
    side = np.prod(high - low) ** (1 / np.size(low))
    scale = numpyro.sample("scale", LogNormal(np.log(0.05 * side), 0.5))
    size = np.prod(high - low) if window is None else window.area
    share_inside = size / np.prod(high - low + 2 * MARGIN * side)
    base = Uniform(low - MARGIN * side, high + MARGIN * side)
    g = crm("g", GammaProcess(mass, mass * share_inside / len(points)), base)
    field = PoissonField(g, scale, low, high, window=window)
    numpyro.deterministic("total", field.expected_count)
    numpyro.sample("points", field, obs=points)
