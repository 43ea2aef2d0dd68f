"""Each subject's predictive density given all the others, with the survival curve integrated out."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.primitives import Messenger

from numpyro_levy._arrays import Numeric, as_float, by_precision
from numpyro_levy.distributions.hazard import log_hazard
from numpyro_levy.distributions.law import Law
from numpyro_levy.special.elementary import log_hit_probability
from numpyro_levy.survival.fixed_jumps import JumpGrid
from numpyro_levy.survival.risk_table import RiskTable, Ties

# Up to this many pairs of a subject and a knot are summed one by one. Beyond it, that holds for
# each subject's last knots, where it can be much of the risk set, and the earlier ones are
# interpolated in its log risk, so that the cost stays linear.
MAX_PAIRS = 250_000
LEAST_WINDOW = 32
RISK_NODES = 48


def _range_sums(
    term: Callable[[Array, Array], Array],
    size: int,
    first: Array,
    last: Array,
    risk: Array,
    cost: int = 1,
) -> Array:
    """For each subject, the sum of term(knot, its risk) over the knots from `first` to `last`."""
    window = min(size, max(MAX_PAIRS // (len(risk) * cost), LEAST_WINDOW))
    knots = last[:, None] - jnp.arange(window)
    near = jnp.where(knots >= first[:, None], term(jnp.maximum(knots, 0), risk[:, None]), 0.0).sum(
        1
    )
    if window == size:
        return near
    low = jnp.log(risk.min())
    span = jnp.maximum(jnp.ptp(jnp.log(risk)), 1e-3)
    risks = jnp.exp(low + span * jnp.linspace(0, 1, RISK_NODES))[:, None]
    # Over the risk, the term barely changes with it.
    totals = jnp.pad(
        jnp.cumsum(term(jnp.arange(size)[None], risks) / risks, axis=1), ((0, 0), (1, 0))
    )
    place = (jnp.log(risk) - low) / span * (RISK_NODES - 1)
    node = jnp.minimum(place.astype(jnp.int32), RISK_NODES - 2)
    end = jnp.maximum(last - window + 1, first)
    below, above = (totals[node + side, end] - totals[node + side, first] for side in (0, 1))
    return near + risk * (below + (place - node) * (above - below))


@jax.jit
def log_leave_one_out(process: Any, table: RiskTable, ties: Ties) -> Array:
    """The log marginal likelihood of all subjects, less that of all but each."""
    family = process.family
    knots = as_float(table.knots)
    risk = jnp.exp(table.log_risks)
    failures = table.counts()[0]
    failing = table.failing(risk)
    surviving = table.surviving(risk)
    mass, weighted = (
        jnp.append(0.0, process.integrate(lambda c, p=power: c**p, knots[:-1], knots[1:]))
        for power in (1, 2)
    )
    at_knots = process.concentration_at(knots)
    between = jnp.where(mass > 1e-30, weighted / jnp.maximum(mass, 1e-30), at_knots)
    exits = jnp.asarray(table.exits)
    first = table.entries + 1
    rate = at_knots + surviving
    last_survived = exits - table.events

    def without(total: Array, risk: Array) -> Array:
        return jnp.maximum(total - risk, by_precision(1e-7, 1e-16) * total)

    def continuous(k: Array, risk: Array) -> Array:
        return -mass[k] * family.exponent(
            between[k] + without((failing + surviving)[k], risk), risk
        )

    def single(k: Array, risk: Array) -> Array:
        own = jnp.where(failures[k] == 1, failing[k], 1.0)
        ratio = family.exponent(rate[k], own) / family.exponent(
            at_knots[k] + without(surviving[k], risk), own
        )
        return jnp.where(failures[k] == 1, jnp.log(ratio), 0.0)

    total = _range_sums(continuous, len(knots), first, exits, risk)
    total += _range_sums(single, len(knots), first, last_survived, risk)
    has_hazard = table.events & (knots[exits] > 0)
    log_guess = jnp.where(
        has_hazard, log_hazard(process.prior, jnp.where(has_hazard, knots[exits], knots[-1])), 0.0
    )
    own = jnp.log(at_knots[exits] * family.exponent(rate[exits], risk)) + log_guess
    if len(ties.rows):
        grid = JumpGrid.of(family, table, ties, rate)
        at = jnp.asarray(ties.knots)
        log_totals = grid.log_total(rate[at])

        def tied(j: Array, risk: Array) -> Array:
            fewer = at_knots[at[j]] + without(surviving[at[j]], risk)
            return jnp.where(failures[at[j]] > 1, log_totals[j] - grid.log_total(fewer, j), 0.0)

        ends = jnp.searchsorted(at, first), jnp.searchsorted(at, last_survived, side="right") - 1
        total += _range_sums(tied, len(at), *ends, risk, cost=8)
        j = jnp.minimum(jnp.searchsorted(at, exits), len(at) - 1)
        log_own_hit = log_hit_probability(table.log_risks + grid.log_w[:, j])
        among_others = log_totals[j] - grid.log_total(rate[exits], j, -log_own_hit)
        own = jnp.where(failures[exits] > 1, among_others, own)
    return total + jnp.where(table.events, own, 0.0)


class DependentLifetimes(Law):
    """Subjects are dependent once the curve is integrated out, so their terms do not add up.

    NumPyro's joint densities pass a site's intermediates to `log_prob`, and its pointwise
    `log_likelihood` does not. The first get the joint density, and the second each subject's
    leave-one-out predictive.
    """

    support = constraints.real
    pytree_data_fields: tuple[str, ...] = ("log_joint", "is_counted")
    pytree_aux_fields = ("pointwise",)

    def __init__(
        self, log_joint: Array, size: int, pointwise: Callable[[], Array] | None = None
    ) -> None:
        self.log_joint, self.pointwise = log_joint, pointwise
        self.is_counted: Numeric = True
        super().__init__((size,), validate_args=False)

    def _log_given_others(self, value: Numeric) -> Array:
        return self.pointwise()  # type: ignore[misc]

    def log_prob(self, value: Numeric, intermediates: Any = None) -> Array:
        if intermediates is None:
            return jnp.where(self.is_counted, self._log_given_others(value), 0.0)
        return (
            jnp.zeros(self.batch_shape).at[0].set(jnp.where(self.is_counted, self.log_joint, 0.0))
        )

    def mask(self, mask: Numeric) -> Distribution:
        if isinstance(mask, bool):
            return super().mask(mask)
        if jnp.ndim(mask):
            raise ValueError(
                f"A mask of shape {jnp.shape(mask)} lies over lifetimes that share a risk set, so it "
                "cannot take single subjects out. Leave those rows out of the data."
            )
        masked = copy.copy(self)
        masked.is_counted = self.is_counted & mask
        return masked


class _AsJoint(Messenger):
    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and jnp.ndim(1.0 if msg["scale"] is None else msg["scale"]):
            raise ValueError(
                f'The site "{msg["name"]}" has a scale for each subject, but its subjects share a '
                "risk set and have no separate terms. Give one scale for all."
            )

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            msg["intermediates"] = [True]


def observe_lifetimes(name: str, law: DependentLifetimes, times: Numeric) -> None:
    with _AsJoint():
        numpyro.sample(name, law, obs=times)
