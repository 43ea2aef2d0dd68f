"""The one integral of a Caron-Fox graph: E exp(-T²), for the measure's total mass T.

As exp(-T²) = ∫ exp(u²/4 - uT) dt / √(4π) along any line u = u₀ + it, it is an integral of the Laplace
transform. Through the saddle point the integrand is a smooth bump, on which the trapezoid rule is
exact to rounding. Any other line gives the same value, so the saddle need not be found exactly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from numpyro_levy._arrays import Numeric, as_float, float_info
from numpyro_levy._checks import parameter
from numpyro_levy.graphs.counts import poisson_counts
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import fold_in, open_uniform, split
from numpyro_levy.random.rejection import MAX_TRIES
from numpyro_levy.random.tempered_stable import log_unit_rate_total
from numpyro_levy.special.elementary import log_exprel

STEP = 0.125
HEIGHTS = STEP * np.arange(96)
NEWTON_STEPS = 6
# Nearer to 0 the line would pass too close to the transform's singularity.
LEAST_TILT = 1.0
# For other measures, the rule over a jump's logarithm, or its logit if it has a bound.
JUMP_STEP = 0.08
JUMP_GRID = np.arange(-18.0, 23.0, JUMP_STEP)


class Tempered(NamedTuple):
    """A generalised gamma measure by its log mass, since a negative discount's mass can overflow."""

    log_mass: Numeric
    discount: Numeric
    rate: Numeric

    def log_intensity(self, log_jumps: Array) -> Array:
        height = self.log_mass - gammaln(1 - as_float(self.discount))
        return height - self.discount * log_jumps - self.rate * jnp.exp(log_jumps)

    def log_tilted_mass(self, u: Numeric) -> Array:
        """The mass of the tilted measure, in units in which its rate is 1."""
        return self.log_mass + self.discount * jnp.log(self.rate + u)

    def log_exponent(self, u: Numeric) -> Array:
        """log ψ(u)."""
        is_stable = as_float(self.rate) == 0
        span = jnp.where(is_stable, 1e4, jnp.log1p(u / jnp.where(is_stable, 1.0, self.rate)))
        return self.log_tilted_mass(u) + jnp.log(span) + log_exprel(-self.discount * span)

    def laplace_exponent(self, u: Numeric) -> Array:
        return jnp.exp(self.log_exponent(u))

    def cumulant(self, order: int) -> Array:
        s = as_float(self.discount)
        log_rising = gammaln(order - s) - gammaln(1 - s)
        return jnp.exp(self.log_tilted_mass(0.0) + log_rising - order * jnp.log(self.rate))

    def tilted_moments(self, u: Array) -> tuple[Array, Array]:
        mean = jnp.exp(self.log_tilted_mass(u)) / (self.rate + u)
        return mean, mean * (1 - self.discount) / (self.rate + u)

    def along_line(self, u: Array) -> Array:
        """ψ(u + it) - ψ(u) at each of HEIGHTS."""
        log_ratio = _log_one_plus_i(HEIGHTS / (self.rate + u))
        z = self.discount * log_ratio
        is_small = jnp.abs(z) < 0.1
        series = jnp.polyval(np.array([1 / math.factorial(k) for k in range(10, 0, -1)]), z)
        z = jnp.where(is_small, 1.0, z)
        growth = jnp.where(is_small, series, (jnp.exp(z) - 1) / z)
        return jnp.exp(self.log_tilted_mass(u)) * log_ratio * growth

    def draw_tilted_total(self, key: Array, u: Numeric) -> Array:
        return unit_rate_total(key, jnp.exp(self.log_tilted_mass(u)), self.discount) / (
            self.rate + u
        )


def graph_measure(log_nodes: Numeric, discount: Numeric, rate: Numeric, tilt: Numeric) -> Tempered:
    """A generalised gamma measure for a graph, given by the nodes that it shows and not by its mass.

    Its Laplace exponent at `tilt` is exp(log_nodes). That is the expected number of seen nodes if the
    tilt is 2√edges. Data pin this number down whatever the discount is, so a chain on it mixes far
    better than one on the mass, which can also overflow. The result has ``log_mass``, ``discount`` and
    ``rate``, and serves as the `levy` of a graph. Reference: Caron and Fox (2017).

    >>> round(float(jnp.exp(nl.graph_measure(jnp.log(12.0), 0.5, 1.0, tilt=15.0).log_mass)), 3)
    2.0
    """
    discount = parameter("discount", discount, low=-math.inf, high=1.0)
    unit = Tempered(0.0, discount, parameter("rate", rate))
    return unit._replace(log_mass=log_nodes - unit.log_exponent(parameter("tilt", tilt)))


def _log_one_plus_i(x: Array) -> Array:
    return lax.complex(jnp.log1p(x**2) / 2, jnp.arctan(x))


def unit_rate_total(key: Array, mass: Array, discount: Numeric) -> Array:
    """A draw of the total at rate 1. With a negative discount it has finitely many jumps, or none."""
    (first, second), discount = split(key), as_float(discount)

    def finite() -> Array:
        shape = -discount * poisson_counts(first, mass / jnp.maximum(-discount, 1e-8))
        return jnp.where(shape > 0, jnp.exp(log_gamma(second, jnp.maximum(shape, 1e-20))), 0.0)

    def infinite() -> Array:
        return jnp.exp(
            log_unit_rate_total(first, jnp.maximum(mass, 1e-20), jnp.maximum(discount, 0))
        )

    return lax.cond(discount < -1e-8, finite, infinite)


class AnyMeasure(NamedTuple):
    """The same methods for any Lévy measure, by quadrature."""

    levy: LevyMeasure

    def log_intensity(self, log_jumps: Array) -> Array:
        return self.levy.log_intensity(log_jumps)

    def laplace_exponent(self, u: Numeric) -> Array:
        return self.levy.laplace_exponent(u)

    def _tilted_jumps(self, u: Array) -> tuple[Array, Array]:
        """Nodes, and the expected number of the tilted measure's jumps at each."""
        x = JUMP_GRID - jnp.log(u)
        bound = self.levy.upper_bound
        if math.isinf(bound):
            log_jumps = jnp.minimum(x, 6.0)
            log_stretch = jnp.zeros(())
        else:
            x = jnp.minimum(x, -jnp.log(10 * float_info().eps))
            log_jumps = math.log(bound) + jax.nn.log_sigmoid(x)
            log_stretch = jax.nn.log_sigmoid(-x)
        jumps = jnp.exp(log_jumps)
        return jumps, JUMP_STEP * jnp.exp(self.log_intensity(log_jumps) + log_stretch - u * jumps)

    def tilted_moments(self, u: Array) -> tuple[Array, Array]:
        jumps, numbers = self._tilted_jumps(u)
        # Tiny jumps can carry much of the mean, and lie beyond any grid.
        mean = jax.jvp(self.laplace_exponent, (u,), (jnp.ones_like(u),))[1]
        return mean, (numbers * jumps**2).sum()

    def along_line(self, u: Array) -> Array:
        jumps, numbers = self._tilted_jumps(u)
        angles = HEIGHTS[:, None] * jumps
        curved = lax.complex(2 * jnp.sin(angles / 2) ** 2, jnp.sin(angles) - angles)
        return 1j * HEIGHTS * self.tilted_moments(u)[0] + (numbers * curved).sum(1)

    def draw_tilted_total(self, key: Array, u: Array) -> Array:
        """From the gamma distribution with the right mean and variance."""
        mean, variance = self.tilted_moments(u)
        return jnp.exp(log_gamma(key, mean**2 / variance)) * variance / mean


Measure = Tempered | AnyMeasure


def as_measure(levy: LevyMeasure | Tempered) -> Measure:
    if isinstance(levy, GeneralizedGammaProcess):
        return Tempered(jnp.log(levy.mass), levy.discount, levy.rate)
    return levy if isinstance(levy, Tempered) else AnyMeasure(levy)


class Total(NamedTuple):
    """T = known + S + the measure's total, where S has the density S^(shape - 1) e^(-rate S) / Γ(shape)."""

    measure: Measure
    known: Numeric = 0.0
    shape: Numeric = 0.0
    rate: Numeric = 1.0

    def saddle(self) -> Array:
        """The tilt u under which T has the mean u / 2."""
        log_u = jnp.log(2 * self.known + jnp.sqrt(2 * self.shape) + LEAST_TILT)
        for _ in range(NEWTON_STEPS):
            u = jnp.exp(log_u)
            mean, variance = self.measure.tilted_moments(u)
            mean += self.known + self.shape / (self.rate + u)
            variance += self.shape / (self.rate + u) ** 2
            log_u += jnp.log(2 * mean / u) / (1 + u * variance / mean)
        return lax.stop_gradient(jnp.maximum(jnp.exp(log_u), LEAST_TILT))

    def log_integral(self) -> Array:
        u = self.saddle()
        measure = self.measure
        height = u * (u / 4 - self.known) - measure.laplace_exponent(u)
        height -= self.shape * jnp.log(self.rate + u)
        exponents = 1j * HEIGHTS * (u / 2 - self.known) - HEIGHTS**2 / 4 - measure.along_line(u)
        exponents -= self.shape * _log_one_plus_i(HEIGHTS / (self.rate + u))
        area = STEP * (2 * jnp.exp(exponents).real.sum() - 1) / math.sqrt(4 * math.pi)
        # Only wild parameters leave the line so far from the saddle that the sum cancels.
        return jnp.where(area > 1e-4, height + jnp.log(jnp.maximum(area, 1e-4)), -jnp.inf)

    def draw(self, key: Array) -> tuple[Array, Array]:
        """S and the measure's total, weighted by exp(-T²). The tilted distributions propose them."""
        u = self.saddle()

        def attempt(state: tuple) -> tuple:
            seen_key, unseen_key, test_key = split(fold_in(key, state[3]), 3)
            seen = jnp.exp(log_gamma(seen_key, jnp.maximum(self.shape, 1e-20))) / (self.rate + u)
            unseen = self.measure.draw_tilted_total(unseen_key, u)
            excess = self.known + seen + unseen - u / 2
            return seen, unseen, jnp.log(open_uniform(test_key, ())) > -(excess**2), state[3] + 1

        start = (jnp.zeros(()), jnp.zeros(()), jnp.array(True), jnp.int32(0))
        seen, unseen, failed, _ = lax.while_loop(
            lambda x: x[2] & (x[3] < MAX_TRIES), attempt, start
        )
        return jnp.where(failed, jnp.nan, seen), jnp.where(failed, jnp.nan, unseen)
