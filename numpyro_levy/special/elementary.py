"""Functions with a removable singularity or a cancellation, safe to differentiate."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from numpyro_levy._arrays import Numeric, as_float, by_precision


def _power_series(x: Array, coefficients: list[float]) -> Array:
    series = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        series = series * x + coefficient
    return series


def _series_near_zero(x: Array, coefficients: list[float]) -> tuple[Array, Array, Array]:
    """Where x is small, the power series there, and x with a harmless stand-in there."""
    small = jnp.abs(x) < by_precision(0.1, 0.01)
    return small, _power_series(jnp.where(small, x, 0.0), coefficients), jnp.where(small, 1.0, x)


def exprel(x: Numeric) -> Array:
    """(e^x - 1) / x."""
    small, series, x = _series_near_zero(as_float(x), [1 / math.factorial(k + 1) for k in range(7)])
    return jnp.where(small, series, jnp.expm1(x) / x)


def log_exprel(x: Numeric) -> Array:
    """log((e^x - 1) / x), without overflow."""
    positive = x > 0
    return jnp.where(positive, x, 0.0) + jnp.log(exprel(jnp.where(positive, -x, x)))


def exp_excess(x: Numeric) -> Array:
    """e^x - 1 - x."""
    x = as_float(x)
    small, series, safe = _series_near_zero(x, [1 / math.factorial(k + 2) for k in range(7)])
    return jnp.where(small, x * x * series, jnp.expm1(safe) - safe)


def log1prel(x: Numeric) -> Array:
    """log(1 + x) / x."""
    small, series, x = _series_near_zero(as_float(x), [(-1) ** k / (k + 1) for k in range(8)])
    return jnp.where(small, series, jnp.log1p(x) / x)


def _log_by_bits(x: Array, less_one: Array) -> Array:
    info = jnp.finfo(x.dtype)
    integer, terms = (np.int64, 10) if info.bits == 64 else (np.int32, 4)
    # x = 2^exponent · m with m between √½ and √2, and log m = 2 artanh(ratio).
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.array(0.5**0.5, x.dtype).view(integer)) >> info.nmant
    m = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    ratio = jnp.where(exponent == 0, less_one, m - 1) / (m + 1)
    series = _power_series(ratio * ratio, [2 / (2 * k + 1) for k in range(terms)])
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return jnp.where(x < jnp.inf, whole, x) + ratio * series


def _quickest(
    x: Array, by_bits: Callable[[Array], Array], plain: Callable[[Array], Array]
) -> Array:
    """A TPU cannot compile the casts of 64 bits."""
    if x.dtype.itemsize < 8:
        return by_bits(x)
    return lax.platform_dependent(x, cpu=by_bits, default=plain)


@jax.custom_jvp
@jax.jit
def quick_log(x: Array) -> Array:
    """log x for x > 0. XLA's takes twice as long, and in float64 goes element by element."""
    return _quickest(x, lambda x: _log_by_bits(x, x - 1), jnp.log)


@jax.custom_jvp
@jax.jit
def quick_log1p(x: Array) -> Array:
    """log(1 + x) for x > -1, as `quick_log`."""
    return _quickest(x, lambda x: _log_by_bits(1 + x, x), jnp.log1p)


quick_log.defjvps(lambda tangent, _, x: tangent / x)
quick_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def log1mexp(x: Numeric) -> Array:
    """log(1 - e^x) for x <= 0."""
    near = x > -0.7
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(jnp.where(near, x, -1.0))),
        jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x))),
    )


def log_hit_probability(log_x: Numeric) -> Array:
    """log(1 - e^(-x)) from log x, for x far below or above the range of a float."""
    log_x = jnp.minimum(log_x, 10.0)
    return log_x + jnp.log(exprel(-jnp.exp(log_x)))


def stirling_error(x: Numeric) -> Array:
    """log Γ(x) - (x - 1/2) log x + x - log(2π) / 2, which falls like 1 / (12 x)."""
    x = as_float(x)
    # The series is accurate from here on, and the recurrence of Γ takes a smaller x that far.
    shift = by_precision(4, 20)
    is_large = x > shift
    small = jnp.where(is_large, 1.0, x)
    shifted = small + shift
    inverse = 1 / jnp.where(is_large, x, shifted)
    squared = inverse * inverse
    series = inverse * (1 / 12 - squared * (1 / 360 - squared * (1 / 1260 - squared / 1680)))
    product = math.prod(small + step for step in range(1, shift)) / shifted ** (shift - 1)
    steps = (small + 0.5) * (jnp.log(shifted) - jnp.log(small)) - jnp.log(product) - shift
    return series + jnp.where(is_large, 0.0, steps)


def log_rising(x: Numeric, step: Numeric) -> Array:
    """log Γ(x + step) - log Γ(x), exact also where the two terms agree in all their digits."""
    x, step = as_float(x), as_float(step)
    return (
        (x - 0.5) * jnp.log1p(step / x)
        + step * (jnp.log(x + step) - 1)
        + stirling_error(x + step)
        - stirling_error(x)
    )


def log_beta(a: Numeric, b: Numeric) -> Array:
    a, b = as_float(a), as_float(b)
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    return gammaln(small) - log_rising(large, small)


def digamma_step(x: Numeric, step: Numeric) -> Array:
    """digamma(x + step) - digamma(x), without the cancellation of that difference."""
    x = as_float(x)
    # The pole at 0 is taken out by the recurrence, because its derivative would overflow.
    beyond = jax.jvp(lambda x: log_rising(x, step), (x + 1,), (jnp.ones_like(x),))[1]
    return step / (x + step) / x + beyond


def log_ratio(x: Array, reference: Array) -> Array:
    """log(x / reference) for x >= 0, exact near 1, and with a finite derivative at 0 and inf."""
    near = jnp.abs(x - reference) < reference / 2
    extreme = (x <= 0) | jnp.isinf(x)
    far = jnp.log(jnp.where(extreme, 1.0, x)) - jnp.log(reference)
    value = jnp.where(near, jnp.log1p((jnp.where(near, x, reference) - reference) / reference), far)
    return jnp.where(extreme, jnp.where(x > 0, jnp.inf, -jnp.inf), value)


def log_gamma_of_log(shape: Numeric, log_x: Array) -> Array:
    """The log density of log x, for x ~ Gamma(shape, 1). It keeps its digits at any shape."""
    shape = as_float(shape)
    at_mode = jnp.log(shape / (2 * math.pi)) / 2 - stirling_error(shape)
    return at_mode - shape * exp_excess(log_x - jnp.log(shape))


def log_beta_of_logit(a: Numeric, b: Numeric, log_x: Array, log_rest: Array) -> Array:
    """The log density of logit x, for x ~ Beta(a, b), from log x and log(1 - x)."""
    a, b = as_float(a), as_float(b)
    at_mode = jnp.log(a * (b / (a + b)) / (2 * math.pi)) / 2
    at_mode += stirling_error(a + b) - stirling_error(a) - stirling_error(b)
    from_mode = (log_x + jnp.log1p(b / a), log_rest + jnp.log1p(a / b))
    return at_mode - a * exp_excess(from_mode[0]) - b * exp_excess(from_mode[1])


def poisson_deviance(count: Array, mean: Array) -> Array:
    """count · log(count / mean) - count + mean for a positive count, as Loader (2000) has it."""
    return count * exp_excess(log_ratio(mean, count))


def log_poisson(count: Array, mean: Array) -> Array:
    """The log probability, without the three large terms that cancel in the usual form."""
    positive = jnp.maximum(count, 1.0)
    at_count = -jnp.log(2 * math.pi * positive) / 2 - stirling_error(positive)
    return jnp.where(
        count > 0, at_count - poisson_deviance(positive, jnp.maximum(mean, 1e-30)), -mean
    )


def log_gamma_evidence(shape: Numeric, rate: Numeric, count: Array, total: Array) -> Array:
    """log E[x^count e^(-x total)] + count, for x ~ Gamma(shape, rate).

    As a difference of two normalisers it would be mere noise at a large shape, and a sampler that
    learns the shape could get stuck on a peak of that noise.
    """
    return (
        (shape - 0.5) * jnp.log1p(count / shape)
        - shape * jnp.log1p(total / rate)
        + count * jnp.log((shape + count) / (rate + total))
        + (stirling_error(shape + count) - stirling_error(shape))
    )
