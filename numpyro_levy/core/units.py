"""The rest of a model as the kernel of a mixture, whose rows are the units of its draws."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import PyTree, Shape, as_float, is_traced
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.owners import SEVERAL, find_owners
from numpyro_levy.core.request import Site
from numpyro_levy.distributions.wrappers import log_prob_within, unmask
from numpyro_levy.special.sums import cluster_sums

Values = dict[str, Array]


class Draw(NamedTuple):
    """One call of `draw`: each part's name with its site's, and the shape of its units."""

    sites: tuple[tuple[str, str], ...]
    shape: Shape

    @classmethod
    def of(cls, names: dict[str, str], sites: dict[str, Site]) -> "Draw":
        last = sites[list(names.values())[-1]]
        return cls(tuple(names.items()), tuple(last["fn"].batch_shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def site_values(draws: tuple[Draw, ...], by_unit: PyTree) -> Values:
    """From an atom for each unit of all the draws in turn, to the values of their sites."""
    values = {}
    start = 0
    for draw in draws:
        for part, name in draw.sites:
            own = AtomLaw.part_of(by_unit, part)[start : start + draw.size]
            values[name] = own.reshape(*draw.shape, *own.shape[1:])
        start += draw.size
    return values


def log_elements(site: Site) -> Array:
    """A site's log density before it is summed, also over the axes that `to_event` has joined."""
    law = site["fn"]
    scale = 1.0 if site["scale"] is None else as_float(site["scale"])
    inner, present = unmask(law)
    if joined := law.event_dim - inner.event_dim:
        law = inner.expand(law.shape()[: len(law.shape()) - inner.event_dim])
        law = law if present is None else law.mask(present)
        scale = jnp.reshape(scale, jnp.shape(scale) + (1,) * joined)
    extra = [site["intermediates"]] if site["intermediates"] and site["is_observed"] else []
    return scale * as_float(log_prob_within(law, site["value"], *extra))


class Units(NamedTuple):
    """Terms of a log density, each of which belongs to the unit that it reads."""

    # All terms along one axis, given a value for each unit.
    log_terms: Callable[[PyTree], Array]
    owners: Any
    size: int

    @classmethod
    def of(
        cls, log_terms: Callable[[PyTree, Values], Array], like: PyTree, latents: Values
    ) -> "Units":
        """`log_terms` takes values shaped as `like`, and the values of all other latent sites."""
        owners = find_owners(log_terms, like, latents)
        return cls(lambda x: log_terms(x, latents), owners, len(jax.tree.leaves(like)[0]))

    @property
    def are_independent(self) -> Any:
        return (self.owners != SEVERAL).all()

    def log_each(self, by_unit: PyTree) -> Array:
        """The sum of each unit's terms."""
        terms = self.log_terms(by_unit)
        # Prior atoms can be so extreme that a density is NaN. They explain nothing.
        terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms)
        if not is_traced(self.owners) and np.array_equal(self.owners, np.arange(self.size)):
            return terms
        return cluster_sums(terms, jnp.asarray(self.owners), self.size)

    def log_kernel(self, atoms: PyTree) -> Array:
        """Atoms by units. With every unit at one atom, one run of the model scores them all."""

        def at(atom: PyTree) -> Array:
            return self.log_each(
                jax.tree.map(lambda x: jnp.broadcast_to(x, (self.size, *x.shape)), atom)
            )

        return jax.vmap(at)(atoms)
