"""The multivariate normal distribution on a box."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import (
    Numeric,
    Shape,
    as_float,
    concretely_if_possible,
)
from numpyro_levy._checks import bounds, covariance, parameter
from numpyro_levy.distributions.latent import LatentDistribution
from numpyro_levy.distributions.standard import NormalVector
from numpyro_levy.random.bits import split
from numpyro_levy.random.minimax_tilting import Tilting
from numpyro_levy.special.matrices import cholesky
from numpyro_levy.special.quadrature import sobol_points

NORMALIZER_POINTS = 2048


class _Integrals(NamedTuple):
    """On the box, the density is Normal(x; origin, Σ) · exp(-pull · (x - origin)) / total."""

    origin: Array
    pull: Array
    log_total: Array
    mean: Array
    variance: Array


class TruncatedMultivariateNormal(LatentDistribution):
    """Normal(loc, covariance_matrix) given low <= x <= high, where bounds may be infinite.

    The event shape is ``(d,)``. Draws are exact and independent, by rejection under minimax
    tilting; their gradient is that of the mean. The normaliser, the mean and the variance use
    2,048 fixed Sobol points under the same tilting, and the docs give their accuracy. Reference:
    Botev (2017), The normal law under linear restrictions.

    >>> law = nl.TruncatedMultivariateNormal(jnp.zeros(2), jnp.eye(2), low=0.0)
    >>> round(float(law.log_prob(jnp.zeros(2))), 3)  # log(4 / 2π)
    -0.452
    """

    arg_constraints = {
        "loc": constraints.real_vector,
        "covariance_matrix": constraints.dependent,
        "low": constraints.dependent,
        "high": constraints.dependent,
    }

    def __init__(
        self,
        loc: Numeric,
        covariance_matrix: Numeric,
        low: Numeric = None,
        high: Numeric = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.loc = parameter("loc", loc, low=-math.inf)
        self.covariance_matrix = covariance("covariance_matrix", covariance_matrix, self.loc)
        self.low, self.high = bounds(
            -math.inf if low is None else low, math.inf if high is None else high
        )
        shape = jnp.broadcast_shapes(
            self.covariance_matrix.shape[:-1], *map(jnp.shape, (self.loc, self.low, self.high))
        )
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)

    @property
    def value_constraint(self) -> Any:
        return constraints.independent(constraints.interval(self.low, self.high), 1)

    @property
    def has_moving_bijection(self) -> bool:
        return isinstance(self.low, jax.Array) or isinstance(self.high, jax.Array)

    def _each(self, function: Callable[..., Any], *extra: Array) -> Any:
        """Map function(tilting, *extra) over the flattened batch."""

        def flat(value: Numeric, event: Shape) -> Array:
            return jnp.broadcast_to(as_float(value), self.batch_shape + event).reshape(-1, *event)

        vector = self.event_shape
        problem = (
            flat(self.loc, vector),
            flat(self.covariance_matrix, vector * 2),
            flat(self.low, vector),
            flat(self.high, vector),
        )
        return jax.vmap(lambda problem, *extra: function(Tilting.of(*problem), *extra))(
            problem, *extra
        )

    @jax.jit
    def _integrals(self) -> _Integrals:
        def integrate(tilting: Tilting) -> _Integrals:
            uniforms = as_float(sobol_points(NORMALIZER_POINTS, self.latent_size).T)
            steps, log_weights = tilting.propose(uniforms)
            weights = jax.nn.softmax(log_weights)[:, None]
            mean = (weights * steps).sum(0)
            variance = (weights * (steps - mean) ** 2).sum(0)
            log_total = jax.nn.logmeanexp(log_weights)
            return _Integrals(
                tilting.origin, tilting.pull(), log_total, tilting.origin + mean, variance
            )

        return jax.tree.map(
            lambda x: x.reshape(self.batch_shape + x.shape[1:]), self._each(integrate)
        )

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        draws = _draw(lax.stop_gradient(self), key, math.prod(sample_shape))
        return _follow_mean(self, draws.reshape(self.shape(tuple(sample_shape))))

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        with concretely_if_possible(self):
            integrals = self._integrals()
        value = as_float(value)
        factor = cholesky(as_float(self.covariance_matrix))
        centred = NormalVector(integrals.origin, scale_tril=factor, validate_args=False)
        tilt = (integrals.pull * (value - integrals.origin)).sum(-1)
        log_prob = centred.log_prob(value) - tilt - integrals.log_total
        return jnp.where(self.value_constraint(value), log_prob, -jnp.inf)

    @property
    def mean(self) -> Array:
        return self._integrals().mean

    @property
    def variance(self) -> Array:
        return self._integrals().variance

    def _sides(self) -> tuple[Array, Array, Array, Array]:
        """Which bounds are finite, and the bounds with a harmless stand-in for the others."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return (
            has_low,
            has_high,
            jnp.where(has_low, self.low, 0.0),
            jnp.where(has_high, self.high, 0.0),
        )

    def from_latent(self, x: Array) -> Array:
        has_low, has_high, low, high = self._sides()
        one_sided = jnp.where(
            has_low, low + jax.nn.softplus(x), jnp.where(has_high, high - jax.nn.softplus(-x), x)
        )
        return jnp.where(
            has_low & has_high, jnp.minimum(low + (high - low) * jax.nn.sigmoid(x), high), one_sided
        )

    def to_latent(self, value: Array) -> Array:
        has_low, has_high, low, high = self._sides()
        above, below = jnp.where(has_low, value - low, 1.0), jnp.where(has_high, high - value, 1.0)
        from_low, from_high = (gap + jnp.log(-jnp.expm1(-gap)) for gap in (above, below))
        return jnp.where(
            has_low & has_high,
            jnp.log(above / below),
            jnp.where(has_low, from_low, jnp.where(has_high, -from_high, value)),
        )

    def log_jacobian(self, x: Array, value: Array) -> Array:
        has_low, has_high, low, high = self._sides()
        log_width = jnp.log(jnp.where(has_low & has_high, high - low, 1.0))
        return (
            log_width + has_low * jax.nn.log_sigmoid(x) + has_high * jax.nn.log_sigmoid(-x)
        ).sum(-1)


@jax.jit(static_argnums=2)
def _draw(law: TruncatedMultivariateNormal, key: Array, count: int) -> Array:
    draws = law._each(
        lambda tilting, key: tilting.sample(key, count), split(key, math.prod(law.batch_shape))
    )
    return jnp.clip(jnp.moveaxis(draws, 1, 0).reshape(law.shape((count,))), law.low, law.high)


@jax.custom_jvp
def _follow_mean(law: TruncatedMultivariateNormal, x: Array) -> Array:
    return x


@_follow_mean.defjvp
def _follow_mean_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = jax.jvp(lambda law: law.mean, primals[:1], tangents[:1])[1]
    return primals[1], jnp.broadcast_to(change, primals[1].shape)
