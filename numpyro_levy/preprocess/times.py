"""Dates as people write them, and the place of each row among a series' steps."""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from numpyro_levy._messages import counted, note, option

BARE_FORMATS = ["%Y%m%d", "%d%m%Y", "%m%d%Y"]
# The name of an index that holds the lines of a file.
LINE = "line"
# A market may close for this many weekdays without a gap in its series.
MAX_HOLIDAYS = 4
# A clock may be off by this share of a step.
JITTER = 0.1
# More missing steps than this for each row are too many to fill in.
MAX_MISSING = 10


def place_of(column: pd.Series, row: int) -> str:
    """The file's line if it is known, and otherwise the row's label."""
    label = column.index[row]
    lines = column.attrs.get("lines")
    if column.index.name == LINE:
        return f"line {label}"
    is_known = lines and isinstance(label, int | np.integer) and 0 <= label < len(lines)
    return f"line {lines[label]}" if lines and is_known else f"row {label}"


def refuse_cell(column: pd.Series, row: int, problem: str) -> ValueError:
    place = place_of(column, row)
    shown = "an empty cell" if column.isna().iloc[row] else f'"{column.iloc[row]}"'
    return ValueError(
        f'{place}, column "{column.name}": {shown} {problem}. Correct or remove that row.'
    )


def _read_as(texts: pd.Series, form: str) -> pd.Series:
    return pd.to_datetime(texts, format=form, errors="coerce", utc=True)


def _likely_formats(texts: pd.Series) -> list[str]:
    """With the day first and with the month first. A year that comes first is followed by its month."""
    with warnings.catch_warnings(action="ignore"):
        guesses = (
            guess_datetime_format(x, dayfirst=first)
            for x in texts.iloc[:50]
            for first in (True, False)
        )
        formats = [x for x in dict.fromkeys(guesses) if x and not re.match("%Y.?%d", x)]
    # A month's name leaves no doubt, in whatever form each cell has it.
    is_named = texts.iloc[:50].str.contains(r"(?:^|[\s\d-])(?!UTC|GMT)[A-Za-z]{3}").all()
    return ["mixed"] if is_named else ["ISO8601", *formats]


def _is_plain(numbers: pd.Series) -> bool:
    """Whether they are no dates of 8 digits, or else a count that only looks like some."""
    is_long = numbers.between(1_01_1900, 31_12_2100).all() and not (numbers % 1).any()
    if not is_long:
        return True
    texts = numbers.astype("int64").astype(str).str.zfill(8)
    return not any(_read_as(texts, x).dt.year.between(1900, 2100).all() for x in BARE_FORMATS)


def read_times(column: pd.Series, date_format: str | None = None) -> pd.Series:
    """Numbers, durations, periods or dates. Text is read as numbers or as dates."""
    if column.isna().any():
        raise refuse_cell(column, int(column.isna().argmax()), "is no time")
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    texts = column.astype(str)
    formats = []
    numbers = column
    if column.dtype.kind not in "iuf":
        numbers = pd.to_numeric(texts.str.replace(",", ".").astype(object), errors="coerce")
    if numbers.notna().mean() > 0.5 and date_format is None:
        if not (is_finite := np.isfinite(numbers.to_numpy(float))).all():
            raise refuse_cell(column, int(is_finite.argmin()), "is not a finite number")
        if _is_plain(numbers):
            return numbers
        texts = numbers.astype("int64").astype(str).str.zfill(8)
        formats = BARE_FORMATS
    formats = [date_format] if date_format else formats or _likely_formats(texts)
    readings = {form: _read_as(texts, form) for form in formats}
    if formats is BARE_FORMATS:
        readings = {x: y for x, y in readings.items() if y.dt.year.between(1900, 2100).all()}
    best = max(readings, key=lambda form: readings[form].notna().sum())
    dates = readings[best]
    if dates.isna().any():
        problem = f"is not a date like the others (see {option('date_format')})"
        raise refuse_cell(column, int(dates.isna().argmax()), problem)
    for form, other in readings.items():
        if other.notna().all() and (other != dates).any():
            raise ValueError(
                f'column "{column.name}": the dates fit both {best} and {form}. Choose with '
                f"{option('date_format')}."
            )
    has_zone = texts.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d)").any()
    return dates if has_zone else dates.dt.tz_localize(None)


def holds_times(index: pd.Index) -> bool:
    kinds = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
    is_dated = index.dtype.kind in "OM" and all(isinstance(x, datetime.date) for x in index)
    return isinstance(index, kinds) or is_dated


def _multiples(moves: np.ndarray, slack: float) -> np.ndarray | None:
    """Each move as a whole number of usual steps, if it is one and the usual step is the commonest."""
    ratios = moves / np.quantile(moves, 0.5, method="lower")
    steps = np.round(ratios)
    return steps if (np.abs(ratios - steps) <= slack).all() and steps.min() >= 1 else None


def _calendar_steps(before: pd.Index, after: pd.Index) -> np.ndarray | None:
    """By trading days, by days, by months, or by the clock."""
    exact = np.asarray((after - before) / pd.Timedelta(days=1))
    if np.median(exact) < 0.9:
        return _multiples(exact, JITTER)
    before, after = before.tz_localize(None), after.tz_localize(None)
    days = (after - before) / pd.Timedelta(days=1)
    weekdays = {*before.day_of_week, *after.day_of_week}
    is_daily = round(np.quantile(days, 0.5, method="lower")) == 1
    if is_daily and len(weekdays) in (5, 6) and (np.round(days) > 1).any():
        first, last = (x.to_numpy().astype("datetime64[D]") for x in (before, after))
        steps = np.busday_count(first, last, weekmask=[day in weekdays for day in range(7)])
        return np.where(steps > MAX_HOLIDAYS + 1, steps, 1)
    steps = _multiples(np.asarray(days), JITTER)
    months = np.asarray(days) / 30.437
    if steps is None and months.min() > 0.8 and (np.abs(months - months.round()) < 0.2).all():
        return _multiples(months.round(), 0)
    return steps


def _steps(before: pd.Index, after: pd.Index) -> np.ndarray | None:
    """The steps from each time to the next, or None if the series is irregular."""
    if isinstance(before, pd.DatetimeIndex):
        return _calendar_steps(before, after)
    if isinstance(before, pd.PeriodIndex):
        return _multiples(after.asi8 - before.asi8, 0)
    moves = after - before
    moves = moves.total_seconds() if isinstance(moves, pd.TimedeltaIndex) else moves
    return _multiples(np.asarray(moves, float), JITTER)


def places_in_time(times: pd.Series, ids: np.ndarray) -> np.ndarray:
    """Each row's place among all the steps, which hold one sequence after another.

    A place that no row has is a missing step.
    """
    index = pd.Index(times)
    order = np.lexsort((pd.factorize(index, sort=True)[0], ids))
    before = index[order[:-1]]
    after = index[order[1:]]
    is_within = np.diff(ids[order]) == 0
    steps = np.ones(len(order) - 1)
    is_move = is_within & np.asarray(after != before)
    found = _steps(before[is_move], after[is_move]) if is_move.any() else steps[is_move]
    if repeated := np.sum(is_within & ~is_move):
        note(
            f'Rows that repeat a time in "{times.name}" stay in their order: there are {repeated:,}.',
            f"If they belong to different series, name their column with {option('sequences')}.",
        )
    if found is None or found.sum() > MAX_MISSING * len(order) + 1000:
        _warn_if_uneven(times.name, before[is_move], after[is_move], found)
    else:
        steps[is_move] = found
    return np.r_[0, np.cumsum(steps)].astype(int)[np.argsort(order)]


def _warn_if_uneven(name: Any, before: Any, after: Any, steps: np.ndarray | None) -> None:
    if steps is None or (steps > 1).any():
        gaps = "is irregular" if steps is None else f"has {counted(np.sum(steps > 1), 'gap')}"
        row = 0 if steps is None else steps.argmax()
        where = "" if steps is None else f" The longest is from {before[row]} to {after[row]}."
        note(
            f'"{name}" {gaps}, and each row counts as one step, however long after the last.{where} '
            "If the time between rows matters, resample the table to regular times."
        )
