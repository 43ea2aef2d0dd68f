"""The priors, and their marginal likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution

from numpyro_levy._arrays import Numeric, as_float
from numpyro_levy._checks import parameter
from numpyro_levy.distributions.hazard import cumulative_hazard, log_hazard, require_lifetime
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.special.elementary import log_hit_probability
from numpyro_levy.special.quadrature import along_first_axis, unit_legendre
from numpyro_levy.survival.jump_laws import BetaFamily, GammaFamily
from numpyro_levy.survival.posterior import SurvivalPosterior
from numpyro_levy.survival.risk_table import RiskTable, Ties, aligned_columns

# A concentration that varies is integrated on at least this many intervals.
SUBDIVISIONS = 256


class NeutralToTheRight(AttributeTree):
    family: Any
    concentration: Any

    def __init__(
        self, prior: Distribution, concentration: Numeric | Callable[[Array], Array]
    ) -> None:
        self.prior = require_lifetime("prior", prior)
        self.concentration = (
            concentration if callable(concentration) else parameter("concentration", concentration)
        )
        if prior.batch_shape or np.ndim(self.concentration):
            raise ValueError(
                f"prior has batch shape {prior.batch_shape} and concentration has shape "
                f"{np.shape(self.concentration)}: give one of each, and use jax.vmap for several."
            )

    @property
    def varies(self) -> bool:
        return callable(self.concentration)

    def concentration_at(self, t: Array) -> Array:
        values = self.concentration(t) if callable(self.concentration) else self.concentration
        return jnp.broadcast_to(jnp.maximum(as_float(values), 1e-30), t.shape)

    def integrate(self, function: Callable[[Array], Array], start: Array, end: Array) -> Array:
        """∫ function(c(t)) dA0(t) over each interval, which is exact for a constant c."""
        hazard = jnp.maximum(
            cumulative_hazard(self.prior, end) - cumulative_hazard(self.prior, start), 0.0
        )
        if not self.varies:
            return function(self.concentration_at(end)) * hazard
        nodes, weights = (along_first_axis(part, end.ndim) for part in unit_legendre(4))
        t = jnp.maximum(start + (end - start) * nodes, 1e-30)
        shares = jax.nn.softmax(
            jnp.log(weights) + jnp.nan_to_num(log_hazard(self.prior, t), neginf=-1e30), axis=0
        )
        return (shares * function(self.concentration_at(t))).sum(0) * hazard

    def _table(self, times: Numeric, events: Numeric, entry: Numeric) -> RiskTable:
        table = RiskTable.of(times, events, entry, SUBDIVISIONS * self.varies)
        if callable(self.concentration) and len(table.knots) > 1:
            parameter("concentration(t)", self.concentration(table.knots[1:]))
        return table

    def condition(
        self, times: Numeric, events: Numeric = None, entry: Numeric = None
    ) -> SurvivalPosterior:
        """The exact posterior given right-censored lifetimes, in any order and with ties.

        `events` is true or 1 for a failure and false or 0 for a censored time, and by default all
        failed. A subject is at risk on (entry, time], and from the start if `entry` is 0.
        """
        return SurvivalPosterior(self, self._table(times, events, entry))

    def log_marginal_likelihood(
        self,
        times: Numeric,
        events: Numeric = None,
        entry: Numeric = None,
        log_relative_risk: Numeric = None,
    ) -> Array:
        """The log density of the data with the survival curve integrated out.

        Subject i has the curve S^exp(log_relative_risk_i), which is the proportional-hazards model.
        Each distinct failure time contributes the prior's hazard there, except time 0.
        """
        table = self._table(times, events, entry)
        log_risk = aligned_columns(times=times, log_relative_risk=log_relative_risk).get(
            "log_relative_risk"
        )
        log_risk = jnp.zeros(len(table.exits)) if log_risk is None else as_float(log_risk)
        return self._log_marginal(table, table.ties(), log_risk)

    @jax.jit  # NumPyro starts a chain outside jit, which would compile each operation on its own
    def _log_marginal(self, table: RiskTable, ties: Ties, log_risk: Array) -> Array:
        failing, surviving, knots = (
            table.failing(jnp.exp(log_risk)),
            table.surviving(jnp.exp(log_risk)),
            as_float(table.knots),
        )
        at_risk = (failing + surviving)[1:]
        log_no_jump = -self.integrate(
            lambda c: c * self.family.exponent(c, at_risk), knots[:-1], knots[1:]
        ).sum()

        failures, concentration = table.counts()[0], self.concentration_at(knots)
        rate = concentration + surviving
        log_jump = jnp.log(self.family.exponent(rate, jnp.where(failures == 1, failing, 1.0)))
        log_jump = self._with_ties(log_jump, table, ties, rate, log_risk)
        counted = (failures > 0) & (knots > 0)
        some_time = jnp.where(
            counted, knots, jnp.maximum(knots[jnp.argmax(counted)], 1e-3 * ~counted.any())
        )
        log_jump += jnp.log(concentration) + jnp.where(
            counted, log_hazard(self.prior, some_time), 0.0
        )
        return log_no_jump + jnp.where(failures > 0, log_jump, 0.0).sum()

    def _with_ties(
        self, log_jump: Array, table: RiskTable, ties: Ties, rate: Array, log_risk: Array
    ) -> Array:
        """Several failures at one time have no stable closed form, and take a quadrature."""
        rows, knots, groups = ties
        if len(rows) == 0:
            return log_jump
        failures = table.counts()[0][knots]

        def log_hits(log_w: Array) -> Array:
            each = jnp.where(
                table.events[rows], log_hit_probability(log_risk[rows] + log_w[..., groups]), 0.0
            )
            return jnp.where(failures == 0, log_w, 0.0).at[..., groups].add(each)

        peak, _, height = self.family.fixed_jump_peak(
            rate[knots], jnp.maximum(failures, 1), log_hits
        )
        return log_jump.at[knots].set(height + jnp.log(peak.total()))

    def observe(
        self,
        name: str,
        times: Numeric,
        events: Numeric = None,
        entry: Numeric = None,
        log_relative_risk: Numeric = None,
    ) -> None:
        """Add :meth:`log_marginal_likelihood` to a NumPyro model as the site `name`."""
        numpyro.factor(name, self.log_marginal_likelihood(times, events, entry, log_relative_risk))


class BetaProcessSurvival(NeutralToTheRight):
    """Hjort's beta process prior on a cumulative hazard A, with survival S = ∏ (1 - dA).

    A has jumps v at times t with intensity c(t) v^(-1) (1 - v)^(c(t) - 1) dv dA0(t), where A0 is
    the cumulative hazard of `prior`. The concentration c is a number or a function of an array of
    times, and counts like that many subjects at risk. Given Y(t) at risk and N(t) failures,
    E dA = (c dA0 + dN) / (c + Y). Reference: Hjort (1990), Nonparametric Bayes estimators based on
    beta processes in models for life history data.

    >>> process = nl.BetaProcessSurvival(dist.Exponential(0.1), concentration=1e-6)
    >>> round(float(process.condition([2.0, 3.0, 5.0, 7.0], [1, 0, 1, 0]).mean_survival(6.0)), 3)
    0.375
    """

    family = BetaFamily


class BetaStacySurvival(BetaProcessSurvival):
    """The beta-Stacy process: a beta process whose concentration is c(t) · S0(t).

    With a constant c it is the Dirichlet process with mean `prior`. It has the methods of
    :class:`BetaProcessSurvival`. Reference: Walker and Muliere (1997), Beta-Stacy processes and a
    generalization of the Pólya-urn scheme.

    >>> posterior = nl.BetaStacySurvival(dist.Uniform(0.0, 10.0), 2.0).condition([2.0, 7.0])
    >>> round(float(posterior.mean_survival(5.0)), 3)  # (2 · 0.5 + 1) / (2 + 2)
    0.5
    """

    varies = True

    def concentration_at(self, t: Array) -> Array:
        return jnp.maximum(
            super().concentration_at(t) * jnp.exp(-cumulative_hazard(self.prior, t)), 1e-30
        )


class GammaProcessSurvival(NeutralToTheRight):
    """A gamma process prior on -log S, with mean A0 and variance A0 / c.

    Its jumps w have intensity c w^(-1) e^(-cw) dw dA0(t). It has the methods of
    :class:`BetaProcessSurvival`, and its cumulative hazard is again the A with S = ∏ (1 - dA).
    Reference: Kalbfleisch (1978), Non-parametric Bayesian analysis of survival time data.

    >>> posterior = nl.GammaProcessSurvival(dist.Exponential(1.0), 1.0).condition([0.0], [False])
    >>> round(float(posterior.mean_survival(2.0)), 3)  # (1 + 1 / c)^(-c A0)
    0.25
    """

    family = GammaFamily
