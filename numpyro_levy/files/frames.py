"""Any table as a DataFrame, and that as JSON and numbers, so that reading it back runs no code."""

import datetime
import decimal
import fractions
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._arrays import as_array

# The types that come back from their own text.
FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "clock": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "fraction": (fractions.Fraction, fractions.Fraction),
    "complex": (complex, complex),
    "uuid": (uuid.UUID, uuid.UUID),
}


def to_json(value: Any) -> Any:
    """A cell or a name. What JSON cannot hold is tagged, and anything unknown becomes text."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"duration": pd.Timedelta(value).isoformat()}
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return {"tuple": [to_json(part) for part in value]}
    if isinstance(value, pd.Interval):
        return {"interval": [to_json(value.left), to_json(value.right), value.closed]}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"time": pd.Timestamp(value).isoformat()}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    tags = [tag for tag, (kind, _) in FROM_TEXT.items() if isinstance(value, kind)]
    return {tags[0]: str(value)} if tags else str(value)


def from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    readers = {"time": pd.Timestamp, "duration": pd.Timedelta, "bytes": bytes.fromhex}
    if isinstance(content, str):
        return (readers[tag] if tag in readers else FROM_TEXT[tag][1])(content)
    parts = tuple(map(from_json, content))
    if tag == "period":
        return pd.Period(ordinal=parts[0], freq=parts[1])
    return parts if tag == "tuple" else pd.Interval(*parts)


def _pack(values: pd.Series) -> tuple[dict[str, Any], np.ndarray]:
    about: dict[str, Any] = {"name": to_json(values.name), "dtype": str(values.dtype)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufmM":
        is_time = values.dtype.kind in "mM"
        return about, values.to_numpy().view(np.int64) if is_time else values.to_numpy()
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.cat.codes
        levels = values.cat.categories
        about["ordered"] = values.cat.ordered
    else:
        hashable = values.astype(object).map(lambda x: x if pd.api.types.is_hashable(x) else str(x))
        codes, levels = pd.factorize(hashable)
    return about | {"levels": [to_json(level) for level in levels]}, np.asarray(codes, np.int32)


def _unpack(about: dict[str, Any], values: np.ndarray) -> pd.Series:
    name = from_json(about["name"])
    dtype = about["dtype"]
    if "levels" not in about:
        return pd.Series(values.view(dtype) if np.dtype(dtype).kind in "mM" else values, name=name)
    levels = [from_json(level) for level in about["levels"]]
    if "ordered" in about:
        return pd.Series(pd.Categorical.from_codes(values, levels, about["ordered"]), name=name)
    cells = pd.Series(np.fromiter([*levels, np.nan], object)[values], name=name, dtype=object)
    # pandas 2 reads "str" as an order to turn a missing value into the text "nan".
    if dtype in ("str", "object"):
        return cells.infer_objects() if dtype == "str" else cells
    try:
        return cells.astype(dtype)
    except (TypeError, ValueError, NotImplementedError, ImportError):
        return cells


def pack_frame(frame: pd.DataFrame) -> tuple[dict[str, Any], list[np.ndarray]]:
    levels = [frame.index.get_level_values(i).to_series() for i in range(frame.index.nlevels)]
    about, arrays = zip(
        *map(_pack, [*levels, *(values for _, values in frame.items())]), strict=True
    )
    return {"index_levels": len(levels), "parts": list(about)}, list(arrays)


def unpack_frame(about: dict[str, Any], arrays: list[np.ndarray]) -> pd.DataFrame:
    parts = [_unpack(*pair) for pair in zip(about["parts"], arrays, strict=True)]
    levels = parts[: about["index_levels"]]
    columns = parts[about["index_levels"] :]
    index = pd.Index(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.DataFrame({column.name: column for column in columns}).set_axis(index)


def to_pandas(table: Any) -> Any:
    """A Polars or Arrow table or column as pandas has it, names included. Anything else as it is."""
    if type(table).__module__.partition(".")[0] not in ("polars", "pyarrow", "narwhals"):
        return table
    table = table.collect() if hasattr(table, "collect") else table
    try:
        return table.to_pandas()
    except ImportError:  # Polars converts through Arrow, which may not be installed.
        if not hasattr(table, "columns"):
            return pd.Series(table.to_list(), name=table.name)
        return pd.DataFrame(table.to_dict(as_series=False))


def as_frame(y: Any) -> pd.DataFrame:
    y = to_pandas(y)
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


def literal(name: Any) -> str:
    """A user's name as a plot's label. Matplotlib would read text between dollar signs as a formula."""
    return "".join(x if x.isprintable() else " " for x in str(name)).replace("$", r"\$")
