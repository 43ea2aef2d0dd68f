"""Run a model at each posterior draw."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_levy._arrays import PyTree
from numpyro_levy.distributions.observed_mixture import is_mixture_site

Site = dict[str, Any]
Samples = dict[str, Array]
# Draws are processed together until they need about this many kernel evaluations.
BATCH_WORK = 2**22


class _refuse_chain_axis(Messenger):
    """Draws grouped by chain would pass for a batch of measures."""

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and not msg["is_observed"] and not is_mixture_site(msg):
            shape = jnp.shape(msg["value"])
            if len(shape) > len(msg["fn"].shape(msg["kwargs"]["sample_shape"])):
                raise ValueError(
                    f'One draw of "{msg["name"]}" has shape {shape}, an axis more than the site. '
                    "Pass mcmc.get_samples() without group_by_chain."
                )


def sites_at(
    model: Callable[..., Any], draw: Samples, args: tuple, kwargs: dict[str, Any]
) -> dict[str, Site]:
    at_draw = _refuse_chain_axis(handlers.seed(handlers.substitute(model, data=draw), 0))
    sites = handlers.trace(at_draw).get_trace(*args, **kwargs)
    for name, site in sites.items():
        if site["type"] == "sample" and not (
            site["is_observed"] or name in draw or is_mixture_site(site)
        ):
            raise ValueError(
                f'samples has the sites {sorted(draw)} but not "{name}". Pass mcmc.get_samples() '
                "from a run of this model."
            )
    return sites


def pick_site(
    sites: dict[str, Site], name: str | None, is_wanted: Callable[[Site], bool], what: str
) -> Site:
    found = [key for key, site in sites.items() if is_wanted(site)]
    if not found:
        raise ValueError(f"The model has no {what} site: pass the model that the draws came from.")
    if name not in found and (name is not None or len(found) > 1):
        raise ValueError(
            f"site = {name!r}: the model's {what} sites are {found}. Name one of them."
        )
    return sites[name or found[0]]


def map_draws(
    function: Callable[[Array, Samples], PyTree], samples: Samples, points: int, seed: int = 0
) -> PyTree:
    """function(key, draw) for each draw, in batches that suit its number of points."""
    samples = {name: jnp.asarray(value) for name, value in samples.items()}
    lengths = {value.shape[:1] for value in samples.values()}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(f"samples has leading shapes {sorted(lengths)}: pass mcmc.get_samples().")
    ((size,),) = lengths
    atoms = max(int(np.prod(value.shape[1:])) for value in samples.values())
    limit = int(np.clip(BATCH_WORK // (max(points, 1) * atoms), 1, size))
    batch = next(
        b for b in range(limit, 0, -1) if size % b == 0
    )  # a last, short batch would compile again
    keys = jax.random.split(jax.random.key(seed), size)
    return jax.jit(
        lambda *inputs: jax.lax.map(lambda pair: function(*pair), inputs, batch_size=batch)
    )(keys, samples)


def map_mixture(
    function: Callable[[Array, Site], PyTree],
    model: Callable[..., Any],
    samples: Samples,
    points: int,
    args: tuple,
    kwargs: dict[str, Any],
    site: str | None,
    seed: int = 0,
) -> PyTree:
    """function(key, the mixture's site) for each draw."""

    def at_draw(key: Array, draw: Samples) -> PyTree:
        return function(
            key,
            pick_site(
                sites_at(model, draw, args, kwargs), site, is_mixture_site, "InfiniteMixture"
            ),
        )

    return map_draws(at_draw, samples, points, seed)
