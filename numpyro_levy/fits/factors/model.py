"""The default model of sparse factors. To change it, copy this file and give it to `fit_model`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Categorical, Gamma, LogNormal, MixtureSameFamily, Normal

import numpyro_levy as nl

# Without a floor, two copies of a column would have no noise at all.
LEAST_NOISE = 0.05
# A loading is either minor or major. So of all rotations, one with a few large loadings is preferred.
SLAB_SCALES, SLAB_SHARES = np.array([0.12, 0.7]), np.array([0.75, 0.25])


def factor_model(y: Any, cutpoints: Any, room: int) -> None:
    """`y` holds standardised numbers and levels, with NaN for a missing value. With no levels,
    `cutpoints` is None.
    """
    rows, columns = y.shape
    mass = numpyro.sample("mass", Gamma(1.5, 1.0))
    concentration = numpyro.sample("concentration", LogNormal(np.log(1.5), 0.5))
    z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(mass, concentration), columns, room))
    slab = MixtureSameFamily(Categorical(SLAB_SHARES), Normal(jnp.zeros(2), SLAB_SCALES))
    values = numpyro.sample("values", slab.expand([columns, room]))
    scores = numpyro.sample("scores", Normal().expand([rows, room]))
    means = numpyro.sample("means", Normal().expand([columns]))
    noise = LEAST_NOISE + numpyro.sample("noise", LogNormal(np.log(0.6), 0.7).expand([columns]))
    loc = means + jnp.matmul(scores, (z * values).T, precision="highest")
    if cutpoints is None:
        numpyro.sample("y", Normal(loc, noise).mask(~jnp.isnan(y)), obs=y)
    else:
        numpyro.sample("y", nl.CutNormal(loc, noise, cutpoints), obs=y)
