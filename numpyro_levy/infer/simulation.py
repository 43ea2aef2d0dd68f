"""A model's own account of its data at given draws: their log likelihood, and new data like them."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import (
    IntervalCensoredDistribution,
    LeftCensoredDistribution,
    RightCensoredDistribution,
    Unit,
)

from numpyro_levy._arrays import as_array, as_float, is_traced, take
from numpyro_levy.core.draws import HANDLER_LOCK, map_draws, run_at
from numpyro_levy.core.request import Site
from numpyro_levy.distributions.pointwise import is_proper, log_terms, replicate
from numpyro_levy.distributions.wrappers import unmask
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.model import Model, Values

# The prior gets the most draws, within this range, that hold no more than so many numbers.
PRIOR_DRAWS, MAX_PRIOR_NUMBERS = (20, 500), 10**7


def holds_data(site: Site) -> bool:
    """A factor is observed too, and holds none."""
    return (
        site["type"] == "sample"
        and site["is_observed"]
        and not isinstance(unmask(site["fn"])[0], Unit)
    )


def _range(site: Site) -> Array:
    law, present = unmask(site["fn"])
    value = as_float(site["value"])
    if isinstance(law, RightCensoredDistribution):
        low = value
        high = jnp.where(law.censored, jnp.inf, value)
    elif isinstance(law, LeftCensoredDistribution):
        low = jnp.where(law.censored, -jnp.inf, value)
        high = value
    elif isinstance(law, IntervalCensoredDistribution):
        low = jnp.where(law.left_censored, -jnp.inf, value[..., 0])
        high = jnp.where(law.right_censored, jnp.inf, value[..., 1])
    elif present is None:
        raise NotImplementedError
    else:
        low = high = value
        present = jnp.reshape(present, jnp.shape(present) + (1,) * law.event_dim)
    return jnp.where(True if present is None else present, jnp.stack([low, high]), jnp.nan)


class Simulator(NamedTuple):
    """Draws have one leading axis."""

    model: Model
    # About how many numbers the data hold.
    size: int

    def _over_draws(
        self, ask: Callable[[Array, Site], Any], samples: Draws, seed: int = 0
    ) -> Draws:
        def at_draw(key: Array, draw: Values) -> Values:
            sites = run_at(self.model.function, draw, self.model.args, self.model.kwargs)[1]
            found = {}
            for number, site in enumerate(filter(holds_data, sites.values())):
                with contextlib.suppress(NotImplementedError):
                    found[site["name"]] = jnp.asarray(ask(jax.random.fold_in(key, number), site))
            return found

        # A model with no latent site has no draws to give their number.
        size = len(next(iter(samples.values()))) if samples else 1
        return jax.device_get(map_draws(at_draw, samples | {"": np.zeros(size)}, self.size, seed))

    def observed(self, samples: Draws) -> Draws:
        """Values that move with the latent sites, such as residuals, are no data and are left out."""
        known: Draws = {}

        def value(_: Array, site: Site) -> Any:
            if is_traced(site["value"]):
                return site["value"]
            known[site["name"]] = np.asarray(as_array(site["value"]))
            raise NotImplementedError

        found = self._over_draws(value, {name: x[[0, -1]] for name, x in samples.items()})
        return known | {
            n: x[0] for n, x in found.items() if np.array_equal(x[0], x[-1], equal_nan=True)
        }

    def ranges(self, samples: Draws) -> Draws:
        """For each censored or masked site, the two ends of each datum's range. A masked one has NaN."""
        found = self._over_draws(lambda _, site: _range(site), take(samples, slice(1)))
        return {name: x[0] for name, x in found.items()}

    def log_likelihood(self, samples: Draws) -> Draws:
        return self._over_draws(lambda _, site: log_terms(site["fn"], site["value"]), samples)

    def replicates(self, samples: Draws, seed: int = 0) -> Draws:
        return self._over_draws(
            lambda key, site: replicate(site["fn"], key, site["value"]), samples, seed
        )

    def prior(self) -> tuple[Draws, bool]:
        """Draws of the sites that come before any improper prior, and whether those are all."""
        is_whole = True

        def draw(key: Array, _: Values) -> Values:
            nonlocal is_whole
            found: Values = {}

            def proper_only(site: Site) -> Any:
                if site["type"] == "sample" and site["value"] is None and not is_proper(site["fn"]):
                    raise _Improper

            traced = handlers.trace(
                handlers.seed(
                    handlers.substitute(self.model.function, substitute_fn=proper_only), key
                )
            )
            try:
                with HANDLER_LOCK:
                    traced(*self.model.args, **self.model.kwargs)
            except _Improper:
                is_whole = False
            for name, site in traced.trace.items():
                if site["type"] == "deterministic" or (
                    site["type"] == "sample" and not site["is_observed"]
                ):
                    found[name] = site["value"]
            return found

        size = sum(x.size for x in jax.eval_shape(draw, jax.random.key(0), {}).values())
        num_draws = np.clip(MAX_PRIOR_NUMBERS // max(size, 1), *PRIOR_DRAWS)
        return jax.device_get(map_draws(draw, {"": np.zeros(num_draws)}, self.size)), is_whole


class _Improper(Exception):
    pass
