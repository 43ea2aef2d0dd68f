"""Dates as people write them, and the place of each row among a series' steps."""

import datetime
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
DATE_FORMATS = [
    f"{order.replace('/', mark)}{time}"
    for order in ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d")
    for mark in "/.-"
    for time in CLOCKS
] + [
    f"{date.replace('%b', month)}{time}"
    for date in ("%d %b %Y", "%b %d, %Y", "%b %d %Y", "%d-%b-%Y", "%d-%b-%y", "%b %Y")
    for month in ("%b", "%B")
    for time in CLOCKS
]
BARE_FORMATS = ["%Y%m%d", "%d%m%Y", "%m%d%Y"]
# A market may close for this many weekdays without a gap in its series.
MAX_HOLIDAYS = 4
# A clock may be off by this share of a step.
JITTER = 0.1
# More missing steps than this for each row are too many to fill in.
MAX_MISSING = 10


def place_of(column: "pd.Series", row: int) -> str:
    """The file's line if it is known, and otherwise the row's label."""
    label, lines = column.index[row], column.attrs.get("lines")
    is_known = lines and isinstance(label, int | np.integer) and 0 <= label < len(lines)
    return f"line {lines[label]}" if lines and is_known else f"row {label}"


def refuse_cell(column: "pd.Series", row: int, problem: str) -> ValueError:
    place = place_of(column, row)
    shown = "an empty cell" if column.isna().iloc[row] else f'"{column.iloc[row]}"'
    return ValueError(
        f'{place}, column "{column.name}": {shown} {problem}. Correct or remove that row.'
    )


def _read_as(texts: "pd.Series", form: str) -> "pd.Series":
    import pandas as pd

    return pd.to_datetime(texts, format=form, errors="coerce", utc=True)


def _is_plain(numbers: "pd.Series") -> bool:
    """Whether they are no dates of 8 digits, or else a count that only looks like some."""
    is_long = numbers.between(1_01_1900, 31_12_2100).all() and not (numbers % 1).any()
    if not is_long:
        return True
    texts = numbers.astype("int64").astype(str).str.zfill(8)
    return not any(_read_as(texts, x).dt.year.between(1900, 2100).all() for x in BARE_FORMATS)


def read_times(column: "pd.Series", date_format: str | None = None) -> "pd.Series":
    """Numbers, durations, periods or dates. Text is read as numbers or as dates."""
    import pandas as pd

    if column.isna().any():
        raise refuse_cell(column, int(column.isna().argmax()), "is no time")
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    texts, formats = column.astype(str), ["ISO8601", *DATE_FORMATS]
    numbers = column
    if column.dtype.kind not in "iuf":
        numbers = pd.to_numeric(texts.str.replace(",", ".").astype(object), errors="coerce")
    if numbers.notna().mean() > 0.5 and date_format is None:
        if not (is_finite := np.isfinite(numbers.to_numpy(float))).all():
            raise refuse_cell(column, int(is_finite.argmin()), "is not a finite number")
        if _is_plain(numbers):
            return numbers
        texts, formats = numbers.astype("int64").astype(str).str.zfill(8), BARE_FORMATS
    formats = [date_format] if date_format else formats
    fitting = [x for x in formats if _read_as(texts.iloc[:50], x).notna().any()] or formats[:1]
    readings = {form: _read_as(texts, form) for form in fitting}
    if formats is BARE_FORMATS:
        readings = {x: y for x, y in readings.items() if y.dt.year.between(1900, 2100).all()}
    best = max(readings, key=lambda form: readings[form].notna().sum())
    dates = readings[best]
    if dates.isna().any():
        problem = "is not a date like the others (see date_format=)"
        raise refuse_cell(column, int(dates.isna().argmax()), problem)
    for form, other in readings.items():
        if other.notna().all() and (other != dates).any():
            raise ValueError(
                f'column "{column.name}": the dates fit both {best} and {form}. Choose with '
                "date_format=."
            )
    has_zone = texts.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d)").any()
    return dates if has_zone else dates.dt.tz_localize(None)


def holds_times(index: "pd.Index") -> bool:
    import pandas as pd

    kinds = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
    is_dated = index.dtype.kind in "OM" and all(isinstance(x, datetime.date) for x in index)
    return isinstance(index, kinds) or is_dated


def _multiples(moves: np.ndarray, slack: float) -> np.ndarray | None:
    """Each move as a whole number of usual steps, if it is one and the usual step is the commonest."""
    ratios = moves / np.quantile(moves, 0.5, method="lower")
    steps = np.round(ratios)
    return steps if (np.abs(ratios - steps) <= slack).all() and steps.min() >= 1 else None


def _calendar_steps(before: "pd.Index", after: "pd.Index") -> np.ndarray | None:
    """By trading days, by days, by months, or by the clock."""
    import pandas as pd

    exact = np.asarray((after - before) / pd.Timedelta(days=1))
    if np.median(exact) < 0.9:
        return _multiples(exact, JITTER)
    before, after = before.tz_localize(None), after.tz_localize(None)
    days, weekdays = (
        (after - before) / pd.Timedelta(days=1),
        {*before.day_of_week, *after.day_of_week},
    )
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


def _steps(before: "pd.Index", after: "pd.Index") -> np.ndarray | None:
    """The steps from each time to the next, or None if the series is irregular."""
    import pandas as pd

    if isinstance(before, pd.DatetimeIndex):
        return _calendar_steps(before, after)
    if isinstance(before, pd.PeriodIndex):
        return _multiples(after.asi8 - before.asi8, 0)
    moves = after - before
    moves = moves.total_seconds() if isinstance(moves, pd.TimedeltaIndex) else moves
    return _multiples(np.asarray(moves, float), JITTER)


def places_in_time(times: "pd.Series", ids: np.ndarray) -> np.ndarray:
    """Each row's place among all the steps, which hold one sequence after another.

    A place that no row has is a missing step.
    """
    import pandas as pd

    index = pd.Index(times)
    order = np.lexsort((pd.factorize(index, sort=True)[0], ids))
    before, after = index[order[:-1]], index[order[1:]]
    is_within, steps = np.diff(ids[order]) == 0, np.ones(len(order) - 1)
    is_move = is_within & np.asarray(after != before)
    found = _steps(before[is_move], after[is_move]) if is_move.any() else steps[is_move]
    if repeated := np.sum(is_within & ~is_move):
        warnings.warn(
            f'{repeated} row(s) repeat a time in "{times.name}", and stay in their order. If they '
            "belong to different series, name their column with sequences=.",
            stacklevel=2,
        )
    if found is None or found.sum() > MAX_MISSING * len(order) + 1000:
        _warn_if_uneven(times.name, before[is_move], after[is_move], found)
    else:
        steps[is_move] = found
    return np.r_[0, np.cumsum(steps)].astype(int)[np.argsort(order)]


def _warn_if_uneven(name: Any, before: Any, after: Any, steps: np.ndarray | None) -> None:
    if steps is None or (steps > 1).any():
        gaps = "is irregular" if steps is None else f"has {np.sum(steps > 1)} gap(s)"
        row = 0 if steps is None else steps.argmax()
        where = "" if steps is None else f" The longest is from {before[row]} to {after[row]}."
        warnings.warn(
            f'"{name}" {gaps}, and each row counts as one step, however long after the last.{where} '
            "If the time between rows matters, resample the table to regular times.",
            stacklevel=3,
        )
