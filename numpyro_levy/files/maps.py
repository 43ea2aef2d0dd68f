"""Maps as tables. Points become two columns, other shapes a column of text, and attrs["crs"] their system."""

import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._files import optional
from numpyro_levy._messages import option
from numpyro_levy.files.cells import table_of_objects

DEGREES = "OGC:CRS84"
GEO_JSON_TYPES = (
    "FeatureCollection",
    "Feature",
    "GeometryCollection",
    "MultiPoint",
    "Polygon",
    "MultiPolygon",
)
# How a GeoPackage and a shapefile begin. GDAL gets no other file, since some of its formats name URLs.
MAP_STARTS = (b"SQLite format 3\0", b"\0\0\x27\x0a")


def is_in_degrees(crs: str | None) -> bool:
    return crs is not None and (
        crs == DEGREES or optional("pyproj", "geometry").CRS(crs).is_geographic
    )


def _with_geometry(table: pd.DataFrame, shapes: Any, crs: str | None) -> pd.DataFrame:
    """`shapes` are texts, or rows of two coordinates."""
    if np.ndim(shapes) == 1:
        table = table.assign(geometry=shapes)
    else:
        names = ["longitude", "latitude"] if is_in_degrees(crs) else ["x", "y"]
        places = pd.DataFrame(shapes, table.index, names, float)
        table = pd.concat([places, table.drop(columns=names, errors="ignore")], axis=1)
    table.attrs["crs"] = crs
    return table


def _positions(coordinates: Any) -> Iterator[list[float]]:
    if coordinates and not isinstance(coordinates[0], list | tuple):
        yield coordinates[:2]
    else:
        for part in coordinates:
            yield from _positions(part)


def from_geo_json(source: dict[str, Any]) -> pd.DataFrame:
    """By its standard it is in degrees, unless it names a system. Many files hold metres and name none."""
    if source.get("type") == "MultiPoint":
        source = source | {
            "geometries": [{"type": "Point", "coordinates": x} for x in source["coordinates"]]
        }
    features = source.get("features", source.get("geometries", [source]))
    shapes = [x.get("geometry", x) or {} for x in features]
    corners = np.reshape(
        [x for shape in shapes for x in _positions(shape.get("coordinates", []))], (-1, 2)
    )
    crs = (source.get("crs") or {}).get("properties", {}).get("name")
    if crs is None and (np.abs(corners) <= (360, 90)).all():
        crs = DEGREES
    table = table_of_objects([x.get("properties") or {} for x in features]).reindex(
        range(len(features))
    )
    are_points = all(shape.get("type") == "Point" for shape in shapes) and len(corners) == len(
        shapes
    )
    return _with_geometry(table, corners if are_points else list(map(json.dumps, shapes)), crs)


def from_geo_frame(frame: Any) -> pd.DataFrame:
    """From a GeoDataFrame or a GeoSeries."""
    shapes = frame.geometry
    if shapes.crs and shapes.crs.is_geographic and shapes.crs.axis_info[0].unit_name == "grad":
        shapes = shapes.to_crs(DEGREES)
    table = pd.DataFrame(frame.drop(columns=shapes.name) if frame.ndim == 2 else None, shapes.index)
    are_points = (shapes.geom_type == "Point").all()
    cells = (
        np.column_stack([shapes.x, shapes.y])
        if are_points
        else shapes.to_wkt(rounding_precision=-1).to_numpy()
    )
    return _with_geometry(table, cells, shapes.crs and shapes.crs.to_string())


def is_map_file(content: bytes) -> bool:
    if content.startswith(b"PK\x03\x04"):
        return any(
            x.lower().endswith(".shp") for x in zipfile.ZipFile(io.BytesIO(content)).namelist()
        )
    return content.startswith(MAP_STARTS)


def read_map_file(path: Path, content: bytes, layer: str | None) -> pd.DataFrame:
    """A GeoPackage, a shapefile with the files beside it, or those in a zip file."""
    geopandas = optional("geopandas", "geometry")
    source = (
        path.resolve()
        if content.startswith(MAP_STARTS) and path.suffix.lower() in (".gpkg", ".shp")
        else content
    )
    try:
        layers = geopandas.list_layers(source).dropna().name.tolist()
        if layer not in layers and (layer or len(layers) != 1):
            raise ValueError(f"its layers are {layers}. Choose one with {option('sheet')}.")
        return from_geo_frame(geopandas.read_file(source, layer=layer or layers[0]))
    except RuntimeError as error:
        raise ValueError(f"it is no readable map ({error}). Export it again.") from None
