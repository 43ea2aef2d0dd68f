"""A study whose failures were found at inspections, and its fit."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Exponential

from numpyro_levy._messages import note, option
from numpyro_levy.fits.survival.data import MAX_CURVES, Study
from numpyro_levy.fits.survival.result import SurvivalFit
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.preprocess.design import column_of, in_days
from numpyro_levy.preprocess.times import place_of
from numpyro_levy.survival.baselines import HazardTimeline, InspectedTimeline, Lifetimes
from numpyro_levy.survival.inspections import Inspections, Span, cells_of, holds_intervals
from numpyro_levy.survival.priors import MIN_STRATUM, GammaProcessSurvival

# Up to this many inspection times are all knots, and more get a few cells. Intervals that hardly
# overlap leave NUTS little to explore, and can have many.
MAX_TIMES, MAX_NARROW_TIMES, CELLS = 48, 1000, (12, 24)
# Under a weaker prior NUTS would seldom move a jump from one cell to the next.
LEAST_CONCENTRATION, LEAST_SHARE = 0.3, 1 / 400


def _times_in(column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(pd.Series(in_days(column), column.index), errors="coerce")
    if (is_bad := (numbers.isna() & column.notna()) | (column.dtype.kind == "M")).any():
        row = int(is_bad.argmax())
        raise ValueError(
            f'Column "{column.name}" has {column.iloc[row]!r} in {place_of(column, row)}: give '
            "times since the start, as numbers or durations."
        )
    return numbers.to_numpy(float, na_value=np.nan)


def ends_of(table: pd.DataFrame, time: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The two ends, of which an empty one is NaN. An error names the row."""
    columns = [column_of(table, time)] + ([] if upper is None else [column_of(table, upper)])
    if holds_intervals(columns[0]):
        if upper is not None:
            raise ValueError(
                f'Column "{time}" holds intervals already: leave {option("upper")} out.'
            )
        cells = columns[0].astype(object)
        columns = [cells.map(lambda x, end=end: getattr(x, end, x)) for end in ("left", "right")]
    low, high = map(_times_in, columns)
    low = np.where(low == -np.inf, np.nan, low)
    high = np.where(high == np.inf, np.nan, high)
    for is_bad, problem in (
        (high < low, "its upper end is below the lower one. Correct or swap them"),
        ((low < 0) | (low == np.inf) | (high <= 0), "a failure must come at a time after 0"),
    ):
        if is_bad.any():
            row = int(is_bad.argmax())
            raise ValueError(
                f"The interval in {place_of(columns[0], row)} is ({low[row]:g}, {high[row]:g}]: {problem}."
            )
    return low, high


def with_an_end(table: pd.DataFrame, time: Any, upper: Any) -> pd.DataFrame:
    is_empty = np.isnan(ends_of(table, time, upper)).all(0)
    if is_empty.any():
        first = place_of(table.iloc[:, 0], int(is_empty.argmax()))
        note(
            f"Rows with neither end of an interval were left out: {is_empty.sum():,}, from {first} on."
        )
    return table[~is_empty]


@dataclasses.dataclass(frozen=True)
class InspectedStudy(Study):
    upper: Any

    @property
    def time_name(self) -> Any:
        return "time"

    @functools.cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lower, upper = ends_of(self.table, self.time, self.upper)
        has_entry = self.entry is not None
        entry = _times_in(column_of(self.table, self.entry)) if has_entry else np.zeros(len(lower))
        return np.where(np.isnan(lower), entry, lower), upper, entry

    @functools.cached_property
    def _max_cells(self) -> int | None:
        """None if every inspection time is a knot."""
        times = np.unique(np.r_[self._ends])
        lower, upper, _ = self._ends
        spanned = (np.searchsorted(times, upper) - np.searchsorted(times, lower))[~np.isnan(upper)]
        most = MAX_NARROW_TIMES if spanned.sum() <= 2 * len(spanned) else MAX_TIMES
        return None if len(times) <= most else int(np.clip(2 * np.cbrt(len(self.table)), *CELLS))

    @functools.cached_property
    def inspections(self) -> Inspections:
        strata = self.codes(self.strata, self.table)
        return Inspections(
            *self._ends, strata=strata, max_cells=self._max_cells or 2 * MAX_NARROW_TIMES
        )

    def with_usual_prior(self) -> "InspectedStudy":
        """In a few wide cells, a weaker prior would leave some empty and make the bands too narrow."""
        size = np.median(np.bincount(self.codes(self.strata, self.table)))
        if size < MIN_STRATUM and self.covariates:
            raise ValueError(
                f"Most strata have fewer than {MIN_STRATUM} subjects, and with intervals that biases the "
                f"hazard ratios. Pass {option('frailty', self.strata)} in place of the strata."
            )
        weight = np.cbrt(size) / 3
        if not self._max_cells:
            weight = max(LEAST_CONCENTRATION, min(LEAST_SHARE * size, weight))
        return dataclasses.replace(self, concentration=float(weight))

    @functools.cached_property
    def lifetimes(self) -> tuple[Lifetimes, tuple]:
        """Each failure at the middle of its interval, which serves only for the crude rate."""
        lower, (_, upper, entry) = self.inspections.lower, self._ends
        times = np.where(np.isnan(upper), lower, (lower + upper) / 2)
        return Lifetimes(times, -np.isnan(upper).astype(int), entry), (1,)

    @functools.cached_property
    def model_args(self) -> tuple:
        cox, *others = self.arguments
        baseline = GammaProcessSurvival(Exponential(cox.crude_rates[0]), self.concentration)
        return baseline, self.inspections, *others

    def curve_rows(self, draws: Draws) -> Draws:
        """The baseline at three times, for the first few strata."""
        curves = draws["lifetimes_survival"]
        knots = self.inspections.knots
        places = np.unique(
            np.searchsorted(knots, np.quantile(self.lifetimes[0].times, [0.25, 0.5, 0.75]))
        )
        names = [f", {level}" for level in self.levels(self.strata)[:MAX_CURVES]] or [""]
        return {
            f"baseline survival at {knots[place]:g}{name}": curves[:, :, code, place]
            for code, name in enumerate(names)
            for place in places[places > 0]
        }


class InspectedFit(SurvivalFit):
    _study: InspectedStudy

    @property
    def _last_time(self) -> float:
        return float(self._study.inspections.knots[-1])

    @property
    def _reach(self) -> np.ndarray:
        seen = self._study.inspections
        failed = cells_of(seen).failed
        return np.where(cells_of(seen).has_failed, seen.knots[failed.last + 1], seen.lower)

    def _timeline(self, own: np.ndarray, grid: np.ndarray) -> HazardTimeline:
        seen = self._study.inspections
        rate = self._cox.crude_rates[0]
        return InspectedTimeline(
            seen.knots, cells_of(seen).is_even, rate, self._study.concentration, grid
        )

    def _given(self, draw: Any, rows: np.ndarray) -> np.ndarray:
        stratum = self._cox.strata[rows[:1]]
        return self.samples["lifetimes_increments"][draw[..., None], stratum].astype(float)

    @property
    def _is_exact(self) -> bool:
        return False

    def _estimate(self, rows: np.ndarray) -> None:
        """Kaplan and Meier's estimate needs exact times."""

    def _trends(self, cause: int, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A score test of an effect that grows with time, given the effects and the baseline."""
        seen = cells_of(self._study.inspections)
        increments = self.samples["lifetimes_increments"].mean(0)
        cells = np.arange(increments.shape[1])
        strata = seen.strata

        def by_cell(span: Span) -> np.ndarray:
            first, last, first_share, last_share = (x[:, None] for x in jax.device_get(span))
            shares = (cells > first) & (cells < last)
            shares = shares + first_share * (cells == first) + last_share * (cells == last)
            return shares * increments[strata] * risks[:, None]

        within = by_cell(seen.failed)
        pull = seen.has_failed / np.expm1(np.clip(within.sum(1), 1e-300, 500))
        scores = within * pull[:, None] - by_cell(seen.survived)
        failing = -np.diff(self.samples["lifetimes_survival"].mean((0, 1)))
        late = self._x * (scores @ (np.cumsum(failing) / failing.sum()))[:, None]
        known = np.column_stack([scores, self._x * scores.sum(1, keepdims=True)])
        for group in (known, late):  # Each stratum has a baseline of its own.
            totals = np.zeros((strata.max() + 1, group.shape[1]))
            np.add.at(totals, strata, group * scores.sum(1, keepdims=True))
            sizes = np.bincount(strata, scores.sum(1) ** 2)[:, None] + 1e-300
            group -= (totals / sizes)[strata] * scores.sum(1, keepdims=True)
        left = late - known @ np.linalg.lstsq(known, late, rcond=1e-8)[0]
        spreads = np.full(left.shape[1], len(left) ** -0.5)
        return left.mean(0) / (left.std(0) + 1e-12 * np.abs(late).max() + 1e-100), spreads
