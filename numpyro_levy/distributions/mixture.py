"""The mixture of a kernel over a normalised random measure."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.random import split
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import (
    Numeric,
    PyTree,
    Shape,
    as_array,
    as_float,
    in_working_precision,
    is_traced,
    select,
    take,
)
from numpyro_levy._checks import finite_data
from numpyro_levy.distributions.law import Law
from numpyro_levy.distributions.random_measure import RandomMeasure
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.special.quadrature import LOG_ZERO

Kernel = Callable[[PyTree], Distribution]
Evaluate = Callable[[Distribution], Array]


def require_random_measure(g: Any) -> RandomMeasure:
    if not isinstance(g, RandomMeasure):
        raise TypeError(f"g = {g!r}: give the measure that crm returns.")
    return g


def log_weighted_sum(log_weights: Array, log_terms: Array) -> Array:
    """log Σ_k weight_k term_k over the first axis."""
    return jax.nn.logsumexp(
        log_weights.reshape((-1,) + (1,) * (log_terms.ndim - 1)) + log_terms, axis=0
    )


class InfiniteMixture(Law):
    """f(y) = Σ_k p_k kernel(y | atom_k) + p_rest ∫ kernel(y | atom) base(d atom).

    The p are the jumps and the remainder of `g`, divided by its total mass. A conjugate base
    brings its own kernel and the integral in closed form. Otherwise `kernel` maps one atom to a
    NumPyro distribution, and the integral uses 256 fixed points of the base. The event shape is
    the kernel's. Reference: Barrios, Lijoi, Nieto-Barajas and Prünster (2013), Modeling with
    normalized random measure mixture models.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(0.0, 3.0), truncation=20)
    >>> nl.InfiniteMixture(g, lambda atom: dist.Laplace(atom, 1.0)).log_prob(jnp.zeros(5)).shape
    (5,)
    """

    pytree_data_fields = ("_padded_g",)
    pytree_aux_fields = ("_kernel", "_kernel_batch_shape", "_support")

    def __init__(
        self, g: RandomMeasure, kernel: Kernel | None = None, *, validate_args: bool | None = None
    ) -> None:
        self.g, self._kernel = require_random_measure(g), kernel
        if kernel is None and g._base.conjugate is None:
            raise ValueError(
                "kernel = None, but the base of g is not conjugate and has no kernel of its own. "
                "Give a function that maps an atom to a NumPyro distribution."
            )
        found: dict[str, Any] = {}

        def inspect(atoms: PyTree) -> None:
            law = self.kernel(take(atoms, (0,) * (len(g.batch_shape) + 1)))
            if not isinstance(law, Distribution):
                raise TypeError(f"kernel returned {law!r}: it must return a NumPyro distribution.")
            support = law.support
            if is_traced(support):  # it moves with the atom, so the mixture's is unknown
                widest = (
                    constraints.nonnegative_integer if support.is_discrete else constraints.real
                )
                support = (
                    constraints.independent(widest, law.event_dim) if law.event_dim else widest
                )
            found.update(batch=law.batch_shape, event=law.event_shape, support=support)

        jax.eval_shape(inspect, g.atoms)
        self._kernel_batch_shape, self._support = found["batch"], found["support"]
        if g.batch_shape and found["batch"]:
            raise ValueError(
                f"g has batch shape {g.batch_shape} and the kernel has batch shape {found['batch']}: "
                "only one of them may be batched. Use to_event in the kernel, or one crm a group."
            )
        super().__init__(
            g.batch_shape or found["batch"], found["event"], validate_args=validate_args
        )

    # NumPyro's censored distributions broadcast every leaf against the data. A last axis of
    # length 1 lets the atoms pass through that unharmed.

    @property
    def g(self) -> RandomMeasure:
        return vars(self).get("_g") or jax.tree.map(lambda leaf: leaf[..., 0], self._padded_g)

    @g.setter
    def g(self, g: RandomMeasure) -> None:
        self._g, self._padded_g = g, jax.tree.map(lambda leaf: as_array(leaf)[..., None], g)

    @property
    def is_conjugate(self) -> bool:
        return self._kernel is None

    def kernel(self, atom: PyTree) -> Distribution:
        """The law of an observation given one atom."""
        return (self._kernel or self.g._base.conjugate.kernel)(atom)

    def over_atoms(self, evaluate: Evaluate, atoms: PyTree) -> Array:
        """`evaluate` of each atom's kernel, along a new first axis."""
        return jax.vmap(lambda atom: evaluate(self.kernel(atom)))(atoms)

    def log_over_base(self, log_evaluate: Evaluate) -> Array:
        """The log mean of exp(log_evaluate(kernel)) over where the remainder lies."""
        if self.is_conjugate and self.g._log_spread is None:
            return log_evaluate(self.g._base.conjugate.predictive())
        pool, log_shares = self.g._pool()
        return log_weighted_sum(log_shares, self.over_atoms(log_evaluate, pool))

    def _for_each_element(
        self, function: Callable[..., Array], shape: Shape, *values: Array
    ) -> Array:
        """Map a function of one unbatched mixture over `shape`, along which `values` lie."""
        size = math.prod(self.g.batch_shape)
        members = jnp.broadcast_to(jnp.arange(size).reshape(self.g.batch_shape), shape).reshape(-1)
        rank = len(self.g.batch_shape)

        def one(member: Array, *values: Array) -> Array:
            def pick(leaf: Array) -> Array:
                return take(leaf.reshape(size, *leaf.shape[rank:]), member)

            g = self.g
            parts = jax.tree.map(pick, (g.atoms, g.log_jumps, g._log_remainder))
            return function(
                InfiniteMixture(RandomMeasure(g._name, g._base, *parts), self._kernel), *values
            )

        flat = (value.reshape(len(members), *value.shape[len(shape) :]) for value in values)
        result = jax.vmap(one)(members, *flat)
        return result.reshape(*shape, *result.shape[1:])

    def _log_mean(
        self, log_evaluate: Callable[[Distribution, Array], Array], value: Numeric
    ) -> Array:
        value = jnp.asarray(value)
        if self.g.batch_shape:
            shape = jnp.broadcast_shapes(
                value.shape[: value.ndim - self.event_dim], self.batch_shape
            )
            value = jnp.broadcast_to(value, (*shape, *self.event_shape))
            return self._for_each_element(
                lambda law, y: law._log_mean(log_evaluate, y), shape, value
            )

        def at_value(law: Distribution) -> Array:
            return log_evaluate(law, value)

        g = self.g.normalize()
        log_mean = log_weighted_sum(
            jnp.maximum(g.log_jumps, LOG_ZERO), self.over_atoms(at_value, g.atoms)
        )
        if g._log_remainder is not None:
            log_mean = jnp.logaddexp(log_mean, g._log_remainder + self.log_over_base(at_value))
        return jnp.where(log_mean < LOG_ZERO / 2, -jnp.inf, log_mean)

    def log_prob(self, value: Numeric) -> Array:
        value = finite_data("the observed data", in_working_precision(value))
        return self._log_prob(self.check_shape(value))

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        # A model makes its kernel function anew at each call, so only the base's own is worth compiling.
        return (_compiled_log_density if self.is_conjugate else _log_density)(self, value)

    def check_shape(self, value: Array) -> Array:
        if value.shape[value.ndim - self.event_dim :] != self.event_shape:
            raise ValueError(
                f"The data have shape {value.shape}, but one observation of the kernel has shape "
                f"{self.event_shape}. Put the observations along the first axis."
            )
        return value

    def cdf(self, value: Numeric) -> Array:
        return jnp.exp(
            self._log_mean(lambda law, y: jnp.log(jnp.maximum(law.cdf(y), 1e-37)), as_float(value))
        )

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape)
        keys = split(key, math.prod(shape))  # an old-style key has an axis of its own
        if self.g.batch_shape:
            return self._for_each_element(
                lambda law, key: law.sample(key), shape, keys.reshape(shape + keys.shape[1:])
            )
        g, members = self.g, math.prod(self.batch_shape)
        logits = jnp.append(g.log_jumps, g.log_remainder)

        def one(key: Array, index: Array) -> Array:
            slot_key, base_key, kernel_key = split(key, 3)
            slot = choose_rows(slot_key, logits)
            if g._log_spread is None:
                fresh = g._base.sample(base_key, ())
            else:
                fresh = take(g._pool()[0], choose_rows(base_key, g._log_spread))
            atom = select(slot == len(g.log_jumps), fresh, take(g.atoms, slot))
            return (
                self.kernel(atom)
                .sample(kernel_key)
                .reshape(members, *self.event_shape)[index % members]
            )

        draws = jax.vmap(one)(keys, jnp.arange(math.prod(shape)))
        return draws.reshape(*shape, *self.event_shape)

    def _average(self, evaluate: Evaluate) -> Array:
        g = self.g.normalize()
        if not self.is_conjugate or g._log_remainder is None or g._log_spread is not None:
            return g.integrate(lambda atom: evaluate(self.kernel(atom)))
        atoms_only = RandomMeasure(g._name, g._base, g.atoms, g.log_jumps, None)
        rest = jnp.tensordot(g.remainder, evaluate(g._base.conjugate.predictive()), 0)
        return atoms_only.integrate(lambda atom: evaluate(self.kernel(atom))) + rest

    @property
    def mean(self) -> Array:
        return self._average(lambda law: law.mean)

    @property
    def variance(self) -> Array:
        return self._average(lambda law: law.variance + law.mean**2) - self.mean**2


def _log_density(mixture: InfiniteMixture, value: Array) -> Array:
    return mixture._log_mean(lambda law, y: law.log_prob(y), value)


_compiled_log_density = jax.jit(_log_density)
