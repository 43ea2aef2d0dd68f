"""The jump site of a `crm`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from numpyro_levy._arrays import Shape
from numpyro_levy._checks import TruncationWarning
from numpyro_levy._messages import warn
from numpyro_levy.distributions.ferguson_klass import sum_over_present
from numpyro_levy.distributions.latent import LatentDistribution
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.random.ferguson_klass import (
    per_jump,
)


class ExchangeableJumps(LatentDistribution):
    """The site of a `crm`: M log jumps in any order, then the log remainder if it is kept.

    The M-th arrival is Gamma(M, 1) and the others are independent uniforms below it, so that any
    component can grow or shrink. The remainder is a function of the last jump, and has no factor
    in the density. For a measure that depends on the location, `levy` has the jumps as its batch
    axis and `pooled_levy` holds it at the base's quadrature points.
    """

    value_constraint = constraints.independent(constraints.less_than_eq(math.inf), 1)
    has_moving_bijection = False  # crm's deterministic site already makes NumPyro rerun the model
    pytree_data_fields = ("levy", "pooled_levy")
    pytree_aux_fields = ("keep", "refusal", "caution")

    def __init__(
        self, levy: LevyMeasure, level: int, keep: bool, pooled_levy: LevyMeasure | None = None
    ) -> None:
        self.levy, self.pooled_levy, self.keep = levy, pooled_levy, keep
        # What is wrong with the level for a gradient sampler, the only kind that asks for log_prob.
        self.refusal = self.caution = ""
        super().__init__(levy.batch_shape if pooled_levy is None else (), (level + keep,))

    @property
    def latent_size(self) -> int:
        return self.event_shape[0] - self.keep

    def adopt(self, value: Array) -> None:
        """Take the size of a value that a handler supplied, such as a Gibbs draw."""
        if value.shape[-1:] != self.event_shape:
            self._event_shape = value.shape[-1:]
            self.refusal = ""
            self.caution = ""

    def _each(self, method: Any, values: Array) -> Array:
        return per_jump(method, values, self.batch_shape)

    def _at_arrivals(self, arrivals: Array) -> Array:
        log_jumps = self._each(self.levy.log_inverse_tail, arrivals)
        if not self.keep:
            return log_jumps
        if self.pooled_levy is None:
            remainder = self.levy.log_dropped_cumulant(1, log_jumps[..., -1], arrivals[..., -1])
        else:
            by_location = log_dropped_means(self.pooled_levy, arrivals[..., -1:])
            remainder = jax.nn.logmeanexp(by_location, axis=-1)
        return jnp.concatenate([log_jumps, remainder[..., None]], axis=-1)

    def _jumps(self, value: Array) -> Array:
        return value[..., :-1] if self.keep else value

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self._draw(key, tuple(sample_shape))

    @jax.jit(static_argnums=2)
    def _draw(self, key: Array, sample_shape: Shape) -> Array:
        last_key, share_key = split(key)
        shape = (*sample_shape, *self.batch_shape)
        last = jnp.exp(log_gamma(last_key, self.latent_size, (*shape, 1)))
        shares = open_uniform(share_key, (*shape, self.latent_size - 1))
        return self._at_arrivals(jnp.concatenate([last * shares, last], axis=-1))

    def log_prob(self, value: Array) -> Array:
        if self.refusal:
            raise ValueError(self.refusal)
        if self.caution:
            warn(self.caution, TruncationWarning)
        return self._log_prob(value)

    @jax.jit
    def _log_prob(self, value: Array) -> Array:
        log_jumps = self._jumps(value)
        factors = sum_over_present(
            lambda x: self._each(self.levy.log_intensity, x), log_jumps, self.levy
        )
        if self.pooled_levy is None:
            log_last_arrival = self.levy.log_tail(log_jumps.min(-1))
        else:
            log_last_arrival = self.levy.log_tail(log_jumps).max(-1)
        return factors - jnp.exp(log_last_arrival) - math.lgamma(log_jumps.shape[-1])

    @jax.jit
    def from_latent(self, x: Array) -> Array:
        level = x.shape[-1]
        last = level * jnp.exp(x[..., -1:] / level**0.5)
        return self._at_arrivals(
            jnp.concatenate([last * jax.nn.sigmoid(x[..., :-1]), last], axis=-1)
        )

    @jax.jit
    def to_latent(self, value: Array) -> Array:
        log_arrivals = jnp.maximum(self._each(self.levy.log_tail, self._jumps(value)), -50.0)
        level = log_arrivals.shape[-1]
        log_last = log_arrivals[..., -1:]
        log_shares = jnp.minimum(log_arrivals[..., :-1] - log_last, -1e-6)
        logits = log_shares - jnp.log(-jnp.expm1(log_shares))
        return jnp.concatenate([logits, (log_last - math.log(level)) * level**0.5], axis=-1)

    @jax.jit
    def latent_log_prob(self, x: Array) -> Array:
        level = x.shape[-1]
        log_last = math.log(level) + x[..., -1] / level**0.5
        last = level * log_last - jnp.exp(log_last) - gammaln(level) - math.log(level) / 2
        return last + (jax.nn.log_sigmoid(x[..., :-1]) + jax.nn.log_sigmoid(-x[..., :-1])).sum(-1)


def log_dropped_means(levy: LevyMeasure, arrival: Array) -> Array:
    """The log expected sum of the jumps that arrive after `arrival`."""
    return levy.log_dropped_cumulant(1, levy.log_inverse_tail(arrival), arrival)
