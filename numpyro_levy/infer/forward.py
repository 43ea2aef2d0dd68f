"""A fitted model run forward on other arguments, and a note by which it is known again."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import take
from numpyro_levy._compiled import run_compiled
from numpyro_levy._native import RUN_ONCE
from numpyro_levy.core.draw import draws_among
from numpyro_levy.core.draws import HANDLER_LOCK, map_draws
from numpyro_levy.core.request import is_measure_site
from numpyro_levy.distributions.pointwise import replicate
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.model import Model, Values, site_log_prob
from numpyro_levy.infer.reading import Reading, outlined, read
from numpyro_levy.infer.simulation import holds_data
from numpyro_levy.infer.slips import refuse_stray_indices

NEW_GROUP = "For a new group, make its plate large enough, and name that plate's sites in redraw."


def _fresh_sites(reading: Reading, samples: Draws, redraw: Collection[str]) -> set[str]:
    stands_for: dict[str, Any] = {name: [name] for name in reading.latents}
    stands_for |= {name: parts.values() for name, parts in draws_among(reading.sites).items()}
    stands_for |= {name: request.site_laws for name, request in reading.snapshot.requests.items()}
    if unknown := [name for name in redraw if name not in stands_for]:
        known = [name for name in stands_for if not name.endswith(("_log_jumps", "_atoms"))]
        raise ValueError(f"redraw names {unknown}, and the model's latent sites are {known}.")
    fresh = {site for name in redraw for site in stands_for[name]}
    fresh |= {name for name in reading.latents if name not in samples}
    while children := set(reading.children(fresh)) & set(reading.latents):
        fresh |= children
    for name, site in reading.latents.items():
        if name in fresh:
            continue
        # A measure's size along its atoms is that of the draws.
        rank = len(site["fn"].batch_shape) if is_measure_site(site) else None
        fitted = samples[name].shape[1:][:rank]
        wanted = jnp.shape(site["value"])[:rank]
        if fitted != wanted:
            raise ValueError(
                f'The site "{name}" was fitted with shape {fitted}, and these arguments give it '
                f'{wanted}. For new groups pass redraw=["{name}"].'
            )
    refuse_stray_indices(reading.snapshot, NEW_GROUP)
    return fresh


def simulate(model: Model, samples: Draws, redraw: Collection[str], seed: int) -> Draws:
    def choose(reading: Reading) -> tuple[set[str], list[str]]:
        fresh = _fresh_sites(reading, samples, redraw)
        return fresh, [name for name in reading.latents if name not in fresh]

    with HANDLER_LOCK:
        fresh, kept = read(outlined(model), choose)

    def at_draw(key: Array, draw: Values) -> Values:
        with HANDLER_LOCK:
            sites = model._replace(levels=None).run(draw, key=jax.random.fold_in(key, 0)).sites
        found = {}
        for number, (name, site) in enumerate(sites.items(), 1):
            if holds_data(site):
                found[name] = replicate(site["fn"], jax.random.fold_in(key, number), site["value"])
            elif name in fresh or site["type"] == "deterministic":
                found[name] = jnp.asarray(site["value"])
        return found

    size = len(next(iter(samples.values())))
    work = max((np.size(x) for x in jax.tree.leaves((model.args, model.kwargs))), default=1)
    given = {name: samples[name] for name in kept} | {"": np.zeros(size)}
    return jax.device_get(map_draws(at_draw, given, work, seed))


def fingerprint(model: Model, samples: Draws) -> dict[str, float]:
    """Each site's log density at the last draw. A measure's sites give the sum of their parameters."""
    draw = take(samples, -1)

    def digest(site: dict[str, Any]) -> Array:
        if not is_measure_site(site):
            return site_log_prob(site)
        leaves = (jnp.asarray(x, float) for x in jax.tree.leaves(site["fn"]))
        return sum((jnp.arcsinh(jnp.nan_to_num(x)).sum() for x in leaves), jnp.zeros(()))

    def digests(draw: Values) -> Values:
        sites = model.run(draw, key=jax.random.key(0)).samples()
        return {name: digest(site) for name, site in sites.items()}

    with HANDLER_LOCK:
        found = run_compiled(digests, jax.tree.map(jnp.asarray, draw), options=RUN_ONCE)
    return {name: float(x) for name, x in found.items()}
