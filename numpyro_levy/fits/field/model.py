"""The default models of a point pattern. To change one, copy this file and give it to `fit_model`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import HalfNormal, LogNormal, Normal, Uniform

import numpyro_levy as nl

# Points near the edge can come from atoms beyond it, by up to this share of the box's side.
MARGIN = 0.15


def _multiplier(covariates: Any) -> Any:
    """`covariates` has the axes of a grid over the box, and then one for the standardised covariates."""
    if covariates is None:
        return None
    return jnp.exp(covariates @ numpyro.sample("effects", Normal().expand(covariates.shape[-1:])))


@nl.moment_match(tolerance=0.01)
def default_model(
    points: np.ndarray, low: Any, high: Any, mass: float, window: Any = None, covariates: Any = None
) -> None:
    """One scale for all kernels, which serves on a line and for very many points."""
    side = np.prod(high - low) ** (1 / np.size(low))
    scale = numpyro.sample("scale", LogNormal(np.log(0.05 * side), 0.5))
    size = np.prod(high - low) if window is None else window.area
    share_inside = size / np.prod(high - low + 2 * MARGIN * side)
    base = Uniform(low - MARGIN * side, high + MARGIN * side)
    g = nl.crm("g", nl.GammaProcess(mass, mass * share_inside / len(points)), base)
    field = nl.PoissonField(g, scale, low, high, window=window, covariate=_multiplier(covariates))
    numpyro.deterministic("total", field.expected_count)
    numpyro.sample("points", field, obs=points)


def varying_model(
    points: Any, low: Any, high: Any, mass: Any, window: Any, covariates: Any, room: int
) -> None:
    """Each atom has a scale of its own, around `scale`. The mass is learned, around `mass`."""
    side = jnp.sqrt(jnp.prod(high - low))
    density = len(points) / (side**2 if window is None else window.area)
    mass = numpyro.sample("mass", LogNormal(jnp.log(mass), 0.7))
    scale = numpyro.sample("scale", LogNormal(jnp.log(0.05 * side), 0.7))
    spread = numpyro.sample("scale_spread", LogNormal(np.log(0.6), 0.4))
    corners = (low - MARGIN * side, high + MARGIN * side)
    base = {"location": Uniform(*corners), "scale": LogNormal(jnp.log(scale), spread)}
    amount = numpyro.sample("amount", LogNormal(np.log(0.7), 0.7)) * density
    levy = nl.GammaProcess(mass, mass / (amount * jnp.prod(corners[1] - corners[0])))
    g = nl.crm("g", levy, base, truncation=room, remainder="drop")
    baseline = density * numpyro.sample("baseline_share", HalfNormal(0.5))
    field = nl.PoissonField(
        g, 1.0, low, high, window=window, baseline=baseline, covariate=_multiplier(covariates)
    )
    numpyro.deterministic("g_atoms", g.atoms["location"])
    numpyro.deterministic("g_num_clusters", jnp.sum(g.jumps >= 1, dtype=jnp.int32))
    numpyro.deterministic("total", field.expected_count)
    numpyro.sample("points", field, obs=points)
