"""Standard laws where JAX's own sampler was measured to be too slow on the CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import Numeric, Shape, as_float, float_info
from numpyro_levy.random.bits import open_uniform, to_normal
from numpyro_levy.random.rejection import until_accepted
from numpyro_levy.special.elementary import exp_excess


@jax.custom_jvp
@jax.jit
def _log_gamma(key: Array, concentration: Array) -> Array:
    # Marsaglia and Tsang (2000) for concentration + 1, times U^(1 / concentration).
    centre = concentration + 2 / 3
    spread = lax.rsqrt(9 * centre)

    def propose(uniforms: Array) -> tuple[Array, Array]:
        for_normal, for_test, for_power = uniforms
        normal = to_normal(for_normal)
        log_cube = 3 * jnp.log1p(spread * normal)
        log_acceptance = normal**2 / 2 - centre * exp_excess(log_cube)
        rejected = (spread * normal <= -1) | (jnp.log(for_test) > log_acceptance)
        return jnp.log(centre) + log_cube + jnp.log(for_power) / concentration, rejected

    return until_accepted(key, propose, (3, *concentration.shape))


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
    return _log_gamma(
        key, jnp.broadcast_to(concentration, concentration.shape if shape is None else shape)
    )


def log_beta_pair(key: Array, a: Numeric, b: Numeric, shape: Shape) -> tuple[Array, Array]:
    """log V and log(1 - V) for V ~ Beta(a, b)."""
    first, second = log_gamma(
        key, jnp.stack([jnp.broadcast_to(as_float(x), shape) for x in (a, b)])
    )
    return jax.nn.log_sigmoid(first - second), jax.nn.log_sigmoid(second - first)


def choose_rows(key: Array, logits: Array) -> Array:
    """For each column, a row drawn in proportion to exp(logits), from one uniform a column."""
    weights = jnp.exp(logits - logits.max(0))
    target = open_uniform(key, logits.shape[1:]) * weights.sum(0)

    # The last row of positive weight that starts below the target, so rounding never picks a
    # row of weight 0.
    def advance(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, None]:
        (left, chosen), (index, weight) = state, row
        return (left - weight, jnp.where((left >= 0) & (weight > 0), index, chosen)), None

    # Unrolled, because dispatching a row costs more than its arithmetic on small data.
    rows = (jnp.arange(len(logits), dtype=jnp.int32), weights)
    return lax.scan(advance, (target, jnp.zeros(target.shape, jnp.int32)), rows, unroll=4)[0][1]


def choose_streaming(
    key: Array, rows: Array, count: Array, logits_of: Callable[[Array], Array], fallback: Array
) -> Array:
    """`choose_rows` that computes each row's logits twice and never stores them all.

    It returns one of the first `count` entries of `rows`, or `fallback` where rounding leaves the
    sum short of 1.
    """
    start = jnp.full(fallback.shape, -jnp.inf)
    log_total = lax.fori_loop(
        0, count, lambda i, total: jnp.logaddexp(total, logits_of(rows[i])), start
    )

    # What is left of the uniform, and once that is used up, -1 less the row that did it.
    def advance(i: Array, state: Array) -> Array:
        left = state - jnp.exp(logits_of(rows[i]) - log_total)
        return jnp.where(state < 0, state, jnp.where(left < 0, -1.0 - rows[i], left))

    state = lax.fori_loop(0, count, advance, open_uniform(key, fallback.shape))
    return jnp.where(state < 0, (-1 - state).astype(fallback.dtype), fallback)
