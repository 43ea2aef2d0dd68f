"""The cumulative hazard of any NumPyro lifetime distribution, far into its tail."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Exponential, Weibull

from numpyro_levy._arrays import Numeric, as_float, is_traced
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.special.quadrature import along_first_axis

# Where a bounded lifetime has certainly ended. Differences of it stay finite.
MAX_HAZARD = 1e4


def require_lifetime(name: str, law: Distribution) -> Distribution:
    low = getattr(getattr(law, "support", None), "lower_bound", -1.0)
    negative = not is_traced(low) and np.any(np.asarray(low) < 0)
    if not isinstance(law, Distribution) or law.support.is_discrete or law.event_shape or negative:
        raise ValueError(
            f"{name} = {type(law).__name__}: give a continuous NumPyro distribution of positive "
            "times, such as Weibull, Gamma or LogNormal."
        )
    return law


def _log_tail_integral(law: Distribution, t: Array) -> Array:
    """log ∫ f over (t, ∞), by the exp-sinh rule on the scale at which f falls at t."""
    slope = jax.lax.stop_gradient(jax.jvp(law.log_prob, (t,), (jnp.ones_like(t),))[1])
    scale = 1 / jnp.maximum(-slope, 1 / t)
    grid = np.linspace(-3.4, 3.0, 65)
    log_nodes = np.pi / 2 * np.sinh(grid)
    log_weights = log_nodes + np.log(np.pi / 2 * np.cosh(grid) * (grid[1] - grid[0]))
    values = law.log_prob(t + scale * along_first_axis(np.exp(log_nodes), t.ndim))
    return jax.nn.logsumexp(values + along_first_axis(log_weights, t.ndim), axis=0) + jnp.log(scale)


def cumulative_hazard(law: Distribution, t: Numeric) -> Array:
    """-log P(T > t). From 1 - cdf alone, float32 would lose it beyond 16."""
    law, t = unwrap(law), as_float(t)
    low = law.support.lower_bound
    high = getattr(law.support, "upper_bound", math.inf)
    before = t <= low
    after = t >= high
    t = jnp.where(before | after, low + jnp.minimum((high - low) / 2, 1.0), t)
    if isinstance(law, Exponential):
        value = law.rate * t
    elif isinstance(law, Weibull):
        value = (t / law.scale) ** law.concentration
    else:
        cdf = law.cdf(t)
        far = cdf > (1 - 1e-7 if hasattr(law.support, "upper_bound") else 0.99)
        tail = (
            MAX_HAZARD
            if hasattr(law.support, "upper_bound")
            else -_log_tail_integral(law, t + 0 * cdf)
        )
        value = jnp.where(far, tail, -jnp.log1p(-jnp.where(far, 0.0, cdf)))
    return jnp.where(before, 0.0, jnp.where(after, MAX_HAZARD, jnp.minimum(value, MAX_HAZARD)))


def log_hazard(law: Distribution, t: Array) -> Array:
    return law.log_prob(t) + cumulative_hazard(law, t)
