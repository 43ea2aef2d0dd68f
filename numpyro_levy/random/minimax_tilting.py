"""Botev's (2017) minimax tilting, for a centred normal vector on a box.

Coordinates are drawn one by one from shifted, truncated normals. The shifts minimise the largest
importance weight, which then bounds a rejection sampler, and the mean weight is the box's
probability.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri

from numpyro_levy._arrays import HIGHEST, by_precision
from numpyro_levy.random.rejection import until_accepted
from numpyro_levy.special.elementary import log1mexp
from numpyro_levy.special.log_concave import Peak
from numpyro_levy.special.matrices import cholesky, solve

# Stands in for an infinite bound, in standard deviations, so that derivatives stay finite.
FAR = 1e4
MAX_TRIES = 100_000


def _log_density(z: Array) -> Array:
    return -(z**2 + math.log(2 * math.pi)) / 2


def _interval(low: Array, high: Array, share: Array) -> tuple[Array, Array]:
    """A quantile of the standard normal on an interval, and the interval's log probability."""
    flip = low + high > 0  # work in the lower tail, where probabilities keep their digits
    low, high, share = (
        jnp.where(flip, -high, low),
        jnp.where(flip, -low, high),
        jnp.where(flip, 1 - share, share),
    )
    middle = (low + high) / 2
    width = high - low
    narrow = width * (1 + jnp.abs(middle)) < by_precision(3e-2, 1e-4)
    below = log_ndtr(jnp.maximum(low, jnp.minimum(high, 0) - 40), 5)
    upto = log_ndtr(jnp.minimum(high, 40), 5)
    log_probability = upto + log1mexp(jnp.where(narrow, -1.0, below - upto))
    target = jnp.logaddexp(below, jnp.log(share) + log_probability)
    deep = jnp.minimum(target, -60.0)
    z = -jnp.sqrt(-2 * deep - jnp.log(-4 * math.pi * deep))
    for _ in range(2):
        z = z + (log_ndtr(z, 5) - deep) / (z + 1 / z)
    z = jnp.where(
        target > -60, ndtri(jnp.exp(jnp.clip(target, -60.0, -by_precision(1e-7, 2e-16)))), z
    )
    z = jnp.where(
        narrow, low + width * share * (1 - (1 - share) * middle * width / 2), jnp.clip(z, low, high)
    )
    return jnp.where(flip, -z, z), jnp.where(
        narrow, _log_density(middle) + jnp.log(width), log_probability
    )


def _interval_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Mean and variance by quadrature: the closed forms cancel in a far tail."""
    top = jnp.clip(0.0, low, high)
    peak = Peak(lambda d: -d * (top + d / 2), low - top, high - top)
    start, end = peak.range()
    mass, first, second = (
        peak.integral(start, end, weight) for weight in (None, jnp.positive, jnp.square)
    )
    return top + first / mass, second / mass - (first / mass) ** 2


def _tightest_first(covariance: Array, low: Array, high: Array) -> Array:
    """Order the coordinates by their probability given the medians of those before (Genz 1992)."""

    def pick(state: tuple, _: None) -> tuple[tuple, Array]:
        covariance, mean, taken = state
        sd = jnp.sqrt(jnp.where(taken, 1.0, jnp.diag(covariance)))
        median, log_probability = _interval(
            (low - mean) / sd, (high - mean) / sd, jnp.full_like(sd, 0.5)
        )
        index = jnp.argmin(jnp.where(taken, jnp.inf, log_probability))
        column = covariance[index] / sd[index]
        return (
            covariance - jnp.outer(column, column),
            mean + column * median[index],
            taken.at[index].set(True),
        ), index

    return lax.scan(
        pick, (covariance, jnp.zeros_like(low), jnp.zeros(low.shape, bool)), length=len(low)
    )[1]


def _saddle_point(lower: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The point and the shifts at which the log weight is stationary, by damped Newton steps."""
    size = len(low)
    identity = jnp.eye(len(low))

    def advance(state: tuple) -> tuple:
        trial, best, best_error, step, tries = state
        point, shift = trial[:size], trial[size:]
        centre = shift + jnp.matmul(lower, point, precision=HIGHEST)
        mean, variance = _interval_moments(low - centre, high - centre)
        residual = jnp.concatenate(
            [jnp.matmul(mean, lower, precision=HIGHEST) - shift, shift - point + mean]
        )
        cross = (variance - 1)[:, None] * lower
        hessian = jnp.block(
            [
                [jnp.matmul(lower.T, cross, precision=HIGHEST), cross.T - identity],
                [cross - identity, jnp.diag(variance)],
            ]
        )
        error = jnp.linalg.norm(residual) / (1 + jnp.linalg.norm(trial))
        better = error < best_error
        best = jnp.where(better, trial, best)
        step = jnp.where(better, -solve(hessian, residual), step / 2)
        return best + step, best, jnp.where(better, error, best_error), step, tries + 1

    zero = jnp.zeros(2 * size)
    _, best, error, _, _ = lax.while_loop(
        lambda state: (state[2] > by_precision(1e-6, 1e-12)) & (state[4] < 100),
        advance,
        (zero, zero, jnp.array(jnp.inf, float), zero, 0),
    )
    return jnp.where(error < 1e-3, best[:size], jnp.nan), best[size:]


class Tilting(NamedTuple):
    """The ordered problem, scaled so that the Cholesky factor has a unit diagonal."""

    order: Array
    scale: Array
    lower: Array
    low: Array
    high: Array
    shift: Array
    log_bound: Array

    @classmethod
    def of(cls, covariance: Array, low: Array, high: Array) -> "Tilting":
        sd = lax.stop_gradient(jnp.sqrt(jnp.diag(covariance)))
        low = jnp.where(low == -jnp.inf, -FAR * sd, low)
        high = jnp.where(high == jnp.inf, FAR * sd, high)
        order = _tightest_first(*lax.stop_gradient((covariance, low, high)))
        factor = cholesky(covariance[order][:, order])
        scale = jnp.diag(factor)
        lower = jnp.tril(factor / scale[:, None], -1)
        low = low[order] / scale
        high = high[order] / scale
        point, shift = _saddle_point(*lax.stop_gradient((lower, low, high)))
        centre = shift + jnp.matmul(lower, point, precision=HIGHEST)
        log_probability = _interval(low - centre, high - centre, jnp.full_like(low, 0.5))[1]
        return cls(
            order,
            scale,
            lower,
            low,
            high,
            shift,
            jnp.sum(log_probability + shift * (shift / 2 - point)),
        )

    def propose(self, uniforms: Array) -> tuple[Array, Array]:
        """From uniforms shaped (d, n): points shaped (n, d), and their log importance weights."""

        def coordinate(sums: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
            index, share = inputs
            shift = self.shift[index]
            centre = self.shift[index] + sums[index]
            z, log_probability = _interval(
                self.low[index] - centre, self.high[index] - centre, share
            )
            value = self.scale[index] * (centre + z)
            return sums + self.lower[:, index, None] * (shift + z), (
                value,
                log_probability - shift * (shift / 2 + z),
            )

        values, log_weights = lax.scan(
            coordinate, jnp.zeros_like(uniforms), (jnp.arange(len(uniforms)), uniforms)
        )[1]
        return values[jnp.argsort(self.order)].T, log_weights.sum(0)

    def sample(self, key: Array, count: int) -> Array:
        def propose(uniforms: Array) -> tuple[Array, Array]:
            values, log_weights = self.propose(uniforms[1:])
            margin = self.log_bound - log_weights
            return values + 0 * margin[:, None], jnp.log(
                uniforms[0]
            ) > -margin  # NaN if the tilting failed

        return until_accepted(key, propose, (len(self.order) + 1, count), MAX_TRIES, pooled=True)
