"""Standard distributions where JAX's own sampler was measured to be too slow on the CPU."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import Numeric, Shape, as_float, float_info, select
from numpyro_levy._native import stored
from numpyro_levy.random.bits import open_uniform, to_normal
from numpyro_levy.random.rejection import MAX_TRIES, until_accepted
from numpyro_levy.special.elementary import exp_excess, quick_log, quick_log1p
from numpyro_levy.special.quadrature import LOG_ZERO

# A long search visits groups of this many rows, and then the rows of one group.
ROWS_PER_GROUP = 16
# Weights can be relative to an observation's own cluster. A rival that is better by this many nats
# wins in any case.
MAX_ADVANTAGE = 60.0


@jax.custom_jvp
@jax.jit
def _log_gamma(key: Array, concentration: Array) -> Array:
    # Marsaglia and Tsang (2000) for concentration + 1, times U^(1 / concentration).
    centre = concentration + 2 / 3
    spread = lax.rsqrt(9 * centre)

    def propose(uniforms: Array) -> tuple[Array, Array]:
        normal = to_normal(uniforms[0])
        step = spread * normal
        log_cube = 3 * quick_log1p(jnp.where(step > -1, step, 0.0))
        log_acceptance = normal**2 / 2 - centre * exp_excess(log_cube)
        return log_cube, (step <= -1) | (quick_log(uniforms[1]) > log_acceptance)

    log_cube = until_accepted(key, propose, (2, *concentration.shape))
    for_power = open_uniform(key, concentration.shape, MAX_TRIES)  # a stream that no try uses
    return jnp.log(centre) + log_cube + quick_log(for_power) / concentration


@_log_gamma.defjvp
def _log_gamma_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    key, concentration = primals
    log_value = _log_gamma(key, concentration)
    floor = jnp.log(float_info().tiny) / 2
    value = jnp.exp(jnp.maximum(log_value, floor))
    derivative = lax.random_gamma_grad(concentration, value) / value
    # Below the floor the distribution function is a pure power, whose derivative is linear.
    derivative -= jnp.minimum(log_value - floor, 0) / concentration
    return log_value, derivative * tangents[1]


def log_gamma(key: Array, concentration: Numeric, shape: Shape | None = None) -> Array:
    """Logs of Gamma(concentration, 1) draws, all proposed at once."""
    concentration = as_float(concentration)
    concentration = jnp.broadcast_to(concentration, concentration.shape if shape is None else shape)
    # A short last axis would keep the loops from using vector instructions.
    return _log_gamma(key, concentration.reshape(-1)).reshape(concentration.shape)


def log_beta_pair(key: Array, a: Numeric, b: Numeric, shape: Shape) -> tuple[Array, Array]:
    """log V and log(1 - V) for V ~ Beta(a, b)."""
    first, second = log_gamma(
        key, jnp.stack([jnp.broadcast_to(as_float(x), shape) for x in (a, b)])
    )
    return jax.nn.log_sigmoid(first - second), jax.nn.log_sigmoid(second - first)


def _search_rows(weights: Array, target: Array) -> tuple[Array, Array]:
    """For each column, the row in which the running sum passes the target, and how far into it."""

    # The last row of positive weight that starts below the target, so rounding never picks a
    # row of weight 0.
    def advance(state: tuple, row: tuple[Array, Array]) -> tuple[tuple, None]:
        left, found = state
        index, weight = row
        return (left - weight, select((left >= 0) & (weight > 0), (index, left), found)), None

    # Unrolled, because dispatching a row costs more than its arithmetic on small data.
    rows = (jnp.arange(len(weights), dtype=jnp.int32), weights)
    start = (target, (jnp.zeros(target.shape, jnp.int32), target))
    return lax.scan(advance, start, rows, unroll=4)[0][1]


def choose_rows(key: Array, logits: Array, log_current: Array | None = None) -> Array:
    """For each column, a row drawn in proportion to exp(logits), from one uniform a column.

    A chain may give the logit of each column's current row, which spares the search for the largest.
    """
    if log_current is None:
        weights = jnp.exp(logits - logits.max(0))
    else:
        weights = jnp.exp(jnp.minimum(logits - jnp.maximum(log_current, LOG_ZERO), MAX_ADVANTAGE))
    return choose_by_weight(open_uniform(key, logits.shape[1:]), weights)


def choose_by_weight(uniform: Array, weights: Array) -> Array:
    """For each column, the row at which its running share of the weights passes its uniform."""
    return lax.platform_dependent(uniform, weights, cpu=_choose_in_turn, default=_choose_at_once)


def _choose_at_once(uniform: Array, weights: Array) -> Array:
    """With no loop. A parallel running sum can rise by rounding alone, so rows of weight 0 are barred."""
    before = jnp.cumsum(weights, axis=0) - weights
    rows = lax.broadcasted_iota(jnp.int32, weights.shape, 0)
    return jnp.where((before <= uniform * weights.sum(0)) & (weights > 0), rows, 0).max(0)


def _choose_in_turn(uniform: Array, weights: Array) -> Array:
    if len(weights) <= 4 * ROWS_PER_GROUP:
        return _search_rows(weights, uniform * weights.sum(0))[0]
    padding = [(0, -len(weights) % ROWS_PER_GROUP)] + [(0, 0)] * uniform.ndim
    groups = jnp.pad(weights, padding).reshape(-1, ROWS_PER_GROUP, *uniform.shape)
    totals = functools.reduce(jnp.add, jnp.unstack(groups, axis=1))
    group, left = _search_rows(totals, uniform * totals.sum(0))
    inside = jnp.take_along_axis(groups, group[None, None], 0, mode="promise_in_bounds")[0]
    return group * ROWS_PER_GROUP + _search_rows(inside, left)[0]


def choose_streaming(
    key: Array, rows: Array, count: Array, logits_of: Callable[[Array], Array], fallback: Array
) -> Array:
    """`choose_rows` among the first `count` entries of `rows`, whose logits are never all stored.

    Each row in turn replaces the choice so far, with its share of the weight so far. Where no row has
    any weight, the result is `fallback`.
    """

    def advance(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, log_total = state
        logits = stored(logits_of(rows[i]))
        log_total = jnp.logaddexp(log_total, logits)
        replaces = open_uniform(key, fallback.shape, i) < jnp.exp(logits - log_total)
        return jnp.where(replaces, rows[i].astype(fallback.dtype), chosen), log_total

    return lax.fori_loop(0, count, advance, (fallback, jnp.full(fallback.shape, -jnp.inf)))[0]
