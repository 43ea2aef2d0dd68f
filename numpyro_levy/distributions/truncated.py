"""Gamma, beta and exponential distributions on an interval, however far it lies in a tail.

Each density is log-concave in a suitable coordinate. Everything is computed relative to its
highest point on the interval, so no tail probability is ever formed, and none can underflow.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import (
    Numeric,
    Shape,
    as_float,
    concretely_if_possible,
    float_info,
    is_traced,
)
from numpyro_levy._checks import bounds, parameter, require
from numpyro_levy.distributions.law import Law
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.random.rejection import sample_peak, truncated_exponential_quantile
from numpyro_levy.special.elementary import exp_excess, log_ratio
from numpyro_levy.special.log_concave import Peak


class _Truncated(Law):
    pytree_aux_fields = ("_is_bounded",)

    def _restrict(
        self, low: Numeric, high: Numeric, top: float, validate_args: bool | None
    ) -> None:
        low, high = bounds(0.0 if low is None else low, top if high is None else high)
        for name, end in (("low", low), ("high", high)):
            if not is_traced(end):
                require(
                    (np.asarray(end) >= 0) & (np.asarray(end) <= top),
                    name,
                    end,
                    f"choose a bound in [0, {top:g}].",
                )
        self.low, self.high = (
            end if isinstance(end, jax.Array) or np.ndim(end) else float(end) for end in (low, high)
        )
        self._is_bounded = is_traced(high) or bool(np.isfinite(high).any())
        super().__init__(
            jnp.broadcast_shapes(*map(jnp.shape, self.get_args().values())),
            validate_args=validate_args,
        )

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return (
            constraints.interval(self.low, self.high)
            if self._is_bounded
            else constraints.greater_than_eq(self.low)
        )

    # A family gives the mode of its coordinate, and four maps around the highest point.

    @property
    def _mode(self) -> Numeric:
        raise NotImplementedError

    def _offset(self, x: Array) -> Array:
        raise NotImplementedError

    def _value(self, offset: Array) -> Array:
        raise NotImplementedError

    def _log_ratio(self, offset: Array) -> Array:
        raise NotImplementedError

    def _log_slope(self, x: Array) -> Array:
        """log(d offset / dx)."""
        raise NotImplementedError

    @property
    def _top(self) -> Array:
        return lax.stop_gradient(
            jnp.broadcast_to(jnp.clip(as_float(self._mode), self.low, self.high), self.batch_shape)
        )

    @property
    def _peak(self) -> Peak:
        return Peak(
            self._log_ratio, self._offset(as_float(self.low)), self._offset(as_float(self.high))
        )

    def _inside(self, x: Array) -> Array:
        """Rounding must not put a value outside the interval, or where the density is infinite."""
        return jnp.clip(x, jnp.maximum(self.low, float_info().tiny), self.high)

    @jax.jit
    def _log_normalizer(self) -> Array:
        return jnp.log(self._peak.total())

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return _follow_quantile(
            self, _draw(lax.stop_gradient(self), key, (*sample_shape, *self.batch_shape))
        )

    def log_prob(self, value: Numeric) -> Array:
        return self._log_prob(
            as_float(value)
        )  # NumPyro cannot check NumPy data against traced bounds

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        with concretely_if_possible(self):
            log_normalizer = self._log_normalizer()
        outside = (value < self.low) | (value > self.high) | jnp.isinf(value)
        x = jnp.where(outside, self._top, value)
        x = jnp.where(
            x == self._inside(x), x, self._inside(x)
        )  # clip would halve the gradient at a bound
        return jnp.where(
            outside,
            -jnp.inf,
            self._log_ratio(self._offset(x)) + self._log_slope(x) - log_normalizer,
        )

    @jax.jit
    def cdf(self, value: Numeric) -> Array:
        peak = self._peak
        offset = self._offset(as_float(value))
        start, end = peak.range()
        offset = jnp.where(offset < start, start, jnp.where(offset > end, end, offset))
        left = jnp.where(offset < 0, offset, 0.0)
        right = jnp.where(offset < 0, 0.0, offset)
        return (
            peak.integral(start, left) + peak.integral(jnp.zeros_like(right), right)
        ) / peak.total()

    @property
    def mean(self) -> Array:
        return (
            self._top
            + self._peak.total(lambda offset: self._value(offset) - self._top) / self._peak.total()
        )

    @property
    def variance(self) -> Array:
        mean = self.mean
        return (
            self._peak.total(lambda offset: (self._value(offset) - mean) ** 2) / self._peak.total()
        )


@jax.jit(static_argnums=2)
def _draw(law: _Truncated, key: Array, shape: Shape) -> Array:
    return law._inside(law._value(sample_peak(key, law._peak, shape)))


@jax.custom_jvp
def _follow_quantile(law: _Truncated, x: Array) -> Array:
    """A draw moves with the parameters so that its quantile stays the same."""
    return x


@_follow_quantile.defjvp
def _follow_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    law, x = primals
    change = jax.jvp(lambda law: law.cdf(x), (law,), (tangents[0],))[1]
    return x, -change * jnp.exp(-law.log_prob(x))


_ENDS = {"low": constraints.dependent, "high": constraints.dependent}


class TruncatedGamma(_Truncated):
    """The density proportional to x^(concentration - 1) e^(-rate x) on [low, high].

    The arguments broadcast to the batch shape, and either bound may be left out. Draws are exact
    and independent, by rejection from a log-concave envelope, and have implicit gradients.
    Reference: Devroye (1986), Non-Uniform Random Variate Generation, section VII.2.

    >>> round(float(nl.TruncatedGamma(2.0, 1.0, low=800.0, high=801.0).mean), 2)
    800.42
    """

    arg_constraints = {"concentration": constraints.positive, "rate": constraints.positive, **_ENDS}
    reparametrized_params = list(arg_constraints)

    def __init__(
        self,
        concentration: Numeric,
        rate: Numeric = 1.0,
        low: Numeric = None,
        high: Numeric = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.concentration = parameter("concentration", concentration)
        self.rate = parameter("rate", rate)
        self._restrict(low, high, math.inf, validate_args)

    @property
    def _mode(self) -> Numeric:
        return self.concentration / self.rate

    def _offset(self, x: Array) -> Array:
        return log_ratio(x, self._top)

    def _value(self, offset: Array) -> Array:
        return jnp.where(
            offset > -1, self._top + self._top * jnp.expm1(offset), self._top * jnp.exp(offset)
        )

    def _log_ratio(self, offset: Array) -> Array:
        scaled = self.rate * self._top
        return (self.concentration - scaled) * offset - scaled * exp_excess(offset)

    def _log_slope(self, x: Array) -> Array:
        return -jnp.log(x)


class TruncatedBeta(_Truncated):
    """The density proportional to x^(concentration1 - 1) (1 - x)^(concentration0 - 1) on [low, high].

    Shapes, draws and reference are those of :class:`TruncatedGamma`.

    >>> round(float(nl.TruncatedBeta(500.0, 500.0, low=0.9, high=0.95).mean), 4)
    0.9002
    """

    arg_constraints = {
        "concentration1": constraints.positive,
        "concentration0": constraints.positive,
        **_ENDS,
    }
    reparametrized_params = list(arg_constraints)

    def __init__(
        self,
        concentration1: Numeric,
        concentration0: Numeric,
        low: Numeric = None,
        high: Numeric = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.concentration1 = parameter("concentration1", concentration1)
        self.concentration0 = parameter("concentration0", concentration0)
        self._restrict(low, high, 1.0, validate_args)

    @property
    def _mode(self) -> Numeric:
        return jnp.minimum(
            self.concentration1 / (self.concentration1 + self.concentration0), 1 - float_info().eps
        )

    def _inside(self, x: Array) -> Array:
        return jnp.minimum(super()._inside(x), 1 - float_info().epsneg)

    def _offset(self, x: Array) -> Array:
        return log_ratio(x, self._top) - log_ratio(1 - x, 1 - self._top)

    def _log_changes(self, offset: Array) -> tuple[Array, Array]:
        """The changes in log x and log(1 - x) when the logit moves by `offset`."""
        up = offset > 0
        shrink = jnp.expm1(jnp.where(up, -offset, offset))
        growing = -jnp.log1p(jnp.where(up, 1 - self._top, self._top) * shrink)
        return jnp.where(up, growing, growing + offset), jnp.where(up, growing - offset, growing)

    def _value(self, offset: Array) -> Array:
        change, complement_change = self._log_changes(offset)
        x = self._top * jnp.exp(change)
        return jnp.where(x < 0.5, x, 1 - (1 - self._top) * jnp.exp(complement_change))

    def _log_ratio(self, offset: Array) -> Array:
        change, complement_change = self._log_changes(offset)
        return self.concentration1 * change + self.concentration0 * complement_change

    def _log_slope(self, x: Array) -> Array:
        return -jnp.log(x) - jnp.log1p(-x)


class TruncatedExponential(_Truncated):
    """The density rate · e^(-rate (x - low)) / (1 - e^(-rate (high - low))) on [low, high].

    The arguments broadcast to the batch shape, and draws invert the distribution function.
    Reference: Devroye (1986), section II.2.

    >>> round(float(nl.TruncatedExponential(2.0, low=1.0, high=3.0).mean), 4)
    1.4627
    """

    arg_constraints = {"rate": constraints.positive, **_ENDS}
    reparametrized_params = list(arg_constraints)
    _mode = 0.0

    def __init__(
        self,
        rate: Numeric = 1.0,
        low: Numeric = None,
        high: Numeric = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.rate = parameter("rate", rate)
        self._restrict(low, high, math.inf, validate_args)

    # The offset is in units of 1 / rate, so that it is of order 1 whatever the scale.

    def _offset(self, x: Array) -> Array:
        return jnp.where(jnp.isinf(x), x, self.rate * (jnp.where(jnp.isinf(x), 0.0, x) - self._top))

    def _value(self, offset: Array) -> Array:
        return self._top + offset / self.rate

    def _log_ratio(self, offset: Array) -> Array:
        return -offset

    def _log_slope(self, x: Array) -> Array:
        return jnp.log(as_float(self.rate))

    def icdf(self, q: Numeric) -> Array:
        peak = self._peak
        return self._inside(
            self.low
            + truncated_exponential_quantile(as_float(q), as_float(1.0), peak.high - peak.low)
            / self.rate
        )

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.icdf(open_uniform(key, (*sample_shape, *self.batch_shape)))
