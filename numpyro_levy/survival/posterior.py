"""The posterior of a survival curve: its means, and the lifetimes that it predicts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import (
    Numeric,
    Shape,
    as_array,
    as_float,
    concretely_if_possible,
    is_traced,
)
from numpyro_levy._checks import parameter, require
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.roots import first_true
from numpyro_levy.survival.paths import sample_paths
from numpyro_levy.survival.risk_table import RiskTable

GRID_POINTS = 512


def _times(t: Numeric) -> Any:
    t = as_array(t)
    if not is_traced(t):
        require(np.asarray(t) >= 0, "t", t, "times cannot be negative or missing.")
    return t


class SurvivalPosterior(AttributeTree):
    """What ``condition`` returns. Times `t` have any shape, and draws have `shape` in front of it.

    >>> posterior = nl.BetaProcessSurvival(dist.Exponential(0.1), 1.0).condition([2.0, 5.0], [1, 0])
    >>> posterior.sample_survival(jax.random.key(0), [1.0, 4.0, 9.0], (100,)).shape
    (100, 3)
    """

    def __init__(self, process: Any, table: RiskTable) -> None:
        self.process, self._table = process, table

    @jax.jit
    def _means(self, t: Numeric) -> tuple[Array, Array]:
        """E A(t) and -log E S(t)."""
        process, knots, t = self.process, as_float(self._table.knots), as_float(t)
        failures, at_risk = map(as_float, self._table.counts())

        def continuous(start: Array, end: Array, at_risk: Array) -> Array:
            return process.integrate(
                lambda c: c * process.family.exponent(c + at_risk, 1.0), start, end
            )

        steps = jnp.append(0.0, continuous(knots[:-1], knots[1:], at_risk[1:]))
        fixed = process.family.mean_fixed_jump(
            process.concentration_at(knots) + (at_risk - failures), failures
        )
        last = jnp.maximum(jnp.searchsorted(knots, t, side="right") - 1, 0)
        since = continuous(knots[last], jnp.maximum(t, 0.0), jnp.append(at_risk, 0)[last + 1])
        hazard, log_survival = (
            jnp.where(t < 0, 0.0, jnp.cumsum(steps + part)[last] + since) for part in fixed
        )
        return hazard, log_survival

    def mean_cumulative_hazard(self, t: Numeric) -> Array:
        """E A(t), which tends to the Nelson-Aalen estimate as the concentration goes to 0."""
        return self._means(_times(t))[0]

    def mean_survival(self, t: Numeric) -> Array:
        """E S(t), which tends to the Kaplan-Meier estimate as the concentration goes to 0."""
        return jnp.exp(-self._means(_times(t))[1])

    def sample_cumulative_hazard(
        self, key: Array, t: Numeric, shape: Shape = (), *, tolerance: float = 1e-3
    ) -> Array:
        """Paths of A. The number of jumps is matched to the moments within `tolerance`."""
        return sample_paths(
            key, self.process, self._table, _times(t), tuple(shape), tolerance, "hazard"
        )

    def sample_survival(
        self, key: Array, t: Numeric, shape: Shape = (), *, tolerance: float = 1e-3
    ) -> Array:
        """Paths of S = ∏ (1 - dA). :func:`credible_band` turns them into a band."""
        return sample_paths(
            key, self.process, self._table, _times(t), tuple(shape), tolerance, "survival"
        )

    @jax.jit
    def _time_at(self, drop: Array, age: Numeric) -> Array:
        target = self._means(age)[1] + drop
        return first_true(lambda t: (t > age) & (self._means(t)[1] >= target), target.shape)

    def predictive_quantile(self, level: Numeric, age: Numeric = None) -> Array:
        """The time by which a new subject has failed with probability `level`, given it outlives `age`."""
        drop = -jnp.log1p(-as_float(parameter("level", level, high=1.0)))
        return self._time_at(drop, -1.0 if age is None else parameter("age", age, closed=True))

    def sample_lifetime(self, key: Array, shape: Shape = (), age: Numeric = None) -> Array:
        """Independent lifetimes of new subjects from E S, given that they outlive `age`."""
        return self.predictive_quantile(open_uniform(key, (*shape, *np.shape(age))), age)

    def _grid(self, points: Array, horizon: Numeric) -> Array:
        """The points, and some failure times with the instant before each."""
        times = as_float(self._table.knots)[:: -(-len(self._table.knots) // GRID_POINTS)]
        return jnp.sort(jnp.minimum(jnp.concatenate([points, times, times * (1 - 1e-6)]), horizon))

    def _even_grid(self, horizon: Numeric) -> Array:
        with concretely_if_possible((self, horizon)):
            return self._grid(jnp.linspace(0, parameter("horizon", horizon), GRID_POINTS), horizon)

    def restricted_mean(self, horizon: Numeric) -> Array:
        """The posterior mean of the restricted mean life, ∫ S over (0, horizon)."""
        grid = self._even_grid(horizon)
        return jnp.trapezoid(self.mean_survival(grid), grid)

    def sample_restricted_mean(self, key: Array, horizon: Numeric, shape: Shape = ()) -> Array:
        """Posterior draws of the restricted mean life."""
        grid = self._even_grid(horizon)
        return jnp.trapezoid(self.sample_survival(key, grid, shape), grid)

    def sample_quantile(self, key: Array, level: Numeric, shape: Shape = ()) -> Array:
        """Posterior draws of the time at which S falls to 1 - level, such as the median life.

        The time is read off 512 predictive quantiles and the failure times. It is inf for a path
        that has not fallen that far by the predictive 99.9% point.
        """
        level = as_float(parameter("level", level, high=1.0))
        with concretely_if_possible(self):
            grid = self._grid(
                self.predictive_quantile(np.linspace(0.001, 0.999, GRID_POINTS)), jnp.inf
            )
        survival = self.sample_survival(key, grid, shape)
        above = survival.reshape(*shape, *(1,) * level.ndim, -1) > 1 - level[..., None]
        return jnp.append(grid, jnp.inf)[above.sum(-1)]
