import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import numpyro_levy as nl
from numpyro_levy.bases.lagged import LaggedBase
from tests.helpers import KEY, assert_mean

TRUTH = np.repeat([0, 1, 0, 1, 0], [60, 40, 50, 30, 40])
SHORT = {"num_warmup": 120, "num_samples": 40, "budget": 1}


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    level = 6.0 * TRUTH + random.normal(size=len(TRUTH))
    level[[20, 130]], level[70:76] = [300.0, -80.0], np.nan
    animal = np.where(np.arange(len(TRUTH)) < 150, "a", "b")
    animal[-1] = "c"
    return pd.DataFrame({"animal": animal, "level": level})


@pytest.fixture(scope="module")
def fit(table):
    return nl.fit_regimes(table, "animal", **SHORT)


@pytest.mark.long
def test_outliers_and_gaps_do_not_end_a_regime(fit):
    # The last step is a sequence of its own, and lies midway between the two regimes.
    assert (fit.labels == TRUTH)[:-1].all()
    assert np.flatnonzero(fit.outlier_chances > 0.5).tolist() == [20, 130]
    assert np.flatnonzero(fit.change > 0.5).tolist() == [60, 100, 180]
    # Regime 0 is left once in 147 moves, since its other stays end with their sequences.
    np.testing.assert_allclose(fit.dwell_times[:2], [147, 35], rtol=0.15)
    np.testing.assert_allclose(fit.describe_regimes()["level mean"][:2], [0, 6], atol=0.4)


@pytest.mark.long
def test_the_next_step_has_a_density_and_the_forecast_is_its_quantiles(fit, table):
    grid, past = np.linspace(-8, 14, 45), table[140:149]
    rows = pd.concat([pd.concat([past, past[:1].assign(level=y)]).assign(animal=y) for y in grid])
    density = np.exp(fit.log_density(rows)[:, 9::10]).mean(0)
    assert density.sum() * 0.5 == pytest.approx(1, abs=0.02)
    median = np.interp(0.5, (density.cumsum() - density / 2) / density.sum(), grid)
    assert fit.forecast(2, sequence="a").level[1] == pytest.approx(median, abs=0.15)


@pytest.mark.slow
def test_dynamics_counts_and_categories():
    random, y = np.random.default_rng(1), np.zeros(400)
    truth = np.arange(400) // 100 % 2
    for t in range(1, 400):
        y[t] = (0.9 - 1.8 * truth[t]) * y[t - 1] + random.normal()
    table = pd.DataFrame({"y": y, "n": random.poisson(3, 400), "c": random.choice(["u", "v"], 400)})
    table.loc[[5, 250], "y"] = np.nan
    fit = nl.fit_regimes(table, lags=1, types={"n": "count"}, **SHORT)
    assert max((fit.labels == truth).mean(), (fit.labels != truth).mean()) > 0.93
    future = fit.forecast(3)
    assert (
        (future.n_low >= 0).all() and (future.n_high % 1 == 0).all() and set(future.c) <= {"u", "v"}
    )
    # With the other cells missing, the counts' chances add up to 1.
    rows = pd.DataFrame({"y": np.nan, "n": np.repeat(np.arange(25), 2), "c": None})
    rows.loc[::2, ["y", "n"]] = 0.0, 3
    found = fit.log_density(rows, np.arange(50) // 2)[:, 1::2]
    assert np.exp(logsumexp(found) - np.log(len(found))) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_a_constant_stretch_and_new_gaps():
    y = np.r_[np.full(60, 2.5), np.random.default_rng(2).normal(size=60)]
    fit = nl.fit_regimes({"a": y, "b": y[::-1]}, types={"a": "number", "b": "number"}, **SHORT)
    assert len(set(fit.labels[:58])) == 1 and fit.labels[0] != fit.labels[-1]
    assert np.isfinite(fit.log_density([[np.nan, 0.3], [0.1, 0.2]])).all()


def test_bad_input(table):
    with pytest.raises(ValueError, match="longest sequence has 150 steps"):
        nl.fit_regimes(table, "animal", lags=150)
    with pytest.raises(ValueError, match="table has 220 rows"):
        nl.fit_regimes(table.level, [0, 1])


@pytest.mark.long
def test_the_lagged_base_against_the_chain_rule():
    normal = nl.NormalInverseWishart(np.zeros(2), 0.5, 5.0, np.array([[2.0, 0.5], [0.5, 1.0]]))
    base = LaggedBase(nl.ProductBase([normal]), 3, 2.0)
    rows = np.random.default_rng(0).normal(size=(6, 5)) + 1
    y, x = rows[:, :2], np.column_stack([rows[:, 2:], np.ones(6)])

    def after(n):
        precision = np.diag([2.0, 2.0, 2.0, 0.5]) + x[:n].T @ x[:n]
        mean = np.linalg.solve(precision, x[:n].T @ y[:n])
        return precision, mean, normal.scale_matrix + y[:n].T @ y[:n] - mean.T @ precision @ mean

    def next_row(n, row):
        precision, mean, scatter = after(n)
        shape = scatter * (1 + x[row] @ np.linalg.solve(precision, x[row])) / (4 + n)
        return stats.multivariate_t(x[row] @ mean, shape, 4 + n).logpdf(y[row])

    alone = [next_row(0, row) for row in range(6)]
    np.testing.assert_allclose(base.predictive(rows[:, 2:]).log_prob(y), alone, rtol=1e-4)
    together = base.summarize(rows, np.zeros(6, int), 1)
    gain = (
        base.log_evidence(together).sum()
        - base.log_evidence(base.summarize(rows, np.arange(6), 6)).sum()
    )
    assert gain == pytest.approx(sum(next_row(n, n) for n in range(6)) - sum(alone), abs=1e-3)

    atoms = jax.vmap(base.sample_posterior, (0, None))(jax.random.split(KEY, 20_000), together)[
        :, 0
    ]
    coefficients, (precision, mean, scatter) = (
        np.column_stack([atoms[:, 6:], atoms[:, :2]]),
        after(6),
    )
    assert_mean(coefficients, mean.ravel())
    variances = np.outer(np.diag(np.linalg.inv(precision)), np.diag(scatter) / 8)
    assert_mean((coefficients - mean.ravel()) ** 2, variances.ravel())
