"""Answers stay in each column's range, type and units, whatever kind of frame holds it."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest

import numpyro_levy as nl

pytestmark = pytest.mark.filterwarnings("ignore:The chains")
SHORT = {"num_chains": 2, "num_warmup": 80, "num_samples": 40, "budget": 1}
GRADES = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)


@pytest.fixture(scope="module")
def table():
    random, n = np.random.default_rng(0), 300
    grade = random.integers(3, size=n)
    found = pd.DataFrame(
        {
            "price": np.exp(3 + grade + 0.2 * random.normal(size=n)),
            "visits": random.negative_binomial(1, 0.2, n),
            "rain": (random.random(n) < 0.35) * random.gamma(1.0, 5.0, n),
            "share": random.beta(0.7, 2.0, n),
            "grade": pd.Categorical.from_codes(grade, dtype=GRADES),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(999, size=n), "D"),
        }
    )
    found.loc[:59, "rain"], found.loc[299] = np.nan, found.loc[298]
    return found


@pytest.fixture(scope="module")
def fit(table):
    return nl.fit_mixture(table, types={"day": "number"}, **SHORT)


def test_kinds_are_inferred(fit):
    assert fit.columns.type.tolist() == [
        "positive",
        "count",
        "positive",
        "proportion",
        "ordinal",
        "number",
    ]


def test_every_answer_is_possible(fit, table):
    for rows in (fit.sample(3000), *fit.impute(2), fit.impute()):
        assert rows.dtypes.equals(table.dtypes) and rows.notna().all().all()
        assert rows.price.min() > 0 and rows.visits.min() >= 0 and rows.rain.min() >= 0
        assert rows.share.between(0, 1).all()
    assert (fit.sample(3000).rain == 0).mean() == pytest.approx(
        (table.rain[60:] == 0).mean(), abs=0.06
    )
    assert fit.labels[298] == fit.labels[299]


def test_a_counts_chances_add_up_to_one(fit, table):
    chances = fit.conditional_density("visits", np.arange(200), table[:2].drop(columns="visits"))
    np.testing.assert_allclose(chances.mean(0).sum(1), 1, atol=2e-3)


def test_a_category_shifts_the_numbers(fit):
    given = pd.DataFrame({"grade": ["low", "mid", "high"]})
    np.testing.assert_allclose(fit.predict("price", given), np.exp([3.02, 4.02, 5.02]), rtol=0.1)
    filled = fit.impute(rows=given.assign(price=[np.nan, 50.0, np.nan]))
    assert filled.price[1] == 50 and filled.price[2] > 120


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_frames_are_read_by_name(fit, table, library):
    module, rows = pytest.importorskip(library), table.iloc[60:65, :4]
    other = getattr(module, "table", None) or module.DataFrame
    reordered = other({name: rows[name].to_numpy() for name in rows.columns[::-1]})
    np.testing.assert_allclose(
        fit.predict("grade", reordered, interval=0.9), fit.predict("grade", rows, interval=0.9)
    )


@pytest.mark.long
def test_two_threads_other_generators_and_nested_columns():
    table = nl.datasets.faithful().set_axis(
        pd.MultiIndex.from_tuples([("a", "x"), ("a", "y")]), axis=1
    )

    def fitted(rows):
        with jax.default_prng_impl("rbg"):
            return nl.fit_mixture(table[:rows], **SHORT).predict(("a", "y"), table[:2])

    with ThreadPoolExecutor(2) as pool:
        for waits in pool.map(fitted, [100, 272]):
            np.testing.assert_allclose(waits, [79, 54], atol=5)


@pytest.mark.long
def test_a_large_mixed_table_ends_on_all_cores():
    """It is above every threshold of the policy, and no core is pinned."""
    script = (
        "import os, numpy as np, numpyro_levy as nl;"
        "hasattr(os, 'sched_setaffinity') and os.sched_setaffinity(0, range(os.cpu_count()));"
        "table = nl.datasets.diamonds().iloc[:, [0, 1, 4, 5, 6]];"
        "table = table.sample(210_000, replace=True, random_state=0);"
        "table = table.mask(np.random.default_rng(0).random(table.shape) < 0.05);"
        "fit = nl.fit_mixture(table, num_warmup=10, num_samples=10, budget=1, max_clusters=128);"
        "assert fit.sample(100).price.min() > 0"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True, timeout=600)


def test_new_values_are_recorded_as_the_old_ones_were():
    values = np.r_[np.repeat(np.arange(50.0, 60), 20), 53.3, 56.8]
    table = nl.EncodedTable(pd.DataFrame({"x": values}), {"x": "number"})
    drawn = table.encode({"x": [52.31, 54.8, 71.234]})
    assert table.decode(drawn).x.tolist() == [52, 55, 71.2]
