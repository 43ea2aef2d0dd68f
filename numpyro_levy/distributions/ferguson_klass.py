"""The distribution of the largest jumps of a completely random measure."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import Numeric, Shape, as_float, by_precision
from numpyro_levy._checks import count
from numpyro_levy.distributions.latent import Check, LatentDistribution
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.random.ferguson_klass import (
    log_jumps_at,
    log_largest_jumps,
    per_jump,
)
from numpyro_levy.special.quadrature import along_first_axis, gamma_rule

_DECREASING = Check("decreasing", 1, lambda x: jnp.all(x[..., 1:] <= x[..., :-1], axis=-1))
_DECREASING_POSITIVE = Check(
    "decreasing_nonnegative", 1, lambda x: _DECREASING(x) & (x[..., -1] >= 0)
)


def exp_above_floor(log_values: Array) -> Array:
    """exp, held above a number whose reciprocal is still safe. log 0 stays 0."""
    floor = by_precision(1e-30, 1e-290)
    return jnp.where(log_values == -jnp.inf, 0.0, jnp.maximum(jnp.exp(log_values), floor))


def require_measure(levy: Any) -> LevyMeasure:
    if not isinstance(levy, LevyMeasure):
        raise TypeError(f"levy = {levy!r}: give a LevyMeasure, such as GammaProcess(1.0).")
    return levy


def sum_over_present(function: Any, log_jumps: Array, levy: LevyMeasure) -> Array:
    """A finite measure runs out of jumps, and the absent ones have no factor in the density."""
    absent = log_jumps == -jnp.inf
    stand_in = jnp.where(
        absent, jnp.log(jnp.minimum(levy.upper_bound, 2.0) / 2)[..., None], log_jumps
    )
    return jnp.where(absent, 0.0, function(stand_in)).sum(-1)


class FergusonKlass(LatentDistribution):
    """The `truncation` largest jumps, in decreasing order.

    Jump k is ``levy.inverse_tail`` of the k-th arrival of a unit Poisson process, and the density
    is exp(-tail(x_M)) ∏ ν(x_k). The batch shape is the measure's and the event shape is
    ``(truncation,)``. Jumps below 1e-30 (1e-290 in float64) are raised to it; with ``log=True`` a
    value holds the log jumps, which never underflow. Reference: Ferguson and Klass (1972).

    >>> law = nl.FergusonKlass(nl.GammaProcess(1.0), 200, log=True)
    >>> bool(law.sample(jax.random.key(0))[-1] < -100)
    True
    """

    pytree_data_fields = ("levy",)
    pytree_aux_fields = ("log",)

    def __init__(
        self,
        levy: LevyMeasure,
        truncation: int,
        *,
        log: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self.levy = require_measure(levy)
        self.log = log
        event_shape = (count("truncation", truncation),)
        super().__init__(levy.batch_shape, event_shape, validate_args=validate_args)

    @property
    def truncation(self) -> int:
        return self.event_shape[0]

    @property
    def value_constraint(self) -> Check:
        return _DECREASING if self.log else _DECREASING_POSITIVE

    def _from_logs(self, log_jumps: Array) -> Array:
        return log_jumps if self.log else exp_above_floor(log_jumps)

    def _to_logs(self, value: Numeric) -> Array:
        value = as_float(value)
        return value if self.log else jnp.where(value == 0, -jnp.inf, jnp.log(value + (value == 0)))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self._from_logs(
            log_largest_jumps(key, self.levy, self.truncation, tuple(sample_shape))
        )

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        log_jumps = self._to_logs(value)

        def log_factor(log_v: Array) -> Array:
            log_intensity = per_jump(self.levy.log_intensity, log_v, self.batch_shape)
            return log_intensity if self.log else log_intensity - log_v

        last_arrival = jnp.exp(self.levy.log_tail(log_jumps[..., -1]))
        return sum_over_present(log_factor, log_jumps, self.levy) - last_arrival

    def from_latent(self, x: Array) -> Array:
        return self._from_logs(log_jumps_at(self.levy, jnp.cumsum(jnp.exp(x), axis=-1)))

    def to_latent(self, value: Array) -> Array:
        arrivals = jnp.exp(per_jump(self.levy.log_tail, self._to_logs(value), self.batch_shape))
        return jnp.log(jnp.maximum(jnp.diff(arrivals, prepend=0.0), 1e-10))

    def latent_log_prob(self, x: Array) -> Array:
        return (x - jnp.exp(x)).sum(-1)

    def _moment(self, order: int) -> Array:
        ranks = along_first_axis(np.arange(1, self.truncation + 1), len(self.batch_shape))
        arrivals, weights = gamma_rule(ranks)
        log_jumps = self.levy.log_inverse_tail(arrivals)
        if self.log:
            return jnp.moveaxis((weights * log_jumps**order).sum(0), 0, -1)
        # Under a power tail J ~ t^-power, jump k has the moments of order below k / power.
        power = (self.levy.log_inverse_tail(1e-12) - self.levy.log_inverse_tail(1e-10)) / math.log(
            100
        )
        infinite = jnp.isinf(self.levy.cumulant(order)) & (ranks <= order * power + 1e-3)
        moment = jnp.exp(jnp.log(weights) + order * log_jumps).sum(0)
        return jnp.moveaxis(jnp.where(infinite, jnp.inf, moment), 0, -1)

    @property
    def mean(self) -> Array:
        return self._moment(1)

    @property
    def variance(self) -> Array:
        second = self._moment(2)
        return jnp.where(jnp.isinf(second), jnp.inf, second - self.mean**2)
