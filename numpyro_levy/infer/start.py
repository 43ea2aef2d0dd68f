"""Where a chain starts, by NumPyro's conventions for `init_strategy` and `init_params`."""

from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_median, init_to_uniform
from numpyro.util import is_prng_key

from numpyro_levy._arrays import Shape, as_float
from numpyro_levy._messages import warn
from numpyro_levy.core.foresight import stand_in
from numpyro_levy.core.request import Site, is_measure_site
from numpyro_levy.infer.model import Model, Snapshot, Values
from numpyro_levy.random.bits import fold_in, open_uniform

InitStrategy = Callable[..., Any]
# As many as NumPyro's own kernels try.
MAX_TRIES = 100
# After each failed start, the next may lie this much further from the first, in real coordinates.
SPREAD_PER_TRY = 0.05


def typical_start(site: Site) -> Any:
    """Near the prior median. A measure's atoms would all be the same there, so they are spread."""
    is_spread = is_measure_site(site) or getattr(site["fn"], "starts_spread", False)
    return init_to_uniform(site) if is_spread else init_to_median(site)


def starting_snapshot(
    model: Model,
    key: Array,
    sites: Collection[str],
    strategy: InitStrategy | None,
    given: Values,
    tries: Array | None = None,
) -> Snapshot:
    """The model with these sites at `given`, or where the strategy puts them.

    `given` is in real coordinates, except inside `numpyro.infer.Gibbs`, which passes values.
    """
    strategy = strategy or typical_start

    def choose(site: Site) -> Any:
        if site["value"] is not None:  # The model has substituted a value of its own.
            return None
        if site["name"] not in sites:
            return stand_in(site)
        if (value := strategy(site)) is None or tries is None:
            return value
        point = (transform := biject_to(site["fn"].support)).inv(value)
        step = 2 * open_uniform(site["kwargs"]["rng_key"], jnp.shape(point)) - 1
        return jnp.where(tries > 0, transform(point + SPREAD_PER_TRY * tries * step), value)

    if model.is_block:
        return model.run(given, None, key, choose)
    return model.run({}, given, key, choose)


def first_valid(
    key: Array, attempt: Callable[[Array, Array], tuple[Values, Array]], like: Values
) -> Values:
    """The first attempt whose log density is finite, or NaN."""

    def again(state: tuple) -> tuple:
        values, log_density = attempt(fold_in(key, state[2]), state[2])
        return values, jnp.isfinite(log_density), state[2] + 1

    values, is_valid, _ = lax.while_loop(
        lambda state: ~state[1] & (state[2] < MAX_TRIES), again, (like, jnp.array(False), 0)
    )
    return {name: jnp.where(is_valid, value, jnp.nan) for name, value in values.items()}


def starting_params(
    model: Model, shapes: dict[str, Shape], init_params: Values | None, rng_key: Array
) -> Values:
    """The entries of `init_params` for the sites of these shapes, once they have been checked."""
    if model.is_block:  # NumPyro passes a value for every site of the block.
        return {name: value for name, value in (init_params or {}).items() if name in shapes}
    if unused := sorted(set(init_params or {}) - set(shapes)):
        warn(
            f"init_params has {unused}, which the kernel does not start from. It takes {list(shapes)}."
        )
    given = {name: as_float(value) for name, value in (init_params or {}).items() if name in shapes}
    chains = () if is_prng_key(rng_key) else rng_key.shape[:1]
    for name, value in given.items():
        if value.shape != chains + shapes[name]:
            raise ValueError(
                f'init_params["{name}"] has shape {value.shape}: give unconstrained values of '
                f"shape {chains + shapes[name]}."
            )
    return given
