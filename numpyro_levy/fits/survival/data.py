"""A table's covariates as a matrix, and its events as causes."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from numpyro_levy._checks import finite_data
from numpyro_levy._names import distinct, places
from numpyro_levy.survival.baselines import Lifetimes
from numpyro_levy.survival.cox import CoxLikelihood
from numpyro_levy.survival.risk_table import RiskTable, aligned_columns

if TYPE_CHECKING:
    import pandas as pd

MAX_LEVELS, MAX_SUBJECTS = 50, 10**7
# Numbers written as text are taken for a factor's codes unless there are more distinct ones than this.
MAX_CODES = 10
# Among events in words, exactly one of these is taken to mean censoring.
CENSORING_WORDS = {"alive", "censored", "censor", "censoring", "false", "no", "none"}


def in_days(values: Any) -> Any:
    """Durations as numbers of days, and numbers as they are."""
    import pandas as pd

    cells = np.asarray(values)
    if cells.dtype.kind == "m" or (
        cells.dtype == object and cells.size and hasattr(cells.flat[0], "days")
    ):
        return np.reshape(pd.to_timedelta(cells.ravel()) / pd.Timedelta(days=1), cells.shape)
    return values


def _as_numbers(column: "pd.Series", least_distinct: int = MAX_CODES) -> np.ndarray | None:
    """The cells as floats, or None if the column is a factor."""
    import pandas as pd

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
    is_odd, is_text = numbers.isna() & column.notna(), any(isinstance(x, str) for x in column)
    if is_text and numbers.nunique() <= least_distinct:
        return None
    if is_odd.any() and is_odd.mean() < 0.2:
        row = int(is_odd.argmax())
        raise ValueError(
            f'The covariate "{column.name}" has {column.iloc[row]!r} in row {column.index[row]}, among '
            'numbers. Correct it, or make the column a factor with astype("category").'
        )
    return None if is_odd.any() else numbers.to_numpy(float)


class Design(NamedTuple):
    """Covariates as centred and scaled columns. A factor's first level is its reference."""

    levels: dict[Any, tuple]
    names: list[str]
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, table: "pd.DataFrame") -> "Design":
        import pandas as pd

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
                    f'The covariate "{name}" has {column.nunique()} distinct value(s). A covariate '
                    f"needs 2, and a factor can have up to {MAX_LEVELS}. Leave it out, or convert it."
                )
        names = [
            f"{n}[{x}]" if own else str(n) for n, own in levels.items() for x in own[1:] or [None]
        ]
        raw = cls(levels, names, np.zeros(len(names)), np.ones(len(names))).matrix(table)
        is_indicator = ((raw == 0) | (raw == 1)).all(0)
        return cls(levels, names, raw.mean(0), np.where(is_indicator, 1.0, raw.std(0)))

    def matrix(self, table: "pd.DataFrame") -> np.ndarray:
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


def column_of(table: "pd.DataFrame", name: Any) -> "pd.Series":
    if name in table.columns:
        return table[name]
    (place,) = places([name], table.columns)
    if place < 0:
        raise ValueError(f"There is no column {name!r}. The columns are {list(table.columns)}.")
    return table.iloc[:, place]


def by_subject(table: "pd.DataFrame", weights: Any) -> "pd.DataFrame":
    """Each row as many times as its weight says."""
    import pandas as pd

    column = column_of(table, weights)
    counts = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))).any():
        row = int(is_bad.argmax())
        raise ValueError(
            f'Column "{weights}" has {column.iloc[row]} in row {column.index[row]}: a weight is a '
            "number of subjects, so give a whole number from 0 up."
        )
    if counts.sum() > MAX_SUBJECTS:
        raise ValueError(
            f'The weights in "{weights}" add up to {counts.sum():,.0f}, and the limit is '
            f"{MAX_SUBJECTS:,} subjects. Fit a sample of them."
        )
    return table.iloc[np.repeat(np.arange(len(table)), counts.astype(int))]


def level_codes(column: "pd.Series", levels: tuple) -> np.ndarray:
    codes = places(column.astype(object), levels)
    if (codes < 0).any():
        row = int(codes.argmin())
        raise ValueError(
            f'Column "{column.name}" has {column.iloc[row]!r} in row {column.index[row]}: give one '
            f"of {list(levels)}."
        )
    return codes


def read_causes(column: "pd.Series", censored: Any) -> tuple[np.ndarray, tuple]:
    """Each subject's cause as a number from 0, or -1 if it is censored, and the causes' own values."""
    values = column.dropna().astype(object).unique().tolist()
    if censored is None and set(values) <= {0, 1}:
        return level_codes(column, (0, 1)) - 1, (1,)
    words = [value for value in values if str(value).casefold() in CENSORING_WORDS]
    if censored is None and len(words) == 1 and len(values) == 2:
        (censored,) = words
    if censored is None or censored not in values:
        problem = (
            "say which"
            if censored is None
            else f"censored = {censored!r} is none of them. Say which"
        )
        raise ValueError(
            f'The events in "{column.name}" are {sorted(values, key=str)[:10]}: {problem} one marks a '
            "censored time with censored=. Every other value is a cause."
        )
    causes = tuple(sorted((value for value in values if value != censored), key=str))
    if not 0 < len(causes) <= MAX_CODES:
        raise ValueError(
            f'Column "{column.name}" has {len(causes)} values besides censored = {censored!r}: give '
            f"from 1 to {MAX_CODES} causes."
        )
    return level_codes(column, (censored, *causes)) - 1, causes


@dataclasses.dataclass(frozen=True)
class Study:
    """The table and the names of its columns: all that a fit's file needs besides the draws."""

    table: "pd.DataFrame"
    time: Any
    event: Any
    covariates: list[Any]
    strata: Any
    entry: Any
    frailty: Any
    censored: Any
    concentration: float

    @functools.cached_property
    def lifetimes(self) -> tuple[Lifetimes, tuple]:
        """The checked data, and the causes' own values."""
        table, causes = self.table, (1,)
        codes = np.zeros(len(table), int)
        if self.event is not None:
            codes, causes = read_causes(column_of(table, self.event), self.censored)
        named = {"times": self.time, "entry": self.entry}
        data = aligned_columns(
            **{key: in_days(column_of(table, x)) for key, x in named.items() if x is not None}
        )
        RiskTable.of(**data, events=codes >= 0)  # This checks the data.
        entry = np.asarray(data.get("entry", np.zeros(len(table))), float)
        return Lifetimes(np.asarray(data["times"], float), codes, entry), causes

    def levels(self, name: Any) -> tuple:
        return (
            () if name is None else tuple(distinct(column_of(self.table, name).dropna().unique()))
        )

    def codes(self, name: Any, table: "pd.DataFrame") -> np.ndarray:
        if name is None:
            return np.zeros(len(table), int)
        return level_codes(column_of(table, name), self.levels(name))

    @functools.cached_property
    def design(self) -> Design:
        return Design.of(self.table[self.covariates])

    @functools.cached_property
    def arguments(self) -> tuple:
        """Those of the default model."""
        (times, codes, entry), causes = self.lifetimes
        x, strata = self.design.matrix(self.table), self.codes(self.strata, self.table)
        cox = CoxLikelihood(times, codes == np.arange(len(causes))[:, None], entry, strata=strata)
        means = np.zeros((strata.max() + 1, x.shape[1]))
        np.add.at(means, strata, x / np.bincount(strata)[strata, None])
        within = x - means[strata]
        axes = np.linalg.eigh(within.T @ within)[1]
        groups = None if self.frailty is None else self.codes(self.frailty, self.table)
        return cox, x, axes, self.design.scale, groups, len(self.levels(self.frailty))
