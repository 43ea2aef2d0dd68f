"""The posterior of a survival curve: its means, and the lifetimes that it predicts."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import (
    Numeric,
    Shape,
    as_column,
    as_float,
    concretely_if_possible,
    is_traced,
)
from numpyro_levy._checks import finite_data, parameter, require
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.roots import first_true
from numpyro_levy.survival.fixed_jumps import JumpGrid
from numpyro_levy.survival.paths import sample_paths
from numpyro_levy.survival.risk_table import RiskTable

GRID_POINTS = 512


def _times(t: Numeric) -> Any:
    t = as_column(t)
    if not is_traced(t):
        require(np.asarray(t) >= 0, "t", t, "times cannot be negative or missing.")
    return t


class SurvivalPosterior(AttributeTree):
    """What ``condition`` returns. Times `t` have any shape, and draws have `shape` in front of it.

    Every method takes a new subject's `log_relative_risk`, by default 0, whose curve is then
    S^exp(log_relative_risk). An array of them adds its axes after `shape`, and the subjects of one
    draw share their baseline path.

    >>> posterior = nl.BetaProcessSurvival(dist.Exponential(0.1), 1.0).condition([2.0, 5.0], [1, 0])
    >>> posterior.sample_survival(jax.random.key(0), [1.0, 4.0, 9.0], (100,)).shape
    (100, 3)
    >>> posterior.mean_survival([1.0, 4.0, 9.0], log_relative_risk=[0.0, 1.5]).shape
    (2, 3)
    """

    def __init__(self, process: Any, table: RiskTable) -> None:
        self.process = process
        self._table = table
        self._failing = table.ties(least=1)
        # The new subject's relative risk. If all risks are 1, it is None and closed forms apply.
        self._risk: Any = None if table.log_risk is None else 1.0

    def _for_subjects(
        self, log_risk: Numeric, answer: Callable[..., Array], axis: int = 0
    ) -> Array:
        """answer(this posterior for one subject, its number), with the subjects' axes put at `axis`."""
        if log_risk is None:
            return self._table.vouch_for(answer(self, 0))
        log_risk = as_float(
            finite_data("log_relative_risk", as_column(log_risk), may_be_empty=True)
        )

        def one(log_risk: Array, index: Array) -> Array:
            subject = copy.copy(self)
            subject._risk = jnp.exp(log_risk)
            return self._table.vouch_for(answer(subject, index))

        found = jax.vmap(one, out_axes=axis)(log_risk.reshape(-1), jnp.arange(log_risk.size))
        return found.reshape(found.shape[:axis] + log_risk.shape + found.shape[axis + 1 :])

    @jax.jit
    def _fixed_jumps(self) -> tuple[Array, Array]:
        """At each knot, the mean jump of the hazard and -log of the mean share that outlives it."""
        family = self.process.family
        table = self._table
        failures = self._table.counts()[0]
        rate = self.process.concentration_at(as_float(table.knots)) + table.risks()[1]
        if self._risk is None:
            return family.mean_fixed_jump(rate, as_float(failures))
        knots = self._failing.knots
        outliving = JumpGrid.of(family, table, self._failing, rate).log_outliving(
            rate[knots], self._risk
        )
        drop = jnp.where(failures > 0, jnp.zeros_like(rate).at[knots].set(-outliving), 0.0)
        return -jnp.expm1(-drop), drop

    @jax.jit
    def _means(self, t: Numeric, fixed: tuple[Array, Array]) -> tuple[Array, Array]:
        """E A(t) and -log E S(t)."""
        process = self.process
        knots = as_float(self._table.knots)
        t = as_float(t)
        at_risk = jnp.add(*self._table.risks())
        risk = 1.0 if self._risk is None else self._risk

        def continuous(start: Array, end: Array, at_risk: Array) -> Array:
            return process.integrate(
                lambda c: c * process.family.exponent(c + at_risk, risk), start, end
            )

        steps = jnp.append(0.0, continuous(knots[:-1], knots[1:], at_risk[1:]))
        last = jnp.maximum(jnp.searchsorted(knots, t, side="right") - 1, 0)
        since = continuous(knots[last], jnp.maximum(t, 0.0), jnp.append(at_risk, 0)[last + 1])
        hazard, log_survival = (
            jnp.where(t < 0, 0.0, jnp.cumsum(steps + part)[last] + since) for part in fixed
        )
        return hazard, log_survival

    def mean_cumulative_hazard(self, t: Numeric, *, log_relative_risk: Numeric = None) -> Array:
        """E A(t), which tends to the Nelson-Aalen estimate as the concentration goes to 0."""
        return self._for_subjects(
            log_relative_risk, lambda p, _: p._means(_times(t), p._fixed_jumps())[0]
        )

    def mean_survival(self, t: Numeric, *, log_relative_risk: Numeric = None) -> Array:
        """E S(t), which tends to the Kaplan-Meier estimate as the concentration goes to 0."""
        drop = self._for_subjects(
            log_relative_risk, lambda p, _: p._means(_times(t), p._fixed_jumps())[1]
        )
        return jnp.exp(-drop)

    def _paths(
        self, key: Array, t: Numeric, shape: Shape, tolerance: float, kind: str, log_risk: Numeric
    ) -> Array:
        def answer(subject: SurvivalPosterior, _: Array) -> Array:
            weighting = None if subject._risk is None else (self._failing, subject._risk)
            return sample_paths(
                key, self.process, self._table, _times(t), tuple(shape), tolerance, kind, weighting
            )

        return self._for_subjects(log_risk, answer, len(shape))

    def sample_cumulative_hazard(
        self,
        key: Array,
        t: Numeric,
        shape: Shape = (),
        *,
        tolerance: float = 1e-3,
        log_relative_risk: Numeric = None,
    ) -> Array:
        """Paths of A. The number of jumps is matched to the moments within `tolerance`."""
        return self._paths(key, t, shape, tolerance, "hazard", log_relative_risk)

    def sample_survival(
        self,
        key: Array,
        t: Numeric,
        shape: Shape = (),
        *,
        tolerance: float = 1e-3,
        log_relative_risk: Numeric = None,
    ) -> Array:
        """Paths of S = ∏ (1 - dA). :func:`credible_band` turns them into a band."""
        return self._paths(key, t, shape, tolerance, "survival", log_relative_risk)

    @jax.jit
    def _time_at(self, drop: Array, age: Numeric) -> Array:
        fixed = self._fixed_jumps()
        target = self._means(age, fixed)[1] + drop
        return first_true(lambda t: (t > age) & (self._means(t, fixed)[1] >= target), target.shape)

    def predictive_quantile(
        self, level: Numeric, age: Numeric = None, *, log_relative_risk: Numeric = None
    ) -> Array:
        """The time by which a new subject has failed with probability `level`, given it outlives `age`."""
        drop = -jnp.log1p(-as_float(parameter("level", level, high=1.0)))
        age = -1.0 if age is None else parameter("age", age, closed=True)
        return self._for_subjects(log_relative_risk, lambda subject, _: subject._time_at(drop, age))

    def sample_lifetime(
        self,
        key: Array,
        shape: Shape = (),
        age: Numeric = None,
        *,
        log_relative_risk: Numeric = None,
    ) -> Array:
        """Independent lifetimes of new subjects from E S, given that they outlive `age`."""

        def answer(subject: SurvivalPosterior, index: Array) -> Array:
            return subject.predictive_quantile(
                open_uniform(key, (*shape, *np.shape(age)), index), age
            )

        return self._for_subjects(log_relative_risk, answer, len(shape))

    def _grid(self, points: Array, horizon: Numeric) -> Array:
        """The points, and some failure times with the instant before each."""
        times = as_float(self._table.knots)[:: -(-len(self._table.knots) // GRID_POINTS)]
        return jnp.sort(jnp.minimum(jnp.concatenate([points, times, times * (1 - 1e-6)]), horizon))

    def _even_grid(self, horizon: Numeric) -> Array:
        with concretely_if_possible((self, horizon)):
            return self._grid(jnp.linspace(0, parameter("horizon", horizon), GRID_POINTS), horizon)

    def restricted_mean(self, horizon: Numeric, *, log_relative_risk: Numeric = None) -> Array:
        """The posterior mean of the restricted mean life, ∫ S over (0, horizon)."""
        grid = self._even_grid(horizon)
        return jnp.trapezoid(self.mean_survival(grid, log_relative_risk=log_relative_risk), grid)

    def sample_restricted_mean(
        self, key: Array, horizon: Numeric, shape: Shape = (), *, log_relative_risk: Numeric = None
    ) -> Array:
        """Posterior draws of the restricted mean life."""
        grid = self._even_grid(horizon)
        return jnp.trapezoid(
            self.sample_survival(key, grid, shape, log_relative_risk=log_relative_risk), grid
        )

    def sample_quantile(
        self, key: Array, level: Numeric, shape: Shape = (), *, log_relative_risk: Numeric = None
    ) -> Array:
        """Posterior draws of the time at which S falls to 1 - level, such as the median life.

        The time is read off 512 predictive quantiles and the failure times. It is inf for a path
        that has not fallen that far by the predictive 99.9% point.
        """
        if log_relative_risk is not None:
            return self._for_subjects(
                log_relative_risk, lambda p, _: p.sample_quantile(key, level, shape), len(shape)
            )
        level = as_float(parameter("level", level, high=1.0))
        with concretely_if_possible(self):
            grid = self._grid(
                self.predictive_quantile(np.linspace(0.001, 0.999, GRID_POINTS)), jnp.inf
            )
        survival = self.sample_survival(key, grid, shape)
        above = survival.reshape(*shape, *(1,) * level.ndim, -1) > 1 - level[..., None]
        return self._table.vouch_for(jnp.append(grid, jnp.inf)[above.sum(-1)])
