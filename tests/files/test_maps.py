"""Maps in every format and reference system give the same places."""

import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import numpyro_levy as nl
from numpyro_levy.fits.areas.data import Atlas
from numpyro_levy.fits.field.data import read_pattern

SAVED = Path(__file__).parents[1] / "release" / "format_4"
TRACTS = gpd.GeoDataFrame(
    {"name": list("abc"), "cases": [3, 0, 5], "people": [90, 40, 70]},
    geometry=shapely.box([10, 11, 12], 59.5, [11, 12, 13], 60.5),
    crs=4258,
)
# A degree of latitude, in km.
DEGREE = 6371 * np.pi / 180


def saved(frame, path):
    if path.suffix == ".parquet":
        frame.to_parquet(path)
    elif path.suffix == ".zip":
        frame.to_file(path.with_suffix(".shp"))
        with zipfile.ZipFile(path, "w") as archive:
            for ending in (".shp", ".shx", ".dbf", ".prj"):
                archive.write(path.with_suffix(ending), "map" + ending)
    else:
        frame.to_file(path)
    return path


@pytest.mark.parametrize("ending", ["gpkg", "shp", "zip", "parquet", "geojson"])
@pytest.mark.parametrize("crs, unit", [(4258, 1), (3035, 1e6)])
def test_every_format(ending, crs, unit, tmp_path):
    path = saved(TRACTS.to_crs(crs), tmp_path / f"map.{ending}")
    atlas = Atlas.of(
        path, "geometry", None, counts="cases", exposure=None, covariates=[], additive=[]
    )
    # The ellipsoid is 0.6% larger here than the sphere.
    np.testing.assert_allclose(atlas.exposures / unit, DEGREE**2 / 2, rtol=0.01)
    assert list(atlas.table.index) == list("abc") and atlas.cases.tolist() == [3, 0, 5]
    assert nl.read_table(path, missing=[40]).people.isna().tolist() == [False, True, False]


def test_a_file_with_two_layers_asks(tmp_path):
    for layer in ("old", "new"):
        TRACTS.assign(layer=layer).to_file(path := tmp_path / "map.gpkg", layer=layer)
    with pytest.raises(ValueError, match="layers are.*sheet="):
        nl.read_table(path)
    assert nl.read_table(path, sheet="new").layer[0] == "new"


def sides(points, window=None, degrees=None):
    pattern = read_pattern(points, window, None, degrees)
    assert ((pattern.points >= pattern.low) & (pattern.points <= pattern.high)).all()
    return pattern.high - pattern.low


def test_the_source_or_the_names_say_what_coordinates_are(tmp_path):
    corners = np.array([[10.0, 60.0], [11.0, 60.0], [10.5, 61.0]])
    points = gpd.GeoSeries(shapely.points(corners), crs=4258)
    named = pd.DataFrame(corners[:, ::-1], columns=["Latitude", "Longitude"])
    for source in (points, saved(points, tmp_path / "points.geojson"), named):
        np.testing.assert_allclose(sides(source), [DEGREE / 2, DEGREE], rtol=0.005)
    for source in (corners, points.set_crs(32632, allow_override=True)):
        np.testing.assert_allclose(sides(source), 1.0)
    np.testing.assert_allclose(sides(named, degrees=False), 1.0)
    window = gpd.GeoSeries([shapely.box(9, 59, 12, 62)], crs=4258)
    np.testing.assert_allclose(
        sides(points, window.segmentize(0.1).to_crs(32632)), sides(points, window), rtol=1e-3
    )


@pytest.mark.parametrize(
    "window",
    [
        None,
        [[179, -1], [-179, 1]],
        [[179, -1], [181, 1]],
        shapely.Polygon([[179, -1], [-179, -1], [-179, 1], [179, 1]]),
        shapely.MultiPolygon([shapely.box(179, -1, 180, 1), shapely.box(-180, -1, -179, 1)]),
    ],
)
def test_a_window_across_the_date_line(window):
    points = [[179.001, -0.999], [-179.001, 0.999], [179.5, 0], [-179.5, 0]]
    np.testing.assert_allclose(sides(points, window, True), 2 * DEGREE, rtol=0.005)


def test_new_geometry_is_converted_to_the_fits_system():
    fit = nl.load_fit(SAVED / "areas.nc")
    boxes = gpd.GeoDataFrame(
        geometry=[shapely.box(-80.5, 36, -80, 36.4), shapely.box(-78, 36, -77, 36.4)], crs=4326
    )
    np.testing.assert_allclose(
        fit.rates_in(boxes.to_crs(32617)), fit.rates_in(list(boxes.geometry)), rtol=1e-4
    )
    point = gpd.GeoSeries([shapely.Point(-80, 36.2)], crs=4326).to_crs(3857)
    np.testing.assert_allclose(fit.risk(point), fit.risk([[-80, 36.2]]), rtol=1e-4)
