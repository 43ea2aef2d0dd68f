"""A model with its arguments, run at given values of its latent sites."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.gibbs import GIBBS_SITES_KWARG

from numpyro_levy._arrays import as_float, is_traced
from numpyro_levy.core.request import Outline, Request, Site, explaining_sampled_measures
from numpyro_levy.core.summing import Summing
from numpyro_levy.distributions.wrappers import log_prob_within

Values = dict[str, Array]


def site_log_prob(site: Site) -> Array:
    scale = 1.0 if site["scale"] is None else site["scale"]
    extra = [site["intermediates"]] if site["intermediates"] and site["is_observed"] else []
    return as_float(jnp.sum(scale * log_prob_within(site["fn"], site["value"], *extra)))


def is_scaled(site: Site) -> bool:
    scale = site["scale"]
    return scale is not None and (is_traced(scale) or bool(np.any(np.asarray(scale) != 1)))


class Snapshot(NamedTuple):
    """One run of the model."""

    # Each `crm` call, by its name with the prefixes of its scopes.
    requests: dict[str, Request]
    sites: dict[str, Site]
    # The real coordinates from which some of the sites' values were made.
    coordinates: Values
    model: "Model"

    def samples(self) -> dict[str, Site]:
        return {name: site for name, site in self.sites.items() if site["type"] == "sample"}

    def latents(self) -> dict[str, Site]:
        return {name: site for name, site in self.samples().items() if not site["is_observed"]}

    def values(self, names: Iterable[str]) -> Values:
        return {name: self.sites[name]["value"] for name in names}

    def log_prob(self, names: Iterable[str]) -> Array:
        return sum((site_log_prob(self.sites[name]) for name in names), as_float(0.0))

    def log_density(self, without: Collection[str] = ()) -> Array:
        """The log density of all sites but these, with respect to the real coordinates."""
        total = self.log_prob(name for name in self.samples() if name not in without)
        for name, point in self.coordinates.items():
            site = self.sites[name]
            total += biject_to(site["fn"].support).log_abs_det_jacobian(point, site["value"]).sum()
        return total

    def unconstrained(self, names: Iterable[str]) -> Values:
        return {
            name: as_float(biject_to(self.sites[name]["fn"].support).inv(value))
            for name, value in self.values(names).items()
        }


class Model(NamedTuple):
    function: Callable[..., Any]
    args: tuple
    kwargs: dict[str, Any]
    # The level of each `crm` call, as an Outline takes them.
    levels: tuple[int | None, ...] | None = ()
    # Whether the labels of its draws are summed out.
    sums: bool = False

    @property
    def runnable(self) -> Callable[..., Any]:
        return Summing(self.function, is_forced=True) if self.sums else self.function

    @property
    def is_block(self) -> bool:
        """Whether it runs inside `numpyro.infer.Gibbs`."""
        return GIBBS_SITES_KWARG in self.kwargs

    @property
    def foreign(self) -> Values:
        """The current values of the sites that the other blocks of `numpyro.infer.Gibbs` own."""
        return self.kwargs.get(GIBBS_SITES_KWARG, {})

    def run(
        self,
        values: Values,
        coordinates: Values | None = None,
        key: Array | None = None,
        otherwise: Callable[[Site], Any] = lambda _: None,
    ) -> Snapshot:
        """The model at these values and coordinates.

        Any other latent site takes what `otherwise` returns, or else a draw with `key`.
        """
        points = coordinates or {}

        def supply(site: Site) -> Any:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            given = points.get(site["name"], values.get(site["name"]))
            if given is None:
                return otherwise(site)
            step = site["infer"].get("_scan_current_index")
            given = given if step is None else jnp.asarray(given)[step]
            return biject_to(site["fn"].support)(given) if site["name"] in points else given

        kwargs = dict(self.kwargs)
        if self.is_block:
            kwargs[GIBBS_SITES_KWARG] = {n: values.get(n, x) for n, x in self.foreign.items()}
        seeded = self.runnable if key is None else handlers.seed(self.runnable, key)
        outline = Outline(handlers.substitute(seeded, substitute_fn=supply), self.levels)
        with handlers.block(), explaining_sampled_measures():
            sites = handlers.trace(outline).get_trace(*self.args, **kwargs)
        return Snapshot(
            {request.prefix: request for request in outline.requests}, sites, points, self
        )
