"""Counts that are known only by their range."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.distributions import Uniform
from scipy import stats

import numpyro_levy as nl
from numpyro_levy.preprocess.suppressed import count_ranges


@pytest.mark.parametrize("concentration", [None, 0.5, 3e3])
def test_the_probability_of_a_range(concentration):
    g = handlers.seed(nl.crm, 0)("g", nl.GammaProcess(2.0), Uniform(np.zeros(2), 1.0), 5)
    least, widths = np.array([0, 1, 4, 0, 30, 0]), np.array([9, 8, 0, 4, 19, 9])
    places = np.random.default_rng(0).random((6, 2))
    field = nl.PoissonField(g, 0.3, np.zeros(2), np.ones(2), baseline=1.0)
    law = field.areas(
        places, np.array([3, 3, 3, 1e-4, 20, 30]), concentration=concentration, widths=widths
    )
    means = np.asarray(law.mean, float)
    exact = (
        stats.poisson(means)
        if concentration is None
        else stats.nbinom(concentration, concentration / (concentration + means))
    )
    steps = np.arange(20)[:, None]
    expected = np.log(np.sum(exact.pmf(least + steps) * (steps <= widths), axis=0))
    np.testing.assert_allclose(
        jax.jit(lambda x: x.log_prob(least))(law), expected, rtol=1e-5, atol=1e-5
    )


def test_ranges_as_they_are_published():
    least, widths = count_ranges(pd.Series(["<10", "≤ 5", "1-9", "10 – 14", "12", None, 3]))
    np.testing.assert_array_equal(least, [0, 0, 1, 10, 12, np.nan, 3])
    np.testing.assert_array_equal(widths, [9, 5, 8, 4, 0, 0, 0])
    assert [x[0] for x in count_ranges(pd.Series(["<10", "0"]))] == [1, 8]
    for cell in ("9-1", "*", "<1000"):
        with pytest.raises(ValueError, match="in row 1"):
            count_ranges(pd.Series(["3", cell], name="cases"))


@pytest.mark.slow
def test_suppression_leaves_the_rates_unbiased(tmp_path):
    random = np.random.default_rng(0)
    x, y = np.divmod(np.arange(100), 10)
    table = pd.DataFrame({"x": x, "y": y, "people": random.integers(1000, 9000, 100)})
    cases = random.poisson(table.people * 0.001 * (1 + x / 5))
    published = table.assign(cases=np.where(cases < 10, "<10", cases))
    fit = nl.fit_areas(published, "cases", "people", geometry=["x", "y"])
    totals = fit.rates @ table.people
    assert abs(totals.mean() - cases.sum()) < 3 * totals.std()
    # Left out, the same counts would raise the total by far more.
    assert (
        cases[cases >= 10].sum() / table.people[cases >= 10].sum() * table.people.sum()
        > totals.mean() + 4 * totals.std()
    )
    drawn = fit._completed_counts(fit.samples)
    assert (drawn[:, cases < 10] < 10).all() and (drawn[:, cases >= 10] == cases[cases >= 10]).all()
    own = fit._simulator.log_likelihood(fit.samples)["counts"]
    np.testing.assert_allclose(
        fit.to_arviz()["log_likelihood"]["counts"].values.reshape(own.shape), own, atol=2e-3
    )
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(nl.load_fit(tmp_path / "fit.nc").rates, fit.rates)
