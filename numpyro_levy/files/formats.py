"""Formats whose cells have types of their own, each read by its own library."""

import bz2
import gzip
import importlib
import io
import json
import lzma
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpyro_levy._files import require_file
from numpyro_levy.files.cells import typed_column
from numpyro_levy.files.encodings import decode

if TYPE_CHECKING:
    import pandas as pd

# By the bytes that each begins with.
COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
JSON_ENDINGS = (".json", ".jsonl", ".ndjson", ".geojson")


def _optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'This file needs {module}. Install it with: pip install "numpyro-levy[{extra}]"'
        ) from None


def _within(size: int, limit: int, has: str = "has") -> None:
    if size > limit:
        raise ValueError(
            f"it {has} {size:,} bytes, over the limit max_bytes = {limit:,}. Use a part of it, or "
            "raise the limit."
        )


def unpacked(path: Path, limit: int) -> tuple[bytes, str]:
    """A file's bytes and its ending, under any compression."""
    _within(path.stat().st_size, limit)
    content = path.read_bytes()
    for start, module in COMPRESSIONS.items():
        if content.startswith(start):
            content = module.open(io.BytesIO(content)).read(limit + 1)
            _within(len(content), limit, "unpacks to at least")
            return content, Path(path.stem).suffix.lower()
    return content, path.suffix.lower()


def _of_objects(objects: list[dict[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    names = dict.fromkeys(name for own in objects for name in own)
    return pd.DataFrame({x: typed_column([own.get(x) for own in objects]) for x in names})


def _parquet(content: bytes) -> "pd.DataFrame":
    table = _optional("pyarrow.parquet", "parquet").read_table(io.BytesIO(content))
    frame = table.to_pandas(integer_object_nulls=True)
    frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind == "i")
    whole = [
        x.name
        for x in table.schema
        if str(x.type).startswith(("int", "uint")) and table[x.name].null_count
    ]
    return frame.assign(**{x: typed_column(table[x].to_pylist()) for x in whole if x in frame})


def _matrix_market(content: bytes) -> "pd.DataFrame":
    """A row for each entry, numbered from 1 as in the file."""
    import pandas as pd
    from scipy import io as scipy_io
    from scipy import sparse

    matrix = sparse.coo_array(scipy_io.mmread(io.BytesIO(content), spmatrix=False))
    row, column = (x.astype("int64") + 1 for x in matrix.coords)
    table = pd.DataFrame({"row": row, "column": column, "value": matrix.data})
    table.attrs["shape"] = matrix.shape
    return table


def as_matrix(table: "pd.DataFrame") -> Any:
    """The table of a Matrix Market file as a sparse matrix again."""
    from scipy import sparse

    places = (table["row"] - 1, table["column"] - 1)
    return sparse.coo_array((table["value"], places), table.attrs["shape"])


def _graphml(content: bytes) -> "pd.DataFrame":
    networkx = _optional("networkx", "graphml")
    try:
        graph = networkx.read_graphml(io.BytesIO(content))
    except networkx.NetworkXError as error:
        raise ValueError(f"it is no valid GraphML ({error}).") from None
    if alone := list(networkx.isolates(graph)):
        warnings.warn(
            f"{len(alone):,} node(s) with no edge, such as {alone[0]!r}, were set aside.",
            stacklevel=2,
        )
    ends = [({"source": a, "target": b}, own) for a, b, own in graph.edges(data=True)]
    table = _of_objects([pair | own | pair for pair, own in ends])
    table.attrs["directed"] = graph.is_directed()
    return table


def _point(feature: dict[str, Any], number: int) -> dict[str, Any]:
    geometry = feature.get("geometry") or {}
    if geometry.get("type") != "Point":
        raise ValueError(
            f"feature {number} is a {geometry.get('type', 'blank')}, and a table needs points. A "
            "polygon is a field's window."
        )
    place = dict(zip(("longitude", "latitude"), map(float, geometry["coordinates"]), strict=False))
    return place | (feature.get("properties") or {}) | place


def geo_json(source: Any) -> Any:
    """GeoJSON as a dict, if `source` is its file or has it to offer. Anything else as it is."""
    if isinstance(source, str | os.PathLike):
        if str(source).lstrip().startswith("{"):
            return json.loads(str(source))
        path = require_file(source)
        try:
            return json.loads(path.read_bytes())
        except ValueError as error:
            raise ValueError(f"{path} is not GeoJSON ({error}). Export it as that.") from None
    return source if hasattr(source, "wkb") else getattr(source, "__geo_interface__", source)


def _is_in_degrees(source: dict[str, Any]) -> bool:
    system = str(source.get("crs", "CRS84"))
    return any(name in system for name in ("CRS84", "4326", "4267", "4269"))


def geo_areas(source: dict[str, Any]) -> "pd.DataFrame":
    """GeoJSON's features, with their geometry in a column. The first column of distinct text names them."""
    import pandas as pd

    features = source.get("features") or []
    table = pd.DataFrame(
        [(x.get("properties") or {}) | {"geometry": x.get("geometry")} for x in features]
    )
    is_text = (
        table.drop(columns="geometry", errors="ignore").map(lambda x: isinstance(x, str)).all()
    )
    name = next((x for x in is_text.index[is_text] if table[x].is_unique), None)
    table = table if name is None else table.set_index(name)
    # Many files hold metres, against the standard, and do not say so.
    is_large = re.search(r"[\[ ]-?\d{4,}", str([x.get("geometry") for x in features[:20]]))
    table.attrs["degrees"] = _is_in_degrees(source) and not is_large
    return table


def geo_points(source: dict[str, Any]) -> "pd.DataFrame":
    """GeoJSON's points, with their properties. They are in degrees unless it names a system."""
    bare = [
        {"geometry": {"type": "Point", "coordinates": x}} for x in source.get("coordinates", [])
    ]
    table = _of_objects([_point(x, n) for n, x in enumerate(source.get("features", bare), 1)])
    table.attrs["degrees"] = _is_in_degrees(source)
    if not table.attrs["degrees"] or (table.iloc[:, :2].abs() > 360).any(axis=None):
        table = table.rename(columns={"longitude": "x", "latitude": "y"})
        table.attrs["degrees"] = False
    return table


def _json(content: bytes) -> "pd.DataFrame":
    """An object on each line, a list of objects, or GeoJSON's points."""
    text = decode(content, None).lstrip("\ufeff")
    try:
        whole, lines = json.loads(text), None
    except json.JSONDecodeError:
        numbered = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
        whole, lines = [], [number for number, _ in numbered]
        for number, line in numbered:
            try:
                whole.append(json.loads(line))
            except json.JSONDecodeError as error:
                raise ValueError(f"line {number} is no JSON ({error.msg}). Correct it.") from None
    if isinstance(whole, dict) and whole.get("type") in ("FeatureCollection", "MultiPoint"):
        return geo_points(whole)
    objects = whole if isinstance(whole, list) else [whole]
    if not all(isinstance(x, dict) for x in objects):
        raise ValueError('it must hold an object for each row, such as {"name": "Ann", "age": 41}.')
    table = _of_objects(objects)
    table.attrs |= {"lines": lines} if lines else {}
    return table


def reader_of(content: bytes, suffix: str) -> Callable[[bytes], "pd.DataFrame"] | None:
    """None for text with separators, and for a workbook."""
    start = content[:2000].removeprefix(b"\xef\xbb\xbf").lstrip()
    if start.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _parquet
    if start.startswith(b"%%MatrixMarket"):
        return _matrix_market
    if start.startswith(b"<") and b"<graphml" in start:
        return _graphml
    return _json if suffix in JSON_ENDINGS or start.startswith(b'{"') else None


def read_folder(folder: Path, encoding: str | None, limit: int) -> "pd.DataFrame":
    """A row for each text in the folder and in those within it."""
    names = sorted(x.relative_to(folder) for x in folder.rglob("*") if x.is_file())
    names = [x for x in names if not any(part.startswith(".") for part in x.parts)]
    _within(sum((folder / name).stat().st_size for name in names), limit)
    texts = []
    for name in names:
        try:
            content = unpacked(folder / name, limit)[0]
            texts.append({"file": name.as_posix(), "text": decode(content, encoding)})
        except ValueError as error:
            warnings.warn(f"{name} was set aside: {error}", stacklevel=2)
        else:
            limit -= len(content)
    return _of_objects(texts)
