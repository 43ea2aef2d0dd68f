"""Logs of incomplete gamma and beta integrals whose first parameter lies in (-1, 4].

Both integrate v^(a-1) h(v). Below a split point h is a short power series, integrated term by
term, and above it a continued fraction converges fast. Nothing divides by `a`, so the functions
and their derivatives are smooth through a = 0, where JAX's regularised versions break down.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln

from numpyro_levy._arrays import as_float, by_precision
from numpyro_levy.special.elementary import exprel, log1mexp, log_beta

GAMMA_SPLIT = 2.0


def _orders(ndim: int) -> np.ndarray:
    """The series' orders 1, 2, ... along a new first axis."""
    return np.arange(1.0, by_precision(14, 27)).reshape((-1,) + (1,) * ndim)


def _backwards(step: Callable[[Array, Array], tuple], start: Array, terms: Array) -> Array:
    """The few terms of float32 are unrolled, which halves their time."""
    return lax.scan(step, start, terms, reverse=True, unroll=by_precision(True, False))[0]


def _continued_fraction(terms: Callable[[Array], tuple[Array, Array]]) -> Array:
    """b(0) - a(0) / (b(1) - a(1) / ...), where terms(k) = (a(k), b(k)), run backwards."""
    depth = by_precision(11, 38)

    def unwind(rest: Array, k: Array) -> tuple[Array, None]:
        numerator, denominator = terms(k)
        return denominator - numerator / rest, None

    return _backwards(unwind, terms(as_float(depth))[1], as_float(np.arange(depth)))


def _higher_terms(a: Array, coefficients: Array, ratio: Array) -> Array:
    """The sum over k >= 1 of coefficient_k ratio^k / (a + k)."""
    scaled = coefficients / (a + _orders(a.ndim))
    start = jnp.zeros(jnp.broadcast_shapes(ratio.shape, scaled.shape[1:]), ratio.dtype)
    return _backwards(lambda s, c: ((s + c) * ratio, None), start, scaled)


def _log_upper(a: Array, coefficients: Array, log_split: Array, log_v: Array, far: Array) -> Array:
    """Add the integral from v up to the split to `far`, the log integral above both."""
    below = log_v < log_split
    depth = jnp.where(below, log_split - log_v, 0.0)
    grows = a < 0
    scale = jnp.where(grows, -a * depth, 0.0)  # taken out so that nothing overflows
    between = (
        depth * exprel(jnp.where(grows, a, -a) * depth)
        + jnp.exp(-scale) * _higher_terms(a, coefficients, jnp.ones((), a.dtype))
        - jnp.exp(-a * depth - scale) * _higher_terms(a, coefficients, jnp.exp(-depth))
    )
    unit = a * log_split + scale
    return jnp.where(
        below, unit + jnp.log(between + jnp.exp(jnp.where(below, far - unit, 0.0))), far
    )


def _log_lower(
    a: Array, coefficients: Array, log_split: Array, log_v: Array, far: Array, complete: Array
) -> Array:
    below = log_v < log_split
    log_v = jnp.where(below, log_v, log_split)
    series = a * log_v + jnp.log(1 / a + _higher_terms(a, coefficients, jnp.exp(log_v - log_split)))
    return jnp.where(below, series, complete + log1mexp(jnp.minimum(far - complete, -1e-30)))


def _gamma_parts(a: Array, log_x: Array) -> tuple[Array, Array, Array, Array, Array]:
    log_split = as_float(np.log(GAMMA_SPLIT))
    coefficients = as_float(np.cumprod(-GAMMA_SPLIT / _orders(a.ndim), axis=0))
    log_far = jnp.where(log_x < log_split, log_split, jnp.minimum(log_x, 80.0))
    x = jnp.exp(log_far)
    fraction = _continued_fraction(lambda k: ((k + 1) * (k + 1 - a), x + (2 * k + 1 - a)))
    return a, coefficients, log_split, log_x, a * log_far - x - jnp.log(fraction)


def _beta_parts(a: Array, b: Array, logit: Array) -> tuple[Array, Array, Array, Array, Array]:
    a, b = jnp.broadcast_arrays(a, b)
    split = 2 / (b + 8)
    orders = _orders(a.ndim)
    coefficients = jnp.cumprod((orders - b) / orders * split, axis=0)
    log_v = jax.nn.log_sigmoid(logit)
    log_split = jnp.log(split)
    far = jnp.where(log_v < log_split, log_split - jnp.log1p(-split), logit)
    # Gauss's fraction for 2F1(1 - a, 1; b + 1; -odds) has no cancellation at large b.
    odds = jnp.exp(-far)

    def odd(k: Array) -> Array:
        return (1 - a + k) * ((b + k) / (b + 2 * k)) / (b + 2 * k + 1)

    def even(k: Array) -> Array:
        return k * ((b + a + k - 1) / (b + jnp.maximum(2 * k - 1, 1))) / (b + 2 * k)

    fraction = _continued_fraction(
        lambda k: ((odd(k) * odds) * (even(k + 1) * odds), 1 + (even(k) + odd(k)) * odds)
    )
    log_far = (
        b * jax.nn.log_sigmoid(-far) + (a - 1) * jax.nn.log_sigmoid(far) - jnp.log(b * fraction)
    )
    return a, coefficients, log_split, log_v, log_far


def _log_incomplete(
    evaluate: Callable[..., Array], log_integrand: Callable[..., Array], sign: int
) -> Callable[..., Array]:
    """Give a log integral its closed-form derivative in the limit, which is its last argument.

    The series and the fraction are then differentiated only if a shape parameter varies.
    """
    integral = jax.custom_jvp(evaluate)

    def jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        *shapes, limit = primals
        if all(isinstance(tangent, SymbolicZero) for tangent in tangents[:-1]):
            value = integral(*primals)
            change = jnp.zeros_like(value)
        else:
            moved = [
                jnp.zeros_like(x) if isinstance(t, SymbolicZero) else t
                for x, t in zip(shapes, tangents, strict=False)
            ]
            value, change = jax.jvp(lambda *shapes: evaluate(*shapes, limit), shapes, moved)
        if not isinstance(tangents[-1], SymbolicZero):
            change += sign * jnp.exp(log_integrand(*primals) - value) * tangents[-1]
        return value, change

    integral.defjvp(jvp, symbolic_zeros=True)
    return jax.jit(lambda *args: integral(*map(as_float, args)))


def log_gamma_integrand(a: Array, log_x: Array) -> Array:
    return a * jnp.minimum(log_x, 80.0) - jnp.exp(jnp.minimum(log_x, 80.0))


def _log_beta_integrand(a: Array, b: Array, logit: Array) -> Array:
    return a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit)


# (a, log x): the integral of v^(a-1) e^(-v) above x, and for a > 0 below it.
log_upper_gamma = _log_incomplete(
    lambda a, x: _log_upper(*_gamma_parts(a, x)), log_gamma_integrand, -1
)
log_lower_gamma = _log_incomplete(
    lambda a, x: _log_lower(*_gamma_parts(a, x), gammaln(a)), log_gamma_integrand, 1
)

# (a, b, logit x): the integral of v^(a-1) (1-v)^(b-1) above x, and for a > 0 below it.
log_upper_beta = _log_incomplete(
    lambda a, b, x: _log_upper(*_beta_parts(a, b, x)), _log_beta_integrand, -1
)
log_lower_beta = _log_incomplete(
    lambda a, b, x: _log_lower(*_beta_parts(a, b, x), log_beta(a, b)), _log_beta_integrand, 1
)
