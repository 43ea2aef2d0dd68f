"""The default model of sparse factors. To change it, copy this file and give it to `fit_model`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Gamma, LogNormal, Normal

import numpyro_levy as nl

# Without a floor, two copies of a column would have no noise at all.
LEAST_NOISE = 0.05


def factor_model(y: Any, cutpoints: Any, room: int) -> None:
    """`y` holds standardised numbers and levels, with NaN for a gap. With no levels, `cutpoints` is None."""
    rows, columns = y.shape
    mass = numpyro.sample("mass", Gamma(1.5, 1.0))
    concentration = numpyro.sample("concentration", LogNormal(np.log(1.5), 0.5))
    z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(mass, concentration), columns, room))
    scales = numpyro.sample("scales", LogNormal(np.log(0.35), 0.4).expand([room]))
    values = numpyro.sample("values", Normal(0.0, scales).expand([columns, room]))
    scores = numpyro.sample("scores", Normal().expand([rows, room]))
    means = numpyro.sample("means", Normal().expand([columns]))
    noise = LEAST_NOISE + numpyro.sample("noise", LogNormal(np.log(0.6), 0.7).expand([columns]))
    loc = means + jnp.matmul(scores, (z * values).T, precision="highest")
    if cutpoints is None:
        numpyro.sample("y", Normal(loc, noise).mask(~jnp.isnan(y)), obs=y)
    else:
        numpyro.sample("y", nl.CutNormal(loc, noise, cutpoints), obs=y)
