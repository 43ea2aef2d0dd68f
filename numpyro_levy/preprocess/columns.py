"""A column's kind, and the map between its values and the scale on which it is modelled."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from numpyro_levy._messages import option
from numpyro_levy._names import places
from numpyro_levy.preprocess.times import place_of

NUMERIC = ("number", "positive", "count", "proportion")
# A "mass" is no column of the table. It says whether a number lies on one of its point masses.
CATEGORICAL = ("category", "ordinal", "mass")
SECONDS_PER_DAY = 86_400


@dataclasses.dataclass(frozen=True)
class Column:
    """A number is modelled as (warp(value) - centre) / scale, and a category by its place in `levels`.

    The warp is the logit for a proportion, and log(exp(value / knee) - 1) for a positive number.
    That is a line well above the knee, and the logarithm if the knee is infinite. A count y stands
    for a positive number between y and y + 1 (Canale and Dunson 2011).
    """

    name: Any
    kind: str
    centre: float = 0.0
    scale: float = 1.0
    levels: tuple = ()
    note: str = ""
    knee: float = math.inf
    # The values that have a probability of their own, such as a day with no rain.
    masses: tuple = ()
    is_whole: bool = False
    # No answer lies outside these.
    limits: tuple = (-math.inf, math.inf)
    # "date" or "duration" if the numbers count days.
    time: str = ""
    # For an angle: the user's least value, where the circle is cut open, and a whole turn.
    circle: tuple = ()

    @property
    def is_numeric(self) -> bool:
        return self.kind in NUMERIC

    @property
    def indicator(self) -> "Column":
        """Level 0 stands for the continuous part, and the others for the masses."""
        return Column(self.name, "mass", levels=(None, *self.masses), time=self.time)

    def numbers(self, values: Any) -> np.ndarray:
        numbers = as_numbers(self.name, pd.Series(values), self.time)
        return _wrapped(numbers, *self.circle[1:]) if self.circle else numbers

    def warp(self, numbers: np.ndarray) -> np.ndarray:
        """It is infinite at and beyond the ends of the column's range."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if self.kind == "proportion":
                return special.logit(np.clip(numbers, 0, 1))
            if self.kind == "number":
                return numbers
            if math.isinf(self.knee):
                return np.log(np.maximum(numbers, 0))
            ratio = np.maximum(numbers, 0) / self.knee
            return ratio + np.log(-np.expm1(-ratio))

    def standardize(self, numbers: np.ndarray) -> np.ndarray:
        return (self.warp(numbers) - self.centre) / self.scale

    def log_slope(self, numbers: np.ndarray) -> np.ndarray:
        """The log derivative of `standardize`, inside the range."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.kind == "proportion":
                return -np.log(self.scale * numbers * (1 - numbers))
            if self.kind == "number":
                return np.full(np.shape(numbers), -np.log(self.scale))
            if math.isinf(self.knee):
                return -np.log(self.scale * numbers)
            return -np.log(self.scale * self.knee * -np.expm1(-numbers / self.knee))

    def unstandardize(self, standard: np.ndarray) -> np.ndarray:
        """Numbers within the limits. Only counts are whole."""
        found = self.centre + self.scale * standard
        if self.kind == "proportion":
            found = special.expit(found)
        elif self.kind != "number" and math.isinf(self.knee):
            found = np.exp(np.minimum(found, 700))
        elif self.kind != "number":
            found = self.knee * np.logaddexp(found, 0)
        return np.clip(np.floor(found) if self.kind == "count" else found, *self.limits)

    def is_possible(self, numbers: np.ndarray) -> np.ndarray:
        """Whether each number lies in the column's range. A missing value does."""
        if self.kind == "count":
            return np.isnan(numbers) | ((numbers >= 0) & (numbers % 1 == 0))
        return ~np.isinf(self.warp(numbers)) | np.isin(numbers, self.masses)

    def encode(self, values: Any) -> np.ndarray:
        """NaN stands for a missing value, and for a value that says nothing, such as an unseen category."""
        if self.kind == "mass":
            numbers = self.numbers(values)
            codes = sum(k * (numbers == mass) for k, mass in enumerate(self.levels[1:], 1))
            return np.where(np.isnan(numbers), np.nan, codes)
        if self.is_numeric:
            numbers = self.numbers(values)
            found = self.standardize(numbers + 0.5 * (self.kind == "count"))
            return np.where(np.isinf(found) | np.isin(numbers, self.masses), np.nan, found)
        codes, seen = pd.factorize(pd.Series(values).astype(object))
        found = np.append(places(seen, self.levels), -1)[codes]
        return np.where(found < 0, np.nan, found)

    def present(self, numbers: np.ndarray) -> np.ndarray:
        """Numbers as the user has them: dates and durations as such."""
        if self.circle:
            return _wrapped(numbers, *self.circle[::2])
        if not self.time:
            return numbers
        microseconds = np.round(numbers * SECONDS_PER_DAY * 1e6).astype("timedelta64[us]")
        return microseconds if self.time == "duration" else np.datetime64(0, "us") + microseconds

    def decode(self, values: np.ndarray, mass_codes: np.ndarray | None = None) -> np.ndarray:
        """Cells such as the column holds, from values on the model's scale."""
        if not self.is_numeric:
            return pd.Series(self.levels).to_numpy()[values.astype(int)]
        numbers = self.unstandardize(values)
        if mass_codes is not None:
            masses = np.array([np.nan, *self.masses])[mass_codes.astype(int)]
            numbers = np.where(mass_codes > 0, masses, numbers)
        return self.as_cells(numbers)

    def as_cells(self, numbers: np.ndarray) -> np.ndarray:
        return self.present(np.round(numbers) if self.is_whole else numbers)


def _wrapped(angles: np.ndarray, start: float, turn: float) -> np.ndarray:
    return angles - turn * np.floor((angles - start) / turn)


def _days(values: pd.Series, time: str) -> pd.Series:
    if time == "duration":
        return pd.to_timedelta(values, errors="coerce") / pd.Timedelta(days=1)
    dates = pd.to_datetime(values, errors="coerce", utc=True, format="ISO8601")
    return (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)


def as_numbers(name: Any, values: pd.Series, time: str = "") -> np.ndarray:
    if values.dtype.kind in "biuf":
        parsed = values
    else:
        parsed = (
            _days(values, time) if time else pd.to_numeric(values.astype(object), errors="coerce")
        )
    numbers = parsed.to_numpy(float, na_value=np.nan)
    if (bad := np.isinf(numbers) | (np.isnan(numbers) & values.notna().to_numpy())).any():
        row = int(bad.argmax())
        what = "a cell that is no date like 2024-12-31" if time else "text or an infinite value"
        raise ValueError(
            f'Column "{name}" holds {what} among its numbers: {values.iloc[row]!r} in '
            f"{place_of(values, row)}. Correct it, leave it empty, or pass "
            f"{option('types', {name: 'category'})}."
        )
    return numbers


def modelled(columns: list[Column]) -> list[Column]:
    """In the model's order: the numbers, then the categories from the fewest levels to the most."""
    own = [column for column in columns if column.kind in (*NUMERIC, *CATEGORICAL)]
    indicators = [column.indicator for column in own if column.masses]
    return sorted([*own, *indicators], key=lambda column: len(column.levels))


def decode_rows(columns: list[Column], rows: np.ndarray) -> dict[Any, np.ndarray]:
    """The table's own columns, from rows in the order of `modelled`."""
    pairs = list(zip(modelled(columns), rows.T, strict=True))
    codes = {column.name: values for column, values in pairs if column.kind == "mass"}
    return {c.name: c.decode(x, codes.get(c.name)) for c, x in pairs if c.kind != "mass"}


def like(cells: Any, original: pd.Series) -> pd.Series:
    """New cells in the type of the column that they came from, where it can hold them."""
    found = pd.Series(cells)
    dtype = original.dtype
    if found.dtype.kind == "M" and getattr(dtype, "tz", None):
        found = found.dt.tz_localize("UTC")
    elif found.dtype.kind == "M" and dtype.kind != "M":
        is_text = isinstance(original.dropna().iloc[0], str)
        found = found.astype(str) if is_text else found.dt.date
    elif dtype.kind in "iu" and found.dtype.kind == "f":
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        if (found % 1).any():
            return found
        found = found.clip(limits.min, limits.max)
    elif found.dtype.kind == "f" and dtype.kind not in "fb":
        return found
    return found.astype(dtype)
