"""Step 3, check: the density that a block assumes must change as the model's own does."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_median, init_to_uniform

from numpyro_levy._arrays import Numeric, as_float, float_info
from numpyro_levy._checks import traced_requirements
from numpyro_levy.core.request import Site, is_measure_site
from numpyro_levy.core.units import log_elements
from numpyro_levy.distributions.latent import LatentDistribution
from numpyro_levy.distributions.wrappers import unmask, unwrap
from numpyro_levy.infer.block import Block, Terms
from numpyro_levy.infer.model import Model, Snapshot, Values
from numpyro_levy.random.bits import open_uniform, split

# How far each state lies from what the prior finds typical, from 0 to 1. Data can pull a chain there.
REACHES = np.array([0.0, 0.0, 1.0, 1.0])
# At full reach, a block's own real values are this many times as large, and the real coordinates of
# the other sites move by up to this much.
MAX_STRETCH, MAX_STEP = 8.0, 1.5
# The two densities are sums taken in different orders, and may differ by this many roundings.
ROUNDINGS = 300


class Verdict(NamedTuple):
    agrees: Numeric
    # Whether the model's own density was NaN at every state, as it is for data with a NaN.
    is_undefined: Numeric


SOUND = Verdict(agrees=True, is_undefined=False)


def _any_in_support(key: Array, site: Site) -> Any:
    """Each value of a finite support is as likely as another, however rare the prior makes it."""
    support = unmask(site["fn"])[0].support
    uniforms = open_uniform(key, site["fn"].shape())
    if support is constraints.boolean:
        return (uniforms < 0.5).astype(int)
    if not isinstance(support, constraints.integer_interval):
        return None
    count = support.upper_bound - support.lower_bound + 1
    return (support.lower_bound + jnp.floor(uniforms * count)).astype(int)


def _random_value(site: Site, owned: Collection[str], reach: Numeric) -> Any:
    """A block's own site anywhere plausible, and any other around its prior median."""
    law = unwrap(site["fn"])
    key = site["kwargs"]["rng_key"]
    shape = site["fn"].shape()
    if key is None:  # The model has substituted a value of its own.
        return None
    if is_measure_site(site) and site["name"].endswith("_log_jumps"):
        return -3 * open_uniform(key, shape)
    is_own = is_measure_site(site) or site["name"] in owned
    support = getattr(law.support, "base_constraint", law.support)
    if is_own and support is constraints.boolean and hasattr(law, "offer_moves"):
        return as_float(open_uniform(key, shape) < 0.3 + 0.5 * reach)
    if is_own and isinstance(law, LatentDistribution):
        return init_to_uniform(site, 1.0)
    if is_measure_site(site):
        return None
    if law.support.is_discrete:
        return _any_in_support(key, site)
    if is_own:
        stretch = 1 + (MAX_STRETCH - 1) * reach
        return stretch * site["fn"].sample(key) if support is constraints.real else None
    median = init_to_median(site)
    transform = biject_to(site["fn"].support)
    point = transform.inv(median)
    step = MAX_STEP * (2 * open_uniform(key, jnp.shape(point)) - 1)
    return jnp.where(reach > 0, transform(point + reach * step), median)


def random_state(
    model: Model, blocks: tuple[Block, ...], key: Array, values: Values, reach: Numeric = 0.0
) -> Snapshot:
    owned = [name for block in blocks for name in block.sites]
    return model.run(values, key=key, otherwise=lambda site: _random_value(site, owned, reach))


def _change_alike(actual: Array, assumed: Array, share: float) -> Array:
    """States by elements. Each element's allowance goes with its own size, so none hides another."""
    usable = jnp.isfinite(actual)
    first = jnp.argmax(usable, axis=0, keepdims=True)
    excess = actual - assumed
    gaps = jnp.abs(excess - jnp.take_along_axis(excess, first, 0))
    sizes = jnp.where(usable, jnp.abs(actual), 0.0)
    # One element can be small by cancellation, so its largest value stands for its rounding.
    other = sizes.max(0) if actual.ndim > 1 else jnp.take_along_axis(sizes, first, 0)
    return jnp.all(~usable | (gaps <= share * (10 + sizes + other)))


def _pairs(true: Snapshot, block: Block, terms: Terms) -> list[tuple[Array, Array]]:
    """The model's own terms beside the assumed ones. A site that is left out is assumed to be flat."""
    groups = {(key,) if isinstance(key, str) else key: x for key, x in terms.items()}
    groups |= {(x,): jnp.zeros(()) for x in block.checked if not any(x in key for key in groups)}
    return [
        (log_elements(true.sites[names[0]]) if jnp.ndim(x) else true.log_prob(names), x)
        for names, x in groups.items()
    ]


def check_blocks(model: Model, blocks: tuple[Block, ...]) -> list[Verdict]:
    """Each block is shown the model with other values at its own sites, so it cannot lean on them."""

    def at_state(inputs: tuple[Array, Array]) -> tuple[list[list[tuple]], list[Array]]:
        state_key, other_key = split(inputs[0])
        reach = inputs[1]
        true = random_state(model, blocks, state_key, {}, reach)
        values = true.values(true.latents())
        results = []
        for block in blocks:
            rest = {name: value for name, value in values.items() if name not in block.sites}
            shown = random_state(model, blocks, other_key, rest)
            own = true.values(block.sites)
            pairs = _pairs(true, block, block.log_density(shown, own))
            results.append([*pairs, *block.identities(shown, own)])
        return results, [true.log_prob(block.checked) for block in blocks]

    verdicts = []
    states = (split(jax.random.key(0), len(REACHES)), as_float(REACHES))
    for block, pairs, total in zip(blocks, *jax.lax.map(at_state, states), strict=True):
        share = ROUNDINGS * float_info().eps + block.check_tolerance
        agrees = jnp.array([True, *(_change_alike(a, b, share) for a, b in pairs)]).all()
        verdicts.append(Verdict(agrees, jnp.isnan(total).all()))
    return verdicts


def is_unsound(model: Model, blocks: tuple[Block, ...]) -> Array:
    """For traced data, which can raise no error: whether they are bad, or a block fails the check."""
    with traced_requirements() as requirements:
        state = random_state(model, blocks, jax.random.key(0), {})
    faults = [~verdict.agrees | verdict.is_undefined for verdict in check_blocks(model, blocks)]
    faults += [~holds for holds in requirements]
    return jnp.array([False, *faults, *(block.has_bad_data(state) for block in blocks)]).any()
