"""Directions in which the general sites move together, and carry a block's atoms with them.

A regression's coefficients are correlated with each other and, unless its design is centred, with the
intercepts that the atoms hold. The warm-up learns the covariance of the coefficients and of the atoms'
mean. Any fixed directions leave the posterior invariant, so a poor estimate only slows the chain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import HIGHEST, select
from numpyro_levy.special.matrices import cholesky, invert_lower

# The estimate remembers this share of the sweeps so far, so that it forgets the chain's start.
MEMORY = 0.5
# It counts as this many sweeps without correlation, for each coordinate.
PRIOR_SWEEPS = 2.0


class Alignment(NamedTuple):
    """Of the general sites' coordinates, followed by the mean atom's."""

    mean: Array
    covariance: Array
    # Each column moves one coordinate by 1, and the later ones as they follow it. And its inverse.
    directions: Array
    inverse: Array

    @classmethod
    def first(cls, size: int) -> "Alignment":
        return cls(jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size), jnp.eye(size))

    def having_seen(self, point: Array, sweep: Array) -> "Alignment":
        remembered = MEMORY * sweep
        rate = 1 / (1 + remembered)
        step = point - self.mean
        covariance = (1 - rate) * (self.covariance + rate * jnp.outer(step, step))
        scales = jnp.sqrt(jnp.diagonal(covariance))
        trust = remembered / (remembered + PRIOR_SWEEPS * len(point))
        correlation = trust * covariance / jnp.outer(scales, scales)
        lower = cholesky(jnp.where(jnp.eye(len(point)) == 1, 1.0, correlation))
        lower /= jnp.diagonal(lower)
        ratios = scales[:, None] / scales
        learned = (lower * ratios, invert_lower(lower) * ratios)
        usable = select(jnp.isfinite(jnp.stack(learned)).all(), learned, self[2:])
        return Alignment(self.mean + rate * step, covariance, *usable)

    def maps(self, size: int, rotates: bool) -> tuple[Array, Array, Array]:
        """From the first `size` coordinates to steps, and from steps to those and to the atoms' shift."""
        inverse = self.inverse[:size, :size]
        forward = self.directions[:size, :size]
        shifts = self.directions[size:, :size]
        if rotates:
            return inverse, forward, shifts
        return jnp.eye(size), jnp.eye(size), jnp.matmul(shifts, inverse, precision=HIGHEST)
