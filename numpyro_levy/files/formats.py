"""Formats whose cells have types of their own, each read by its own library."""

import bz2
import gzip
import io
import json
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from numpyro_levy._files import optional
from numpyro_levy._messages import counted, note
from numpyro_levy.files.cells import table_of_objects, typed_column
from numpyro_levy.files.maps import GEO_JSON_TYPES, from_geo_frame, from_geo_json
from numpyro_levy.files.text import decode

# By the bytes that each begins with.
COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
JSON_ENDINGS = (".json", ".jsonl", ".ndjson", ".geojson")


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


def _parquet(content: bytes) -> pd.DataFrame:
    table = optional("pyarrow.parquet", "parquet").read_table(io.BytesIO(content))
    if b"geo" in (table.schema.metadata or {}):
        return from_geo_frame(optional("geopandas", "geometry").read_parquet(io.BytesIO(content)))
    frame = table.to_pandas(integer_object_nulls=True)
    frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind == "i")
    whole = [
        x.name
        for x in table.schema
        if str(x.type).startswith(("int", "uint")) and table[x.name].null_count
    ]
    return frame.assign(**{x: typed_column(table[x].to_pylist()) for x in whole if x in frame})


def _matrix_market(content: bytes) -> pd.DataFrame:
    """A row for each entry, numbered from 1 as in the file."""
    from scipy import io as scipy_io
    from scipy import sparse

    matrix = sparse.coo_array(scipy_io.mmread(io.BytesIO(content), spmatrix=False))
    row, column = (x.astype("int64") + 1 for x in matrix.coords)
    table = pd.DataFrame({"row": row, "column": column, "value": matrix.data})
    table.attrs["shape"] = matrix.shape
    return table


def as_matrix(table: pd.DataFrame) -> Any:
    """The table of a Matrix Market file as a sparse matrix again."""
    from scipy import sparse

    places = (table["row"] - 1, table["column"] - 1)
    return sparse.coo_array((table["value"], places), table.attrs["shape"])


def _graphml(content: bytes) -> pd.DataFrame:
    networkx = optional("networkx", "graphml")
    try:
        graph = networkx.read_graphml(io.BytesIO(content))
    except networkx.NetworkXError as error:
        raise ValueError(f"it is no valid GraphML ({error}).") from None
    if alone := list(networkx.isolates(graph)):
        note(f"It leaves out {counted(len(alone), 'node')} with no edge, such as {alone[0]!r}.")
    ends = [({"source": a, "target": b}, own) for a, b, own in graph.edges(data=True)]
    table = table_of_objects([pair | own | pair for pair, own in ends])
    table.attrs["directed"] = graph.is_directed()
    return table


def _json(content: bytes) -> pd.DataFrame:
    """An object on each line, a list of objects, or GeoJSON."""
    text = decode(content, None).lstrip("\ufeff")
    try:
        whole = json.loads(text)
        lines = None
    except json.JSONDecodeError:
        numbered = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
        whole = []
        lines = [number for number, _ in numbered]
        for number, line in numbered:
            try:
                whole.append(json.loads(line))
            except json.JSONDecodeError as error:
                raise ValueError(f"line {number} is no JSON ({error.msg}). Correct it.") from None
    if isinstance(whole, dict) and whole.get("type") in GEO_JSON_TYPES:
        return from_geo_json(whole)
    objects = whole if isinstance(whole, list) else [whole]
    if not all(isinstance(x, dict) for x in objects):
        raise ValueError('it must hold an object for each row, such as {"name": "Ann", "age": 41}.')
    table = table_of_objects(objects)
    table.attrs |= {"lines": lines} if lines else {}
    return table


def reader_of(content: bytes, suffix: str) -> Callable[[bytes], pd.DataFrame] | None:
    """None for text with separators, and for a workbook."""
    start = content[:2000].removeprefix(b"\xef\xbb\xbf").lstrip()
    if start.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _parquet
    if start.startswith(b"%%MatrixMarket"):
        return _matrix_market
    if start.startswith(b"<") and b"<graphml" in start:
        return _graphml
    return _json if suffix in JSON_ENDINGS or start.startswith(b'{"') else None


def read_folder(folder: Path, encoding: str | None, limit: int) -> pd.DataFrame:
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
            note(f"{name} was set aside: {error}")
        else:
            limit -= len(content)
    return table_of_objects(texts)
