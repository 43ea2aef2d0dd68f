"""The increments of -log S over cells of time, as a latent site that NUTS can move.

A weak prior puts most of an increment's mass extremely near 0, so its logarithm has a tail thousands
of units long. The site is z, with log increment = centre + z + 1 - e^(-z), which folds that tail up.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import constraints

from numpyro_levy._arrays import Shape, as_float
from numpyro_levy.distributions.hazard import log_hazard
from numpyro_levy.distributions.law import Law
from numpyro_levy.special.elementary import log_beta_of_logit, log_gamma_of_log, log_hit_probability
from numpyro_levy.survival.inspections import Inspections, cells_of
from numpyro_levy.survival.jump_laws import GammaFamily

NEWTON_STEPS = 8
# In a cell that is thinner than this share of its time, a difference of cumulative hazards is noise.
LEAST_WIDTH = 1e-3


class GammaIncrements(Law):
    """Each increment is Gamma(shapes, rates), which is exact for a constant concentration."""

    support = constraints.real_matrix
    # The prior's median is so near 0 that the data would have no gradient there.
    starts_spread = True
    pytree_data_fields = ("shapes", "rates", "centres")

    def __init__(self, shapes: Array, rates: Array, centres: Array) -> None:
        self.shapes, self.rates, self.centres = shapes, rates, centres
        super().__init__((), (len(centres), len(shapes)), validate_args=False)

    @staticmethod
    def matched(integral: Any) -> tuple[Array, Array]:
        """The parameters that give the process's mean and variance, from ∫ f(c) dA0."""
        mean = integral(jnp.ones_like)
        rates = mean / integral(lambda c: 1 / c)
        return mean * rates, rates

    def logs(self, value: Array) -> Array:
        return self.centres + value + 1 - jnp.exp(-value)

    def _log_density(self, logs: Array) -> Array:
        """Of the log increments."""
        return log_gamma_of_log(self.shapes, logs + jnp.log(self.rates))

    def _sample_logs(self, key: Array, shape: Shape) -> Array:
        return jax.random.loggamma(key, self.shapes, shape) - jnp.log(self.rates)

    def log_prob(self, value: Array) -> Array:
        return (self._log_density(self.logs(value)) + jax.nn.softplus(-value)).sum((-2, -1))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        target = self._sample_logs(key, (*sample_shape, *self.event_shape)) - self.centres

        def refine(_: Array, z: Array) -> Array:
            return z - (z + 1 - jnp.exp(-z) - target) / (1 + jnp.exp(-z))

        first = jnp.where(target < 0, -jnp.log1p(jnp.abs(target)), target)
        return lax.fori_loop(0, NEWTON_STEPS, refine, first)


class BetaIncrements(GammaIncrements):
    """The share that fails in a cell is Beta(shapes, rates). It is exact for a Dirichlet process."""

    @staticmethod
    def matched(integral: Any) -> tuple[Array, Array]:
        """The parameters that give the process's first two moments of the share that survives."""
        drop = integral(jnp.ones_like)
        total = jnp.expm1(integral(lambda c: c / (c + 1))) / -jnp.expm1(
            -integral(lambda c: 1 / (c + 1))
        )
        return total * -jnp.expm1(-drop), total * jnp.exp(-drop)

    def _log_density(self, logs: Array) -> Array:
        a, b = self.shapes, self.rates
        log_hit = log_hit_probability(logs)
        return log_beta_of_logit(a, b, log_hit, -jnp.exp(logs)) + (logs - log_hit)

    def _sample_logs(self, key: Array, shape: Shape) -> Array:
        failing, surviving = map(
            jax.random.loggamma, jax.random.split(key), (self.shapes, self.rates), (shape, shape)
        )
        log_odds = failing - surviving
        return jnp.where(log_odds < -20, log_odds, jnp.log(jax.nn.softplus(log_odds)))


def increments_of(process: Any, seen: Inspections) -> GammaIncrements:
    knots = as_float(seen.knots)
    widths = as_float(cells_of(seen).widths)
    starts = knots[:-1]
    ends = knots[1:]
    thin_mass = widths * jnp.exp(log_hazard(process.prior, ends))

    def integral(function: Any) -> Array:
        thin = function(process.concentration_at(ends)) * thin_mass
        whole = process.integrate(function, starts, ends)
        return jnp.maximum(jnp.where(widths < LEAST_WIDTH * ends, thin, whole), 1e-25)

    law = GammaIncrements if process.family is GammaFamily else BetaIncrements
    # The data notice an increment from between 1 / n and 1 / √n on, so the fold lies there.
    centres = -0.75 * jnp.log1p(as_float(cells_of(seen).stratum_sizes))[:, None]
    return law(*law.matched(integral), centres)
