"""Words, edges, times, angles, maps and levels, as they are read before any fit."""

import collections
import datetime
import decimal
import enum
import json
import unicodedata
import uuid
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import numpyro_levy as nl
from numpyro_levy.files.frames import from_json, pack_frame, to_json, unpack_frame
from numpyro_levy.fits.field.data import read_pattern
from numpyro_levy.fits.regimes.data import Series
from numpyro_levy.fits.table.data import Encoding
from numpyro_levy.fits.topics.data import Corpus
from numpyro_levy.graphs.edges import Network
from numpyro_levy.preprocess.coordinates import EARTH_RADIUS
from numpyro_levy.preprocess.words import words_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng


@pytest.mark.parametrize(
    "text",
    [
        "किसानों योजना",
        "தமிழ்நாடு அரசு",
        "বাংলাদেশ সরকার",
        "น้ำ ประเทศไทย",
        "كَتَبَ الْوَلَدُ",
        "人工智能 学习",
        "café việt",
    ],
)
def test_words_stay_whole(text):
    for form in ("NFC", "NFD"):
        assert (
            words_of(unicodedata.normalize(form, text))
            == unicodedata.normalize("NFC", text).split()
        )


def test_a_dotted_capital_and_a_clause():
    assert words_of("İstanbul'da") == ["istanbul'da"]
    with pytest.warns(UserWarning, match="pairs of letters"):
        assert words_of("我们研究经济。") == ["我们", "们研", "研究", "究经", "经济"]


@pytest.mark.parametrize(
    "form", [collections.Counter, lambda x: sorted(collections.Counter(x).items())]
)
def test_counted_documents_keep_their_counts(form):
    corpus = Corpus.of([form([4, 4, 4, 7]), form([7, 7, 4])])
    assert list(corpus.vocabulary) == [4, 7]
    assert np.bincount(2 * corpus.documents + corpus.terms).tolist() == [3, 1, 1, 2]


PAIRS = [("a", "b"), ("a", "b"), ("b", "c"), ("c", "d")]


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.edges, lambda x: list(x.edges)])
def test_a_multigraph_s_keys_are_no_counts(form):
    assert Network.of(form(nx.MultiGraph(PAIRS)), False, None).links.counts.tolist() == [2, 1, 1]


def test_times_and_weights_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="holds times"):
        found = Network.of([(*x, 1_700_000_000 + k) for k, x in enumerate(PAIRS)], False, True)
    assert found.links.counts.tolist() == [2, 1, 1]
    with pytest.warns(UserWarning, match="weights are left out"):
        Network.of(nx.karate_club_graph(), False, None)


@pytest.mark.parametrize(
    "pairs",
    [
        [(2**63 + 1, 1), (2**63 + 2, -1)],
        [(1, "a"), ((0, 1), 2.5)],
        [("caf\xe9", "a"), ("cafe\u0301", "b"), ("b", "c")],
    ],
)
def test_nodes_keep_apart_or_together(pairs):
    assert len(Network.of(pairs, False, None).nodes) == 4
    assert len(Network.of(nx.Graph(pairs[:2]), False, None).links.counts) == 2


def series(index, **options):
    table = pd.Series(RANDOM(0).normal(size=len(index)), index)
    return Series.of(table, options.get("sequences"), options.get("time"), 0, None, 0)


@pytest.mark.parametrize(
    "index",
    [
        *(
            pd.date_range("2020-01-01", periods=40, freq=x)
            for x in ("D", "h", "MS", "ME", "BME", "QS", "YE", "W", "B")
        ),
        *(pd.date_range("2020-03-01", periods=40, freq=x, tz="Europe/Oslo") for x in ("D", "20h")),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.timedelta_range(0, periods=40, freq="5min"),
    ],
    ids=lambda index: index.freqstr,
)
def test_a_regular_index_is_sorted_and_its_gaps_are_steps(index):
    kept = RANDOM(1).permutation(np.r_[:10, 17:40])
    found = series(index[kept])
    np.testing.assert_array_equal(found.steps, kept)
    assert np.isnan(found.encoding.standardized).sum() == 7


def test_a_holiday_is_no_gap_and_an_irregular_series_is_named():
    assert series(pd.bdate_range("2020-01-01", periods=40).delete([5, 22])).steps.max() == 37
    with pytest.warns(UserWarning, match="irregular"):
        assert series(range(40), time=-RANDOM(0).exponential(size=40).cumsum()).steps[0] == 39


def test_sequences_of_any_lengths():
    for lengths in ([5, 30, 2], [25, 25]):
        found = Series.of([RANDOM(n).normal(size=n) for n in lengths], None, None, 0, None, 0)
        assert np.bincount(found.names).tolist() == lengths


@pytest.mark.parametrize("start, turn", [(0, 360), (-180, 360), (0, 2 * np.pi)])
def test_an_angle_is_one_cluster_across_its_ends(start, turn):
    angles = (RANDOM(0).normal(0, turn / 30, 300)) % turn + start
    table = nl.EncodedTable({"wind": angles}, {"wind": "angle"})
    assert np.diff(np.sort(table.values)).max() < 1.5 and table.columns.type["wind"] == "angle"
    np.testing.assert_allclose(table.decode(table.values).wind, angles, atol=turn / 1000)


TRIPS = pd.DataFrame(RANDOM(0).uniform([60, 10], [61, 12], (50, 2)))
BOX = {"type": "Polygon", "coordinates": [[[10, 60], [12, 60], [12, 61], [10, 61], [10, 60]]]}


@pytest.mark.parametrize(
    "names",
    [
        ("pickup_latitude", "pickup_longitude"),
        ("Latitude (deg)", "Longitude (deg)"),
        ("startLat", "startLng"),
    ],
)
@pytest.mark.parametrize(
    "window", [BOX, json.dumps({"type": "Feature", "geometry": BOX}), BOX["coordinates"][0]]
)
def test_a_region_has_its_area_on_the_sphere(names, window):
    pattern = read_pattern(TRIPS.set_axis(names, axis=1), window, None, True)
    exact = EARTH_RADIUS**2 * np.radians(2) * np.diff(np.sin(np.radians([60, 61])))[0]
    assert pattern.polygon().area == pytest.approx(exact, rel=0.003)


def test_the_whole_earth():
    points = RANDOM(0).uniform([-180, -90], [180, 90], (200, 2))
    pattern = read_pattern(points, [[-180, -90], [180, 90]], None, True)
    assert np.prod(pattern.high - pattern.low) == pytest.approx(4 * np.pi * EARTH_RADIUS**2)
    np.testing.assert_allclose(pattern.chart.back(pattern.points), points, atol=1e-6)


@pytest.mark.parametrize(
    "levels",
    [
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.to_timedelta([1, 2.5], unit="D"),
        pd.date_range("2020", periods=2, tz="Asia/Tokyo"),
        pd.interval_range(0, 2),
        [decimal.Decimal("1.10"), decimal.Decimal("2")],
        [uuid.UUID(int=1), uuid.UUID(int=2)],
        [datetime.time(8), datetime.time(9, 30)],
        [b"a", b"\xff"],
        [2**70, 2**70 + 1],
        list(enum.Enum("Colour", "red blue")),
        ["caf\xe9", "tea"],
    ],
    ids=lambda levels: type(levels[0]).__name__,
)
@pytest.mark.parametrize("dtype", [None, "category"])
def test_levels_survive_their_file(levels, dtype):
    frame = pd.DataFrame({"y": [0.5, 1.5, 4.0], "g": pd.Series([*levels, levels[0]], dtype=dtype)})
    encoding = Encoding.of(frame, None, "g")
    about, arrays = pack_frame(frame)
    stored = from_json(json.loads(json.dumps(to_json(encoding.group_column.levels))))
    column = type(encoding.group_column)("g", "group", levels=stored)
    for rows in (frame, unpack_frame(json.loads(json.dumps(about)), arrays)):
        np.testing.assert_array_equal(column.encode(rows.g), encoding.group_index())


@pytest.mark.slow
def test_wind_around_north_newest_first(tmp_path):
    warnings.filterwarnings("ignore", "The chains have not converged")
    truth, days = np.repeat([0, 1] * 6, 25), pd.date_range("2024-01-01", periods=300)
    wind = pd.DataFrame({"$wind^{$": RANDOM(0).normal(130.0 * truth, 12) % 360}, days)
    kept = np.r_[:60, 67:300][::-1]
    fit = nl.fit_regimes(
        rows := wind.iloc[kept], types={"$wind^{$": "angle"}, num_samples=50, budget=1
    )
    fit.save(tmp_path / "fit.nc")
    for own in (fit, nl.load_fit(tmp_path / "fit.nc")):
        assert (
            len(set(zip(own.labels, truth[kept], strict=True))) == 2
            and (own.change > 0.5).sum() == 11
        )
        assert abs(own.forecast(1).iloc[0, 0] - 130) < 15
    means = np.sort((fit.describe().iloc[:, 2] + 180) % 360 - 180)
    np.testing.assert_allclose(means, [0, 130], atol=4.5 * 12 / np.sqrt(140))
    np.testing.assert_allclose(fit.log_density(rows), fit.log_density(rows[::-1])[:, ::-1])
    assert list(fit.to_arviz()["log_likelihood"]["observation"].values) == list(rows.index)
    fit.plot().figure.savefig(tmp_path / "wind.png")


def test_the_estimator_takes_arrow_strings():
    table = pd.DataFrame(
        {"x": [0.5, 1.5], "kind": pd.array(["a", "b"], pd.ArrowDtype(pa.string()))}
    )
    assert nl.InfiniteMixtureEstimator()._rows(table, reset=True) is table
