"""A table on the model's scale, and how new rows are read against it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_levy._arrays import as_array
from numpyro_levy._messages import note
from numpyro_levy._names import composed
from numpyro_levy.files.frames import as_frame, to_pandas
from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.table.model import MAX_SHIFTING, Layout
from numpyro_levy.fits.table.skew import with_clusters_in_view
from numpyro_levy.preprocess.columns import Column, decode_rows, like, modelled
from numpyro_levy.preprocess.design import column_of
from numpyro_levy.preprocess.kinds import as_recorded, read_columns, standardized
from numpyro_levy.preprocess.missing import as_new_rows, without_codes
from numpyro_levy.preprocess.roles import emptied, prepared, refuse_identifier


@dataclasses.dataclass(frozen=True)
class Encoding:
    frame: pd.DataFrame
    columns: list[Column]
    # The rows that the model sees, with its columns in its own order.
    standardized: np.ndarray
    # Each column's codes for a missing value, which hold for new rows too.
    codes: dict[str, list[str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        table: Any,
        types: Mapping[Any, Any] | None,
        groups: Any = None,
        seed: int = 0,
        missing: Any = None,
    ) -> "Encoding":
        frame, types, codes = prepared(as_frame(table), types, missing, [groups])
        if groups is not None:
            refuse_identifier("groups", groups, column_of(frame, groups))
        columns = with_clusters_in_view(frame, read_columns(frame, types, groups), types or ())
        return cls(frame, columns, standardized(frame, columns, seed % 2**63), codes)

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Encoding":
        columns = [Column(**column) for column in contents["columns"]]
        return cls(contents["frame"], columns, contents["standardized"], contents["codes"])

    def contents(self) -> dict[str, Any]:
        columns = [dict(vars(column)) for column in self.columns]
        frame = emptied(self.frame, [c.name for c in self.columns if c.kind == "ignore"])
        return {
            "frame": frame,
            "columns": columns,
            "standardized": self.standardized,
            "codes": self.codes,
        }

    def describe(self) -> pd.DataFrame:
        gaps = self.frame.isna().sum().tolist()
        rows = [
            ("angle" if c.circle else c.kind, n, c.note)
            for c, n in zip(self.columns, gaps, strict=True)
        ]
        return pd.DataFrame(rows, self.frame.columns, ["type", "missing", "note"])

    @property
    def group_column(self) -> Column | None:
        return next((column for column in self.columns if column.kind == "group"), None)

    @functools.cached_property
    def layout(self) -> Layout:
        levels = [len(column.levels) for column in modelled(self.columns)]
        num_groups = len(self.group_column.levels) if self.group_column else 0
        has_gaps = bool(np.isnan(self.standardized).any())
        return Layout(levels.count(0), tuple(filter(None, levels)), has_gaps, num_groups)

    def model_input(self) -> np.ndarray:
        is_vector = self.standardized.shape[1] == 1 and not self.layout.is_product
        return self.standardized[:, 0] if is_vector else self.standardized

    def group_codes(self, values: Any) -> np.ndarray:
        """An unknown group gets the code after the last, which stands for a new one."""
        if self.group_column is None:
            return np.zeros(len(values), np.int32)
        codes = self.group_column.encode(values)
        return np.nan_to_num(codes, nan=self.layout.num_groups).astype(np.int32)

    def group_index(self) -> np.ndarray | None:
        column = self.group_column
        return None if column is None else self.group_codes(self.frame[column.name])

    def training_rows(self) -> tuple[np.ndarray, np.ndarray]:
        groups = self.group_index()
        return self.standardized, np.zeros(len(self.frame), np.int32) if groups is None else groups

    def encode(self, points: Any, optional: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """New rows on the model's scale, and their groups. If `optional`, columns may be left out."""
        table = self.as_table(points)
        columns = modelled(self.columns)
        names = [column.name for column in columns if column.kind != "mass"]
        missing = [name for name in names if str(name) not in table]
        if missing and not optional:
            raise ValueError(f"The points lack the columns {missing}: give all of {names}.")
        gaps = np.full(len(table), np.nan)
        rows = np.column_stack([c.encode(table.get(str(c.name), gaps)) for c in columns])
        group = self.group_column and str(self.group_column.name)
        return rows, self.group_codes(table.get(group, gaps))

    @property
    def named_columns(self) -> list[Any]:
        return [
            c.name for c in self.columns if c.levels and all(isinstance(x, str) for x in c.levels)
        ]

    def completed(self, points: Any) -> pd.DataFrame:
        """New rows with an empty column, and a warning, for each modelled one that they lack."""
        table = self.as_table(points)
        if missing := [str(c.name) for c in self.shown if str(c.name) not in table]:
            note(f"The rows lack the columns {missing}, which count as missing.")
        return table.assign(**dict.fromkeys(missing, np.nan))

    def numbers(self, points: Any) -> dict[int, np.ndarray]:
        """The cells of the numeric columns in their own units, by the column's place in a row."""
        table = self.as_table(points)
        columns = enumerate(modelled(self.columns))
        return {place: c.numbers(table[str(c.name)]) for place, c in columns if c.is_numeric}

    @property
    def shown(self) -> list[Column]:
        """The modelled columns of the user's own, in the model's order."""
        return [column for column in modelled(self.columns) if column.kind != "mass"]

    def observed(self) -> np.ndarray:
        """Those columns as one array: numbers in their own units, and categories by their codes."""
        cells = [(c.numbers if c.is_numeric else c.encode)(self.frame[c.name]) for c in self.shown]
        return cells[0] if self.model_input().ndim == 1 else np.column_stack(cells)

    def as_observed(self, rows: np.ndarray) -> np.ndarray:
        """The same for complete rows on the model's scale, along the last axis."""
        columns = modelled(self.columns)
        cells = []
        for place, column in enumerate(columns):
            own = column.unstandardize(rows[..., place]) if column.is_numeric else rows[..., place]
            for code, mass in enumerate(column.masses, 1):
                own = np.where(rows[..., columns.index(column.indicator)] == code, mass, own)
            if column.kind != "mass":
                cells.append(own)
        return cells[0] if self.model_input().ndim == 1 else np.stack(cells, -1)

    def axes(self, dims: dict[str, list[Any]], **coords: Any) -> Axes:
        """ArviZ's names for a fit of this table, besides these."""
        numbers = [column.name for column in self.shown if column.is_numeric]
        own: dict[str, list[Any]] = {
            "y": ["observation", "column"],
            "cluster_covariance": ["number", "other_number"],
            "shifts": ["category", "level", "number"],
        }
        coords |= {"number": numbers, "other_number": numbers, "observation": self.frame.index}
        categories = [column.name for column in modelled(self.columns)[len(numbers) :]]
        coords |= {
            "column": [column.name for column in self.shown],
            "category": categories[:MAX_SHIFTING],
        }
        return Axes(own | dims, coords)

    def decode(self, rows: np.ndarray) -> pd.DataFrame:
        """Complete rows on the model's scale as a table, in the order and the types of the data."""
        cells = decode_rows(self.columns, rows)
        for column in self.columns:
            if column.is_numeric and not (column.time or column.circle or column.kind == "count"):
                seen = column.numbers(self.frame[column.name].dropna())
                cells[column.name] = as_recorded(column, cells[column.name], seen)
        return pd.DataFrame(
            {name: like(cells[name], own) for name, own in self.frame.items() if name in cells}
        )

    def as_table(self, points: Any) -> pd.DataFrame:
        """A table that has any of the fitted columns' names is read by name, and any other by position."""
        points = to_pandas(points)
        known = {composed(str(column.name)): str(column.name) for column in self.columns}
        if isinstance(points, Mapping):
            points = pd.DataFrame(
                points, index=[0] if all(np.ndim(x) == 0 for x in points.values()) else None
            )
        elif isinstance(points, pd.Series) and composed(str(points.name)) in known:
            points = points.to_frame()
        if isinstance(points, pd.DataFrame):
            given = [known.get(composed(str(name)), str(name)) for name in points.columns]
            if set(given) & set(known.values()) or not given:
                numbers = [column.name for column in self.shown if column.kind != "category"]
                return as_new_rows(points.set_axis(given, axis=1), self.frame[numbers], self.codes)
        names = [
            str(column.name) for column in self.columns if column.kind not in ("ignore", "group")
        ]
        cells = (
            np.asarray(as_array(points))
            if hasattr(points, "__array__")
            else np.array(points, object)
        )
        if len(names) == 1 and cells.size not in (0, max(cells.shape, default=1)):
            raise ValueError(f"The points have shape {cells.shape}: give a vector.")
        if len(names) == 1 or not cells.size:
            cells = cells.reshape(-1, len(names))
        if cells.ndim != 2 or cells.shape[1] != len(names):
            raise ValueError(
                f"The points have shape {cells.shape}: give one row of {len(names)} coordinates for "
                f"each, or a DataFrame with the columns {names}."
            )
        return without_codes(pd.DataFrame(cells, columns=names), self.codes)


class Table(NamedTuple):
    """What a table's fit holds besides its draws."""

    encoding: Encoding
    mass: float
    discount: float

    def contents(self) -> dict[str, Any]:
        return self.encoding.contents() | {"mass": self.mass, "discount": self.discount}

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Table":
        return cls(Encoding.restore(contents), contents["mass"], contents["discount"])


class EncodedTable:
    """A table's columns as :func:`fit_mixture` sees them, for a model of your own.

    ``values`` holds the standardised numbers and then the coded categories, with NaN for a missing value. A
    number with a point mass also has a category, which says whether it lies there. `types` and `missing` are
    those of :func:`fit_mixture`. Reference: Canale and Dunson (2011), Bayesian kernel mixtures for counts.

    >>> table = nl.EncodedTable({"ticks": [0, 0, 1, 3, 8, 40]}, types={"ticks": "count"})
    >>> def model(y=None):
    ...     g = nl.crm("g", nl.GammaProcess(1.0), table.base(), truncation=20)
    ...     numpyro.sample("y", nl.InfiniteMixture(g), obs=y)
    >>> draws = numpyro.infer.Predictive(model, num_samples=50)(jax.random.key(0))["y"]
    >>> table.values.shape, bool(table.decode(draws).ticks.min() >= 0)
    ((6,), True)
    """

    def __init__(
        self,
        table: Any,
        types: Mapping[Any, Any] | None = None,
        *,
        seed: int = 0,
        missing: Any = None,
    ) -> None:
        self._encoding = Encoding.of(table, types, seed=seed, missing=missing)
        self.values = self._encoding.model_input()
        self.columns = self._encoding.describe()

    def base(self) -> Any:
        """Inside a model, the default conjugate base of a row. It draws its own hyperparameters."""
        return self._encoding.layout.base()

    def encode(self, rows: Any) -> np.ndarray:
        """New rows on the scale of ``values``."""
        return self._encoding.encode(rows)[0].reshape(-1, *self.values.shape[1:])

    def decode(self, values: Any) -> pd.DataFrame:
        """Rows on the scale of ``values`` as a DataFrame, in the columns' own units and types."""
        width = self._encoding.standardized.shape[1]
        return self._encoding.decode(np.asarray(values, float).reshape(-1, width))
