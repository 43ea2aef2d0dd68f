"""A mixture together with its data, as found at a model's site."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import (
    Distribution,
    IntervalCensoredDistribution,
    LeftCensoredDistribution,
    MaskedDistribution,
    RightCensoredDistribution,
)

from numpyro_levy._arrays import PyTree, concretely, in_working_precision, is_traced, take
from numpyro_levy._checks import finite_data, first_offender
from numpyro_levy.distributions.atoms import unwrap
from numpyro_levy.distributions.mixture import InfiniteMixture
from numpyro_levy.distributions.random_measure import RandomMeasure
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.special.sums import cluster_sizes

CENSORED = (LeftCensoredDistribution, RightCensoredDistribution, IntervalCensoredDistribution)


def innermost(law: Distribution) -> Distribution:
    """The distribution inside plates, masks and censoring."""
    law = unwrap(law)
    return innermost(law.base_dist) if isinstance(law, (MaskedDistribution, *CENSORED)) else law


def is_mixture_site(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and isinstance(innermost(site["fn"]), InfiniteMixture)


def count_observations(site: dict[str, Any]) -> int:
    """How many observations of a mixture site share one measure."""
    law, shape = unwrap(site["fn"]), np.shape(site["value"])
    return math.prod(shape[: len(shape) - law.event_dim]) // math.prod(innermost(law).g.batch_shape)


class ObservedMixture(AttributeTree):
    """The observations lie along one axis, and each evaluation respects their censoring."""

    def __init__(self, site: dict[str, Any]) -> None:
        law = unwrap(site["fn"])
        while isinstance(law, MaskedDistribution):
            law = unwrap(law.base_dist)
        self.name, self.mixture = site["name"], innermost(law)
        self.censoring = law if isinstance(law, CENSORED) else None
        y = in_working_precision(site["value"])
        if self.censoring is None:
            self.mixture.check_shape(y)
        batch = y.shape[: y.ndim - law.event_dim]
        self.y = y if len(batch) == 1 else y.reshape(math.prod(batch), *law.event_shape)
        self.flags = {
            name: jnp.broadcast_to(getattr(law, name), batch).reshape(-1)
            for name in (law.arg_constraints if self.censoring else ())
        }

    def use_measure(self, atoms: PyTree, log_jumps: Array, log_remainder: Array | None) -> None:
        g, self.mixture = self.mixture.g, copy.copy(self.mixture)
        self.mixture.g = RandomMeasure(g._name, g._base, atoms, log_jumps, log_remainder)

    def check(self) -> None:
        """Raise if the data cannot have come from the kernel."""
        if isinstance(self.censoring, IntervalCensoredDistribution):  # open ends may be infinite
            if not is_traced(self.y):
                finite_data(self.name, np.where(np.isinf(self.y), 0.0, self.y))
            return
        finite_data(self.name, self.y)
        if not is_traced(self.y):
            with concretely():
                outside = ~np.asarray(self.mixture.support(np.asarray(self.y)))
            if outside.any():
                where = outside.reshape(outside.shape + (1,) * self.mixture.event_dim)
                raise ValueError(
                    f"{first_offender(self.name, self.y, where)} lies outside the kernel's support, "
                    f"{self.mixture.support}. Correct the data or choose another kernel."
                )

    @property
    def is_conjugate(self) -> bool:
        return self.mixture.is_conjugate and self.censoring is None

    def _log_prob(self, law: Distribution, y: Array, flags: dict[str, Array]) -> Array:
        if self.censoring is None:
            return law.log_prob(y)
        censored = copy.copy(self.censoring)
        vars(censored).update(flags, base_dist=law)
        return censored.log_prob(y)

    def _log_prob_of_all(self, law: Distribution) -> Array:
        # Prior atoms can be so extreme that a kernel gives NaN. They explain nothing.
        log_prob = self._log_prob(law, jnp.asarray(self.y), self.flags)
        return jnp.where(jnp.isnan(log_prob), -jnp.inf, log_prob)

    def log_kernel(self, atoms: PyTree) -> Array:
        """Atoms by observations."""
        return self.mixture.over_atoms(self._log_prob_of_all, atoms)

    def log_assigned(self, atoms: PyTree, labels: Array) -> Array:
        """Each observation under its own atom."""
        if self.mixture._kernel_batch_shape:  # the kernel holds covariates of all observations
            return jnp.take_along_axis(self.log_kernel(atoms), labels[None], axis=0)[0]

        def one(atom: PyTree, y: Array, flags: dict[str, Array]) -> Array:
            return self._log_prob(self.mixture.kernel(atom), y, flags).reshape(())

        return jax.vmap(one)(take(atoms, labels), jnp.asarray(self.y), self.flags)

    def log_memberships(self) -> Array:
        """Unnormalised log probabilities of each atom, then the remainder, by observations."""
        g = self.mixture.g
        logits = g.log_jumps[:, None] + self.log_kernel(g.atoms)
        rest = jnp.full(len(self.y), -jnp.inf)
        if g._log_remainder is not None:
            rest = g._log_remainder + self.mixture.log_over_base(self._log_prob_of_all)
        return jnp.concatenate([logits, rest[None]])

    def draw_labels(self, key: Array) -> Array:
        """Labels given the measure. An observation in the remainder gets a label of its own."""
        logits = self.log_memberships()
        labels, rest = choose_rows(key, logits), len(logits) - 1
        return jnp.where(labels == rest, rest + jnp.arange(len(labels), dtype=labels.dtype), labels)

    def draw_num_clusters(self, key: Array) -> Array:
        logits = self.log_memberships()
        sizes = cluster_sizes(choose_rows(key, logits), len(logits))
        return (jnp.sum(sizes[:-1] > 0) + sizes[-1]).astype(jnp.int32)
