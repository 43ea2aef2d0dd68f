"""How many observations a measure must serve. A mixture says so itself whenever it is scored."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger, apply_stack

from numpyro_levy._arrays import Numeric, Shape, is_traced
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.core.request import Site, is_measure_site


class Load(NamedTuple):
    """The observations that choose among one list of atoms, and their pairs within a group."""

    observations: float = 0
    group_pairs: float = 0

    def times(self, factor: float) -> "Load":
        return Load(self.observations * factor, self.group_pairs * factor**2)

    def plus(self, other: "Load") -> "Load":
        pairs = (self.group_pairs**0.5 + other.group_pairs**0.5) ** 2
        return Load(self.observations + other.observations, pairs)


def announce(g: RandomMeasure, shape: Shape, value: Numeric) -> None:
    """Tell the handlers that observations of this batch shape are being scored under `g`."""
    apply_stack({"type": "crm_use", "value": (g, shape, value)})


def _load(g: RandomMeasure, shape: Shape) -> Load:
    total = math.prod(shape)
    members = g.member_indices()
    if is_traced(members):  # The groups' sizes are unknown, and taken to be equal.
        sizes = np.full(g.num_members, total / g.num_members)
    else:
        sizes = np.bincount(np.ravel(members), minlength=1) * (total / max(np.size(members), 1))
    if g.root:
        return Load(total, float(sizes @ np.maximum(sizes - 1, 0)) / 2)
    return Load(total if is_traced(members) else float(sizes.max()))


def _vmap_size(value: Numeric) -> int:
    """The number of elements that `value` stands for, if the caller has mapped over it."""
    sizes = []
    probe = jax.custom_batching.custom_vmap(lambda x: x)

    @probe.def_vmap
    def note(axis_size: int, _: Any, x: Any) -> tuple[Any, bool]:
        sizes.append(axis_size)
        return probe(x), True

    if is_traced(value):
        probe(jax.lax.stop_gradient(jnp.asarray(value)))
    return math.prod(sizes)


class Tally(Messenger):
    """Add up the announcements made inside it, by the name of the measure that owns the atoms."""

    def __init__(self, fn: Callable[..., Any] | None = None) -> None:
        self.heard: list[tuple[str, Load]] = []
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "crm_use":
            g, shape, value = msg["value"]
            self.heard.append((g.root or g.name, _load(g, shape).times(_vmap_size(value))))

    def score(self, site: Site) -> None:
        """Add what a site's density announces. A wrapper may score the same data twice."""
        with handlers.block(), (inner := Tally()), suppress(NotImplementedError):
            jax.eval_shape(lambda: site["fn"].log_prob(site["value"]))
        scale = 1.0 if site["scale"] is None or is_traced(site["scale"]) else np.max(site["scale"])
        largest = dict(sorted(inner.heard))
        self.heard += [(name, load.times(max(scale, 1.0))) for name, load in largest.items()]

    def loads(self, sites: Iterable[Site] = ()) -> dict[str, Load]:
        """The totals, once these sites have been scored too."""
        for site in sites:
            if site["type"] == "sample" and not is_measure_site(site):
                self.score(site)
        totals: dict[str, Load] = {}
        for name, load in self.heard:
            totals[name] = totals.get(name, Load()).plus(load)
        return totals
