"""The inverse of the upper incomplete gamma integral, which gives the generalised gamma jumps."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln

from numpyro_levy._arrays import Numeric, as_float, by_precision
from numpyro_levy.special.elementary import log1prel
from numpyro_levy.special.incomplete import log_gamma_integrand, log_upper_gamma
from numpyro_levy.special.roots import decreasing_root


def approximate_log_gamma_inverse(discount: Numeric, log_t: Array) -> Array:
    """The log x with Γ(-discount, x) = t, to about 0.01 at discount 0 and 0.03 at 1/2.

    With v^(-1-s) replaced by (1 - e^-v)^(-1-s), the inverse is L = -log(1 - (1 + s u)^(-1/s)), where
    u = t / Γ(1 - s). The true x is a known multiple of L near 0, and tends to L at infinity.
    """
    s = jnp.where(jnp.abs(discount) < 1e-3, 1e-3, discount)
    log_u = jnp.minimum(log_t - gammaln(1 - as_float(discount)), 80.0)
    u = jnp.exp(log_u)
    stretch = log1prel(jnp.maximum(discount * u, 1e-7 - 1))
    rough = -jnp.where(u < 1e-3, log_u, jnp.log(1 - jnp.exp(-u * stretch)))
    multiple, bend = jnp.exp(-gammaln(1 - s) / s), 0.095 * (1 - s) ** 0.19  # the bend is fitted
    factor = (multiple + bend * rough) / (1 + bend * rough)
    is_tiny = u * stretch > 7
    return jnp.log(jnp.where(is_tiny, 1.0, rough) * factor) - jnp.where(is_tiny, u * stretch, 0.0)


def _slope(discount: Array, log_x: Array, log_t: Array) -> Array:
    return -jnp.exp(log_gamma_integrand(-discount, log_x) - log_t)


@jax.custom_jvp
def log_gamma_inverse(discount: Array, log_t: Array) -> Array:
    """The log x with Γ(-discount, x) = t, by Halley's method, of which one step often suffices."""

    def bent_slope(log_x: Array, excess: Array) -> Array:
        slope = _slope(discount, log_x, log_t + excess)
        bend = -discount - jnp.exp(log_x) - slope
        return slope * jnp.clip(1 - excess * bend / (2 * slope), 0.5, 2.0)

    return decreasing_root(
        lambda log_x: log_upper_gamma(-discount, log_x) - log_t,
        approximate_log_gamma_inverse(discount, log_t),
        bent_slope,
        last_step=by_precision(0.012, 1e-5),
    )


def _change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The slope has a closed form, so the integral is evaluated again only if the discount varies."""
    discount, log_t = primals
    log_x = log_gamma_inverse(*primals)
    change = 0.0 if isinstance(tangents[1], SymbolicZero) else tangents[1]
    if not isinstance(tangents[0], SymbolicZero):
        change -= jax.jvp(lambda s: log_upper_gamma(-s, log_x), primals[:1], tangents[:1])[1]
    return log_x, change / _slope(discount, log_x, log_t)


log_gamma_inverse.defjvp(_change, symbolic_zeros=True)
