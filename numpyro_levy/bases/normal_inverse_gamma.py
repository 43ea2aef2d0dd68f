"""The conjugate base of univariate normal mixtures."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, Normal, constraints
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import Numeric, Shape, as_float, float_info
from numpyro_levy._checks import parameter
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.distributions.latent import Check, LatentDistribution
from numpyro_levy.distributions.standard import Student
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import split, standard_normal
from numpyro_levy.special.elementary import (
    log_gamma_evidence,
    log_gamma_of_log,
    log_rising,
    quick_log,
    quick_log1p,
    stirling_error,
)
from numpyro_levy.special.sums import ClusterSummary

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class _StudentTracker(NamedTuple):
    loc: Array
    precision_scale: Array
    concentration: Array
    rate: Array
    gamma_ratio: Array  # Γ(concentration + 1/2) / Γ(concentration), which has a recurrence
    curvature: Array
    log_height: Array

    @classmethod
    def of(
        cls, loc: Array, scale: Array, concentration: Array, rate: Array, ratio: Array
    ) -> "_StudentTracker":
        curvature = scale / (2 * rate * (scale + 1))
        log_height = quick_log(ratio**2 / math.pi * curvature) / 2
        return cls(loc, scale, concentration, rate, ratio, curvature, log_height)

    def log_prob(self, y: Array) -> Array:
        spread = quick_log1p(self.curvature * (y - self.loc) ** 2)
        return self.log_height - (self.concentration + 0.5) * spread

    def observe(self, y: Array, sign: int) -> "_StudentTracker":
        old = self.precision_scale
        new = self.precision_scale + sign
        gap = y - self.loc
        shift = sign * gap / new
        rate = jnp.maximum(self.rate + old * gap / 2 * shift, float_info().eps * self.rate)
        ratio = (self.concentration + min(sign, 0) / 2) / self.gamma_ratio
        return self.of(self.loc + shift, new, self.concentration + sign / 2, rate, ratio)

    def log_prob_without(self, y: Array) -> Array:
        scale = self.precision_scale
        power = self.concentration - 0.5
        curvature = (scale - 1) / (2 * self.rate * scale)
        # The share of the rate that y accounts for.
        share = jnp.minimum(
            curvature * (scale / (scale - 1) * (y - self.loc)) ** 2, 1 - float_info().eps
        )
        log_height = quick_log((power / self.gamma_ratio) ** 2 / math.pi * curvature) / 2
        return log_height + power * quick_log1p(-share)


class NormalInverseGamma(LatentDistribution, ConjugateBase):
    """variance ~ InverseGamma(concentration, rate), mean ~ Normal(loc, variance / precision_scale).

    An atom is the pair (mean, variance), so the event shape is ``(2,)``. The kernel is normal and
    the predictive is Student's t. NUTS sees the mean in units of its standard deviation.
    Reference: Escobar and West (1995), Bayesian density estimation and inference using mixtures.

    >>> nl.NormalInverseGamma(20.0, 0.01, 2.0, 1.0).mean.tolist()
    [20.0, 1.0]
    """

    arg_constraints = {
        "loc": constraints.real,
        "precision_scale": constraints.positive,
        "concentration": constraints.positive,
        "rate": constraints.positive,
    }
    reparametrized_params = list(arg_constraints)
    value_constraint = Check(
        "real_and_positive", 1, lambda x: jnp.isfinite(x[..., 0]) & (x[..., 1] > 0)
    )

    def __init__(
        self,
        loc: Numeric,
        precision_scale: Numeric,
        concentration: Numeric,
        rate: Numeric,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.loc = parameter("loc", loc, low=-math.inf)
        self.precision_scale = parameter("precision_scale", precision_scale)
        self.concentration = parameter("concentration", concentration)
        self.rate = parameter("rate", rate)
        batch_shape = jnp.broadcast_shapes(*map(jnp.shape, self.get_args().values()))
        super().__init__(batch_shape, (2,), validate_args=validate_args)

    @jax.jit
    def _atom(self, standard: Array, log_gamma_draw: Array) -> Array:
        # A vague prior draws variances past the largest float, and those explain no data anyway.
        log_variance = jnp.minimum(
            jnp.log(self.rate) - log_gamma_draw, 0.7 * jnp.log(float_info().max)
        )
        mean = self.loc + standard * jnp.exp(log_variance / 2) / jnp.sqrt(self.precision_scale)
        return jnp.stack(jnp.broadcast_arrays(mean, jnp.exp(log_variance)), axis=-1)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        mean_key, variance_key = split(key)
        shape = (*sample_shape, *self.batch_shape)
        return self._atom(
            standard_normal(mean_key, shape),
            log_gamma(variance_key, self.concentration, shape),
        )

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        value = as_float(value)
        x = self.to_latent(value)
        return self.latent_log_prob(x) - self.log_jacobian(x, value)

    @jax.jit
    def log_jacobian(self, x: Array, value: Array) -> Array:
        return 1.5 * jnp.log(value[..., 1]) - jnp.log(self.precision_scale) / 2

    @jax.jit
    def from_latent(self, x: Array) -> Array:
        return self._atom(x[..., 0], jnp.log(self.concentration) - x[..., 1])

    @jax.jit
    def to_latent(self, value: Array) -> Array:
        mean, variance = value[..., 0], value[..., 1]
        standard = (mean - self.loc) * jnp.sqrt(self.precision_scale / variance)
        relative = jnp.log(variance * self.concentration / self.rate)
        return jnp.stack(jnp.broadcast_arrays(standard, relative), axis=-1)

    @jax.jit
    def latent_log_prob(self, x: Array) -> Array:
        a = as_float(self.concentration)
        return log_gamma_of_log(a, jnp.log(a) - x[..., 1]) - x[..., 0] ** 2 / 2 - HALF_LOG_TWO_PI

    def _pair(self, first: Numeric, second: Numeric) -> Array:
        return jnp.stack(
            [jnp.broadcast_to(as_float(x), self.batch_shape) for x in (first, second)], -1
        )

    @property
    def mean(self) -> Array:
        a = as_float(self.concentration)
        return self._pair(self.loc, jnp.where(a > 1, self.rate / (a - 1), jnp.inf))

    @property
    def variance(self) -> Array:
        a = as_float(self.concentration)
        mean = self.mean[..., 1]
        return self._pair(mean / self.precision_scale, jnp.where(a > 2, mean**2 / (a - 2), jnp.inf))

    def kernel(self, atom: Array) -> Distribution:
        return Normal(atom[..., 0], jnp.sqrt(atom[..., 1]))

    def predictive(self) -> Distribution:
        spread = self.rate * (1 + 1 / self.precision_scale) / self.concentration
        return Student(2 * self.concentration, self.loc, spread**0.5)

    def posterior(self, clusters: ClusterSummary) -> "NormalInverseGamma":
        sizes = clusters.sizes
        means = clusters.means - self.loc
        scatter = clusters.scatter
        scale = self.precision_scale + sizes
        rate = self.rate + (scatter + self.precision_scale * sizes / scale * means**2) / 2
        loc = self.loc + sizes / scale * means
        return NormalInverseGamma(loc, scale, self.concentration + sizes / 2, rate)

    def log_normalizer(self) -> Array:
        # log Γ(a) - a log b by Stirling's formula, less a term linear in a that would swamp float32.
        a = as_float(self.concentration)
        return (
            a * jnp.log(a / self.rate) + stirling_error(a) - jnp.log(a * self.precision_scale) / 2
        )

    def log_evidence(self, clusters: ClusterSummary) -> Array:
        sizes = clusters.sizes
        scale = self.precision_scale
        squares = (
            clusters.scatter + scale * sizes / (scale + sizes) * (clusters.means - self.loc) ** 2
        )
        of_variance = log_gamma_evidence(self.concentration, self.rate, sizes / 2, squares / 2)
        return of_variance - jnp.log1p(sizes / scale) / 2

    def log_carrier(self, rows: Array) -> Array:
        return jnp.zeros(len(rows))

    def tracker(self) -> _StudentTracker:
        parts = jnp.broadcast_arrays(*map(as_float, self.get_args().values()))
        return _StudentTracker.of(*parts, jnp.exp(log_rising(parts[2], 0.5)))  # type: ignore[call-arg]
