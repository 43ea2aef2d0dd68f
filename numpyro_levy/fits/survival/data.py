"""A table's lifetimes, with its events as causes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_levy._messages import option
from numpyro_levy._names import distinct
from numpyro_levy.preprocess.design import MAX_CODES, Design, column_of, in_days, level_codes
from numpyro_levy.preprocess.times import place_of
from numpyro_levy.survival.baselines import Lifetimes
from numpyro_levy.survival.cox import CoxLikelihood
from numpyro_levy.survival.risk_table import RiskTable, aligned_columns

# More curves than this cannot be told apart.
MAX_CURVES = 6
MAX_SUBJECTS = 10**7
# Among events in words, exactly one of these is taken to mean censoring.
CENSORING_WORDS = {"alive", "censored", "censor", "censoring", "false", "no", "none"}


def by_subject(table: pd.DataFrame, weights: Any) -> pd.DataFrame:
    """Each row as many times as its weight says."""
    column = column_of(table, weights)
    counts = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))).any():
        row = int(is_bad.argmax())
        raise ValueError(
            f'Column "{weights}" has {column.iloc[row]} in {place_of(column, row)}: a weight is a '
            "frequency: the number of subjects that a row stands for. Survey weights are not "
            "supported, and rounding them would make the intervals far too narrow."
        )
    if counts.sum() > MAX_SUBJECTS:
        raise ValueError(
            f'The weights in "{weights}" add up to {counts.sum():,.0f}, and the limit is '
            f"{MAX_SUBJECTS:,} subjects. Fit a sample of them."
        )
    return table.iloc[np.repeat(np.arange(len(table)), counts.astype(int))]


def read_causes(column: pd.Series, censored: Any) -> tuple[np.ndarray, tuple]:
    """Each subject's cause as a number from 0, or -1 if it is censored, and the causes' own values."""
    values = column.dropna().astype(object).unique().tolist()
    if censored is None and set(values) <= {0, 1}:
        return level_codes(column, (0, 1)) - 1, (1,)
    words = [value for value in values if str(value).casefold() in CENSORING_WORDS]
    if censored is None and len(words) == 1 and len(values) == 2:
        (censored,) = words
    if censored is None or censored not in values:
        problem = "say which" if censored is None else f"{censored!r} is none of them. Say which"
        raise ValueError(
            f'The events in "{column.name}" are {sorted(values, key=str)[:10]}: {problem} one marks a '
            f"censored time with {option('censored')}. Every other value is a cause."
        )
    causes = tuple(sorted((value for value in values if value != censored), key=str))
    if not 0 < len(causes) <= MAX_CODES:
        raise ValueError(
            f'Column "{column.name}" has {len(causes)} values besides {option("censored", censored)}: give '
            f"from 1 to {MAX_CODES} causes."
        )
    return level_codes(column, (censored, *causes)) - 1, causes


def column_of_curves(table: pd.DataFrame, covariates: list[Any], strata: Any, by: Any) -> Any:
    """The column whose levels each get a curve, or None."""
    choices = [name for name in covariates if table[name].nunique() <= MAX_CURVES]
    if strata is not None:
        choices.insert(0, strata)
    if by is not None and by not in choices:
        raise ValueError(
            f"{option('by', by)}: give the strata, or a covariate with at most {MAX_CURVES} values. "
            f"Those are {choices}."
        )
    return next(iter(choices), None) if by is None else by


class Arguments(NamedTuple):
    """Those of the default model."""

    cox: CoxLikelihood
    x: np.ndarray
    axes: np.ndarray
    scales: np.ndarray
    groups: Any
    num_groups: int


@dataclasses.dataclass(frozen=True)
class Study:
    """The table and the names of its columns: all that a fit's file needs besides the draws."""

    table: pd.DataFrame
    time: Any
    event: Any
    covariates: list[Any]
    strata: Any
    entry: Any
    frailty: Any
    censored: Any
    concentration: float
    # Each column's codes for a missing value, which hold for new subjects too.
    missing: dict[str, list[str]] = dataclasses.field(default_factory=dict, kw_only=True)

    @functools.cached_property
    def lifetimes(self) -> tuple[Lifetimes, tuple]:
        """The checked data, and the causes' own values."""
        table = self.table
        causes = (1,)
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

    @property
    def time_name(self) -> Any:
        return self.time

    def levels(self, name: Any) -> tuple:
        return (
            () if name is None else tuple(distinct(column_of(self.table, name).dropna().unique()))
        )

    def codes(self, name: Any, table: pd.DataFrame) -> np.ndarray:
        if name is None:
            return np.zeros(len(table), int)
        return level_codes(column_of(table, name), self.levels(name))

    @functools.cached_property
    def design(self) -> Design:
        return Design.of(self.table[self.covariates])

    @functools.cached_property
    def arguments(self) -> Arguments:
        (times, codes, entry), causes = self.lifetimes
        x = self.design.matrix(self.table)
        strata = self.codes(self.strata, self.table)
        cox = CoxLikelihood(times, codes == np.arange(len(causes))[:, None], entry, strata=strata)
        means = np.zeros((strata.max() + 1, x.shape[1]))
        np.add.at(means, strata, x / np.bincount(strata)[strata, None])
        within = x - means[strata]
        axes = np.linalg.eigh(within.T @ within)[1]
        groups = None if self.frailty is None else self.codes(self.frailty, self.table)
        return Arguments(cox, x, axes, self.design.scale, groups, len(self.levels(self.frailty)))
