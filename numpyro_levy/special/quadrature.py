"""Quadrature rules, and the cumulative integral of a positive function in log space."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from numpyro_levy._arrays import Numeric, Shape, as_float, by_precision
from numpyro_levy.special.elementary import exp_excess, log1prel, log_exprel

# Stands in for log 0, whose sums and differences would give NaN derivatives.
LOG_ZERO = -1e30


def unit_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def sobol_points(size: int, dimension: int) -> np.ndarray:
    """Evenly spread points inside the unit cube. `size` is a power of 2."""
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dimension, scramble=False).random(size) + 0.5 / size


def along_first_axis(values: Numeric, ndim: int) -> Array:
    """A vector laid along a new first axis, in front of `ndim` others."""
    return as_float(values).reshape((-1,) + (1,) * ndim)


def gamma_rule(concentration: Array) -> tuple[Array, Array]:
    """Nodes and weights, on a new first axis, for means under Gamma(concentration >= 1, 1)."""
    # Half as many would do, but for the kink where a finite measure runs out of jumps.
    grid = along_first_axis(np.linspace(-3.2, 1.8, 144), concentration.ndim)
    offset = 3 * jnp.sinh(grid) / jnp.sqrt(concentration)
    weights = jnp.cosh(grid) * jnp.exp(-concentration * exp_excess(offset))
    return concentration * jnp.exp(offset), weights / weights.sum(0)


def log_integral(log_f: Callable[[Array], Array], low: Array, high: Array, order: int) -> Array:
    """Log of the integral of exp(log_f) over [low, high], by one Gauss-Legendre panel."""
    nodes, weights = (along_first_axis(part, jnp.ndim(high - low)) for part in unit_legendre(order))
    values = jnp.maximum(log_f(low + (high - low) * nodes), LOG_ZERO)
    return logsumexp(values + jnp.log(weights), axis=0) + jnp.log(jnp.maximum(high - low, 1e-30))


class UpperIntegral:
    """x -> log of the integral of exp(log_f) over (x, ∞), tabulated on [low, high].

    Beyond both ends `log_f` is continued as a straight line. It broadcasts its argument against
    `batch_shape`, and so do the methods.
    """

    PANELS = 320

    def __init__(
        self, log_f: Callable[[Array], Array], low: Numeric, high: Numeric, batch_shape: Shape
    ) -> None:
        self.log_f = lambda x: jnp.maximum(log_f(x), LOG_ZERO)
        self.order = by_precision(8, 16)
        self.low = jnp.broadcast_to(as_float(low), batch_shape)
        self.width = (high - self.low) / self.PANELS
        edges = self.low + self.width * along_first_axis(
            np.arange(self.PANELS + 1), len(batch_shape)
        )
        self.high = edges[-1]
        self.at_low, self.at_high = self.log_f(self.low), self.log_f(self.high)
        self.low_slope = (self.log_f(self.low + 4) - self.at_low) / 4
        decay = self.log_f(self.high - 1) - self.at_high
        self.decay = jnp.where(self.at_high > LOG_ZERO / 2, decay, 1.0)
        converges = self.decay > 1e-6
        beyond = self.at_high - jnp.log(jnp.where(converges, self.decay, 1.0))
        self.diverges = ~converges
        panels = log_integral(self.log_f, edges[:-1], edges[1:], self.order)
        self.table = lax.cumlogsumexp(jnp.concatenate([panels, beyond[None]]), axis=0, reverse=True)

    def _entry(self, index: Array) -> Array:
        extra = index.ndim - self.low.ndim
        table = self.table.reshape(self.table.shape[:1] + (1,) * extra + self.low.shape)
        return jnp.take_along_axis(table, index[None], axis=0, mode="clip")[0]

    def __call__(self, x: Array) -> Array:
        left = x < self.low
        right = x > self.high
        inner = jnp.where(left, self.low, jnp.where(right, self.high, x))
        panel = jnp.clip(((inner - self.low) / self.width).astype(jnp.int32), 0, self.PANELS - 1)
        edge = self.low + self.width * (panel + 1)
        value = jnp.logaddexp(
            log_integral(self.log_f, inner, edge, self.order), self._entry(panel + 1)
        )
        depth = jnp.where(left, self.low - x, 1.0)
        extension = self.at_low + jnp.log(depth) + log_exprel(-self.low_slope * depth)
        value = jnp.where(left, jnp.logaddexp(value, extension), value)
        value = jnp.where(right, self.table[-1] - self.decay * (x - self.high), value)
        return jnp.where(self.diverges, jnp.inf, value)

    def total(self) -> Array:
        """Log of the integral over the whole line, +inf if it diverges at either end."""
        vanishes = self.at_low <= LOG_ZERO / 2
        converges = self.low_slope > 1e-4
        extension = self.at_low - jnp.log(jnp.where(converges, self.low_slope, 1.0))
        value = jnp.logaddexp(self.table[0], extension)
        return jnp.where((converges | vanishes) & ~self.diverges, value, jnp.inf)

    def approximate_inverse(self, target: Array) -> Array:
        """A starting point for solving self(x) = target."""
        target = jnp.broadcast_to(target, jnp.broadcast_shapes(target.shape, self.low.shape))

        def halve(step: Array, panel: Array) -> Array:
            ahead = jnp.minimum(panel + (256 >> step), self.PANELS - 1).astype(panel.dtype)
            return jnp.where(self._entry(ahead) >= target, ahead, panel)

        panel = lax.fori_loop(0, 9, halve, jnp.zeros(target.shape, jnp.int32))
        upper = self._entry(panel)
        lower = self._entry(panel + 1)
        fraction = jnp.clip((upper - target) / jnp.maximum(upper - lower, 1e-30), 0, 1)
        excess = jnp.exp(jnp.minimum(target - self.at_low, 80)) * -jnp.expm1(self.table[0] - target)
        depth = excess * log1prel(jnp.maximum(-self.low_slope * excess, -0.999))
        return jnp.where(
            target > self.table[0], self.low - depth, self.low + self.width * (panel + fraction)
        )
