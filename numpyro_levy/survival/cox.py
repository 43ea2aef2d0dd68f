"""Cox's model as a site, with a pointwise score that compares fits fairly."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, Shape, as_float
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.survival.leave_one_out import DependentLifetimes, observe_lifetimes
from numpyro_levy.survival.partial_likelihood import RiskSets
from numpyro_levy.survival.risk_table import RiskTable, aligned_columns, stratum_codes

# The grid has about the cube root of the number of failures as its cells, and no more than this.
MAX_CELLS = 12


class CoxLikelihood(AttributeTree):
    """Censored lifetimes whose hazards are h(t) · exp(log_risk_i), with no assumption on h.

    :meth:`observe` adds Cox's partial likelihood to a model, with Efron's rule for ties. Each level
    of `strata` has an h of its own, and may be as small as a pair. `events` and `entry` are those of
    :meth:`BetaProcessSurvival.condition`. For competing risks, `events` and the log risks have a row
    for each cause. Reference: Cox (1972), Regression models and life-tables.

    >>> cox = nl.CoxLikelihood([2.0, 3.0, 5.0], events=[1, 1, 0])
    >>> def model(treated):
    ...     cox.observe("lifetimes", numpyro.sample("effect", dist.Normal()) * treated)
    >>> nl.fit_model(model, jnp.array([1.0, 0.0, 1.0])).to_arviz()["log_likelihood"]["lifetimes"].shape
    (4, 1000, 3)
    """

    def __init__(
        self,
        times: Numeric,
        events: Numeric = None,
        entry: Numeric = None,
        *,
        strata: Numeric = None,
    ) -> None:
        by_cause = (
            list(events) if np.ndim(events) == 2 and not hasattr(events, "columns") else [events]
        )
        tables = [RiskTable.of(times, own, entry) for own in by_cause]
        data = aligned_columns(
            times=times, entry=entry, strata=None if strata is None else stratum_codes(strata)
        )
        self.times = np.asarray(data["times"], float)
        self.entry = np.asarray(data.get("entry", 0 * self.times), float)
        self.events = np.array([table.events for table in tables])
        self.strata = np.asarray(data.get("strata", 0 * self.times), np.int32)
        self.risk_sets = [RiskSets.of(self.times, x, self.entry, self.strata) for x in self.events]
        self.crude_rates = np.maximum(self.events.sum(1), 1) / np.sum(self.times - self.entry)
        failures = self.times[self.events.any(0)]
        shares = np.linspace(0, 1, min(round(len(failures) ** (1 / 3)), MAX_CELLS) + 1)[1:-1]
        inner = np.unique(np.quantile(failures, shares)) if len(shares) else shares
        self.edges = np.r_[0.0, inner[inner > 0], np.inf]
        # Only its length is used, which must be known when the object is an argument of `jit`.
        self.stratum_sizes = np.bincount(self.strata)

    def predictive(self, log_risks: Numeric) -> "CoxLifetimes":
        """Each subject's lifetime given all the others, which is what ``az.loo`` compares.

        For this score h is constant on each cell of a grid that depends on the times alone, so all
        models of the same data share it. Each cell's prior counts like one failure at the crude rate.
        As with NumPyro's censored distributions, `log_prob` of a censored subject is its log survival, and
        `sample` draws lifetimes that are not censored.
        """
        log_risks = as_float(log_risks)
        if log_risks.shape not in (self.events.shape, self.times.shape, ()):
            raise ValueError(
                f"log_risks has shape {log_risks.shape}: give one for each of the {len(self.times)} "
                "subjects, in a row for each cause."
            )
        return CoxLifetimes(self, jnp.broadcast_to(log_risks, self.events.shape))

    def observe(self, name: str, log_risks: Numeric) -> None:
        """Add the partial likelihood as the site `name`. Its pointwise terms are :meth:`predictive`'s."""
        observe_lifetimes(name, self.predictive(log_risks), self.times)


class CoxLifetimes(DependentLifetimes):
    """What :meth:`CoxLikelihood.predictive` returns. Its arrays are causes by subjects by cells."""

    pytree_data_fields = ("cox", "log_risks")

    def __init__(self, cox: CoxLikelihood, log_risks: Array) -> None:
        self.cox, self.log_risks = cox, log_risks
        each = (
            sets.log_likelihood(logs) for sets, logs in zip(cox.risk_sets, log_risks, strict=True)
        )
        super().__init__(as_float(sum(each)), len(cox.times))

    def _on_grid(self, times: Array) -> tuple[Array, Array]:
        """Each subject's time at risk in each cell, and whether it ends there."""
        edges = as_float(self.cox.edges)
        ends = times[..., None]
        starts = jnp.maximum(edges[:-1], as_float(self.cox.entry)[:, None])
        is_last = (ends <= edges[1:]) & ((ends > edges[:-1]) | (edges[:-1] == 0))
        return jnp.maximum(jnp.minimum(ends, edges[1:]) - starts, 0.0), is_last

    def _own_hazards(self) -> tuple[Array, Array]:
        """The shape and the rate of each subject's gamma hazard, given the other subjects."""
        cox = self.cox
        risks = jnp.exp(jnp.clip(self.log_risks, -40, 40))[..., None]
        spent, is_last = self._on_grid(as_float(cox.times))

        def of_others(own: Array) -> Array:
            totals = jax.ops.segment_sum(own, cox.strata, len(cox.stratum_sizes))
            return jnp.maximum(totals[cox.strata] - own, 0.0)

        shapes = 1 + jax.vmap(of_others)(as_float(is_last & cox.events[..., None]))
        rates = 1 / as_float(cox.crude_rates)[:, None, None] + jax.vmap(of_others)(risks * spent)
        return shapes, rates / risks

    def _log_given_others(self, value: Numeric) -> Array:
        shapes, rates = self._own_hazards()
        spent, is_last = (x[..., None, :, :] for x in self._on_grid(as_float(value)))
        hazards = jnp.where(is_last, shapes / (rates + spent), 0.0).sum(-1)
        log_hazards = jnp.where(self.cox.events, jnp.log(hazards), 0.0)
        return (log_hazards - (shapes * jnp.log1p(spent / rates)).sum(-1)).sum(-2)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Each cause has a wait in each cell, and the first that ends within its cell is the lifetime."""
        shapes, rates = self._own_hazards()
        edges = as_float(self.cox.edges)
        waits = rates * jnp.expm1(
            -jnp.log(open_uniform(key, (*sample_shape, *shapes.shape))) / shapes
        )
        ends = jnp.maximum(edges[:-1], as_float(self.cox.entry)[:, None]) + waits
        return jnp.where(ends <= edges[1:], ends, jnp.inf).min((-3, -1))
