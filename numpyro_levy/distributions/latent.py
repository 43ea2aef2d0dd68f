"""Distributions that choose the coordinates in which NUTS and autoguides see them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from numpyro_levy._arrays import Shape
from numpyro_levy.distributions.law import Law


class LatentDistribution(Law):
    """A distribution that is the image of a well-conditioned distribution on real vectors.

    The map becomes the bijection of the support, so the site keeps its natural value.
    """

    value_constraint: Any

    @property
    def support(self) -> "LatentSupport":
        return LatentSupport(self)

    @property
    def has_moving_bijection(self) -> bool:
        return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self))

    @property
    def latent_size(self) -> int:
        return self.event_shape[-1]

    def from_latent(self, x: Array) -> Array:
        raise NotImplementedError

    def to_latent(self, value: Array) -> Array:
        raise NotImplementedError

    def latent_log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def log_jacobian(self, x: Array, value: Array) -> Array:
        # The ratio of the two densities is the Jacobian. Written this way, the sampler's target
        # stays exact even where the value has underflowed.
        return self.latent_log_prob(x) - self.log_prob(value)


class LatentSupport(constraints.greater_than):
    """NumPyro rebuilds a bijection at each draw only for a bound that is not a Python number.

    This bijection moves with the distribution's parameters, so it declares such a bound when they can vary.
    """

    def __init__(self, law: LatentDistribution) -> None:
        self.law = law

    @property
    def lower_bound(self) -> Any:
        return np.array(-np.inf) if self.law.has_moving_bijection else -math.inf

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, LatentSupport) and other.law is self.law

    @property
    def event_dim(self) -> int:
        return self.law.event_dim

    def __call__(self, value: Array) -> Array:
        return self.law.value_constraint(jnp.asarray(value))

    def __repr__(self) -> str:
        return repr(self.law.value_constraint)

    def feasible_like(self, prototype: Array) -> Array:
        value = self.law.from_latent(jnp.zeros((*self.law.batch_shape, self.law.latent_size)))
        return jnp.broadcast_to(value, jnp.shape(prototype))

    def tree_flatten(self) -> tuple:
        return (self.law,), (("law",), {})


class LatentTransform(Transform):
    domain = constraints.real_vector

    def __init__(self, law: LatentDistribution) -> None:
        self.law = law

    @property
    def codomain(self) -> LatentSupport:
        return self.law.support

    def __call__(self, x: Array) -> Array:
        return self.law.from_latent(x)

    def _inverse(self, y: Array) -> Array:
        return self.law.to_latent(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return self.law.log_jacobian(x, y)

    def forward_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], *self.law.event_shape)

    def inverse_shape(self, shape: Shape) -> Shape:
        return (*shape[: len(shape) - self.law.event_dim], self.law.latent_size)

    def tree_flatten(self) -> tuple:
        return (self.law,), (("law",), {})


biject_to.register(LatentSupport, lambda support: LatentTransform(support.law))


class Check(constraints.ParameterFreeConstraint):
    """A constraint on the last `event_dim` axes given by a function."""

    def __init__(self, name: str, event_dim: int, holds: Any) -> None:
        self.name, self.event_dim, self.holds = name, event_dim, holds

    def __call__(self, value: Array) -> Array:
        return self.holds(value)

    def __repr__(self) -> str:
        return self.name

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, Check) and other.name == self.name

    def tree_flatten(self) -> tuple:
        return (), ((), {"name": self.name, "event_dim": self.event_dim, "holds": self.holds})
