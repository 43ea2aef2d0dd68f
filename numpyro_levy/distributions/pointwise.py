"""What a fit asks of an observed site's law. A family registers its own where the usual would mislead."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, ImproperUniform

from numpyro_levy.distributions.wrappers import unmask


@functools.singledispatch
def log_terms(law: Distribution, value: Any) -> Array:
    """One term of the log likelihood for each observation."""
    return law.log_prob(value)


@functools.singledispatch
def replicate(law: Distribution, key: Array, value: Any) -> Array:
    """New data in the shape of these. A distribution that cannot draw them raises NotImplementedError."""
    further = max(jnp.ndim(value) - law.event_dim, 0)
    shape = jnp.broadcast_shapes(law.batch_shape, jnp.shape(value)[:further])
    return law.expand(shape).sample(key)


@functools.singledispatch
def is_proper(law: Distribution) -> bool:
    """Whether a latent site's `sample` is a draw from its prior."""
    inner, present = unmask(law)
    return present is None and not isinstance(inner, ImproperUniform)
