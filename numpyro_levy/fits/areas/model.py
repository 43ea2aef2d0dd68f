"""The default model of counts in areas. To change it, copy this file and give it to `fit_model`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Exponential, HalfNormal, LogNormal, Normal, Uniform

import numpyro_levy as nl

# Atoms lie up to this far beyond the map's box.
MARGIN = 0.1


def area_model(
    areas: Any,
    counts: Any,
    expected: Any,
    x: Any,
    sources: Any,
    corner: Any,
    room: int,
    widths: Any = 0,
    max_width: int | None = None,
) -> None:
    """The map's box runs from 0 to `corner`, and has a size of about 1.

    `expected` are the counts at the crude rate. The covariates in `x` multiply the risk, and have mean 0
    and sd 1. Those in `sources` add to it, and have mean 1. A suppressed count may be
    up to its width above its value.
    """
    mass = numpyro.sample("mass", LogNormal(np.log(room / 8), 0.5))
    amount = numpyro.sample("amount", LogNormal(np.log(0.3), 1.0))
    scale = numpyro.sample("scale", LogNormal(np.log(0.1), 0.7))
    base = {"location": Uniform(-MARGIN, corner + MARGIN), "scale": LogNormal(jnp.log(scale), 0.5)}
    levy = nl.GammaProcess(mass, mass / (amount * jnp.prod(corner + 2 * MARGIN)))
    g = nl.crm("g", levy, base, truncation=room, remainder="drop")
    baseline = numpyro.sample("baseline", HalfNormal(1.0))
    field = nl.PoissonField(g, 1.0, 0 * corner, corner, baseline=baseline)
    additive = 0.0
    if x.shape[1]:
        expected *= jnp.exp(x @ numpyro.sample("effects", Normal().expand([x.shape[1]])))
    if sources.shape[1]:
        additive = sources @ numpyro.sample("shares", Exponential(2.0).expand([sources.shape[1]]))
    spread = numpyro.sample("spread", Exponential(5.0))
    law = field.areas(
        areas,
        expected,
        additive=additive,
        concentration=1 / (1e-4 + spread**2),
        widths=widths,
        max_width=max_width,
    )
    numpyro.deterministic("smooth_risk", law.rates)
    numpyro.sample("counts", law, obs=counts)
