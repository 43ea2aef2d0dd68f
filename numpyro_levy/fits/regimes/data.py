"""A table in time, on the scale of the default model."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import counted, option
from numpyro_levy.fits.regimes.ordering import in_order, is_several, joined, times_of
from numpyro_levy.fits.regimes.scaling import MAX_LAGGED, Scaling, lagged
from numpyro_levy.fits.table.data import Encoding
from numpyro_levy.fits.table.model import MAX_FULL, Layout
from numpyro_levy.preprocess.columns import modelled
from numpyro_levy.preprocess.roles import date_column, refuse_identifier
from numpyro_levy.sequences.timeline import number_sequences

# A count's probability is the mean of the density at this many points of its interval.
COUNT_POINTS = 16
# A draw's memory grows with the square of the lags times the columns.
MAX_REGRESSORS = 120


@dataclasses.dataclass(frozen=True)
class Series:
    encoding: Encoding
    # Each row's sequence as the user names it, and the column that held those names, if one did.
    names: np.ndarray
    name_column: Any
    lags: int
    scaling: Scaling
    # The user's rows, each with its "step" among the model's, and the column that held their times.
    rows: Any
    time_column: Any

    @classmethod
    def of(
        cls,
        table: Any,
        sequences: Any,
        time: Any,
        lags: int,
        types: Any,
        seed: int,
        missing: Any = None,
    ) -> "Series":
        frame, sequences = joined(table, sequences)
        names, column = _sequence_names(frame, sequences)
        refuse_identifier("sequences", column, names)
        times, time_column = times_of(frame, time)
        if times is None:
            others = [column, *(x for x, kind in (types or {}).items() if kind != "ignore")]
            times, time_column = times_of(frame, date_column(frame, others, names))
        frame = frame.drop(columns=[x for x in (column, time_column) if x is not None])
        types = {name: kind for name, kind in (types or {}).items() if name != time_column}
        frame, names, rows = in_order(frame, names, times)
        encoding = Encoding.of(frame, types, None, seed, missing)
        ids = number_sequences(names)
        size = encoding.layout.num_numbers
        longest = np.bincount(ids).max()
        if lags >= longest:
            raise ValueError(
                f"{option('lags', lags)}, and the longest sequence has {longest} steps: choose fewer lags."
            )
        if lags and not 0 < size <= MAX_FULL:
            raise ValueError(
                f"{option('lags', lags)} needs from 1 to {MAX_FULL} columns of numbers, "
                f"and there are {size}. "
                "Choose other columns, or no lags."
            )
        if lags * size > MAX_REGRESSORS:
            raise ValueError(
                f"{option('lags', lags)} of {counted(size, 'column')} makes "
                f"{lags * size:,} regressors, and the limit is "
                f"{MAX_REGRESSORS}. Choose fewer lags, and remove a seasonal pattern beforehand."
            )
        scaling = Scaling.of(encoding.standardized[:, :size], ids, lags)
        return cls(encoding, names, column, lags, scaling, rows, time_column)

    def contents(self) -> dict[str, Any]:
        own = {"names": pd.DataFrame({"name": self.names}), "scaling": list(self.scaling)}
        own |= {x: getattr(self, x) for x in ("name_column", "lags", "rows", "time_column")}
        return self.encoding.contents() | own

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Series":
        names = contents["names"]["name"].to_numpy()
        scaling = Scaling(*contents["scaling"])
        plain = {name: contents[name] for name in ("name_column", "lags", "rows", "time_column")}
        return cls(Encoding.restore(contents), names, scaling=scaling, **plain)

    @property
    def steps(self) -> np.ndarray:
        return self.rows["step"].to_numpy()

    @property
    def layout(self) -> Layout:
        return self.encoding.layout

    @property
    def mass_of_numbers(self) -> np.ndarray:
        """Columns by numbers: which column says that a number lies on a point mass."""
        columns = modelled(self.encoding.columns)
        numbers = columns[: self.layout.num_numbers]
        return np.array(
            [[c.kind == "mass" and c.name == n.name for n in numbers] for c in columns], bool
        )

    def levels(self, rows: np.ndarray) -> np.ndarray:
        return (rows[:, : self.layout.num_numbers] - self.scaling.centre) / self.scaling.scale

    def memory(self, rows: np.ndarray) -> np.ndarray:
        """What later steps see of each row. A number on a point mass counts as a typical one."""
        return np.where((rows > 0) @ self.mass_of_numbers, 0.0, self.levels(rows))

    def data(self, rows: np.ndarray, known: np.ndarray, names: np.ndarray, layout: Layout) -> tuple:
        """Each row's part of the model's data. `known` is `rows` with each count at its interval's centre."""
        ids = number_sequences(names)
        size = layout.num_numbers
        scaling = self.scaling
        before, has_past = lagged(self.memory(known), ids, self.lags)
        x = np.clip(before, -MAX_LAGGED, MAX_LAGGED) @ scaling.whitener
        residuals = (self.levels(rows) - scaling.intercept - x @ scaling.slopes) / scaling.spread
        z = np.column_stack([residuals, rows[:, size:]])
        return z, x, ids, has_past

    def training_data(self) -> tuple:
        known = self.encoding.encode(self.encoding.frame)[0]
        return self.data(self.encoding.standardized, known, self.names, self.layout)

    def arranged(self, table: Any, sequences: Any, time: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """New rows in the order of time, their sequences' names, and each given row's step."""
        if is_several(table) or getattr(getattr(table, "index", None), "nlevels", 1) > 1:
            table, sequences = joined(table, sequences)
            table = table.to_numpy() if str(table.columns[0]).startswith("y[") else table
        frame = self.encoding.as_table(table)
        if time is None and self.time_column is not None and str(self.time_column) in frame:
            time = str(self.time_column)
        names = self._names_in(frame, sequences)
        source = table if time is None and hasattr(table, "iloc") else frame
        frame, names, rows = in_order(frame, names, times_of(source, time)[0])
        return frame, names, rows["step"].to_numpy()

    def _names_in(self, frame: Any, sequences: Any) -> np.ndarray:
        if sequences is None and self.name_column is not None and str(self.name_column) in frame:
            sequences = str(self.name_column)
        elif sequences is None and len(set(self.names)) > 1:
            if len(frame) != len(self.steps):
                raise ValueError(
                    "The fit has several sequences, and these rows do not say which is theirs. "
                    f"Pass {option('sequences')}, with one id for each row."
                )
            return self.names[self.steps]
        return _sequence_names(frame, sequences)[0]

    def points(self, table: Any) -> tuple[np.ndarray, np.ndarray]:
        """Rows on the standard scale, and log weights that turn their densities into the table's.

        Both begin with an axis of points, which is longer than 1 if a column holds counts.
        """
        known = self.encoding.encode(table)[0]
        columns = modelled(self.encoding.columns)
        size = COUNT_POINTS if any(column.kind == "count" for column in columns) else 1
        rows = np.repeat(known[None], size, 0)
        random = np.random.default_rng(0)
        log_weights = np.full(rows.shape[:2], -np.log(size))
        for place, cells in self.encoding.numbers(table).items():
            column = columns[place]
            is_seen = ~np.isnan(known[:, place])
            offsets = (random.permutation(size) + 0.5) / size * (column.kind == "count")
            points = cells[is_seen] + offsets[:, None]
            rows[:, is_seen, place] = column.standardize(points)
            log_weights[:, is_seen] += column.log_slope(points) - np.log(self.scaling.scale[place])
            log_weights[:, ~column.is_possible(cells)] = -np.inf
        return rows, log_weights


def _sequence_names(frame: Any, sequences: Any) -> tuple[np.ndarray, Any]:
    if sequences is None:
        return np.zeros(len(frame), int), None
    if np.ndim(sequences) == 0:
        if sequences not in frame:
            raise ValueError(f"sequences = {sequences!r}: the columns are {list(frame)}. Name one.")
        return frame[sequences].to_numpy(), sequences
    if np.shape(sequences) != (len(frame),):
        raise ValueError(
            f"sequences has shape {np.shape(sequences)}, and the table has {len(frame)} rows: give "
            "one id for each row, or the name of a column."
        )
    name = getattr(sequences, "name", None)
    is_own_column = name in frame and np.array_equal(frame[name], sequences)
    return np.asarray(sequences), name if is_own_column and frame.shape[1] > 1 else None
