import copy
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import numpyro_levy as nl
from numpyro_levy.tables.standardize import Scaling, numeric_table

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


def test_new_points_are_read_by_column_name():
    table = nl.datasets.faithful()
    scaling = Scaling.of(*numeric_table(table))
    by_position = scaling.apply(table.to_numpy())
    assert np.array_equal(scaling.apply(table.assign(day=1).iloc[:, ::-1]), by_position)
    assert np.array_equal(scaling.apply(pd.DataFrame(table.to_numpy())), by_position)
    with pytest.raises(ValueError, match="lack the columns .'waiting'"):
        scaling.apply(table.rename(columns={"waiting": "wait"}))
    with pytest.raises(ValueError, match="give a vector"):
        Scaling.of(*numeric_table(Y)).apply(table)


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
        warnings.filterwarnings("ignore", "The 4 chains disagree")
        fit = nl.fit_mixture(y)
    density = fit.density(y[:5])
    assert np.isfinite(density).all() and density.mean(0).min() > 0 and len(fit.labels) == len(y)


def test_chains_that_disagree_are_reported(fit):
    stuck, atoms = copy.copy(fit), fit.samples["g_atoms"]
    stuck.samples = fit.samples | {"g_atoms": atoms.at[:500, :, 0].add(0.3)}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit._warn_if_chains_disagree()
    with pytest.warns(UserWarning, match="chains disagree"):
        stuck._warn_if_chains_disagree()


@pytest.mark.parametrize(
    "y, message",
    [
        (pd.DataFrame({"a": [1, 2, 3], "b": [5, 5, 5]}), '"b" is constant'),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), '"b" holds text'),
        (["1.5", "2"], "text"),
        (pd.Series([1.0, None, 2.0], index=["u", "v", "w"]), "missing.*row v"),
        ([1.0, 2.0, np.nan], "row 2"),
        ([], "empty"),
        ([1.0, 2.0, 3.0, 4.0, 5.0, 1e30], "code for a missing value"),
    ],
)
def test_bad_input(y, message):
    with pytest.raises(ValueError, match=message):
        nl.fit_mixture(y)
