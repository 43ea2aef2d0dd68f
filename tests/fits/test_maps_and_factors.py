"""What `fit_areas`, `fit_field` and `fit_factors` make of awkward tables."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import numpyro_levy as nl
from numpyro_levy.fits.areas.data import Atlas
from numpyro_levy.fits.factors.data import Margin, Measurements
from numpyro_levy.fits.field.data import read_pattern

SQUARES = pd.DataFrame(
    {
        "cases": [3, 0, 5],
        "people": [90, 40, 70],
        "geometry": shapely.box([0, 1, 5], 0, [1, 2, 6], 1),
    },
    list("abc"),
)


def atlas_of(table, geometry="geometry"):
    return Atlas.of(
        table, geometry, None, counts="cases", exposure="people", covariates=[], additive=[]
    )


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"cases": [3, -1, 5]}, "-1 for the area 'b'"),
        ({"cases": [3, 0.5, 5]}, "0.5 for the area 'b'"),
        ({"people": [90, 40, 0]}, "0 for the area 'c': an area with cases"),
        ({"geometry": [*SQUARES.geometry[:2], shapely.Polygon()]}, "area 'c' is empty"),
        ({"cases": 0}, "no case at all"),
    ],
)
def test_bad_areas_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        nl.fit_areas(SQUARES.assign(**changes), "cases", "people")


def test_every_form_of_a_map_gives_the_same_areas(tmp_path):
    table = SQUARES.assign(
        geometry=[shapely.affinity.translate(x, 10.1, 59.6) for x in SQUARES.geometry]
    )
    features = [
        {"properties": {"name": name, "cases": a, "people": b}, "geometry": x.__geo_interface__}
        for name, a, b, x in table.itertuples()
    ]
    (path := tmp_path / "map.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    table.attrs["crs"] = "EPSG:4326"
    for source in (table, table.assign(geometry=shapely.to_wkt(table.geometry)), path):
        atlas = atlas_of(source)
        # A square degree at 60 degrees north.
        np.testing.assert_allclose(
            shapely.area(atlas.shapes) * atlas.unit**2,
            111.2**2 * np.cos(np.radians(60.1)),
            rtol=2e-3,
        )
        assert list(atlas.table.index) == list("abc")
    assert (
        not atlas_of(SQUARES).degrees
        and atlas_of(SQUARES.assign(x=[0, 1, 5], y=1), ["x", "y"]).arguments
    )
    with pytest.warns(UserWarning, match="overlap, such as 'a' and 'b'"):
        atlas_of(SQUARES.assign(geometry=shapely.box([0, 0.5, 5], 0, [1, 2, 6], 1)))


def test_a_raster_and_its_table_give_the_same_covariate():
    raster, points = np.arange(12.0).reshape(4, 3) ** 2, [[1.0, 1.0], [7.0, 2.0]]
    x, y = (np.array(list(np.ndindex(4, 3))) * [2, 1] + [1, 0.5]).T
    for given_as in (
        {"soil": raster},
        pd.DataFrame({"soil": raster.ravel(), "y": y, "x": x})[::-1],
    ):
        covariates = read_pattern(points, ((0, 0), (8, 3)), None, False, given_as).covariates
        np.testing.assert_allclose(
            covariates.values[..., 0] * covariates.scales + raster.mean(), raster, atol=1e-9
        )


def test_columns_that_factors_cannot_use_are_set_aside():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"size": random.lognormal(size=60), "heat": random.normal(size=60), "same": 1}
    )
    table = table.assign(
        grade=random.integers(1, 6, 60),
        agrees=random.choice(["no", "yes"], 60),
        town=random.choice(list("abc"), 60),
    )
    with pytest.warns(UserWarning, match='"same" is constant.*"town" has categories with no order'):
        data = Measurements.of(table, None)
    assert {m.name: m.kind for m in data.margins} == {
        "size": "skewed",
        "heat": "number",
        "grade": "ordinal",
        "agrees": "ordinal",
    }
    np.testing.assert_allclose(special.ndtr(data.cutpoints[3, 0]), np.mean(table.agrees == "no"))


@given(st.sampled_from(["number", "skewed", "ordinal"]), st.floats(-2, 2), st.floats(0.1, 2))
def test_a_margins_mean_against_quadrature(kind, centre, spread):
    margin = Margin.of("x", pd.Series(np.random.default_rng(0).gamma(2.0, size=200)), kind)
    latent = centre + spread * special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    assert margin.mean(np.array([centre]), np.array([spread]))[0] == pytest.approx(
        margin.decode(latent).mean(), abs=1e-3
    )


@pytest.mark.slow
def test_a_wide_table_with_twins_and_an_empty_row():
    random = np.random.default_rng(0)
    y = np.outer(random.normal(size=30), np.arange(50) < 20) + 0.5 * random.normal(size=(30, 50))
    y[:, 49], y[3] = y[:, 48], np.nan
    fit = nl.fit_factors(y, num_warmup=300)
    assert (fit.loadings[0][:20] > 0.6).all() and (fit.loadings[0][20:48].abs() < 0.4).all()
    np.testing.assert_allclose(fit.scores.iloc[3], 0)
    assert fit.impute().notna().all(axis=None)


@pytest.mark.slow
def test_the_five_traits():
    loadings = nl.fit_factors(nl.datasets.bfi()).loadings
    by_trait = (loadings.iloc[:, :5] ** 2).groupby(loadings.index.str[0]).sum()
    assert sorted(by_trait.idxmax()) == list("ACENO")
