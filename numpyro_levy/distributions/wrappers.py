"""Looking inside the distributions that NumPyro wraps around a distribution."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
)

from numpyro_levy._arrays import array_module, is_traced


class ExpandedWithCdf(ExpandedDistribution):
    """NumPyro expands the base of a transform that varies by row, and its own class drops `cdf`."""

    def cdf(self, value: Any) -> Array:
        found = self.base_dist.cdf(value)
        return jnp.broadcast_to(found, jnp.broadcast_shapes(found.shape, self.batch_shape))

    def expand(self, batch_shape: tuple[int, ...]) -> Distribution:
        return ExpandedWithCdf(self, tuple(batch_shape))


def unwrap(law: Distribution) -> Distribution:
    """The distribution inside `expand` and `to_event`. A subclass of those might do anything."""
    while type(law) in (ExpandedDistribution, ExpandedWithCdf, Independent):
        law = law.base_dist
    return law


def unmask(law: Distribution) -> tuple[Distribution, Any]:
    """The distribution inside `expand`, `to_event` and `mask`, and which of its elements count.

    The second is None without a mask. It broadcasts against the inner distribution's batch shape.
    """
    law = unwrap(law)
    if type(law) is not MaskedDistribution:
        return law, None
    inner, present = unmask(law.base_dist)
    mask = array_module(law._mask).asarray(law._mask)
    mask = mask.reshape(mask.shape + (1,) * (law.event_dim - inner.event_dim))
    return inner, mask if present is None else mask & present


def laws_in(law: Any) -> Iterator[Distribution]:
    """The distribution and all that it holds, at any depth, from the outside in."""
    if isinstance(law, Distribution):
        yield law
        for part in vars(law).values():
            yield from laws_in(part)
    elif isinstance(law, list | tuple):
        for part in law:
            yield from laws_in(part)


def log_prob_within(law: Distribution, value: Any, *intermediates: Any) -> Array:
    """The log density, and -inf past a bound that moves. NumPyro minds those only if it validates."""
    log_prob = law.log_prob(value, *intermediates)
    inner, present = unmask(law)
    try:
        support = inner.support
    except NotImplementedError:
        return log_prob
    plain = getattr(support, "base_constraint", support)
    if not is_traced([getattr(plain, f"{end}_bound", None) for end in ("lower", "upper")]):
        return log_prob
    value = jnp.asarray(value)
    is_outside = ~support(value) if present is None else ~support(value) & present
    joined = tuple(range(inner.event_dim - law.event_dim, 0))
    return jnp.where(is_outside.any(joined), -jnp.inf, log_prob)
