"""Generalised gamma jumps by acceptance-rejection, with no special function to invert.

Dassios and Zhang draw each jump below the one before from an envelope whose constant they find
by numerical maximisation. Here the envelope is a Lévy measure that dominates ν everywhere, a
power below 1 / rate and an exponential above, so the constant is 1 at any mass.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from numpyro_levy._arrays import Numeric, Shape, as_float
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.random.tempered_stable import require_generalized_gamma
from numpyro_levy.special.elementary import log1prel

LOWEST_ENVELOPED = -1.0


def envelope_jump(discount: Numeric, t: Array) -> tuple[Array, Array]:
    """The log of the envelope's jump whose tail is t, and its log probability of acceptance.

    The rate is 1, the tail is in units of mass / Γ(1 - discount), and the discount is at least
    LOWEST_ENVELOPED. Past the last jump of a finite envelope the log jump is -inf.
    """
    excess = t - 1 / math.e
    small = jnp.where(discount * excess <= -1, -jnp.inf, -excess * log1prel(discount * excess))
    log_jump = jnp.where(excess < 0, jnp.log(-jnp.log(t)), small)
    return log_jump, jnp.where(excess < 0, -(1 + discount) * log_jump, -jnp.exp(log_jump))


def _skip_ahead(
    key: Array, levy: GeneralizedGammaProcess, arrival: Array, wanted: Array
) -> tuple[Array, Array]:
    """Walk down the envelope's jumps until `wanted` are accepted: the arrival and the log jump."""
    levy = lax.stop_gradient(levy)
    s, rate = as_float(levy.discount), as_float(levy.rate)
    height = levy.mass * rate**s * jnp.exp(-gammaln(1 - s))

    def attempt(state: tuple) -> tuple:
        arrival, log_jump, wanted, tries = state
        gap, test = jnp.log(open_uniform(key, (2, *arrival.shape), tries))
        candidate, log_acceptance = envelope_jump(s, (arrival - gap) / height)
        rejected = test > log_acceptance
        active = wanted > 0
        log_jump = jnp.where(active, candidate - jnp.log(rate), log_jump)
        return (
            jnp.where(active, arrival - gap, arrival),
            log_jump,
            wanted - (active & ~rejected),
            tries + 1,
        )

    start = (arrival, jnp.zeros_like(arrival), jnp.broadcast_to(wanted, arrival.shape), 0)
    return lax.while_loop(lambda state: jnp.any(state[2] > 0), attempt, start)[:2]


def log_jumps_by_rejection(
    key: Array, levy: GeneralizedGammaProcess, num_jumps: int, shape: Shape
) -> Array:
    start = jnp.zeros((*shape, *levy.batch_shape))
    keys = split(key, num_jumps)
    log_jumps = lax.scan(lambda t, key: _skip_ahead(key, levy, t, jnp.int32(1)), start, keys)[1]
    return jnp.moveaxis(log_jumps, 0, -1)


def marginal_jumps(key: Array, levy: LevyMeasure) -> Array:
    """For each k, the k-th largest jump of the k-th measure along the last batch axis.

    With measures ν(· | s_k) at independent locations s_k, this is the inhomogeneous
    acceptance-rejection method of Dassios and Zhang (2023), section 3.4. Each jump has the right
    distribution, and so sums have the right mean. But the jumps are independent, so sums do not have the
    right variance: :func:`crm` draws the field itself. The result has the measure's batch shape.

    >>> nl.random.marginal_jumps(jax.random.key(0), nl.GammaProcess(jnp.ones(4))).shape
    (4,)
    """
    levy = require_generalized_gamma(levy)
    if not levy.batch_shape:
        raise ValueError(f"levy = {levy} has no batch axis: give one set of parameters per jump.")
    ranks = jnp.arange(1, levy.batch_shape[-1] + 1)
    return jnp.exp(_skip_ahead(key, levy, jnp.zeros(levy.batch_shape), ranks)[1])
