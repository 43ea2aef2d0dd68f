"""Botev's (2017) minimax tilting, for a normal vector on a box.

Coordinates are drawn one by one from shifted, truncated normals. The shifts minimise the largest
importance weight, which then bounds a rejection sampler, and the mean weight is the box's
probability. All is measured from the saddle point, so that nothing cancels for a box far out.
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
FAR = 1e12
MAX_TRIES = 100_000


def _log_density(z: Array) -> Array:
    return -(z**2 + math.log(2 * math.pi)) / 2


def _near_interval(low: Array, high: Array, share: Array) -> tuple[Array, Array]:
    """A quantile of the standard normal on an interval around or below 0, and its log probability."""
    middle = (low + high) / 2
    width = high - low
    narrow = width * (1 + jnp.abs(middle)) < by_precision(3e-2, 1e-4)
    below = log_ndtr(jnp.maximum(low, jnp.minimum(high, 0) - 40), 5)
    upto = log_ndtr(jnp.minimum(high, 40), 5)
    log_probability = upto + log1mexp(jnp.where(narrow, -1.0, below - upto))
    target = jnp.logaddexp(below, jnp.log(share) + log_probability)
    z = ndtri(jnp.exp(jnp.clip(target, by_precision(-80.0, -700.0), -by_precision(1e-7, 2e-16))))
    flat = low + width * share * (1 - (1 - share) * middle * width / 2)
    log_flat = _log_density(middle) + jnp.log(jnp.where(narrow, width, 1.0))
    return jnp.where(narrow, flat, z), jnp.where(narrow, log_flat, log_probability)


def _log_mills_factor(t: Array) -> Array:
    """log(t · P(Z > t) / φ(t)), by its asymptotic series."""
    inverse = (1 / t) ** 2
    return inverse * (-1 + inverse * (5 / 2 + inverse * (-37 / 3 + inverse * 353 / 4)))


def _far_interval(start: Array, width: Array, share: Array) -> tuple[Array, Array]:
    """For an interval from a large `start` on: a quantile less `start`, and log(probability / φ(start))."""

    def fall(d: Array) -> Array:
        """Of the log survival function."""
        rest = _log_mills_factor(start) - _log_mills_factor(start + d)
        return d * (start + d / 2) + jnp.log1p(d / start) + rest

    inside = -jnp.expm1(-fall(width))
    target = -jnp.log1p(-jnp.minimum(share * inside, 1 - by_precision(6e-8, 2e-16)))
    d = target / start
    for _ in range(3):
        d += (target - fall(d)) * jnp.exp(_log_mills_factor(start + d)) / (start + d)
    return d, jnp.log(inside) + _log_mills_factor(start) - jnp.log(start)


def _interval(low: Array, high: Array, slope: Array, share: Array) -> tuple[Array, Array]:
    """A quantile of the density ∝ φ(z) exp(-slope · z) on an interval, and the log of its integral."""
    # Work in the lower tail, where probabilities keep their digits.
    flip = low + high + 2 * slope > 0
    low, high = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    slope = jnp.where(flip, -slope, slope)
    share = jnp.where(flip, 1 - share, share)
    width = high - low
    is_far = high + slope < -by_precision(10.0, 30.0)

    # Each branch gets harmless inputs where the other holds, or its gradient would be NaN.
    near_slope = jnp.where(is_far, 0.0, slope)
    near_ends = (jnp.where(is_far, -1.0, low + slope), jnp.where(is_far, 1.0, high + slope))
    near, log_near = _near_interval(*near_ends, share)
    start = jnp.where(is_far, -high - slope, 30.0)
    depth, log_far = _far_interval(start, jnp.minimum(width, 40.0), 1 - share)
    z = jnp.clip(jnp.where(is_far, high - depth, near - slope), low, high)
    log_far += _log_density(high) - slope * high
    return jnp.where(flip, -z, z), jnp.where(is_far, log_far, log_near + near_slope**2 / 2)


def _interval_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Mean and variance by quadrature: the closed forms cancel in a far tail."""
    top = jnp.clip(0.0, low, high)
    peak = Peak(lambda d: -d * (top + d / 2), low - top, high - top)
    start, end = peak.range()
    mass, first, second = (
        peak.integral(start, end, weight) for weight in (None, jnp.positive, jnp.square)
    )
    mass = jnp.where(mass > 0, mass, 1.0)  # Far enough out, both ends round to one number.
    return top + first / mass, second / mass - (first / mass) ** 2


def _tightest_first(covariance: Array, low: Array, high: Array) -> Array:
    """Order the coordinates by their probability given the medians of those before (Genz 1992)."""

    def pick(state: tuple, _: None) -> tuple[tuple, Array]:
        covariance, mean, taken = state
        sd = jnp.sqrt(jnp.where(taken, 1.0, jnp.diag(covariance)))
        median, log_probability = _interval(
            (low - mean) / sd, (high - mean) / sd, 0 * sd, jnp.array(0.5)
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


def _saddle_point(lower: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The point and the shifts at which the log weight is stationary, and whether they were found."""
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
    return best[:size], best[size:], error < 1e-3


class Tilting(NamedTuple):
    """The ordered problem, scaled so that the Cholesky factor has a unit diagonal."""

    # The saddle point, in the given order. The bounds and the proposals are measured from it.
    origin: Array
    order: Array
    scale: Array
    lower: Array
    low: Array
    high: Array
    # The fall of the log density along each whitened coordinate, at the origin.
    slope: Array
    shift: Array
    log_bound: Array

    @classmethod
    def of(cls, loc: Array, covariance: Array, low: Array, high: Array) -> "Tilting":
        reach = lax.stop_gradient(FAR * jnp.sqrt(jnp.diag(covariance)))
        low = jnp.where(low == -jnp.inf, lax.stop_gradient(loc) - reach, low)
        high = jnp.where(high == jnp.inf, lax.stop_gradient(loc) + reach, high)
        order = _tightest_first(*lax.stop_gradient((covariance, low - loc, high - loc)))
        factor = cholesky(covariance[order][:, order])
        loc, low, high = (x[order] for x in (loc, low, high))
        scale = jnp.diag(factor)
        lower = jnp.tril(factor / scale[:, None], -1)
        problem = (lower, (low - loc) / scale, (high - loc) / scale)
        point, shift, is_found = _saddle_point(*lax.stop_gradient(problem))
        origin = loc + jnp.matmul(factor, point, precision=HIGHEST)
        origin = lax.stop_gradient(jnp.clip(origin, low, high))
        slope = solve(factor, origin - loc)
        low = (low - origin) / scale
        high = (high - origin) / scale
        log_bound = jnp.where(
            is_found, _interval(low, high, slope - shift, jnp.array(0.5))[1].sum(), jnp.nan
        )
        return cls(
            origin[jnp.argsort(order)], order, scale, lower, low, high, slope, shift, log_bound
        )

    def propose(self, uniforms: Array) -> tuple[Array, Array]:
        """From uniforms shaped (d, n): steps from the origin shaped (n, d), and their log weights."""

        def coordinate(sums: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
            index, share = inputs
            ends = (self.low[index] - sums[index], self.high[index] - sums[index])
            z, log_integral = _interval(*ends, self.slope[index] - self.shift[index], share)
            step = self.scale[index] * (sums[index] + z)
            log_weight = log_integral - self.shift[index] * z
            return sums + self.lower[:, index, None] * z, (step, log_weight)

        steps, log_weights = lax.scan(
            coordinate, jnp.zeros_like(uniforms), (jnp.arange(len(uniforms)), uniforms)
        )[1]
        return steps[jnp.argsort(self.order)].T, log_weights.sum(0)

    def pull(self) -> Array:
        """Σ⁻¹ (origin - loc). The weights average the normal density about the origin, times
        exp(-pull · step).
        """
        unit = self.lower + jnp.eye(len(self.order))
        return (solve(unit.T, self.slope) / self.scale)[jnp.argsort(self.order)]

    def sample(self, key: Array, count: int) -> Array:
        def propose(uniforms: Array) -> tuple[Array, Array]:
            steps, log_weights = self.propose(uniforms[1:])
            margin = self.log_bound - log_weights  # NaN if the saddle point was not found
            return self.origin + steps + 0 * margin[:, None], jnp.log(uniforms[0]) > -margin

        return until_accepted(key, propose, (len(self.order) + 1, count), MAX_TRIES, pooled=True)
