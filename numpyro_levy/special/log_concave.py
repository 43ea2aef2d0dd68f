"""The width and the integral of a log-concave function, seen from its highest point."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import by_precision
from numpyro_levy.special.quadrature import along_first_axis


class Peak(NamedTuple):
    """A log-concave function on [low, high], where low <= 0 <= high, that is highest at 0.

    `log_ratio(d)` is log f(d) - log f(0). `low` and `high` have the batch shape and may be infinite.
    """

    log_ratio: Callable[[Array], Array]
    low: Array
    high: Array

    def reach(self, drop: float) -> Array:
        """How far left and right, on a new first axis, log f has fallen by about `drop`.

        A side that ends before that gives a distance past its end.
        """
        signs = along_first_axis([-1, 1], self.low.ndim)
        room = jnp.stack([-self.low, self.high])

        def halve(step: Array, log_distance: Array) -> Array:
            half = 32.0 * 0.5**step
            distance = jnp.exp(log_distance - half)
            past = (distance > room) | ~(self.log_ratio(signs * distance) > -drop)
            return jnp.where(past, log_distance - half, log_distance)

        return lax.stop_gradient(jnp.exp(lax.fori_loop(0, 14, halve, jnp.full_like(room, 24.0))))

    def range(self) -> tuple[Array, Array]:
        """The part of [low, high] outside which f is negligible at working precision."""
        left, right = self.reach(by_precision(25.0, 45.0))
        return jnp.where(self.low > -left, self.low, -left), jnp.where(
            self.high < right, self.high, right
        )

    def integral(
        self, start: Array, end: Array, weight: Callable[[Array], Array] | None = None
    ) -> Array:
        """The integral of weight · f / f(0) between two points on one side of the peak.

        The tanh-sinh rule crowds its nodes at both ends, where such a function can turn sharply.
        """
        grid = np.linspace(*by_precision((-2.7, 2.7, 65), (-3.2, 3.2, 193)))
        share = 1 / (1 + np.exp(-np.pi * np.sinh(grid)))
        weights = np.pi * np.cosh(grid) * share * share[::-1] * (grid[1] - grid[0])
        ndim = max(jnp.ndim(end - start), self.low.ndim)
        nodes = start + (end - start) * along_first_axis(share, ndim)
        values = jnp.exp(self.log_ratio(nodes)) * (1.0 if weight is None else weight(nodes))
        return (end - start) * (values * along_first_axis(weights, ndim)).sum(0)

    def total(self, weight: Callable[[Array], Array] | None = None) -> Array:
        """The integral of weight · f / f(0) over [low, high]."""
        start, end = self.range()
        return self.integral(start, jnp.zeros_like(start), weight) + self.integral(
            jnp.zeros_like(end), end, weight
        )
