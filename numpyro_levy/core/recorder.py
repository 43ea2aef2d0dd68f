"""Label-free summaries of a measure, such as its number of clusters, as deterministic sites."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import MaskedDistribution
from numpyro.primitives import Messenger

from numpyro_levy._arrays import as_column, is_traced
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.core.request import Request, Site, is_measure_site
from numpyro_levy.distributions.law import Law
from numpyro_levy.distributions.wrappers import laws_in, unmask
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import key_from_digits


class Summarized(Law):
    """A distribution of data on a measure `g`, which can check those data and summarise `g` from them."""

    g: RandomMeasure
    # Whether its site completes the units' values, as only the last site of a dict of parts does.
    is_whole = True

    def check_site(self, site: Site) -> None:
        """Raise if the site's data cannot have come from this distribution."""
        raise NotImplementedError

    def summaries(self, sites: list[Site]) -> dict[str, Array]:
        """Given all the sites on the measure, values by the ending of their site's name."""
        raise NotImplementedError

    def count_units(self, site: Site) -> int | None:
        """The units that take an atom at the site, if `CRMGibbs` stores a latent U for them."""
        return None

    def prior_summaries(self, sites: list[Site]) -> dict[str, Array]:
        """Also what `CRMGibbs` stores besides, since ArviZ looks for every such name in the prior."""
        found = self.summaries(sites)
        g = self.g
        if not found or g.root or g.batch_shape:
            return found
        laws = [next(x for x in laws_in(site["fn"]) if isinstance(x, Summarized)) for site in sites]
        sizes: list[Any] = [law.count_units(site) for law, site in zip(laws, sites, strict=True)]
        if None in sizes:
            return found
        key = key_from_digits(g.log_total_mass[None])
        return found | {"log_u": log_gamma(key, float(sum(sizes))) - g.log_total_mass}

    def count_clusters(self, key: Array, sites: list[Site]) -> Array:
        """A draw of the number of clusters that these sites' data fall into."""
        raise NotImplementedError

    def labels(self, key: Array, site: Site) -> Array:
        """A draw of each observation's cluster. Only equality of labels has meaning."""
        raise NotImplementedError


def summarized_law(site: Site) -> Summarized | None:
    laws = laws_in(site["fn"]) if site["type"] == "sample" else ()
    return next((law for law in laws if isinstance(law, Summarized)), None)


class Recorder(Messenger):
    """Gather the sites with data on each measure. `record` then adds that measure's summaries."""

    def __init__(self, fn: Callable[..., Any] | None = None) -> None:
        self._requests: list[Request] = []
        self._local_names: dict[Request, str] = {}
        self._sites: dict[str, list[tuple[Summarized, Site]]] = {}
        # The measures' sites that `Predictive` has drawn from the prior, and the data that it drew.
        self._from_prior: set[str] = set()
        self._drawn_sites: dict[str, list[tuple[Summarized, Site]]] = {}
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "crm":
            self._requests.append(msg["value"])
        elif msg["type"] == "sample" and self._requests:
            # The scopes outside this handler will add their prefixes to the summaries again.
            if any(law is self._requests[-1].law for law in laws_in(msg["fn"])):
                self._local_names[self._requests[-1]] = msg["name"].removesuffix("_log_jumps")
            law = summarized_law(msg)
            if law is not None and not law.event_shape and hasattr(msg["value"], "columns"):
                msg["value"] = as_column(msg["value"])  # A plate would broadcast n by 1 to n by n.

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] != "sample":
            return
        law = summarized_law(msg)
        is_drawn = msg["kwargs"]["rng_key"] is not None
        if is_drawn and is_measure_site(msg) and without_blanket_mask(msg) is not msg:
            self._from_prior.add(msg["name"])
        if law is None:
            return
        # A latent site counts if a sampler gave its value, and not if it was just now drawn.
        is_given = msg["is_observed"] or not is_drawn
        if is_given:
            law.check_site(msg)
        found = self._sites if is_given else self._drawn_sites
        found.setdefault(law.g.root or law.g.name, []).append((law, msg))

    def record(self, requests: Collection[Request]) -> None:
        for request in requests:
            found = self._sites.get(request.prefix)
            is_prior = request.jump_site in self._from_prior
            if is_prior and not found:
                found = self._drawn_sites.get(request.prefix)
            if request in self._local_names and found:
                law = found[0][0]
                sites = [site for _, site in found]
                summarize = law.prior_summaries if is_prior else law.summaries
                for ending, value in summarize(sites).items():
                    numpyro.deterministic(f"{self._local_names[request]}_{ending}", value)


def without_blanket_mask(site: Site) -> Site:
    """`Predictive` masks every site out, to spare the work of scoring it."""
    law = site["fn"]
    is_blanket = type(law) is MaskedDistribution and not is_traced(mask := unmask(law)[1])
    return site | {"fn": law.base_dist} if is_blanket and not np.any(mask) else site
