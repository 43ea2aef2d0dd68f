"""The general moves, which ask nothing of the model but its density."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import constraints

from numpyro_levy._arrays import Numeric, Shape, as_float, select
from numpyro_levy.core.request import Site
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.infer import policy
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.nuts import Tuning, nuts_step
from numpyro_levy.random.slice import sweep_coordinates

# A slice starts this many prior standard deviations wide, or this wide if there is none.
FIRST_WIDTH = 5.0
# Warm-up draws each width towards this many mean steps. Too wide costs only its logarithm.
STEPS_PER_WIDTH = 12.0
WIDTH_LEARNING_RATE = 0.05

LogDensity = Callable[[Values], Array]


class GeneralState(NamedTuple):
    coordinates: Values
    # The slices' widths, or the step size and the variances of NUTS.
    tuning: Any


@dataclasses.dataclass(frozen=True)
class GeneralMove:
    """One move for all the continuous sites that no block takes, in their real coordinates."""

    shapes: tuple[tuple[str, Shape], ...]
    # Past this many scalars it is NUTS, which adapts its step to this rate of acceptance.
    max_sliced: int = policy.MAX_SLICED
    target_accept: float = 0.8
    # Whether NUTS takes its metric from the curvature, and not from its draws.
    is_near_normal: bool = False

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.shapes)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    @property
    def name(self) -> str:
        return "slice" if self.size <= self.max_sliced else "nuts"

    def start(self, coordinates: Values, snapshot: Snapshot) -> GeneralState:
        if self.name == "nuts":
            first = Tuning.first(self.size)
            metric = jnp.diag(first.variances) if self.is_near_normal else first.variances
            return GeneralState(coordinates, first._replace(variances=metric))
        widths = {
            name: FIRST_WIDTH * _prior_spread(snapshot.sites[name]) + jnp.zeros_like(point)
            for name, point in coordinates.items()
        }
        return GeneralState(coordinates, ravel_pytree(widths)[0])

    def run(
        self,
        key: Array,
        state: GeneralState,
        log_density: LogDensity,
        sweep: Array,
        warmup: Numeric,
    ) -> tuple[GeneralState, Values]:
        """It adapts during the first `warmup` sweeps."""
        if self.name == "nuts":
            return self._nuts_step(key, state, log_density, sweep, warmup)
        return self._slice_step(key, state, log_density, sweep < warmup)

    def scales(self, state: GeneralState) -> Values:
        """Each sliced coordinate's conditional standard deviation, as warm-up has learned it."""
        return ravel_pytree(state.coordinates)[1](state.tuning / STEPS_PER_WIDTH)

    def blank_info(self) -> Values:
        names = ["slice"] if self.size else []
        if self.name == "nuts":
            names = ["nuts", "nuts_diverging", "nuts_energy"]
        return {name: jnp.zeros(()) for name in names}

    def _slice_step(
        self, key: Array, state: GeneralState, log_density: LogDensity, is_adapting: Array
    ) -> tuple[GeneralState, Values]:
        """Neal's (2003) slice sampler on each coordinate's full conditional in turn."""
        before, unravel = ravel_pytree(state.coordinates)
        after = sweep_coordinates(key, lambda x: log_density(unravel(x)), before, state.tuning)
        wanted = STEPS_PER_WIDTH * jnp.abs(after - before)
        rate = jnp.where(is_adapting, WIDTH_LEARNING_RATE, 0.0)
        widths = state.tuning + rate * (wanted - state.tuning)
        return GeneralState(unravel(after), widths), {"slice": as_float(after != before).mean()}

    def _nuts_step(
        self,
        key: Array,
        state: GeneralState,
        log_density: LogDensity,
        sweep: Array,
        warmup: Numeric,
    ) -> tuple[GeneralState, Values]:
        """NUTS on the sites' joint conditional."""
        before, unravel = ravel_pytree(state.coordinates)

        def of_flat(point: Array) -> Array:
            return log_density(unravel(point))

        moved = nuts_step(key, of_flat, before, state.tuning)
        tuning = state.tuning.stepped(self.target_accept - moved.accept_prob, sweep, warmup)
        if self.is_near_normal:
            tuning = tuning.with_curvature(of_flat, moved.point, sweep, warmup)
        else:
            tuning = tuning.with_spread(moved.point, sweep, warmup)
        tuning = select(sweep < warmup, tuning, state.tuning)
        info = {
            "nuts": moved.accept_prob,
            "nuts_diverging": as_float(moved.diverging),
            "nuts_energy": moved.energy,
        }
        return GeneralState(unravel(moved.point), tuning), info


def _prior_spread(site: Site) -> Array | float:
    """A bounded site's real coordinate is a logarithm or a logit, whose natural unit is 1."""
    law = unwrap(site["fn"])
    if not isinstance(law.support, type(constraints.real)):
        return 1.0
    try:
        spread = jnp.sqrt(as_float(law.variance))
    except NotImplementedError:
        return 1.0
    return jnp.where(jnp.isfinite(spread) & (spread > 0), spread, 1.0)
