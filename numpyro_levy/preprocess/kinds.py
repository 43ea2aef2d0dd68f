"""From a user's table to columns with kinds, on a scale where a default prior makes sense."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._checks import choice
from numpyro_levy._messages import note, option, readable
from numpyro_levy._names import distinct
from numpyro_levy.files.cells import IDENTIFIER_NAME, is_number, rough_number
from numpyro_levy.preprocess.columns import NUMERIC, Column, as_numbers, modelled
from numpyro_levy.preprocess.rounding import (
    heaped_like,
    heaps,
    rounded_like,
    rounding_widths,
    spread_heaps,
)
from numpyro_levy.preprocess.times import place_of

# The cost of a sweep grows with both, and past them a fit takes too long to be a default.
MAX_COLUMNS = 1000
MAX_CATEGORIES = 100
# Standardised values are rounded to this grid. Changing the units moves them by far less, so the
# sampler then sees the very same numbers.
RESOLUTION = 2.0**-13
# A value this many standard deviations out is taken for a code, and would overflow float32.
MAX_DISTANCE = 1e10
# From this many rows on, the pattern of a column's values says something about its type.
ENOUGH_ROWS = 20
# Whole numbers with no more than this many values are codes, which no density describes.
MAX_CODES = 3
# Zero is plainly a bound if the mean lies within this many standard deviations of it.
REACH_OF_ZERO = 3.0
# Whole numbers are counts if the least of them is no more than this.
MAX_LEAST_COUNT = 2
# The logarithm is taken if it makes a normal distribution fit better by this many nats a row.
LEAST_LOG_GAIN = 0.12
# An end of a column is a point mass if it holds this share of the values, and this many times as
# many as any of its neighbours.
MASS_SHARE, MASS_RATIO = 0.03, 4
# An angle's circle is cut open in the middle of the emptiest arc of this share of a turn.
ARC = 1 / 12
TYPES = (*NUMERIC, "angle", "category", "ordinal", "ignore")
# Text with at least this share of numbers, and this many distinct ones, was meant as numbers.
LEAST_NUMBER_SHARE, LEAST_DISTINCT_NUMBERS = 0.6, 10
DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*"
RANGES = {
    "positive": "0 or more",
    "count": "a whole number from 0 up",
    "proportion": "a number from 0 to 1",
}


def time_kind(values: pd.Series) -> str:
    if values.dtype.kind in "mM":
        return "date" if values.dtype.kind == "M" else "duration"
    is_text = values.dtype.kind not in "biufc"
    return (
        "date" if is_text and values.dropna().astype(str).str.fullmatch(DATE).mean() > 0.5 else ""
    )


def _numeric_kind(numbers: np.ndarray) -> str:
    if len(numbers) < ENOUGH_ROWS or numbers.min() < 0:
        return "number"
    is_whole = not np.any(numbers % 1)
    sd = numbers.std()
    if not is_whole and 0.5 < numbers.max() <= 1:
        is_near = min(numbers.mean(), 1 - numbers.mean()) < REACH_OF_ZERO * sd
        return "proportion" if is_near else "number"
    if is_whole and numbers.min() <= MAX_LEAST_COUNT:
        return "count"
    return "positive" if numbers.mean() < REACH_OF_ZERO * sd else "number"


def _refuse_stray_words(name: Any, seen: pd.Series) -> None:
    texts = seen.astype(str)
    numbers = [x for x in texts.unique() if is_number(x.strip())]
    is_stray = ~texts.isin(numbers).to_numpy()
    if len(numbers) >= LEAST_DISTINCT_NUMBERS and 0 < is_stray.mean() <= 1 - LEAST_NUMBER_SHARE:
        row = int(is_stray.argmax())
        raise ValueError(
            f'Column "{name}" holds text among its numbers: {texts.iloc[row]!r} in '
            f"{place_of(seen, row)}. Correct it, mark it with {option('missing')}, or pass "
            f"{option('types', {name: 'category'})}."
        )


def infer_kind(name: Any, values: pd.Series, is_alone: bool) -> tuple[str, str]:
    """The column's kind, and the reason if it is not the obvious one."""
    seen = values.dropna()
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    is_text = values.dtype.kind not in "biufmMc" and not is_categorical
    different = seen.astype(str).nunique() if is_text else seen.nunique()
    if different < 2:
        return "ignore", "is constant" if different else "is empty"
    if values.dtype.kind == "c":
        return "ignore", f"has type {values.dtype}, which should be converted to plain numbers"
    if is_categorical:
        return "ordinal" if values.cat.ordered else "category", ""
    if time := time_kind(values):
        return "ignore", f'holds {time}s, whose type can be "number"'
    if is_text and pd.api.types.infer_dtype(seen) != "boolean":
        _refuse_stray_words(name, seen)
        is_text = pd.to_numeric(seen.astype(object), errors="coerce").isna().any()
    elif values.dtype.kind not in "iuf":
        return "category", ""
    if is_text:
        is_unique = different > 0.9 * len(seen) and len(seen) >= ENOUGH_ROWS / 2
        return ("ignore", "looks like an identifier") if is_unique else ("category", "")
    numbers = as_numbers(name, seen)
    if is_alone or len(seen) < ENOUGH_ROWS or np.any(numbers % 1):
        return _numeric_kind(numbers), ""
    is_counter = np.all(np.diff(numbers) == 1) and not str(name).startswith("y[")
    if different == len(seen) and (is_counter or IDENTIFIER_NAME.search(str(name))):
        return "ignore", "looks like an identifier"
    if different <= MAX_CODES:
        return "category", f"has only {different} values"
    return _numeric_kind(numbers), ""


def _masses(kind: str, numbers: np.ndarray, may_be_at_any_end: bool) -> tuple[float, ...]:
    """The ends of the kind's range that occur, and an end of the data that stands out."""
    values, counts = np.unique(numbers, return_counts=True)
    if kind == "count":
        return ()
    found = set(values) & {"positive": {0.0}, "proportion": {0.0, 1.0}}.get(kind, set())
    if may_be_at_any_end and len(values) >= ENOUGH_ROWS / 2:
        for end, neighbours in ((0, counts[1:6]), (-1, counts[-6:-1])):
            if counts[end] >= max(MASS_SHARE * len(numbers), MASS_RATIO * neighbours.max(), 8):
                found.add(values[end])
    return tuple(sorted(map(float, found)))


def log_gain(numbers: np.ndarray) -> float:
    """How much better one normal distribution fits their logarithms, in nats a row."""
    logs = np.log(numbers)
    return np.log(numbers.std() / logs.std()) - logs.mean() if np.ptp(logs) else 0.0


def _limits(column: Column, seen: np.ndarray, is_inferred: bool) -> tuple[float, float]:
    low = -math.inf
    high = math.inf
    if column.kind in ("positive", "count") or (is_inferred and seen.min() > 0):
        # Whole numbers that have never been 0 stay positive when they are rounded.
        low = 0.0 if seen.min() == 0 else 1.0 if column.is_whole else seen.min() / 1000
        low = 0.0 if column.kind == "count" and not is_inferred else low
    if column.kind in ("positive", "count") and math.isinf(column.knee):
        high = 10 * max(seen.max(), 1)  # The exponential of a prior draw could be anything.
    low, high = (0.0, 1.0) if column.kind == "proportion" else (low, high)
    is_capped = seen.max() in column.masses and seen.max() > seen.min()
    return float(seen.min() if seen.min() in column.masses else low), float(
        seen.max() if is_capped else high
    )


def _scaled(column: Column, warped: np.ndarray) -> Column:
    """Centred on the median, and scaled by the standard deviation of all but the far outliers."""
    centre = float(np.median(warped))
    distance = np.abs(warped - centre)
    if not distance.any():
        return dataclasses.replace(column, centre=centre)
    reach = 10 * np.quantile(distance[distance > 0], 0.75, method="lower")
    scale = float(reach * np.std((warped - centre)[distance <= reach] / reach) or reach)
    if distance.max() > MAX_DISTANCE * scale:
        raise ValueError(
            f'Column "{column.name}" has the value {warped[distance.argmax()]:g}, over '
            f"{MAX_DISTANCE:g} standard deviations from the rest. If it is a code for a missing "
            "value, make it NaN."
        )
    return dataclasses.replace(column, centre=centre, scale=scale)


def _notes(column: Column, seen: np.ndarray, rest: np.ndarray) -> str:
    notes = [f"{np.sum(seen == mass):,} values are exactly {mass:g}" for mass in column.masses]
    if column.kind in ("positive", "count") and math.isinf(column.knee):
        notes.append("it is modelled on a log scale")
    if column.kind != "count":
        standard = _on_grid(column.standardize(rest))
        for heap, nearest in heaps(standard).items():
            if len(nearest) > 1:
                value = rest[standard == heap][0]
                notes.append(f"the heap on {value:g} is spread among its neighbours")
        widths = _widths(standard, rest)
        if (is_spread := widths > 0).any():
            steps = (widths / np.exp(column.log_slope(rest)))[is_spread]
            notes.append(
                f"{is_spread.sum():,} tied values are taken as rounded, most to a step of "
                f"{readable(float(f'{np.median(steps):.2g}'))}, and are spread over their intervals"
            )
    return "; ".join(notes)


def _numeric_column(name: Any, values: pd.Series, kind: str, is_inferred: bool) -> Column:
    time = time_kind(values)
    numbers = as_numbers(name, values, time)
    seen = numbers[~np.isnan(numbers)]
    if not len(seen) or not np.ptp(seen):
        raise ValueError(f'Column "{name}" is constant or empty, so it has no scale. Leave it out.')
    masses = _masses(kind, seen, is_inferred or kind != "number")
    column = Column(name, kind, masses=masses, is_whole=not np.any(seen % 1), time=time)
    if not (is_possible := column.is_possible(numbers)).all():
        row = int(is_possible.argmin())
        raise ValueError(
            f'Column "{name}" has {values.iloc[row]} in {place_of(values, row)}, and its type '
            f'"{kind}" needs {RANGES[kind]}. Correct it, or choose another type.'
        )
    if np.isin(seen, masses).all():
        return _category_column(name, values, "category", "has only the ends of its range")
    return placed(column, seen, is_inferred)


def placed(column: Column, seen: np.ndarray, is_inferred: bool, may_log: bool = True) -> Column:
    """With its scale and its limits. Unless the logarithm is clearly more normal, the knee lies low."""
    rest = seen[~np.isin(seen, column.masses)] + 0.5 * (column.kind == "count")
    if column.kind in ("positive", "count"):
        is_logged = may_log and log_gain(rest) > LEAST_LOG_GAIN
        knee = math.inf if is_logged else float(np.quantile(rest, 0.05) / 2)
        column = dataclasses.replace(column, knee=knee)
    column = _scaled(column, column.warp(rest))
    return dataclasses.replace(
        column, limits=_limits(column, seen, is_inferred), note=_notes(column, seen, rest)
    )


def _angle_column(name: Any, values: pd.Series) -> Column:
    """A number on the circle cut open, where no cluster is cut in two."""
    seen = as_numbers(name, values.dropna())
    if not len(seen) or not np.ptp(seen):
        raise ValueError(f'Column "{name}" is constant or empty, so it has no scale. Leave it out.')
    if (largest := np.abs(seen).max()) > 360:
        raise ValueError(
            f'Column "{name}" holds {largest:g}: an angle lies within 360 degrees of 0.'
        )
    turn = 2 * math.pi if largest <= 6.3 and np.any(seen % 1) else 360.0
    counts = np.histogram(seen % turn, 720, (0, turn))[0]
    away = np.minimum(np.arange(720), np.arange(720, 0, -1)) / 720
    crowding = [counts @ np.roll(np.exp(-3 * away / ARC), place) for place in range(720)]
    place = int(np.argmin(crowding))
    cut = (place + 0.5) / 720 * turn
    if (share := counts @ np.roll(away < ARC / 2, place) / len(seen)) > ARC / 3:
        note(
            f'The angles in "{name}" fill the whole circle, and {share:.0%} lie near {cut:.3g}, where '
            "it is cut open. A cluster there is split in two. To avoid that, fit their sines and cosines."
        )
    units = "degrees" if turn == 360 else "radians"
    column = Column(
        name,
        "number",
        note=f"it is in {units}, on a circle that is cut open at {cut:.3g}",
        is_whole=not np.any(seen % 1),
        limits=(cut, cut + turn * (1 - 1e-9)),
        circle=(-turn / 2 if seen.min() < 0 else 0.0, cut, turn),
    )
    return _scaled(column, column.numbers(seen))


def levels_of(values: pd.Series, is_ordered: bool = False) -> tuple:
    levels = distinct(values.dropna().astype(object).unique().tolist())
    if getattr(values.dtype, "ordered", False):
        return tuple(level for level in values.cat.categories.tolist() if level in levels)
    if is_ordered and not any(isinstance(level, str) for level in levels):
        return tuple(sorted(levels))
    if is_ordered and all(is_number(str(level)) for level in levels):
        return tuple(sorted(levels, key=lambda level: rough_number(str(level)) or 0.0))
    return tuple(sorted(levels, key=lambda level: (type(level) is str, str(level).zfill(30))))


def _category_column(name: Any, values: pd.Series, kind: str, remark: str) -> Column:
    levels = levels_of(values, kind == "ordinal")
    if not 1 < len(levels) <= MAX_CATEGORIES:
        raise ValueError(
            f'Column "{name}" has {len(levels):,} categories, and the limits are 2 and '
            f"{MAX_CATEGORIES}. Merge the rare ones, or pass {option('types', {name: 'ignore'})}."
        )
    if kind == "ordinal":
        remark = f"its order is {' < '.join(map(str, levels))}"
    return Column(name, kind, levels=levels, note=remark)


def read_columns(frame: pd.DataFrame, types: Mapping[Any, str] | None, groups: Any) -> list[Column]:
    """Every column of the frame, in order. Those that cannot be modelled are set aside with a warning."""
    types = dict(types or {})
    for name in [*types, *([] if groups is None else [groups])]:
        if name not in list(frame.columns):
            raise ValueError(f"There is no column {name!r}. The columns are {list(frame.columns)}.")
    if (width := sum(types.get(name) != "ignore" for name in frame.columns)) > MAX_COLUMNS:
        raise ValueError(
            f"The table has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Choose some of "
            "them, or reduce them to principal components."
        )
    columns = []
    for name, values in frame.items():
        if groups is not None and name == groups:
            if values.isna().any():
                row = place_of(values, int(values.isna().argmax()))
                raise ValueError(f'Column "{name}" has no group in {row}: give every row one.')
            columns.append(Column(name, "group", levels=levels_of(values)))
            continue
        if name in types:
            kind = choice(f"types[{name!r}]", types[name], TYPES)
            reason = ""
        else:
            kind, reason = infer_kind(
                name, values, is_alone=frame.shape[1] - (groups is not None) == 1
            )
        if kind in NUMERIC:
            columns.append(_numeric_column(name, values, kind, name not in types))
        elif kind == "angle":
            columns.append(_angle_column(name, values))
        elif kind == "ignore":
            columns.append(Column(name, kind, note=reason))
        else:
            columns.append(_category_column(name, values, kind, reason))
    aside = "".join(
        f'Column "{c.name}" {c.note}. ' for c in columns if c.kind == "ignore" and c.note
    )
    if not modelled(columns):
        raise ValueError(f"{aside}No column is left to fit: give one of numbers or of categories.")
    if aside:
        first = next(c.name for c in columns if c.kind == "ignore" and c.note)
        note(
            f"{aside}Such columns are set aside.",
            f"To use one, give its type, as in {option('types', {first: 'category'})}.",
        )
    return columns


def _on_grid(values: np.ndarray) -> np.ndarray:
    return np.round(values / RESOLUTION) * RESOLUTION


def _widths(on_grid: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Of the intervals of rounded values. Ties that only our own grid made are no sign of rounding."""
    widths = rounding_widths(on_grid)
    has_ties = len(np.unique(exact)) < len(exact)
    return np.where(has_ties & (widths > 4 * RESOLUTION), widths, 0.0)


def standardized(frame: pd.DataFrame, columns: list[Column], seed: int) -> np.ndarray:
    """The rows that the model sees, with counts and rounded values spread over their intervals."""
    table = np.column_stack([column.encode(frame[column.name]) for column in modelled(columns)])
    noises = np.random.default_rng(seed).uniform(-0.5, 0.5, table.T.shape)
    for column, values, noise in zip(modelled(columns), table.T, noises, strict=True):
        seen = ~np.isnan(values)
        if column.kind == "count":
            values[:] = column.standardize(column.numbers(frame[column.name]) + 0.5 + 0.998 * noise)
        elif column.is_numeric:
            exact = values[seen]
            values[seen] = spread_heaps(_on_grid(exact), np.random.default_rng(seed))
            values[seen] += _widths(values[seen], exact) * noise[seen]
    return table


def as_recorded(column: Column, drawn: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """New numbers with the rounding and the heaps of those seen, which `standardized` took away."""
    rest = seen[~np.isin(seen, column.masses)]
    standard = _on_grid(column.standardize(rest))
    places = heaped_like(column.standardize(drawn), standard, np.random.default_rng(0))
    found = np.where(places < 0, rounded_like(drawn, seen), rest[places])
    # Rounding must not move a value out of its range, or on to a point mass or off one.
    is_kept = np.isin(drawn, column.masses) | np.isin(found, column.masses)
    return np.where(is_kept | ~column.is_possible(found), drawn, found)
