"""A table's columns as normal variables, seen exactly or through cutpoints, and the way back."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from numpyro_levy._checks import choice
from numpyro_levy._messages import note, option
from numpyro_levy._names import places
from numpyro_levy.files.frames import as_frame
from numpyro_levy.preprocess.columns import as_numbers
from numpyro_levy.preprocess.kinds import TYPES, infer_kind, levels_of
from numpyro_levy.preprocess.missing import as_new_rows
from numpyro_levy.preprocess.roles import emptied, named_rows, prepared, refuse_square_matrix

# A column of numbers is ordinal if it has no more values than this, or if one holds this share of them.
MAX_LEVELS, TIED_SHARE = 12, 0.2
# A skewed column is mapped to a normal one through this many of its quantiles.
QUANTILES = 50
MAX_CELLS, MAX_COLUMNS = 2 * 10**7, 20_000


class Margin(NamedTuple):
    """A column as a rising function of a standard normal variable."""

    name: Any
    # "number" is a line, "skewed" bends at the knots, and "ordinal" steps at them.
    kind: str
    knots: np.ndarray
    # The numbers at the knots, or between them for steps.
    values: np.ndarray
    # The numbers from which each step after the first begins.
    edges: np.ndarray
    # The cells that the numbers 0, 1, … stand for, if the column holds no numbers.
    levels: tuple

    @classmethod
    def of(cls, name: Any, cells: pd.Series, kind: str) -> "Margin":
        has_codes = kind == "ordinal" and cells.dtype.kind not in "iuf"
        nothing = np.zeros(0)
        blank = cls(
            name, "number", nothing, nothing, nothing, levels_of(cells, True) if has_codes else ()
        )
        seen = np.sort(blank.numbers(cells))[: cells.count()]
        distinct, counts = np.unique(seen, return_counts=True)
        if kind == "ordinal":
            cuts = np.cumsum(counts)[:-1]
            if len(distinct) > MAX_LEVELS and not has_codes:
                wanted = np.arange(1, MAX_LEVELS) * len(seen) / MAX_LEVELS
                cuts = np.unique(cuts[np.abs(cuts[:, None] - wanted).argmin(0)])
            means = np.array([part.mean() for part in np.split(seen, cuts)])
            edges = (seen[cuts - 1] + seen[cuts]) / 2
            return blank._replace(
                kind=kind, knots=special.ndtri(cuts / len(seen)), values=means, edges=edges
            )
        if kind == "number":
            return blank._replace(
                knots=np.array([0.0, 1.0]), values=seen.mean() + np.r_[0, seen.std()]
            )
        scores = special.ndtri((np.cumsum(counts) - counts / 2) / len(seen))
        kept = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], QUANTILES)))
        return blank._replace(kind="skewed", knots=scores[kept], values=distinct[kept])

    def numbers(self, cells: pd.Series) -> np.ndarray:
        if not self.levels:
            return as_numbers(self.name, cells)
        codes = places(cells.astype(object), self.levels)
        return np.where(codes < 0, np.nan, codes)

    def encode(self, numbers: np.ndarray) -> np.ndarray:
        if self.kind == "number":
            return (numbers - self.values[0]) / np.ptp(self.values)
        if self.kind == "skewed":
            return np.interp(numbers, self.values, self.knots)
        return np.where(np.isnan(numbers), np.nan, np.searchsorted(self.edges, numbers))

    def decode(self, latent: np.ndarray) -> np.ndarray:
        if self.kind == "number":
            return self.values[0] + np.ptp(self.values) * latent
        if self.kind == "skewed":
            return np.interp(latent, self.knots, self.values)
        return self.values[np.searchsorted(self.knots, latent)]

    def mean(self, centres: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """Of the column's number, when its normal variable has these means and standard deviations."""
        if self.kind == "number":
            return self.decode(centres)
        above = (centres[:, None] - self.knots) / spreads[:, None]
        shares = special.ndtr(above)
        if self.kind == "skewed":
            excess = spreads[:, None] * (
                above * shares + np.exp(-(above**2) / 2) / np.sqrt(2 * np.pi)
            )
            shares = -np.diff(excess) / np.diff(self.knots)
        return self.values[0] + shares @ np.diff(self.values)


def _kind(name: Any, cells: pd.Series, given: str | None) -> tuple[str, str]:
    """One of a margin's kinds, or "ignore" with the reason."""
    kind, reason = infer_kind(name, cells, is_alone=False)
    counts = cells.astype(str).value_counts() if cells.dtype == object else cells.value_counts()
    num_values = cells.nunique() if cells.dtype == object else np.count_nonzero(counts)
    if given and num_values > 1:
        kind = choice(f"types[{name!r}]", given, TYPES)
        reason = ""
    if kind == "category":
        is_ordered = num_values == 2 or (cells.dtype.kind in "iuf" and not given)
        return ("ordinal", "") if is_ordered else ("ignore", "has categories with no order")
    if kind == "angle":
        return "ignore", "holds angles, which have no order"
    if kind in ("ignore", "ordinal") or given == "number":
        return kind, reason
    is_tied = counts.max() > max(TIED_SHARE * counts.sum(), 5)
    if is_tied or num_values <= min(MAX_LEVELS, counts.sum() / 3):
        return "ordinal", ""
    return "number" if kind == "number" else "skewed", ""


@dataclasses.dataclass(frozen=True)
class Measurements:
    """All that a fit of factors holds besides its draws."""

    frame: pd.DataFrame
    margins: list[Margin]
    # Each column's codes for a missing value, which hold for new rows too.
    codes: dict[str, list[str]]

    @classmethod
    def of(
        cls, table: Any, types: Mapping[Any, Any] | None, missing: Any = None, id: Any = None
    ) -> "Measurements":
        frame, types, codes = prepared(named_rows(as_frame(table), id), types, missing)
        refuse_square_matrix(frame)
        if frame.size > MAX_CELLS or frame.shape[1] > MAX_COLUMNS:
            raise ValueError(
                f"The table has {len(frame):,} rows and {frame.shape[1]:,} columns, and the limits are "
                f"{MAX_CELLS:,} cells and {MAX_COLUMNS:,} columns. Fit a sample of it."
            )
        kinds = {name: _kind(name, cells, types.get(name)) for name, cells in frame.items()}
        margins = [
            Margin.of(n, frame[n], kind) for n, (kind, _) in kinds.items() if kind != "ignore"
        ]
        notes = [
            f'Column "{n}" {reason}. '
            for n, (kind, reason) in kinds.items()
            if kind == "ignore" and reason
        ]
        aside = "".join(notes[:5]) + (f"So are {len(notes) - 5} more. " if len(notes) > 5 else "")
        if len(margins) < 2:
            raise ValueError(
                f"{aside}Factors need at least 2 columns of numbers or of ordered levels."
            )
        if aside:
            note(f"{aside}Such columns are set aside.", f"To use one, pass {option('types')}.")
        return cls(frame, margins, codes)

    def contents(self) -> dict[str, Any]:
        frame = emptied(self.frame, [name for name in self.frame if name not in self.names])
        return {"frame": frame, "margins": list(map(list, self.margins)), "codes": self.codes}

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Measurements":
        return cls(contents["frame"], [Margin(*x) for x in contents["margins"]], contents["codes"])

    @property
    def names(self) -> list[Any]:
        return [margin.name for margin in self.margins]

    def aligned(self, rows: Any) -> pd.DataFrame:
        """New rows under the fitted columns' names. A column that they lack is empty."""
        return as_new_rows(self._renamed(rows), self.frame[self.names], self.codes)

    def _renamed(self, rows: Any) -> pd.DataFrame:
        table = as_frame(rows)
        if not hasattr(rows, "keys") and table.shape[1] == self.frame.shape[1]:
            return table.set_axis(self.frame.columns, axis=1)
        found = places(self.names, table.columns)
        missing = [name for name, place in zip(self.names, found, strict=True) if place < 0]
        if len(missing) == len(found):
            raise ValueError(f"The rows have none of the fitted columns, which are {self.names}.")
        if missing:
            note(f"The rows lack the columns {missing}, which count as missing.")
        names = {
            table.columns[place]: name
            for name, place in zip(self.names, found, strict=True)
            if place >= 0
        }
        return table.rename(columns=names).reindex(columns=[*table.rename(columns=names), *missing])

    def numbers(self, table: pd.DataFrame) -> np.ndarray:
        return np.column_stack([margin.numbers(table[margin.name]) for margin in self.margins])

    def encode(self, numbers: np.ndarray) -> np.ndarray:
        pairs = zip(self.margins, numbers.T, strict=True)
        return np.column_stack([margin.encode(x).astype(np.float32) for margin, x in pairs])

    @functools.cached_property
    def y(self) -> np.ndarray:
        return self.encode(self.numbers(self.frame))

    @functools.cached_property
    def cutpoints(self) -> np.ndarray | None:
        """The normal quantiles of each ordinal column's running shares."""
        cuts = [m.knots if m.kind == "ordinal" else np.zeros(0) for m in self.margins]
        width = max(map(len, cuts))
        return np.array([np.r_[x, [np.inf] * (width - len(x))] for x in cuts]) if width else None
