"""Tables as they come: types, gaps, groups, questions to a fit, and its file."""

import functools
import pickle
import shutil
import warnings
from pathlib import Path

import arviz as az
import h5netcdf
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import numpyro_levy as nl
from numpyro_levy.fits.table.draws import SHARED
from numpyro_levy.fits.table.model import Layout, default_model
from numpyro_levy.mixtures import reported as clustering
from numpyro_levy.mixtures.components import Components, NormalBlock
from numpyro_levy.preprocess.kinds import read_columns
from numpyro_levy.preprocess.rounding import rounding_widths
from tests.helpers import assert_mean, geweke

RELEASE = Path(__file__).parents[1] / "release"


def survey(size=150, seed=0):
    rng = np.random.default_rng(seed)
    kind, x = rng.integers(2, size=size), rng.normal(size=size)
    return pd.DataFrame(
        {
            "colour": pd.Categorical(
                np.where(rng.uniform(size=size) < 0.9, kind, 1 - kind)
            ).rename_categories(["red", "blue"]),
            "x": 10 * kind + x,
            "town": np.where(rng.uniform(size=size) < 0.1 + 0.8 * kind, "north", "south"),
            "y": 100 + 20 * x + 4 * rng.normal(size=size),
            "paid": rng.uniform(size=size) < 0.5,
            "id": np.arange(size),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(size), "D"),
        },
        index=[f"r{i}" for i in range(size)],
    )


def with_gaps(table):
    gappy = table.astype({"paid": "boolean"})
    for start, name in enumerate(["colour", "x", "y", "paid"]):
        gappy.loc[gappy.index[[*range(start, 140, 9), -1]], name] = None
    return gappy


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(UserWarning, match='"id" looks like an identifier. Column "day" holds dates'):
        return nl.fit_mixture(with_gaps(survey()), groups="town", num_chains=2)


def test_types_clusters_and_summary(fit):
    kinds = ["category", "number", "group", "number", "category", "ignore", "ignore"]
    assert fit.columns.type.tolist() == kinds and fit.columns.missing["x"] == 17
    is_far = (survey().x > 5).to_numpy()
    assert (
        fit.labels.max() == 1
        and max(np.mean(fit.labels == is_far), np.mean(fit.labels != is_far)) > 0.97
    )
    far = fit.labels[is_far][1]
    assert fit.describe_clusters().colour[far].startswith("blue")
    assert fit.summary().loc[f"cluster {far}: x", "mean"] == pytest.approx(10, abs=0.5)
    assert "x" in [label.get_text() for label in fit.plot().get_yticklabels()]


def test_the_host_density_is_the_models(fit):
    from numpyro.infer import log_likelihood

    some = {name: draws[::200] for name, draws in fit.samples.items()}
    by_model = log_likelihood(fit.model, some, fit.standardized, fit.group_index)["y"]
    scales = np.array([survey().pipe(with_gaps)[name].std(ddof=0) for name in "xy"])
    shift = with_gaps(survey())[["x", "y"]].notna() @ np.log(scales)
    np.testing.assert_allclose(
        fit.log_density(with_gaps(survey()))[::200], by_model - shift.to_numpy(), atol=0.01
    )


def test_questions_agree_with_one_another(fit):
    given, grid = (
        pd.DataFrame({"x": [11.0, np.nan], "colour": ["blue", "never seen"], "town": "north"}),
        np.linspace(-20, 220, 601),
    )
    density = fit.conditional_density("y", grid, given)
    assert density.shape == (1000, 2, 601)
    rows = pd.DataFrame(
        {"x": 11.0, "colour": "blue", "paid": None, "y": [120.0, np.nan], "town": "north"}
    )
    np.testing.assert_allclose(
        density[:, 0, 350], np.exp(-np.diff(fit.log_density(rows))[:, 0]), rtol=1e-3, atol=1e-9
    )
    found, mean = fit.predict("y", given, interval=0.9), density.mean(0)
    np.testing.assert_allclose(found["mean"], integrate.trapezoid(mean * grid, grid), atol=0.7)
    cdf = integrate.cumulative_trapezoid(mean, grid, initial=0)
    np.testing.assert_allclose(
        [np.interp(found.iloc[i, 1:], grid, cdf[i]) for i in (0, 1)], [[0.05, 0.95]] * 2, atol=0.01
    )
    assert found["mean"][0] == pytest.approx(120, abs=3) and found.high[0] - found.low[0] < 20
    assert fit.predict("colour", pd.DataFrame({"x": [0, 10]})).tolist() == ["red", "blue"]
    drawn = fit.sample(5000, group="north")
    assert_mean(drawn.y < found.low[1], 0.05, reference_error=0.001)
    assert_mean(
        drawn.colour == "red",
        fit.conditional_density("colour", ["red"], given[1:]).mean(),
        reference_error=0.003,
    )
    assert (
        fit.sample(2000, group="north").x.mean() > 7 > 3 > fit.sample(2000, group="south").x.mean()
    )


def test_imputation(fit):
    whole, gappy, filled = survey(), with_gaps(survey()), fit.impute()
    assert not filled.isna().any(axis=None) and filled.dtypes.equals(gappy.dtypes)
    pd.testing.assert_frame_equal(filled.mask(gappy.isna()), gappy)
    gaps = (gappy.y.isna() & gappy.x.notna()).to_numpy()
    assert np.std((filled.y - whole.y)[gaps]) < 8
    several = np.array([table.y[gaps] for table in fit.impute(100)])
    assert_mean(several, filled.y[gaps].to_numpy(), reference_error=0.1)
    assert 3 < np.median(several.std(0)) < 7


def test_far_rows_stay_finite_and_ordered(fit):
    far = pd.DataFrame({"x": [20, 1e3, 1e8, 1e30], "y": 100, "colour": "red", "paid": True})
    assert np.isfinite(logs := fit.log_density(far)).all() and np.all(np.diff(logs) < 0)
    assert fit.cluster_probabilities([]).shape == (0, 3) and fit.density(far[:0]).shape == (1000, 0)
    assert fit.predict("x", far[:0]).shape == (0,) and len(fit.sample(0)) == 0


def test_a_fit_can_be_kept(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    # ArviZ 1 keeps the file open, so it gets a copy.
    copy = shutil.copy(path, tmp_path / "copy.nc")
    assert az.from_netcdf(copy)["log_likelihood"]["y"].shape == (2, 500, 150)
    modelled = fit.columns.index[fit.columns.type != "ignore"]
    assert nl.load_fit(path).impute()["id"].isna().all()
    for again in (nl.load_fit(path), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.impute()[modelled], fit.impute()[modelled])
        assert np.array_equal(again.labels, fit.labels) and repr(again) == repr(fit)
    data = path.read_bytes()
    for damaged in (data[: len(data) // 2], b"", data[:90_000] + bytes(500) + data[90_500:]):
        (tmp_path / "bad.nc").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            nl.load_fit(tmp_path / "bad.nc")
    with h5netcdf.File(path, "a") as file:
        file["numpyro_levy"].attrs["format_version"] = 6
    with pytest.raises(ValueError, match="version 6, which is newer"):
        nl.load_fit(path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    (path := tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", lambda name, _: name.write_text(1))
    with pytest.raises(TypeError):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_file_of_format_1():
    fit, exact = nl.load_fit(RELEASE / "format_1" / "faithful.nc"), [0.04028663551, 0.04845668721]
    points = np.array([[2.0, 55.0], [4.4, 80.0]])
    np.testing.assert_allclose(fit.density(points).mean(0), exact, rtol=1e-6)
    scale = np.array([1.13927121, 13.56996002])
    by_model = nl.posterior_density(
        fit.model, fit.samples, (points - [4, 76]) / scale, fit.standardized
    )
    np.testing.assert_allclose(by_model.mean(0) / scale.prod(), exact, rtol=1e-4)
    assert nl.load_fit(RELEASE / "format_1" / "galaxy.nc").samples["g_num_clusters"].shape == (20,)


def test_the_next_fit_compiles_nothing():
    table, compiled = nl.datasets.faithful(), []
    nl.fit_mixture(table, num_samples=50)
    listener = lambda event, *_, **__: compiled.extend([event] * ("backend_compile" in event))
    jax.monitoring.register_event_duration_secs_listener(listener)
    assert nl.fit_mixture(table[:250], 1, num_samples=50).labels.max() == 1 and not compiled
    jax.jit(lambda x: x + 1)(1.0)
    jax.monitoring.unregister_event_duration_listener(listener)
    assert compiled


@pytest.mark.long
def test_joint_distribution_of_the_default_model():
    """The shared matrix is Wishart(4, v I / 4), and log v is Normal(log 0.25, 1)."""
    kernel = nl.CRMGibbs(
        lambda z: default_model(z, layout=Layout(2), medians=(0.25, 1.0)), sweeps=1
    )

    def regenerate(key, state):
        atoms = state.z["g_atoms"][state.labels]
        return atoms[:, 0] + (atoms[:, 1:] @ jax.random.normal(key, (5, 2, 1)))[..., 0]

    def record(state):
        z, relative = state.z, state.z[SHARED] / state.z["cluster_variance"]
        logs = jnp.log(jnp.stack([z["cluster_variance"], z["tightness"], jnp.linalg.det(relative)]))
        return jnp.append(
            logs, jnp.stack([relative[0, 0], relative[0, 1] ** 2, z["g_num_clusters"]])
        )

    log_determinant = special.digamma([2, 1.5]).sum() - 2 * np.log(2)
    expected = [np.log(0.25), np.log(10), log_determinant, 1, 0.25, 137 / 60]
    assert_mean(geweke(kernel, np.zeros((5, 2)), regenerate, record, 30_000), expected, chain=True)


@given(st.floats(1e-3, 1e3), st.integers(0, 3), st.integers(0, 100))
def test_rounding_to_any_step_is_found_past_stray_values(step, strays, seed):
    rng = np.random.default_rng(seed)
    values = step * np.r_[rng.normal(20, 2, 200).round(), rng.normal(20, 2, strays)]
    assert np.mean(np.isclose(rounding_widths(values)[:200], step)) > 0.9
    assert not rounding_widths(rng.normal(size=50)).any()


def test_mixed_precisions_and_a_heap_of_zeros():
    rng = np.random.default_rng(0)
    coarse, fine = rng.normal(20, 2, 300).round(), rng.normal(20, 2, 300).round(1)
    widths = rounding_widths(np.r_[coarse, fine, np.zeros(80)])
    assert (
        np.median(widths[:300]) == 1
        and np.median(widths[300:600]) == pytest.approx(0.1)
        and widths.max() < 2.1
    )


@pytest.mark.parametrize(
    "values, kind",
    [
        (["a", "b", None] * 10, "category"),
        ([0, 1] * 15, "category"),
        ([1.5, 2.5] * 15, "number"),
        (["1.5", "2.5", "-7"] * 10, "number"),
        ([f"name {i}" for i in range(30)], "ignore"),
        (["2020-01-02", "2021-03-04"] * 15, "ignore"),
        ([7] * 30, "ignore"),
        ([None] * 30, "ignore"),
    ],
)
def test_inferred_types(values, kind):
    table = pd.DataFrame({"x": np.linspace(0, 1, 30), "it": values})
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        assert read_columns(table, None, None)[1].kind == kind
    assert ['"it"' in str(x.message) for x in found] == [True] * (kind == "ignore")


@pytest.mark.slow
@pytest.mark.parametrize("name, least", [("crabs", 0.75), ("iris", 0.85), ("wine", 0.8)])
def test_classic_tables(name, least):
    from sklearn import datasets, metrics

    if name == "crabs":
        table, truth = nl.datasets.crabs().iloc[:, 2:], nl.datasets.crabs().iloc[:, :2].sum(axis=1)
    else:
        table, truth = getattr(datasets, f"load_{name}")(return_X_y=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert metrics.adjusted_rand_score(nl.fit_mixture(table).labels, truth) > least


@pytest.mark.slow
def test_a_wide_table_and_one_of_categories():
    rng = np.random.default_rng(0)
    truth = np.arange(90) % 3
    wide = 2 * rng.normal(size=(3, 120))[truth] + rng.normal(size=(90, 120))
    assert np.array_equal(nl.fit_mixture(wide).labels, truth)
    votes = nl.datasets.votes()
    assert (
        np.mean(nl.fit_mixture(votes[::2]).predict("Class", votes[1::2]) == votes.Class[1::2]) > 0.9
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_estimator_passes_scikit_learns_checks():
    from sklearn.utils.estimator_checks import check_estimator

    check_estimator(nl.InfiniteMixtureEstimator(num_chains=1, num_warmup=20, num_samples=20))


@pytest.mark.parametrize("tightness", [3.0, 1e4, 1e10])
def test_evidence_keeps_its_digits_at_any_tightness(tightness):
    """In the limit the variance is known, and the evidence is that of a normal mean alone."""
    y = np.array([[0.3, -1.0], [1.1, 0.2], [0.5, 0.9]])
    centred, labels = y - y.mean(0), jnp.zeros(3, int)

    def exact(size):
        with mpmath.workdps(40):
            added = centred.T @ centred + 0.75 * np.outer(y.mean(0), y.mean(0))
            grown = mpmath.det(mpmath.eye(size) + mpmath.matrix(added[:size, :size]) / tightness)
            halves = [(mpmath.mpf(tightness) - i) / 2 for i in range(size)]
            gammas = sum(mpmath.loggamma(h + 1.5) - mpmath.loggamma(h) for h in halves)
            rest = (tightness + 3) / 2 * mpmath.log(grown) + 1.5 * size * mpmath.log(tightness)
            return float(gammas - rest + size * (1.5 - np.log(2)))

    for base, rows, value in [
        (nl.NormalInverseWishart(np.zeros(2), 1.0, tightness, tightness * np.eye(2)), y, exact(2)),
        (
            nl.NormalInverseGamma(0.0, 1.0, tightness / 2, tightness / 2),
            y[:, 0],
            exact(1) + 1.5 * np.log(2),
        ),
    ]:
        found = base.log_evidence(base.summarize(jnp.asarray(rows), labels, 1))
        assert float(found[0]) == pytest.approx(value, abs=1e-4)


def test_a_file_of_format_2():
    fit, table = nl.load_fit(RELEASE / "format_2" / "survey.nc"), with_gaps(survey())[:30]
    assert fit.impute().columns.equals(table.columns) and np.bincount(fit.labels).tolist() == [
        20,
        10,
    ]
    np.testing.assert_allclose(
        fit.log_density(table[:3]).mean(0), [-5.42845, -7.16167, -2.94321], atol=1e-4
    )
    assert fit.impute().y.iloc[2] == pytest.approx(77.27354, abs=1e-3)


@pytest.mark.parametrize(
    "layout", [Layout(3), pytest.param(Layout(2, (3,), True, 2), marks=pytest.mark.slow)]
)
def test_the_default_model_passes_the_check_that_a_fit_skips(layout):
    rng = np.random.default_rng(0)
    z = np.c_[rng.normal(size=(20, 2)), rng.integers(3, size=20)]
    z[3, 0] = np.nan if layout.has_gaps else 0.0
    model = functools.partial(default_model, layout=layout, truncation=16)
    plan = nl.CRMGibbs(model).plan(z, np.arange(20) % 2, np.arange(20) < 18)
    assert "shared_covariance" in str(plan) and not plan.declined and not plan.checks_at_start


def test_a_large_cluster_is_never_shared_out():
    """With 13 columns and 143 rows, no cultivar pays for a covariance of its own."""
    from sklearn.datasets import load_wine

    x, cultivars = load_wine(return_X_y=True)
    rows = np.random.default_rng(0).permutation(178)[:143]
    z, labels = ((x - x.mean(0)) / x.std(0))[rows], cultivars[rows]
    like = Components(None, [NormalBlock(np.arange(13), None, None, np.full(1, 5.0))], [])
    components = clustering._one_component_each(like, z, labels)
    assert clustering.reported_clustering(components, (z, np.zeros(143, int))).max() == 2


def test_a_heap_is_spread_only_among_near_values_and_comes_back():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(30, 5, 3000), np.full(400, 31.0), np.full(600, 70.0), 80, 90, 99]
    table = nl.EncodedTable({"x": values})
    assert "heap on 31 " in table.columns.note["x"] and "70" not in table.columns.note["x"]
    assert len(np.unique(table.values[3000:3400])) > 100 and np.ptp(table.values[3400:4000]) < 0.05
    back = table.decode(np.tile(table.values, 10)).x
    assert abs(np.mean(back == 31) - 0.1) < 4 * np.sqrt(0.1 / len(back))
    assert np.mean(back == 70) == pytest.approx(0.15, abs=1e-3)


@pytest.mark.parametrize("seen", [[1, 1, 1, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 1, 0]])
def test_a_component_given_some_cells_against_scipy(seen):
    rng, seen = np.random.default_rng(0), np.array(seen, bool)
    loc, root, cells = rng.normal(size=4), rng.normal(size=(4, 4)), rng.normal(size=(4, 5))
    whole = root @ root.T
    own, twice = whole[seen][:, seen], lambda x: np.stack([x, x])[None]
    block = NormalBlock.of(np.arange(4), twice(loc), twice(whole), np.array([5.0]))
    laws = stats.multivariate_t(loc[seen], own, 5), stats.multivariate_normal(loc[seen], own)
    expected = [law.logpdf(cells[seen].T) for law in laws]
    np.testing.assert_allclose(block.log_density(cells[None], seen)[0], expected)
    gain = whole[~seen][:, seen] @ np.linalg.inv(own)
    centres, spread = (x[0, 1] for x in block.given(cells[None], seen)[:2])
    np.testing.assert_allclose(centres, loc[~seen, None] + gain @ (cells - loc[:, None])[seen])
    np.testing.assert_allclose(spread, whole[~seen][:, ~seen] - gain @ whole[seen][:, ~seen])
