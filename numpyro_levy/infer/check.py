"""Step 3, check: the density that a block assumes must change as the model's own does."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.random import split
from numpyro.distributions import constraints
from numpyro.infer import init_to_median, init_to_uniform

from numpyro_levy._arrays import Numeric, as_float, float_info
from numpyro_levy._checks import traced_requirements
from numpyro_levy.core.request import Site, is_measure_site
from numpyro_levy.distributions.latent import LatentDistribution
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.infer.block import Block
from numpyro_levy.infer.model import Model, Snapshot, Values
from numpyro_levy.random.bits import open_uniform

NUM_STATES = 4
# The two densities are sums taken in different orders, and may differ by this many roundings.
ROUNDINGS = 300


class Verdict(NamedTuple):
    agrees: Numeric
    # Whether the model's own density was NaN at every state, as it is for data with a NaN.
    is_undefined: Numeric


SOUND = Verdict(agrees=True, is_undefined=False)


def _random_value(site: Site, owned: Collection[str]) -> Any:
    """A block's own site anywhere plausible, and any other near its prior median."""
    law, key, shape = unwrap(site["fn"]), site["kwargs"]["rng_key"], site["fn"].shape()
    if key is None:  # The model has substituted a value of its own.
        return None
    if is_measure_site(site) and site["name"].endswith("_log_jumps"):
        return -3 * open_uniform(key, shape)
    if is_measure_site(site) or site["name"] in owned:
        support = law.support
        if getattr(support, "base_constraint", support) is constraints.boolean and hasattr(
            law, "offer_moves"
        ):
            return as_float(open_uniform(key, shape) < 0.3)
        return init_to_uniform(site, 1.0) if isinstance(law, LatentDistribution) else None
    return None if law.support.is_discrete else init_to_median(site)


def random_state(model: Model, blocks: tuple[Block, ...], key: Array, values: Values) -> Snapshot:
    owned = [name for block in blocks for name in block.sites]
    return model.run(values, key=key, otherwise=lambda site: _random_value(site, owned))


def check_blocks(model: Model, blocks: tuple[Block, ...]) -> list[Verdict]:
    """Each block is shown the model with other values at its own sites, so it cannot lean on them."""

    def at_state(key: Array) -> list[tuple]:
        state_key, other_key = split(key)
        true = random_state(model, blocks, state_key, {})
        values, results = true.values(true.latents()), []
        for block in blocks:
            rest = {name: value for name, value in values.items() if name not in block.sites}
            shown = random_state(model, blocks, other_key, rest)
            assumed = block.log_density(shown, true.values(block.sites))
            actual = true.log_prob(block.checked)
            results.append((actual, assumed))
        return results

    verdicts = []
    densities = jax.lax.map(at_state, split(jax.random.key(0), NUM_STATES))
    for block, (actual, assumed) in zip(blocks, densities, strict=True):
        usable = jnp.isfinite(actual)
        first = jnp.argmax(usable)
        gaps = jnp.abs((actual - assumed) - (actual - assumed)[first])
        share = ROUNDINGS * float_info().eps + block.check_tolerance
        allowed = share * (10 + jnp.abs(actual) + jnp.abs(actual[first]))
        agrees = jnp.all(~usable | (gaps <= allowed))
        verdicts.append(Verdict(agrees, jnp.isnan(actual).all()))
    return verdicts


def is_unsound(model: Model, blocks: tuple[Block, ...]) -> Array:
    """For traced data, which can raise no error: whether they are bad, or a block fails the check."""
    with traced_requirements() as requirements:
        state = random_state(model, blocks, jax.random.key(0), {})
    faults = [~verdict.agrees | verdict.is_undefined for verdict in check_blocks(model, blocks)]
    faults += [~holds for holds in requirements]
    return jnp.array([False, *faults, *(block.has_bad_data(state) for block in blocks)]).any()
