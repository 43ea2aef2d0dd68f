"""Run a model at each posterior draw."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_levy._arrays import PyTree
from numpyro_levy._compiled import run_compiled
from numpyro_levy.core.recorder import summarized_law
from numpyro_levy.core.request import Outline, Request, Site
from numpyro_levy.random.bits import split

# NumPyro keeps one stack of handlers for all threads, so only one of them may run a model at a time.
HANDLER_LOCK = threading.RLock()
Samples = dict[str, Any]
# Draws are processed together until they need about this many kernel evaluations.
BATCH_WORK = 2**22


class _refuse_chain_axis(Messenger):
    """Draws grouped by chain would pass for a batch of measures."""

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and not msg["is_observed"] and not summarized_law(msg):
            shape = jnp.shape(msg["value"])
            if len(shape) > len(msg["fn"].shape(msg["kwargs"]["sample_shape"])):
                raise ValueError(
                    f'One draw of "{msg["name"]}" has shape {shape}, an axis more than the site. '
                    "Pass mcmc.get_samples() without group_by_chain."
                )


class _whole_plates(Messenger):
    """A subsampled plate would show only one batch of the data."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "plate" and msg["value"] is None:
            size = msg["args"][0]
            msg["args"] = (size, None)
            msg["value"] = jnp.arange(size)


def run_at(
    model: Callable[..., Any], draw: Samples, args: tuple, kwargs: dict[str, Any]
) -> tuple[list[Request], dict[str, Site]]:
    """The model's `crm` calls and its sites. Data that were not passed are drawn."""

    at_draw = handlers.substitute(model, data=draw)
    outline = Outline(_refuse_chain_axis(handlers.seed(_whole_plates(at_draw), 0)))
    with HANDLER_LOCK:
        sites = handlers.trace(outline).get_trace(*args, **kwargs)
    # What comes after the last mixture's own site cannot have changed it.
    names = list(sites)
    last = max(
        (i for i, name in enumerate(names) if summarized_law(sites[name])), default=len(names)
    )
    for name in names[:last]:
        site = sites[name]
        if (
            site["type"] == "sample"
            and site["kwargs"]["rng_key"] is not None
            and not summarized_law(site)
        ):
            raise ValueError(
                f'samples has the sites {sorted(draw)} but not "{name}". Pass mcmc.get_samples() '
                "from a run of this model."
            )
    return outline.requests, sites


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
    # A last, short batch would be compiled again.
    batch: int | None = next(b for b in range(limit, 0, -1) if size % b == 0)
    keys = split(jax.random.key(seed), size)
    if points == 0:
        batch = None  # JAX cannot join batches of empty results.
    return run_compiled(
        lambda: jax.lax.map(lambda pair: function(*pair), (keys, samples), batch_size=batch)
    )
