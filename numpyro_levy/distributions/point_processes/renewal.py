"""Renewal processes."""

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from numpyro_levy._arrays import Numeric, Shape, as_float, float_info
from numpyro_levy.distributions.hazard import cumulative_hazard, log_hazard, require_lifetime
from numpyro_levy.distributions.point_processes.temporal import TemporalProcess
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.special.roots import first_true


class RenewalProcess(TemporalProcess):
    """Independent waiting times, the first counted from `start`: λ(t) = hazard(t - last event).

    `waiting_time` is any continuous NumPyro distribution of positive times that has a `cdf`. Its
    batch shape and the window's broadcast to the batch shape. Values and overflow are as for
    :class:`HawkesProcess`. A tie counts as the shortest wait that the times can resolve.
    Reference: Daley and Vere-Jones (2003), An Introduction to the Theory of Point Processes,
    section 7.2.

    >>> process = nl.RenewalProcess(dist.Exponential(2.0), end=3.0)
    >>> round(float(process.log_prob([0.5, 2.0])), 3)  # 2 log 2 - 6
    -4.614
    """

    pytree_data_fields = ("waiting_time",)

    def __init__(
        self,
        waiting_time: Distribution,
        start: Numeric = 0.0,
        end: Numeric = None,
        max_events: int | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.waiting_time = require_lifetime("waiting_time", waiting_time)
        self._open(start, end, max_events, [waiting_time.batch_shape], validate_args)

    def _log_hazard(self, waits: Array) -> Array:
        """For waits along the first axis, where they broadcast against the batch."""
        return log_hazard(self.waiting_time, jnp.maximum(waits, float_info().eps * self.length))

    def _log_intensities_and_increments(self, times: Array) -> tuple[Array, Array]:
        waits = jnp.moveaxis(jnp.diff(times, prepend=0.0), -1, 0)
        return jnp.moveaxis(self._log_hazard(waits), 0, -1), jnp.moveaxis(
            cumulative_hazard(self.waiting_time, waits), 0, -1
        )

    def _intensity(self, t: Array, times: Array) -> Array:
        waits = t - jnp.where(times[..., None, :] < t[..., None], times[..., None, :], 0.0).max(
            -1, initial=0.0
        )
        waits = waits + jnp.zeros((*self.batch_shape, 1))
        return jnp.exp(jnp.moveaxis(self._log_hazard(jnp.moveaxis(waits, -1, 0)), 0, -1))

    def _draw(
        self, key: Array, shape: Shape, past: Array | None, now: Array
    ) -> tuple[Array, Array]:
        first_key, wait_key = split(key)
        waits = self.waiting_time.expand(shape).sample(wait_key, (self.max_events + 1,))
        if past is not None:  # the first wait is known to outlast the window
            last = jnp.where(jnp.isfinite(past), past, 0.0).max(-1, initial=0.0)
            target = cumulative_hazard(self.waiting_time, now - last) - jnp.log(
                open_uniform(first_key, shape)
            )
            wait = first_true(
                lambda w: cumulative_hazard(self.waiting_time, jnp.minimum(w, 1e20)) >= target,
                shape,
            )
            waits = waits.at[0].set(jnp.maximum(last + wait, now))
        times = jnp.moveaxis(jnp.cumsum(waits, axis=0), 0, -1)
        times = jnp.where(
            times >= as_float(self.length)[..., None], jnp.inf, lax.cummax(times, times.ndim - 1)
        )
        return times[..., :-1], times[..., -1] < jnp.inf
