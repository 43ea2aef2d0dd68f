"""From a user's table to columns with types, on a scale where a default prior makes sense."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_levy._arrays import as_array
from numpyro_levy._checks import choice
from numpyro_levy.tables.rounding import rounding_widths

if TYPE_CHECKING:
    import pandas as pd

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
TYPES = ("number", "category", "ignore")
IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|index|key|no|nr|row)($|[\W_])|^unnamed)|[a-z]I[dD]$"
)
DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*"


@dataclasses.dataclass(frozen=True)
class Column:
    """A number is modelled as (value - centre) / scale, and a category by its place in `levels`."""

    name: Any
    kind: str
    centre: float = 0.0
    scale: float = 1.0
    levels: tuple = ()
    note: str = ""

    def encode(self, values: Any) -> np.ndarray:
        """NaN stands for a gap, and for a category that the fit has not seen."""
        import pandas as pd

        values = pd.Series(values)
        if self.kind == "number":
            return (_numbers(self.name, values) - self.centre) / self.scale
        codes = {level: code for code, level in enumerate(self.levels)}
        return values.astype(object).map(codes).to_numpy(float, na_value=np.nan)

    def decode(self, values: np.ndarray) -> np.ndarray:
        import pandas as pd

        if self.kind == "number":
            return self.centre + self.scale * values
        return pd.Series(self.levels).to_numpy()[values.astype(int)]


def as_frame(y: Any) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(y, Mapping):
        y = pd.DataFrame(y)
    if not isinstance(y, pd.Series | pd.DataFrame):
        y = np.asarray(as_array(y)) if hasattr(y, "__array__") else np.array(y, dtype=object)
        if y.ndim not in (1, 2):
            raise ValueError(
                f"y has shape {y.shape}: give a vector, or a table with one row for each observation."
            )
        names = ["y"] if y.ndim == 1 else [f"y[:, {j}]" for j in range(y.shape[1])]
        y = pd.DataFrame(y, columns=names).infer_objects()
    frame = y.to_frame(name="y" if y.name is None else y.name) if isinstance(y, pd.Series) else y
    if frame.size == 0:
        raise ValueError(f"y is empty (shape {frame.shape}): give at least two observations.")
    if frame.columns.has_duplicates:  # Questions name their column, so the later ones get numbers.
        ranks = pd.Series(frame.columns).groupby(frame.columns, sort=False).cumcount()
        pairs = zip(frame.columns, ranks, strict=True)
        frame = frame.set_axis([f"{name}.{k}" if k else name for name, k in pairs], axis=1)
    return frame.copy()


def _numbers(name: Any, values: "pd.Series") -> np.ndarray:
    import pandas as pd

    is_plain = values.dtype.kind in "biuf"
    parsed = values if is_plain else pd.to_numeric(values.astype(object), errors="coerce")
    numbers = parsed.to_numpy(float, na_value=np.nan)
    if (bad := np.isinf(numbers) | (np.isnan(numbers) & values.notna().to_numpy())).any():
        row = int(bad.argmax())
        raise ValueError(
            f'Column "{name}" holds text or an infinite value among its numbers: {values.iloc[row]!r} '
            f"in row {values.index[row]}. Correct it or leave it empty, or pass "
            f'types={{"{name}": "category"}}.'
        )
    return numbers


def _infer(name: Any, values: "pd.Series", is_alone: bool) -> tuple[str, str]:
    """The column's type, and the reason if it is not the obvious one."""
    import pandas as pd

    seen = values.dropna()
    is_text = values.dtype.kind not in "biufmMc" and not isinstance(
        values.dtype, pd.CategoricalDtype
    )
    distinct = seen.astype(str).nunique() if is_text else seen.nunique()
    if distinct < 2:
        return "ignore", f"is constant (every value is {seen.iloc[0]})" if distinct else "is empty"
    if values.dtype.kind in "mMc":
        return "ignore", f"has type {values.dtype}, which should be converted to plain numbers"
    if is_text and seen.astype(str).str.fullmatch(DATE).mean() > 0.5:
        return "ignore", "holds dates, which should be converted to plain numbers"
    if is_text and pd.api.types.infer_dtype(seen) != "boolean":
        is_number = pd.to_numeric(seen.astype(object), errors="coerce").notna()
        is_text = is_number.mean() < 0.8 or (distinct <= 10 and not is_number.all())
    elif values.dtype.kind not in "iuf":
        return "category", ""
    if is_text:
        is_unique = distinct > 0.9 * len(seen) and len(seen) >= ENOUGH_ROWS / 2
        return ("ignore", "looks like an identifier") if is_unique else ("category", "")
    numbers = _numbers(name, seen)
    if is_alone or len(seen) < ENOUGH_ROWS or np.any(numbers % 1):
        return "number", ""
    is_counter = np.all(np.diff(numbers) == 1) and not str(name).startswith("y[")
    if distinct == len(seen) and (is_counter or IDENTIFIER_NAME.search(str(name))):
        return "ignore", "looks like an identifier"
    return ("category", f"has only {distinct} values") if distinct <= MAX_CODES else ("number", "")


def _number_column(name: Any, values: np.ndarray, note: str) -> Column:
    """Centred on the median, and scaled by the standard deviation of all but the far outliers."""
    seen = values[~np.isnan(values)]
    centre = float(np.median(seen)) if len(seen) else 0.0
    distance = np.abs(seen - centre)
    if not distance.any():
        raise ValueError(f'Column "{name}" is constant or empty, so it has no scale. Leave it out.')
    reach = 10 * np.quantile(distance[distance > 0], 0.75, method="lower")
    scale = float(reach * np.std((seen - centre)[distance <= reach] / reach) or reach)
    if distance.max() > MAX_DISTANCE * scale:
        raise ValueError(
            f'Column "{name}" has the value {seen[distance.argmax()]:g}, over {MAX_DISTANCE:g} '
            "standard deviations from the rest. If it is a code for a missing value, make it NaN."
        )
    widths = rounding_widths(_on_grid((seen - centre) / scale))
    if (is_spread := widths > 4 * RESOLUTION).any():
        note = (
            f"{is_spread.sum():,} tied values are taken as rounded, most to a step of "
            f"{scale * np.median(widths[is_spread]):.2g}, and are spread over their intervals"
        )
    return Column(name, "number", centre, scale, note=note)


def levels_of(values: "pd.Series") -> tuple:
    levels = values.dropna().astype(object).unique().tolist()
    return tuple(sorted(levels, key=lambda level: (type(level) is str, str(level).zfill(30))))


def _category_column(name: Any, values: "pd.Series", note: str) -> Column:
    levels = levels_of(values)
    if not 1 < len(levels) <= MAX_CATEGORIES:
        raise ValueError(
            f'Column "{name}" has {len(levels):,} categories, and the limits are 2 and '
            f'{MAX_CATEGORIES}. Merge the rare ones, or pass types={{"{name}": "ignore"}}.'
        )
    return Column(name, "category", levels=levels, note=note)


def read_columns(
    frame: "pd.DataFrame", types: Mapping[Any, str] | None, groups: Any
) -> list[Column]:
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
                row = values.index[values.isna().argmax()]
                raise ValueError(f'Column "{name}" has no group in row {row}: give every row one.')
            columns.append(Column(name, "group", levels=levels_of(values)))
            continue
        if name in types:
            kind, note = choice(f"types[{name!r}]", types[name], TYPES), ""
        else:
            kind, note = _infer(name, values, is_alone=frame.shape[1] - (groups is not None) == 1)
        if kind == "number":
            columns.append(_number_column(name, _numbers(name, values), note))
        else:
            columns.append(
                _category_column(name, values, note)
                if kind == "category"
                else Column(name, kind, note=note)
            )
    aside = "".join(
        f'Column "{c.name}" {c.note}. ' for c in columns if c.kind == "ignore" and c.note
    )
    if not modelled(columns):
        raise ValueError(f"{aside}No column is left to fit: give one of numbers or of categories.")
    if aside:
        warnings.warn(f"{aside}Such columns are set aside. To use one, pass types=.", stacklevel=3)
    return columns


def modelled(columns: list[Column]) -> list[Column]:
    """In the model's order: the numbers, then the categories from the fewest levels to the most."""
    return sorted(
        (c for c in columns if c.kind in ("number", "category")), key=lambda c: len(c.levels)
    )


def _on_grid(values: np.ndarray) -> np.ndarray:
    return np.round(values / RESOLUTION) * RESOLUTION


def standardized(frame: "pd.DataFrame", columns: list[Column], seed: int) -> np.ndarray:
    """The rows that the model sees, with rounded values spread evenly over their intervals."""
    table = np.column_stack([column.encode(frame[column.name]) for column in modelled(columns)])
    noises = np.random.default_rng(seed).uniform(-0.5, 0.5, table.T.shape)
    for column, values, noise in zip(modelled(columns), table.T, noises, strict=True):
        if column.kind == "number":
            seen = ~np.isnan(values)
            values[seen] = _on_grid(values[seen])
            widths = rounding_widths(values[seen])
            values[seen] += np.where(widths > 4 * RESOLUTION, widths, 0.0) * noise[seen]
    return table
