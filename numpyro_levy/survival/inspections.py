"""Failures that are known only to lie between two times, and their distribution given the hazard."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_levy._arrays import Numeric, Shape, as_array, as_float, is_traced
from numpyro_levy._checks import count, require
from numpyro_levy.distributions.law import Law
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.elementary import log_hit_probability
from numpyro_levy.survival.risk_table import aligned_columns, stratum_codes

# An exact time is an interval this thin, as a share of the time.
THIN = 1e-9
MAX_CELLS = 100


def interval_ends(lower: Any, upper: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Two columns, or one of `pd.Interval`, as floats. A missing end is NaN."""
    if is_traced((lower, upper)):
        raise ValueError(
            "The inspection times are traced, but the cells follow from them. Pass the model "
            "nl.Inspections(lower, upper), made outside jit."
        )
    if upper is None:
        cells = np.asarray(lower, object)
        lower, upper = ([getattr(x, end, x) for x in cells] for end in ("left", "right"))
    return np.asarray(as_array(lower), float), np.asarray(as_array(upper), float)


def holds_intervals(times: Any) -> bool:
    if isinstance(times, Inspections) or is_traced(times):
        return isinstance(times, Inspections)
    cells = np.asarray(times)
    return cells.dtype == object and any(hasattr(x, "left") for x in cells.flat)


class Span(NamedTuple):
    """For each subject, a stretch of time: parts of a first and a last cell, and all between."""

    first: Any
    last: Any
    first_share: Any
    last_share: Any

    @classmethod
    def of(cls, knots: np.ndarray, start: np.ndarray, end: np.ndarray) -> "Span":
        """The shares are found here in float64, so that a thin interval keeps its digits."""
        widths = np.diff(knots)
        first = np.minimum(np.searchsorted(knots, start, "right") - 1, len(widths) - 1)
        last = np.maximum(np.searchsorted(knots, end) - 1, first)
        first_share = (np.minimum(end, knots[first + 1]) - start) / widths[first]
        last_share = np.where(last > first, end - knots[last], 0.0) / widths[last]
        return cls(first.astype(np.int32), last.astype(np.int32), first_share, last_share)

    def hazard(self, increments: Array, strata: Any) -> Array:
        """From increments shaped strata by cells."""
        size = increments.shape[1]
        flat = increments.ravel()
        before = (jnp.cumsum(increments, 1) - increments).ravel()
        first, last = strata * size + self.first, strata * size + self.last
        between = jnp.maximum(before[last] - before[jnp.minimum(first + 1, last)], 0.0)
        return self.first_share * flat[first] + between + self.last_share * flat[last]


class Cells(NamedTuple):
    # Of each cell: its width, and whether it holds further ends.
    widths: Any
    is_even: Any
    # Of each subject.
    survived: Span
    failed: Span
    has_failed: Any
    # That of the thin interval that stands for an exact time, or else 0.
    log_widths: Any
    strata: Any
    stratum_sizes: Any


def _knots(ends: np.ndarray, max_cells: int) -> np.ndarray:
    """All the ends if they are few. Else some, closer in the tails, and both sides of any long gap."""
    distinct = np.unique(np.r_[0.0, ends])
    if len(distinct) <= max_cells + 1:
        return distinct
    even = np.linspace(0, 1, max_cells + 1)[1:-1]
    shares = even - 0.1 * np.sin(2 * np.pi * even)
    chosen = np.unique(
        np.r_[0.0, np.quantile(ends[ends > 0], shares, method="nearest"), ends.max()]
    )
    gaps = np.diff(distinct)
    is_long = gaps > np.diff(chosen)[np.searchsorted(chosen, distinct[:-1], "right") - 1] / 2
    is_long &= gaps > distinct[-1] / (2 * max_cells)
    return np.unique(np.r_[chosen, distinct[:-1][is_long], distinct[1:][is_long]])


class Inspections(AttributeTree):
    """Lifetimes that lie in (lower, upper], for the `observe` of a survival prior.

    An empty `upper` is right-censored, an empty `lower` is left-censored, and equal ends are an exact
    time. `lower` may instead be a column of ``pd.Interval``. A subject is at risk from its `entry`.

    The ends cut time into cells, between ``knots``. If they would make more than `max_cells`, about
    that many are kept, and the hazard is constant within a cell that holds further ends.

    >>> nl.Inspections([0.0, 4.0, 6.0], [4.0, 9.0, float("nan")]).knots.tolist()
    [0.0, 4.0, 6.0, 9.0]
    """

    def __init__(
        self,
        lower: Numeric,
        upper: Numeric = None,
        entry: Numeric = None,
        *,
        strata: Numeric = None,
        max_cells: int = MAX_CELLS,
    ) -> None:
        lower, upper = interval_ends(lower, upper)
        data = aligned_columns(
            lower=np.nan_to_num(lower, posinf=np.nan, neginf=0.0),
            upper=np.nan_to_num(upper, posinf=0.0),
            entry=entry,
            strata=None if strata is None else stratum_codes(strata),
        )
        entry = np.asarray(data.get("entry", np.zeros(len(lower))), float)
        lower = np.where(lower > -np.inf, lower, entry)
        upper = np.where(np.isnan(upper), np.inf, upper)
        require(entry >= 0, "entry", entry, "a subject must enter at 0 or later.")
        require(lower >= entry, "lower", lower, "it cannot be negative, or before the entry.")
        require(upper >= lower, "upper", upper, "it cannot be below the lower end.")
        require(upper > entry, "upper", upper, "a failure must come after 0, and after the entry.")
        start: Any = np.where(lower == upper, upper * (1 - THIN), lower)
        end: Any = np.where(upper < np.inf, upper, lower)
        ends = np.r_[entry, start, end]
        self.lower = lower
        self.knots = _knots(ends, count("max_cells", max_cells))
        if len(self.knots) < 2:
            raise ValueError("No subject was seen after time 0: give at least one later end.")
        holding = np.searchsorted(self.knots, np.setdiff1d(ends, self.knots)) - 1
        codes = np.asarray(data.get("strata", 0 * lower), np.int32)
        self._cells = Cells(
            widths=np.diff(self.knots),
            is_even=np.isin(np.arange(len(self.knots) - 1), holding),
            survived=Span.of(self.knots, entry, start),
            failed=Span.of(self.knots, start, end),
            has_failed=upper < np.inf,
            log_widths=np.log(np.where(lower == upper, THIN * upper, 1.0)),
            strata=codes,
            stratum_sizes=np.bincount(codes),
        )


def cells_of(seen: Inspections) -> Cells:
    return seen._cells


class InspectedLifetimes(Law):
    """Each subject's probability of its own interval, or the density of its exact time.

    As with NumPyro's censored distributions the data are in the distribution. `sample` gives the last
    knot that a new lifetime outlives, as the lower end of an inspection at every knot.
    """

    support = constraints.real
    pytree_data_fields = ("seen", "increments", "log_risks")

    def __init__(self, seen: Inspections, increments: Array, log_risks: Array) -> None:
        self.seen, self.increments, self.log_risks = seen, increments, log_risks
        super().__init__(jnp.shape(seen.lower), validate_args=False)

    def log_prob(self, value: Numeric) -> Array:
        seen = cells_of(self.seen)
        risks = jnp.exp(self.log_risks)
        survived = seen.survived.hazard(self.increments, seen.strata)
        within = jnp.where(seen.has_failed, seen.failed.hazard(self.increments, seen.strata), 1)
        log_hit = log_hit_probability(self.log_risks + jnp.log(within + 1e-30))
        return jnp.where(seen.has_failed, log_hit - seen.log_widths, 0.0) - risks * survived

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        seen = cells_of(self.seen)
        totals = jnp.cumsum(self.increments, 1)
        waits = -jnp.log(open_uniform(key, (*sample_shape, *self.batch_shape)))
        entered = (totals - self.increments)[seen.strata, seen.survived.first]
        levels = entered + waits * jnp.exp(-self.log_risks)
        return as_float(self.seen.knots)[(totals[seen.strata] < levels[..., None]).sum(-1)]
