"""The simple homogeneous process."""

import math

import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import Numeric, Shape, as_float
from numpyro_levy._checks import parameter
from numpyro_levy.measures.base import Function, LevyMeasure
from numpyro_levy.special.elementary import log_hit_probability
from numpyro_levy.special.gamma_inverse import approximate_log_gamma_inverse
from numpyro_levy.special.incomplete import log_upper_beta


class SimpleHomogeneousProcess(LevyMeasure):
    """ν(dv) = mass · e^(-rate v) / (1 - e^(-v)) dv.

    1 - e^(-v) is then a jump of a beta process. The parameters broadcast against each other.
    Reference: Ferguson and Phadia (1979), Bayesian nonparametric estimation based on censored
    data.

    >>> round(float(nl.SimpleHomogeneousProcess(1.0, 1.0).cumulant(1)), 3)  # π² / 6
    1.645
    """

    def __init__(self, mass: Numeric, rate: Numeric) -> None:
        self.mass = parameter("mass", mass)
        self.rate = parameter("rate", rate)

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(jnp.shape(self.mass), jnp.shape(self.rate))

    def log_density(self, v: Numeric) -> Array:
        v = as_float(v)
        log_v = jnp.log(jnp.where(v <= 0, 1.0, v))
        return jnp.where(v <= 0, -jnp.inf, self._log_mass(log_v) - log_v)

    def tilt(self, u: Numeric) -> "SimpleHomogeneousProcess":
        return SimpleHomogeneousProcess(self.mass, self.rate + parameter("u", u, closed=True))

    def _log_mass(self, x: Array) -> Array:
        damping = self.rate * jnp.exp(jnp.minimum(x, 60.0))
        return jnp.log(self.mass) + x - log_hit_probability(x) - damping

    def _tail_functions(self) -> tuple[Function, Function]:
        log_mass = jnp.log(self.mass)

        def log_tail(x: Array) -> Array:
            logit = log_hit_probability(x) + jnp.exp(jnp.minimum(x, 60.0))
            return log_mass + log_upper_beta(0.0, self.rate, logit)

        def guess(log_t: Array) -> Array:
            return approximate_log_gamma_inverse(0.0, log_t - log_mass) - jnp.log(self.rate)

        return log_tail, guess

    def _log_count(self) -> Numeric:
        return math.inf
