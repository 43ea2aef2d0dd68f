"""The self-exciting Hawkes process."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import constraints

from numpyro_levy._arrays import Numeric, Shape, as_float
from numpyro_levy._checks import parameter
from numpyro_levy.distributions.point_processes.temporal import TemporalProcess
from numpyro_levy.random.hawkes import hawkes_times


@jax.jit
def _excitation(gaps: Array, decay: Array) -> tuple[Array, Array]:
    """Σ e^(-decay (t_i - t_j)) over t_j < t_i, and that sum just after the event before t_i."""

    def step(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, tuple]:
        earlier, tied = state
        later, fade = inputs
        now = jnp.where(later, (earlier + tied) * fade, earlier)
        return (now, jnp.where(later, 1.0, tied + 1)), (now, earlier + tied)

    gaps, zero = jnp.moveaxis(gaps, -1, 0), jnp.zeros(gaps.shape[:-1])
    now, before = lax.scan(step, (zero, zero), (gaps > 0, jnp.exp(-decay * gaps)))[1]
    return jnp.moveaxis(now, 0, -1), jnp.moveaxis(before, 0, -1)


class HawkesProcess(TemporalProcess):
    """λ(t) = baseline + branching · decay · Σ_{t_i < t} e^(-decay (t - t_i)), with no event before `start`.

    Each event has `branching` offspring on average, and tied events do not excite one another.
    A value is the sorted times padded with inf, of shape ``(max_events,)``; the parameters and the
    window broadcast to the batch shape. `max_events` is needed only for drawing. A path that
    overflows, as an explosive one will, is all NaN, with a warning outside `jit`. `log_prob` takes
    linear time. References: Hawkes (1971); Dassios and Zhao (2013), Exact simulation of Hawkes
    process with exponentially decaying intensity.

    >>> process = nl.HawkesProcess(1.0, 0.5, 2.0, end=10.0, max_events=100)
    >>> process.intensity([0.5, 2.0], history=[1.0]).round(3).tolist()
    [1.0, 1.135...]
    """

    arg_constraints = {
        "baseline": constraints.positive,
        "branching": constraints.nonnegative,
        "decay": constraints.positive,
    }
    pytree_data_fields = tuple(arg_constraints)

    def __init__(
        self,
        baseline: Numeric,
        branching: Numeric,
        decay: Numeric,
        start: Numeric = 0.0,
        end: Numeric = None,
        max_events: int | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.baseline, self.decay = parameter("baseline", baseline), parameter("decay", decay)
        self.branching = parameter("branching", branching, closed=True)
        self._open(
            start, end, max_events, [jnp.shape(x) for x in self.get_args().values()], validate_args
        )

    @property
    def _columns(self) -> list[Array]:
        return [as_float(x)[..., None] for x in (self.baseline, self.branching, self.decay)]

    def _log_intensities_and_increments(self, times: Array) -> tuple[Array, Array]:
        baseline, branching, decay = self._columns
        gaps = jnp.diff(times, prepend=0.0)
        now, before = _excitation(gaps, as_float(self.decay))
        return jnp.log(
            baseline + branching * decay * now
        ), baseline * gaps - branching * before * jnp.expm1(-decay * gaps)

    def _excess(self, t: Array, times: Array, inclusive: bool = False) -> Array:
        _, branching, decay = self._columns
        age = t[..., None] - times[..., None, :]
        counted = age >= 0 if inclusive else age > 0
        return (
            branching
            * decay
            * jnp.where(
                counted, jnp.exp(-decay[..., None] * jnp.where(counted, age, 0.0)), 0.0
            ).sum(-1)
        )

    def _intensity(self, t: Array, times: Array) -> Array:
        return self._columns[0] + self._excess(t, times)

    def _draw(
        self, key: Array, shape: Shape, past: Array | None, now: Array
    ) -> tuple[Array, Array]:
        excess = 0.0 if past is None else self._excess(now[..., None], past, inclusive=True)[..., 0]
        parameters = (self.baseline, self.branching, self.decay, self.length - now, excess)
        times, overflow = hawkes_times(
            key,
            tuple(jnp.broadcast_to(as_float(x), shape).reshape(-1) for x in parameters),
            self.max_events,
        )
        return now[..., None] + times.reshape(*shape, -1), overflow.reshape(shape)
