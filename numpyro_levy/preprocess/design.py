"""A table's covariates as a matrix."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_levy._checks import finite_data
from numpyro_levy._messages import counted, named, option
from numpyro_levy._names import distinct, places
from numpyro_levy.preprocess.times import place_of

MAX_LEVELS = 50
# Numbers written as text are taken for a factor's codes unless there are more distinct ones than this.
MAX_CODES = 10


def in_days(values: Any) -> Any:
    """Durations as numbers of days, and numbers as they are."""
    cells = np.asarray(values)
    if cells.dtype.kind == "m" or (
        cells.dtype == object and cells.size and hasattr(cells.flat[0], "days")
    ):
        return np.reshape(pd.to_timedelta(cells.ravel()) / pd.Timedelta(days=1), cells.shape)
    return values


def _as_numbers(column: pd.Series, least_distinct: int = MAX_CODES) -> np.ndarray | None:
    """The cells as floats, or None if the column is a factor."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "mM":
        return np.asarray(
            in_days(
                column if column.dtype.kind == "m" else column - pd.Timestamp(0, tz=column.dt.tz)
            )
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    is_odd = numbers.isna() & column.notna()
    is_text = any(isinstance(x, str) for x in column)
    if is_text and numbers.nunique() <= least_distinct:
        return None
    if is_odd.any() and is_odd.mean() < 0.2:
        row = int(is_odd.argmax())
        raise ValueError(
            f'The covariate "{column.name}" has {column.iloc[row]!r} in {place_of(column, row)}, among '
            f"numbers. Correct it, mark it with {option('missing')}, or make the column categorical."
        )
    return None if is_odd.any() else numbers.to_numpy(float)


class Design(NamedTuple):
    """Covariates as centred and scaled columns. A factor's first level is its reference."""

    levels: dict[Any, tuple]
    names: list[str]
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Design":
        levels: dict[Any, tuple] = {}
        for name, column in table.items():
            is_factor = _as_numbers(column) is None
            levels[name] = (
                tuple(distinct(pd.Categorical(column).remove_unused_categories().categories))
                if is_factor
                else ()
            )
            if column.nunique() < 2 or len(levels[name]) > MAX_LEVELS:
                raise ValueError(
                    f'The covariate "{name}" has {counted(column.nunique(), "distinct value")}. A covariate '
                    f"needs 2, and a factor can have up to {MAX_LEVELS}. Leave it out, or convert it."
                )
        names = [
            f"{n}[{x}]" if own else str(n) for n, own in levels.items() for x in own[1:] or [None]
        ]
        raw = cls(levels, names, np.zeros(len(names)), np.ones(len(names))).matrix(table)
        is_indicator = ((raw == 0) | (raw == 1)).all(0)
        return cls(levels, names, raw.mean(0), np.where(is_indicator, 1.0, raw.std(0)))

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        columns = [np.zeros((len(table), 0))]
        for name, levels in self.levels.items():
            column = column_of(table, name)
            if not levels:
                numbers = _as_numbers(column, least_distinct=0)
                cells = column if numbers is None else numbers
                columns.append(finite_data(str(name), cells, may_be_empty=True)[:, None])
            else:
                columns.append(level_codes(column, levels)[:, None] == np.arange(1, len(levels)))
        return (np.hstack(columns) - self.centre) / self.scale


def with_references(
    table: pd.DataFrame, references: Mapping[Any, Any], covariates: Collection[Any]
) -> pd.DataFrame:
    """These covariates as factors whose first level is the one given."""
    table = table.copy(deep=False)
    for name, level in references.items():
        if name not in covariates:
            raise ValueError(
                f"{named('reference')} names {name!r}: the covariates are {list(covariates)}."
            )
        levels = pd.Categorical(table[name]).remove_unused_categories().categories.tolist()
        if level not in levels:
            raise ValueError(
                f'{named("reference")} has {level!r} for "{name}": give one of {levels[:20]}.'
            )
        table[name] = pd.Categorical(table[name], sorted(levels, key=lambda x: x != level))
    return table


def column_of(table: pd.DataFrame, name: Any) -> pd.Series:
    if name in table.columns:
        return table[name]
    (place,) = places([name], table.columns)
    if place < 0:
        raise ValueError(f"There is no column {name!r}. The columns are {list(table.columns)}.")
    return table.iloc[:, place]


def level_codes(column: pd.Series, levels: tuple) -> np.ndarray:
    codes = places(column.astype(object), levels)
    if (codes < 0).any():
        row = int(codes.argmin())
        raise ValueError(
            f'Column "{column.name}" has {column.iloc[row]!r} in {place_of(column, row)}: give one '
            f"of {list(levels)}."
        )
    return codes


def columns_of(table: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """A copy, under the names as they are given."""
    columns = pd.DataFrame({x: column_of(table, x).array for x in names}, table.index, copy=True)
    columns.attrs = table.attrs
    return columns
