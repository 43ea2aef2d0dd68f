"""A DataFrame as JSON and arrays of numbers, so that reading it back runs no code."""

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def to_json(value: Any) -> Any:
    """A cell or a name. What JSON cannot hold is tagged, and anything unknown becomes text."""
    import pandas as pd

    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return {"tuple": [to_json(part) for part in value]}
    if isinstance(value, pd.Interval):
        return {"interval": [to_json(value.left), to_json(value.right), value.closed]}
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    return str(value)


def from_json(value: Any) -> Any:
    import pandas as pd

    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in ("time", "date"):
        return pd.Timestamp(content) if tag == "time" else datetime.date.fromisoformat(content)
    parts = tuple(map(from_json, content))
    return parts if tag == "tuple" else pd.Interval(*parts)


def _pack(values: "pd.Series") -> tuple[dict[str, Any], np.ndarray]:
    import pandas as pd

    about: dict[str, Any] = {"name": to_json(values.name), "dtype": str(values.dtype)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufmM":
        is_time = values.dtype.kind in "mM"
        return about, values.to_numpy().view(np.int64) if is_time else values.to_numpy()
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels, about["ordered"] = (
            values.cat.codes,
            values.cat.categories,
            values.cat.ordered,
        )
    else:
        hashable = values.astype(object).map(lambda x: x if pd.api.types.is_hashable(x) else str(x))
        codes, levels = pd.factorize(hashable)
    return about | {"levels": [to_json(level) for level in levels]}, np.asarray(codes, np.int32)


def _unpack(about: dict[str, Any], values: np.ndarray) -> "pd.Series":
    import pandas as pd

    name, dtype = from_json(about["name"]), about["dtype"]
    if "levels" not in about:
        return pd.Series(values.view(dtype) if np.dtype(dtype).kind in "mM" else values, name=name)
    levels = [from_json(level) for level in about["levels"]]
    if "ordered" in about:
        return pd.Series(pd.Categorical.from_codes(values, levels, about["ordered"]), name=name)
    cells = pd.Series(np.fromiter([*levels, np.nan], object)[values], name=name, dtype=object)
    # pandas 2 reads "str" as an order to turn a gap into the text "nan".
    if dtype in ("str", "object"):
        return cells.infer_objects() if dtype == "str" else cells
    try:
        return cells.astype(dtype)
    except (TypeError, ValueError):
        return cells


def pack_frame(frame: "pd.DataFrame") -> tuple[dict[str, Any], list[np.ndarray]]:
    levels = [frame.index.get_level_values(i).to_series() for i in range(frame.index.nlevels)]
    about, arrays = zip(
        *map(_pack, [*levels, *(values for _, values in frame.items())]), strict=True
    )
    return {"index_levels": len(levels), "parts": list(about)}, list(arrays)


def unpack_frame(about: dict[str, Any], arrays: list[np.ndarray]) -> "pd.DataFrame":
    import pandas as pd

    parts = [_unpack(*pair) for pair in zip(about["parts"], arrays, strict=True)]
    levels, columns = parts[: about["index_levels"]], parts[about["index_levels"] :]
    index = pd.Index(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.DataFrame({column.name: column for column in columns}).set_axis(index)
