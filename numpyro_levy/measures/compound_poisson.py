"""Measures with finitely many jumps."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, Shape, as_float, by_precision, is_traced
from numpyro_levy._checks import parameter, require
from numpyro_levy.measures.base import REACH, LevyMeasure
from numpyro_levy.special.elementary import log1mexp, log_hit_probability


class CompoundPoissonProcess(LevyMeasure):
    """ν(dv) = mass · P(jump ∈ dv): a Poisson(mass) number of independent jumps.

    `jump` is a continuous NumPyro distribution on positive numbers, or one positive number,
    which gives the Poisson process. Jumps past the last one are 0. `mass` broadcasts against the
    jump's batch shape. Reference: Wolpert and Ickstadt (1998), Simulation of Lévy random fields.

    >>> round(float(nl.CompoundPoissonProcess(3.0, dist.Exponential(2.0)).cumulant(1)), 3)
    1.5
    >>> nl.CompoundPoissonProcess(2.0, 1.0).inverse_tail(jnp.array([0.5, 1.5, 2.5])).tolist()
    [1.0, 1.0, 0.0]
    """

    def __new__(cls, mass: Numeric = None, jump: Any = None) -> "CompoundPoissonProcess":
        is_number = jump is not None and (not hasattr(jump, "log_prob") or hasattr(jump, "v"))
        return object.__new__(_EqualJumps if is_number else cls)

    def __init__(self, mass: Numeric, jump: Any) -> None:
        self.mass = parameter("mass", mass)
        self.jump = jump
        support = jump.support
        if support.is_discrete or jump.event_shape or not hasattr(support, "lower_bound"):
            raise ValueError(
                f"jump = {type(jump).__name__} has support {support}: give a continuous "
                "distribution on positive numbers. For signed jumps, subtract two measures."
            )
        lower = support.lower_bound
        upper = getattr(support, "upper_bound", math.inf)
        if not is_traced(lower):
            cure = "jumps must be positive. For signed jumps, subtract two measures."
            require(np.asarray(lower) >= 0, "the jump's lower bound", lower, cure)
        self._lower_bound = lower * 1.0
        self.upper_bound = upper * 1.0
        self._is_shifted = bool(is_traced(lower) or np.any(np.asarray(lower) > 0))

    @property
    def batch_shape(self) -> Shape:
        # Under `vmap` a distribution's recorded batch shape can lag behind its parameters.
        return jax.eval_shape(lambda: self.log_density(as_float(1.0))).shape

    def log_density(self, v: Numeric) -> Array:
        v = as_float(v)
        outside = (v < self._lower_bound) | (v > self.upper_bound) | (v <= 0)
        inner = jnp.where(outside, jnp.exp(self._log_jump(as_float(0.0))), v)
        return jnp.where(outside, -jnp.inf, jnp.log(self.mass) + self.jump.log_prob(inner))

    def _log_count(self) -> Numeric:
        return jnp.log(self.mass)

    # With a positive lower bound, the coordinate measures the excess over that bound.

    def _trusted_range(self) -> tuple[float, float]:
        return -by_precision(8.0, 18.0) if self._is_shifted else -REACH, super()._trusted_range()[1]

    def _log_excess(self, x: Array) -> Array:
        if self._is_bounded:
            return jax.nn.log_sigmoid(x) + jnp.log(self.upper_bound - self._lower_bound)
        return x + jnp.log(self._lower_bound)

    def _log_jump(self, x: Array) -> Array:
        if not self._is_shifted:
            return super()._log_jump(x)
        return jnp.logaddexp(jnp.log(self._lower_bound), self._log_excess(x))

    def _log_stretch(self, x: Array) -> Array:
        share = self._log_excess(x) - self._log_jump(x) if self._is_shifted else 0.0
        return super()._log_stretch(x) + share

    def _coordinate(self, log_v: Array) -> Array:
        if not self._is_shifted:
            return super()._coordinate(log_v)
        log_excess = log_v + log1mexp(jnp.minimum(jnp.log(self._lower_bound) - log_v, -1e-30))
        if not self._is_bounded:
            return log_excess - jnp.log(self._lower_bound)
        log_share = jnp.minimum(log_excess - jnp.log(self.upper_bound - self._lower_bound), -1e-30)
        return log_share - log1mexp(log_share)


class _EqualJumps(CompoundPoissonProcess):
    """A point mass, whose "density" is taken against counting measure."""

    def __init__(self, mass: Numeric, jump: Any) -> None:
        self.mass = parameter("mass", mass)
        self.jump = parameter("jump", getattr(jump, "v", jump))

    def log_density(self, v: Numeric) -> Array:
        return jnp.where(jnp.isclose(v, self.jump), jnp.log(self.mass), -jnp.inf)

    def log_intensity(self, log_v: Numeric) -> Array:
        return self.log_density(jnp.exp(log_v))

    def log_tail(self, log_v: Numeric) -> Array:
        return jnp.where(log_v < jnp.log(self.jump) - 1e-6, jnp.log(self.mass), -jnp.inf)

    def log_inverse_tail(self, t: Numeric) -> Array:
        return jnp.where(as_float(t) < self.mass, jnp.log(self.jump), -jnp.inf)

    def cumulant(self, order: Numeric) -> Array:
        return as_float(self.mass * self.jump**order)

    def log_dropped_cumulant(self, order: Numeric, log_v: Numeric, t: Numeric = None) -> Array:
        left = self.mass - (0.0 if t is None else t)
        dropped = (log_v > jnp.log(self.jump) - 1e-6) & (left > 0)
        value = jnp.log(jnp.where(dropped, left, 1.0)) + order * jnp.log(self.jump)
        return jnp.where(dropped, value, -jnp.inf)

    def laplace_exponent_at_log(self, log_u: Numeric) -> Array:
        return self.mass * jnp.exp(log_hit_probability(log_u + jnp.log(self.jump)))

    def tilt(self, u: Numeric) -> LevyMeasure:
        return self.tilt_at_log(jnp.log(as_float(parameter("u", u, closed=True))))

    def tilt_at_log(self, log_u: Numeric) -> LevyMeasure:
        return _EqualJumps(self.mass * jnp.exp(-jnp.exp(log_u) * self.jump), self.jump)
