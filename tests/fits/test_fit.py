import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import numpyro_levy as nl
from numpyro_levy.fits.table import agreement
from numpyro_levy.infer.chains import Chains
from numpyro_levy.infer.diagnostics import diagnose

Y = nl.datasets.galaxies()


@pytest.fixture(scope="module")
def fit():
    return nl.fit_mixture(Y)


def adjusted_rand(first, second):
    table = pd.crosstab(first, second).to_numpy()
    both, rows, columns = (special.comb(x, 2).sum() for x in (table, table.sum(1), table.sum(0)))
    chance = rows * columns / special.comb(len(first), 2)
    return (both - chance) / ((rows + columns) / 2 - chance)


@pytest.mark.parametrize("scale, shift", [(1000, 0), (1e-3, 0), (1, 1e9)])
def test_units_do_not_matter(fit, scale, shift):
    other, grid = nl.fit_mixture(list(Y * scale + shift)), np.linspace(9, 35, 12)
    assert np.array_equal(other.labels, fit.labels)
    np.testing.assert_allclose(
        scale * other.density(grid * scale + shift), fit.density(grid), rtol=1e-3
    )


def test_reading_a_fit(fit):
    grid = np.linspace(0, 45, 451)
    density, cdf = fit.density(grid)[:20], fit.cdf(grid)[:20]
    np.testing.assert_allclose(
        integrate.cumulative_trapezoid(density, grid), cdf[:, 1:] - cdf[:, :1], atol=2e-3
    )
    np.testing.assert_allclose(
        fit.quantiles([0.3])[:20, 0], [np.interp(0.3, row, grid) for row in cdf], atol=0.02
    )
    together = fit.coclustering()
    assert together[0, 1] > 0.8 and together[0, 40] < 0.05
    chances = fit.cluster_probabilities([9.5, 21.0, 200.0])
    assert chances.argmax(1).tolist() == [fit.labels[0], fit.labels[40], fit.labels.max() + 1]
    np.testing.assert_allclose(chances.sum(1), 1, atol=1e-5)
    assert fit.plot().get_ylabel() == "density"


def test_arviz_sees_the_data_in_their_own_units(fit):
    data = fit.to_arviz()
    np.testing.assert_allclose(
        data["log_likelihood"]["y"].values.reshape(-1, 82), np.log(fit.density(Y)), atol=0.02
    )
    np.testing.assert_allclose(data["observed_data"]["y"], Y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # an isolated galaxy has a large Pareto shape
        table = az.compare({"mixture": data, "scaled": nl.fit_mixture(2 * Y).to_arviz()})
    assert list(table.index) == ["mixture", "scaled"]


@pytest.mark.long
def test_new_points_are_read_by_column_name(fit):
    table = nl.datasets.faithful()
    both = nl.fit_mixture(table, num_samples=50)
    by_position = both.density(table.to_numpy())
    assert np.array_equal(both.density(table.assign(day=1).iloc[:, ::-1]), by_position)
    assert np.array_equal(both.density(pd.DataFrame(table.to_numpy())), by_position)
    with pytest.raises(ValueError, match="lack the columns .'waiting'"):
        both.density(table.rename(columns={"waiting": "wait"}))
    with pytest.raises(ValueError, match="give a vector"):
        fit.density(table)


@pytest.mark.parametrize("seed", range(4))
def test_one_value_off_the_grid(seed):
    fit = nl.fit_mixture(
        np.r_[np.random.default_rng(0).normal(20, 2, 199).round(), 20.3], seed=seed
    )
    np.testing.assert_allclose(fit.density([20.0, 20.5]).mean(0), 0.2, atol=0.03)
    assert fit.labels.max() == 0 and "a step of 1," in repr(fit)


def test_draws_grouped_by_chain_are_refused(fit):
    grouped = {name: draws.reshape(4, -1, *draws.shape[1:]) for name, draws in fit.samples.items()}
    with pytest.raises(ValueError, match="without group_by_chain"):
        nl.posterior_density(fit.model, grouped, np.zeros(1), fit.standardized)


def test_one_normal_sample_is_one_cluster():
    assert nl.fit_mixture(pd.Series(np.random.default_rng(0).normal(size=82))).labels.max() == 0


@pytest.mark.slow
def test_five_clusters_in_ten_dimensions():
    rng = np.random.default_rng(0)
    labels = rng.integers(5, size=2000)
    y = 4 * rng.normal(size=(5, 10))[labels] + rng.normal(size=(2000, 10))
    assert (
        adjusted_rand(
            nl.fit_mixture(y, num_chains=1, num_warmup=100, num_samples=50).labels, labels
        )
        > 0.95
    )


@pytest.mark.parametrize(
    "y",
    [
        np.round(Y / 3),
        np.r_[np.full(70, 20.0), Y[::7]],
        np.r_[Y[1:], 1e8],
        pytest.param(np.random.default_rng(0).normal(size=(5, 8)), marks=pytest.mark.slow),
        pytest.param(
            np.r_[nl.datasets.faithful().to_numpy()[:60], [[1e6, 1e7]]], marks=pytest.mark.slow
        ),
    ],
    ids=["rounded", "duplicates", "outlier", "wide", "bivariate outlier"],
)
def test_awkward_data_fit(y):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not converged")
        fit = nl.fit_mixture(y)
    density = fit.density(y[:5])
    assert np.isfinite(density).all() and density.mean(0).min() > 0 and len(fit.labels) == len(y)


def test_chains_that_disagree_are_noticed(fit):
    draws, atoms = fit._run.draws, fit._run.draws["g_atoms"].copy()
    atoms[0, ..., 0] += 0.3
    assert fit.settled == {"predictions": True, "clustering": True}
    apart = diagnose(agreement.predictions(fit._encoding, draws | {"g_atoms": atoms}))
    assert max(x.r_hat for x in apart.values()) > 1.05
    atoms[0] = np.array([0.0, 1.0])
    assert "clustering" in agreement.clustering_doubt(fit._encoding, draws | {"g_atoms": atoms})


def test_a_fit_runs_on_within_its_budget(monkeypatch):
    strides, run = [], Chains.run
    drifting = {"the density": np.arange(200.0).reshape(2, 100)}
    monkeypatch.setattr("numpyro_levy.fits.table.checks.predictions", lambda *_: drifting)
    monkeypatch.setattr(Chains, "run", lambda *args: strides.append(args[2]) or run(*args))
    with pytest.warns(UserWarning, match="not converged for the density"):
        fit = nl.fit_mixture(Y, num_samples=100, budget=4)
    assert len(fit.num_clusters) == 400 and strides[2:] == [1, 3, 6]
    assert not fit.settled["predictions"]


@pytest.mark.parametrize(
    "y, options, message",
    [
        (pd.DataFrame({"b": [5, 5, 5]}), {}, '"b" is constant'),
        ([*map(str, range(20)), "2O"], {}, "holds text.*'2O' in row 20"),
        (pd.Series([1.0, np.inf, 2.0], index=["u", "v", "w"]), {}, "infinite.*row v"),
        ([], {}, "empty"),
        ([1.0, 2.0, 3.0, 4.0, 5.0, 1e30], {}, "code for a missing value"),
        (np.zeros((2, 1001)), {}, "limit is 1,000"),
        ([f"c{i % 101}" for i in range(500)], {}, "101 categories"),
        (Y, {"types": {"y": "text"}}, "choose one of"),
        (Y, {"groups": "town"}, "no column 'town'"),
        (pd.DataFrame({"x": [1, 2], "town": ["a", None]}), {"groups": "town"}, "no group in row 1"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        nl.fit_mixture(y, **options)
