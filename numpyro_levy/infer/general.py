"""The general moves, which ask nothing of the model but its density."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import constraints
from numpyro.infer.hmc import hmc

from numpyro_levy._arrays import Shape, as_float
from numpyro_levy.core.request import Site
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.infer import policy
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.random.slice import sweep_coordinates

# A slice starts this many prior standard deviations wide, or this wide if there is none.
FIRST_WIDTH = 5.0
# Warm-up draws each width towards this many mean steps. Too wide costs only its logarithm.
STEPS_PER_WIDTH = 12.0
WIDTH_LEARNING_RATE = 0.05

LogDensity = Callable[[Values], Array]


class GeneralState(NamedTuple):
    coordinates: Values
    # The slices' widths, or the state of NUTS with its step size and mass matrix.
    tuning: Any


@dataclasses.dataclass(frozen=True)
class GeneralMove:
    """One move for all the continuous sites that no block takes, in their real coordinates."""

    shapes: tuple[tuple[str, Shape], ...]
    # The number of sweeps during which it adapts.
    num_adapting: int = 0

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.shapes)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    @property
    def name(self) -> str:
        return "slice" if self.size <= policy.MAX_SLICED else "nuts"

    def start(self, coordinates: Values, snapshot: Snapshot) -> GeneralState:
        if self.name == "nuts":
            # The potential and its gradient are computed afresh at each step.
            return GeneralState(coordinates, self._nuts(lambda _: jnp.zeros(()), coordinates)[0])
        widths = {
            name: FIRST_WIDTH * _prior_spread(snapshot.sites[name]) + jnp.zeros_like(point)
            for name, point in coordinates.items()
        }
        return GeneralState(coordinates, ravel_pytree(widths)[0])

    def run(
        self, key: Array, state: GeneralState, log_density: LogDensity, sweep: Array
    ) -> tuple[GeneralState, Values]:
        if self.name == "nuts":
            return self._nuts_step(key, state, log_density)
        return self._slice_step(key, state, log_density, sweep)

    def scales(self, state: GeneralState) -> Values:
        """Each sliced coordinate's conditional standard deviation, as warm-up has learned it."""
        return ravel_pytree(state.coordinates)[1](state.tuning / STEPS_PER_WIDTH)

    def blank_info(self) -> Values:
        names = ("nuts", "nuts_diverging") if self.name == "nuts" else ("slice",) * bool(self.size)
        return {name: jnp.zeros(()) for name in names}

    def _slice_step(
        self, key: Array, state: GeneralState, log_density: LogDensity, sweep: Array
    ) -> tuple[GeneralState, Values]:
        """Neal's (2003) slice sampler on each coordinate's full conditional in turn."""
        before, unravel = ravel_pytree(state.coordinates)
        after = sweep_coordinates(key, lambda x: log_density(unravel(x)), before, state.tuning)
        wanted = STEPS_PER_WIDTH * jnp.abs(after - before)
        rate = jnp.where(sweep < self.num_adapting, WIDTH_LEARNING_RATE, 0.0)
        widths = state.tuning + rate * (wanted - state.tuning)
        return GeneralState(unravel(after), widths), {"slice": as_float(after != before).mean()}

    def _nuts(self, potential: LogDensity, coordinates: Values) -> tuple[Any, Callable[..., Any]]:
        # NumPyro's sampling function is set up by its start, so the two are made together.
        start, step = hmc(potential)
        return start(coordinates, self.num_adapting, 0.1, trajectory_length=None), step

    def _nuts_step(
        self, key: Array, state: GeneralState, log_density: LogDensity
    ) -> tuple[GeneralState, Values]:
        """Hoffman and Gelman's (2014) No-U-Turn sampler on the sites' joint conditional."""
        fresh, step = self._nuts(jax.jit(lambda point: -log_density(point)), state.coordinates)
        current = state.tuning._replace(
            z=fresh.z, z_grad=fresh.z_grad, potential_energy=fresh.potential_energy, rng_key=key
        )
        moved = step(current)._replace(rng_key=state.tuning.rng_key)
        info = {"nuts": moved.accept_prob, "nuts_diverging": as_float(moved.diverging)}
        return GeneralState(moved.z, moved), info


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
