"""The two families of jumps in -log S, and what data do to them.

With concentration c, a unit of prior hazard brings jumps w of intensity c e^(-cw) / (1 - e^(-w))
in the beta family and c e^(-cw) / w in the gamma family. Those who survive a time multiply it by
e^(-Yw), and each who fails there by 1 - e^(-w). The hazard's own jump is v = 1 - e^(-w).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy.measures import BetaProcess, GammaProcess, LevyMeasure
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.random.rejection import sample_peak
from numpyro_levy.special.elementary import digamma_step, log1mexp, log1prel, log_hit_probability
from numpyro_levy.special.log_concave import Peak
from numpyro_levy.special.roots import decreasing_root
from numpyro_levy.survival.risk_table import RiskTable

Function = Callable[[Array], Array]


class JumpFamily:
    """`rate` is the concentration plus the weight of the survivors."""

    @staticmethod
    def exponent(rate: Array, weight: Array) -> Array:
        """∫ (1 - e^(-weight w)) ν(dw), over the concentration."""
        raise NotImplementedError

    @staticmethod
    def log_excess(log_w: Array) -> Array:
        """The log of this family's intensity over the gamma family's."""
        raise NotImplementedError

    @classmethod
    def fixed_jump_peak(
        cls, rate: Array, failures: Array, log_hits: Function
    ) -> tuple[Peak, Array, Array]:
        """The distribution of log w at a failure time: its shape, its mode and its log height there."""

        def log_density(log_w: Array) -> Array:
            return log_hits(log_w) + cls.log_excess(log_w) - rate * jnp.exp(log_w)

        def slope(log_w: Array) -> Array:
            return lax.stop_gradient(jax.jvp(log_density, (log_w,), (jnp.ones_like(log_w),))[1])

        def curvature(log_w: Array, value: Array) -> Array:
            return (slope(log_w + 0.05) - value) / 0.05

        mode = lax.stop_gradient(
            decreasing_root(slope, jnp.log(jnp.log1p(failures / rate)), curvature)
        )
        height = log_density(mode)
        infinite = jnp.full_like(mode, jnp.inf)
        return Peak(lambda d: log_density(mode + d) - height, -infinite, infinite), mode, height


class BetaFamily(JumpFamily):
    @staticmethod
    def exponent(rate: Array, weight: Array) -> Array:
        return digamma_step(rate, weight)

    @staticmethod
    def log_excess(log_w: Array) -> Array:
        return log_w - log_hit_probability(log_w)

    @staticmethod
    def mean_fixed_jump(rate: Array, failures: Array) -> tuple[Array, Array]:
        """E v and -log E(1 - v)."""
        return failures / (rate + failures), jnp.log1p(failures / rate)

    @staticmethod
    def fixed_jump_sampler(
        table: RiskTable, rate: Array, failures: Array
    ) -> Callable[[Array, int], Array]:
        """w for knots by paths. With v ~ Beta(d, b), w is a sum of Exponential(b + j) for j < d."""
        knots = jnp.sort(jnp.where(table.events, table.exits, len(rate)))
        rates = rate[jnp.minimum(knots, len(rate) - 1)] + (
            jnp.arange(len(knots)) - jnp.searchsorted(knots, knots)
        )

        def draw(key: Array, paths: int) -> Array:
            pieces = -jnp.log(open_uniform(key, (len(knots), paths))) / rates[:, None]
            return jax.ops.segment_sum(pieces, knots, len(rate), indices_are_sorted=True)

        return draw

    @staticmethod
    def levy(height: Array, rate: Array) -> LevyMeasure:
        return BetaProcess(height / rate, rate)

    @staticmethod
    def to_w(log_jump: Array) -> Array:
        return -log1mexp(log_jump)

    @staticmethod
    def hazard_moments(mean: Array, spread: Array) -> tuple[Array, Array]:
        """The mean, and the variance over the mean, of a sum of v from those of a sum of jumps."""
        return mean, spread


class GammaFamily(JumpFamily):
    @staticmethod
    def exponent(rate: Array, weight: Array) -> Array:
        return jnp.log1p(weight / rate)

    @staticmethod
    def log_excess(log_w: Array) -> Array:
        return jnp.zeros_like(log_w)

    @classmethod
    def _peak(cls, rate: Array, failures: Array) -> tuple[Peak, Array]:
        failures = jnp.maximum(failures, 1)
        return cls.fixed_jump_peak(
            rate, failures, lambda log_w: failures * log_hit_probability(log_w)
        )[:2]

    @classmethod
    def mean_fixed_jump(cls, rate: Array, failures: Array) -> tuple[Array, Array]:
        peak, mode = cls._peak(rate, failures)
        mean = peak.total(lambda d: -jnp.expm1(-jnp.exp(mode + d))) / peak.total()
        return jnp.where(failures > 0, mean, 0.0), jnp.where(failures > 0, -jnp.log1p(-mean), 0.0)

    @classmethod
    def fixed_jump_sampler(
        cls, table: RiskTable, rate: Array, failures: Array
    ) -> Callable[[Array, int], Array]:
        peak, mode = cls._peak(rate, failures)
        return lambda key, paths: (
            jnp.where(
                failures > 0, jnp.exp(mode + sample_peak(key, peak, (paths, len(rate)))), 0.0
            ).T
        )

    levy = staticmethod(GammaProcess)
    to_w = staticmethod(jnp.exp)

    @staticmethod
    def hazard_moments(mean: Array, spread: Array) -> tuple[Array, Array]:
        return mean * log1prel(spread), spread / ((1 + spread) ** 2 * log1prel(spread))
