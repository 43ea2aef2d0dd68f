"""Gibbs steps for a user's own discrete sites, by enumerating their finite support."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints

from numpyro_levy._arrays import Numeric, PyTree, is_traced
from numpyro_levy.core.owners import is_elementwise
from numpyro_levy.core.request import Site
from numpyro_levy.distributions.wrappers import log_prob_within, unmask
from numpyro_levy.infer.block import (
    Block,
    Context,
    Declined,
    Info,
    Move,
    Options,
    Terms,
    changed_share,
)
from numpyro_levy.infer.model import Snapshot, Values, site_log_prob
from numpyro_levy.infer.reading import Reading, UnsupportedModel
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import fold_in

# The values of a site are tried this many at a time.
VALUES_AT_A_TIME = 64


def _bounds(site: Site) -> tuple[Numeric, Numeric]:
    law = unmask(site["fn"])[0]
    if law.support is constraints.boolean:
        return 0, 1
    if law.event_shape or not isinstance(law.support, constraints.integer_interval):
        raise Declined("its support is not a finite range of whole numbers")
    return jnp.min(law.support.lower_bound), jnp.max(law.support.upper_bound)


def _over_values(function: Callable[[Array], Array], values: Array) -> Array:
    logs = lax.map(function, values, batch_size=min(len(values), VALUES_AT_A_TIME))
    # Where no value is possible, as at a bad start, any is as good as another.
    return jnp.maximum(jnp.where(jnp.isnan(logs), -jnp.inf, logs), -1e30)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _OneByOne(Block):
    """Each element given all else, from the model's whole density. Its state is the site's value."""

    low: int = 0
    high: int = 0

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        return {"bounds": _bounds(snapshot.sites[self.name])}

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        if found["bounds"] is None:
            raise UnsupportedModel(
                f'The support of "{self.name}" is traced, so its values cannot be listed. Give its '
                "bounds as constants."
            )
        low, high = map(int, found["bounds"])
        return dataclasses.replace(self, low=low, high=high)

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        return {}  # It assumes nothing, so nothing is checked.

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        return jnp.array(False)

    def start(self, key: Array, snapshot: Snapshot) -> Array:
        return jnp.asarray(snapshot.sites[self.name]["value"])

    def values(self, state: Array) -> Values:
        return {self.name: state}

    def data(self, state: Array, context: Context) -> Context:
        return context

    def marginal(self, state: Array, now: Snapshot) -> Callable[[Snapshot], Array]:
        return lambda snapshot: snapshot.log_prob([self.name])

    def moves(self) -> tuple[Move, ...]:
        return (Move("enumeration", self._draw),)

    def _support(self, like: Array) -> Array:
        return jnp.arange(self.low, self.high + 1).astype(like.dtype)

    def _at(self, snapshot: Snapshot, value: Array) -> Snapshot:
        values = snapshot.values(snapshot.latents()) | {self.name: value}
        return snapshot.model.run(values, snapshot.coordinates)

    def _draw(self, key: Array, state: Array, context: Context) -> tuple[Array, Info]:
        support = self._support(state)

        def update(index: Array, flat: Array) -> Array:
            def log_density(value: Array) -> Array:
                trial = flat.at[index].set(value).reshape(state.shape)
                own = self._at(context.snapshot, trial).sites[self.name]
                is_inside = jnp.all(unmask(own["fn"])[0].support(trial))
                total = site_log_prob(own) + context.log_rest({self.name: trial})
                return jnp.where(is_inside, total, -jnp.inf)

            logs = _over_values(log_density, support)
            return flat.at[index].set(support[choose_rows(fold_in(key, index), logs)])

        moved = lax.fori_loop(0, state.size, update, state.reshape(-1)).reshape(state.shape)
        return moved, Info(changed_share(state, moved))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _AllAtOnce(_OneByOne):
    """All elements at once, where each has terms of its own in the sites that depend on it."""

    children: tuple[str, ...]

    def _terms(self, snapshot: Snapshot, value: Array) -> Array:
        """Each element's terms at this value of the site."""
        sites = self._at(snapshot, value).sites
        total = jnp.zeros(value.shape)
        for site in (sites[name] for name in (self.name, *self.children)):
            terms = log_prob_within(site["fn"], site["value"])
            terms = terms if site["scale"] is None else site["scale"] * terms
            terms = terms.sum(tuple(range(terms.ndim - value.ndim)))
            total += terms.sum(tuple(np.flatnonzero(np.array(value.shape) == 1)), keepdims=True)
        return jnp.where(unmask(sites[self.name]["fn"])[0].support(value), total, -jnp.inf)

    def keeps_apart(self, snapshot: Snapshot) -> bool:
        """A plate is only a claim, and no sample of states could prove it, so the operations are read."""
        value = jnp.asarray(snapshot.sites[self.name]["value"])
        return is_elementwise(lambda x: self._terms(snapshot, x), value)

    def _draw(self, key: Array, state: Array, context: Context) -> tuple[Array, Info]:
        support = self._support(state)
        logs = _over_values(
            lambda x: self._terms(context.snapshot, jnp.full_like(state, x)), support
        )
        moved = support[choose_rows(key, logs)]
        return moved, Info(changed_share(state, moved))


def _fields(name: str, reading: Reading) -> dict[str, Any]:
    _bounds(reading.sites[name])
    if moving := reading.sources(lambda snapshot: {"": _bounds(snapshot.sites[name])})[""]:
        raise Declined(f"its support depends on {sorted(moving)}")
    own = (name,)
    return {
        "name": name,
        "sites": own,
        "terms": own,
        "vouched": own,
        "is_open": True,
        "method": "enumerated",
    }


def _plates(site: Site) -> set[str]:
    return {frame.name for frame in site["cond_indep_stack"]}


def _all_at_once(name: str, reading: Reading, options: Options, taken: frozenset[str]) -> Block:
    site = reading.sites[name]
    children = tuple(reading.children([name]))
    fields = _fields(name, reading)
    plates = _plates(site)
    size = math.prod(frame.size for frame in site["cond_indep_stack"])
    is_inside = all(plates <= _plates(reading.sites[child]) for child in children)
    # A latent child's support may move with the site, and its value with that.
    is_steady = not any(
        is_traced(reading.sites[x]["fn"].support) for x in children if x in reading.latents
    )
    if (
        size < max(jnp.size(site["value"]), 2)
        or not (is_inside and is_steady)
        or taken & set(children)
    ):
        raise Declined("its elements are not all in plates with everything that depends on them")
    reason = "a finite support, and elements that are independent given all else"
    block = _AllAtOnce(**fields, children=children, reason=reason)
    if not block.keeps_apart(reading.snapshot):
        raise Declined(
            f"its elements act on {list(children)} together, and not each on its own row"
        )
    return block


def _one_by_one(name: str, reading: Reading, options: Options, taken: frozenset[str]) -> Block:
    reason = "a finite support. The model is evaluated for each value of each element"
    return _OneByOne(**_fields(name, reading), reason=reason)


DISCRETE_OFFERS = (_all_at_once, _one_by_one)
