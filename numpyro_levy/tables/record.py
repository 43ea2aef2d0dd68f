"""The data of a fit: all that its file holds, and how new rows are read against it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_levy._arrays import as_array
from numpyro_levy.tables.columns import Column, modelled
from numpyro_levy.tables.model import Layout, default_model

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Record:
    frame: "pd.DataFrame"
    columns: list[Column]
    # The rows that the model saw, with its columns in its own order.
    standardized: np.ndarray
    mass: float
    discount: float
    # Each site's draws and each draw's overflow flag, shaped (chains, draws, …).
    draws: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    overflow: Any = None

    @property
    def group_column(self) -> Column | None:
        return next((column for column in self.columns if column.kind == "group"), None)

    @functools.cached_property
    def layout(self) -> Layout:
        levels = [len(column.levels) for column in modelled(self.columns)]
        num_groups = len(self.group_column.levels) if self.group_column else 0
        has_gaps = bool(np.isnan(self.standardized).any())
        return Layout(levels.count(0), tuple(filter(None, levels)), has_gaps, num_groups)

    def model(self) -> Callable[..., None]:
        return functools.partial(
            default_model, layout=self.layout, mass=self.mass, discount=self.discount
        )

    def model_input(self) -> np.ndarray:
        is_vector = self.standardized.shape[1] == 1 and not self.layout.is_product
        return self.standardized[:, 0] if is_vector else self.standardized

    def group_codes(self, values: Any) -> np.ndarray:
        """An unknown group gets the code after the last, which stands for a new one."""
        if self.group_column is None:
            return np.zeros(len(values), np.int32)
        return np.nan_to_num(self.group_column.encode(values), nan=self.layout.num_groups).astype(
            np.int32
        )

    def group_index(self) -> np.ndarray | None:
        column = self.group_column
        return None if column is None else self.group_codes(self.frame[column.name])

    def training_rows(self) -> tuple[np.ndarray, np.ndarray]:
        groups = self.group_index()
        return self.standardized, np.zeros(len(self.frame), np.int32) if groups is None else groups

    def encode(self, points: Any, optional: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """New rows on the model's scale, and their groups. If `optional`, columns may be left out."""
        table, columns = self._as_table(points), modelled(self.columns)
        if missing := [column.name for column in columns if str(column.name) not in table] * (
            not optional
        ):
            raise ValueError(
                f"The points lack the columns {missing}: give all of {[c.name for c in columns]}."
            )
        gaps = np.full(len(table), np.nan)
        rows = np.column_stack(
            [column.encode(table.get(str(column.name), gaps)) for column in columns]
        )
        group = self.group_column and str(self.group_column.name)
        return rows, self.group_codes(table.get(group, gaps))

    def _as_table(self, points: Any) -> "pd.DataFrame":
        """A table that has any of the fitted columns' names is read by name, and any other by position."""
        import pandas as pd

        known = {str(column.name) for column in self.columns}
        if isinstance(points, Mapping):
            points = pd.DataFrame(
                points, index=[0] if all(np.ndim(x) == 0 for x in points.values()) else None
            )
        elif isinstance(points, pd.Series) and str(points.name) in known:
            points = points.to_frame()
        if isinstance(points, pd.DataFrame) and (
            known & set(map(str, points.columns)) or not points.shape[1]
        ):
            return points.rename(columns=str)
        names = [
            str(column.name) for column in self.columns if column.kind in ("number", "category")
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
        return pd.DataFrame(cells, columns=names)
