"""The priors, and their marginal likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution

from numpyro_levy._arrays import Numeric, as_float, is_traced, take
from numpyro_levy._checks import parameter
from numpyro_levy._messages import warn
from numpyro_levy.distributions.hazard import cumulative_hazard, log_hazard, require_lifetime
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.special.quadrature import along_first_axis, unit_legendre
from numpyro_levy.survival.fixed_jumps import log_hits
from numpyro_levy.survival.increments import increments_of
from numpyro_levy.survival.inspections import InspectedLifetimes, Inspections, holds_intervals
from numpyro_levy.survival.jump_laws import BetaFamily, GammaFamily
from numpyro_levy.survival.leave_one_out import (
    DependentLifetimes,
    log_leave_one_out,
    observe_lifetimes,
)
from numpyro_levy.survival.posterior import SurvivalPosterior
from numpyro_levy.survival.risk_table import RiskTable, Ties, aligned_columns, stratum_codes

# A concentration that varies is integrated on at least this many intervals.
SUBDIVISIONS = 256
MIN_STRATUM = 10


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _warn_if_learned(what: str, value: Array) -> Array:
    """Zero. A value that a sampler differentiates is latent, where a traced one may be mere data."""
    return jnp.zeros_like(value)


@_warn_if_learned.defjvp
def _warn_if_learned_jvp(what: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    warn(
        f"This model learns the {what} beside regression coefficients, which biases those. Every "
        "distinct failure time counts as a jump of the prior, so the prior grows until it weighs "
        "like the data. Fix the prior at the crude rate and the concentration at 1 or less, or "
        "use fit_survival."
    )
    return jnp.zeros_like(primals[0]), jnp.zeros_like(primals[0])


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
        logs = jnp.clip(jnp.nan_to_num(log_hazard(self.prior, t)), -1e30, 1e30)
        shares = jax.nn.softmax(jnp.log(weights) + logs, axis=0)
        return (shares * function(self.concentration_at(t))).sum(0) * hazard

    def _table(self, **columns: Numeric) -> RiskTable:
        columns = aligned_columns(**columns)
        log_risk = columns.pop("log_relative_risk", None)
        table = RiskTable.of(**columns, subdivisions=SUBDIVISIONS * self.varies)
        if callable(self.concentration) and len(table.knots) > 1:
            parameter("concentration(t)", self.concentration(table.knots[1:]))
        return table._replace(log_risk=log_risk)

    def _tables(self, strata: Numeric, **columns: Numeric) -> list[tuple[Any, RiskTable]]:
        """Each stratum's rows, and its table."""
        if strata is None:
            return [(slice(None), self._table(**columns))]
        codes = stratum_codes(strata)
        columns = aligned_columns(**columns)
        aligned_columns(times=columns["times"], strata=codes)
        if (
            is_traced(columns.get("log_relative_risk"))
            and np.median(np.bincount(codes)) < MIN_STRATUM
        ):
            warn(
                f"Most of these strata have fewer than {MIN_STRATUM} subjects, and there a proper prior "
                "on each baseline inflates regression coefficients. Use fit_survival, which does not."
            )
        groups = (np.flatnonzero(codes == code) for code in range(codes.max() + 1))
        return [(rows, self._table(**take(columns, rows))) for rows in groups]

    def condition(
        self,
        times: Numeric,
        events: Numeric = None,
        entry: Numeric = None,
        log_relative_risk: Numeric = None,
    ) -> SurvivalPosterior:
        """The exact posterior given right-censored lifetimes, in any order and with ties.

        `events` is true or 1 for a failure and false or 0 for a censored time, and by default all
        failed. A subject is at risk on (entry, time], and from the start if `entry` is 0. With
        `log_relative_risk`, subject i has the curve S^exp(log_relative_risk_i), and the result's
        methods take a new subject's log relative risk. For draws of it, use ``jax.vmap``.
        """
        columns = {"times": times, "events": events, "entry": entry}
        return SurvivalPosterior(self, self._table(**columns, log_relative_risk=log_relative_risk))

    def log_marginal_likelihood(
        self,
        times: Numeric,
        events: Numeric = None,
        entry: Numeric = None,
        log_relative_risk: Numeric = None,
        *,
        strata: Numeric = None,
    ) -> Array:
        """The log density of the data with the survival curve integrated out.

        Subject i has the curve S^exp(log_relative_risk_i), which is the proportional-hazards model.
        Each distinct failure time contributes the prior's hazard there, except time 0. Each
        level of `strata` has a curve of its own, with this prior.
        """
        columns = {"times": times, "events": events, "entry": entry}
        tables = self._tables(strata, **columns, log_relative_risk=log_relative_risk)
        return self._log_joint(tables)

    def _log_joint(self, tables: list[tuple[Any, RiskTable]]) -> Array:
        total = sum(
            table.vouch_for(self._log_marginal(table, table.ties(), table.log_risks))
            for _, table in tables
        )
        if not is_traced(tables[0][1].log_risk):
            return as_float(total)
        end = as_float(tables[0][1].knots[-1:]) / 2
        guess = {
            "prior's parameters": cumulative_hazard(self.prior, end),
            "concentration": self.concentration_at(end),
        }
        return as_float(total + sum(_warn_if_learned(name, x.sum()) for name, x in guess.items()))

    @jax.jit  # NumPyro starts a chain outside jit, which would compile each operation on its own.
    def _log_marginal(self, table: RiskTable, ties: Ties, log_risk: Array) -> Array:
        failing = table.failing(jnp.exp(log_risk))
        surviving = table.surviving(jnp.exp(log_risk))
        knots = as_float(table.knots)
        at_risk = (failing + surviving)[1:]
        log_no_jump = -self.integrate(
            lambda c: c * self.family.exponent(c, at_risk), knots[:-1], knots[1:]
        ).sum()

        failures = table.counts()[0]
        concentration = self.concentration_at(knots)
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
        if len(ties.rows) == 0:
            return log_jump
        failures = jnp.maximum(table.counts()[0][ties.knots], 1)
        hits = partial(log_hits, table, ties, log_risk)
        peak, _, height = self.family.fixed_jump_peak(rate[ties.knots], failures, hits)
        return log_jump.at[ties.knots].set(height + jnp.log(peak.total()))

    def observe(
        self,
        name: str,
        times: Numeric,
        events: Numeric = None,
        entry: Numeric = None,
        log_relative_risk: Numeric = None,
        *,
        strata: Numeric = None,
        upper: Numeric = None,
    ) -> None:
        """Add :meth:`log_marginal_likelihood` to a NumPyro model as the site `name`.

        The site's pointwise log likelihood, which ArviZ reads, is each subject's predictive density
        given all the others. Beside regression coefficients, keep the prior and the concentration
        fixed: learning either biases the coefficients, and gives a warning under NUTS.

        With `upper`, or if `times` are ``pd.Interval`` or :class:`Inspections`, each failure lies in an
        interval. The curve is then latent: ``{name}_increments`` are those of -log S in each cell, and
        ``{name}_survival`` is S at the knots, both with a row for each stratum. An increment's law is
        exact for a gamma or a beta-Stacy process of constant concentration, and otherwise has the
        process's first two moments.
        """
        if upper is not None or holds_intervals(times):
            is_whole = isinstance(times, Inspections)
            extra = {"events": events} | (
                {"upper": upper, "entry": entry, "strata": strata} if is_whole else {}
            )
            if given := [key for key, x in extra.items() if x is not None]:
                raise ValueError(f"The intervals already say what {given} would: leave that out.")
            seen = times if is_whole else Inspections(times, upper, entry, strata=strata)
            return self._observe_inspections(name, seen, log_relative_risk)
        columns = {"times": times, "events": events, "entry": entry}
        tables = self._tables(strata, **columns, log_relative_risk=log_relative_risk)
        times = aligned_columns(times=times)["times"]

        def pointwise() -> Array:
            found = jnp.zeros(len(times))
            for rows, table in tables:
                found = found.at[rows].set(
                    table.vouch_for(log_leave_one_out(self, table, table.ties()))
                )
            return found

        observe_lifetimes(
            name, DependentLifetimes(self._log_joint(tables), len(times), pointwise), times
        )

    def _observe_inspections(self, name: str, seen: Inspections, log_risks: Numeric) -> None:
        log_risks = as_float(0.0 if log_risks is None else log_risks)
        if log_risks.shape not in ((), seen.lower.shape):
            raise ValueError(
                f"log_relative_risk has shape {log_risks.shape}: give one for each of the "
                f"{len(seen.lower)} subjects."
            )
        law = increments_of(self, seen)
        increments = jnp.exp(law.logs(numpyro.sample(f"{name}_folded", law)))
        numpyro.deterministic(f"{name}_increments", increments)
        drops = jnp.pad(jnp.cumsum(increments, 1), ((0, 0), (1, 0)))
        numpyro.deterministic(f"{name}_survival", jnp.exp(-drops))
        numpyro.sample(name, InspectedLifetimes(seen, increments, log_risks), obs=seen.lower)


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
