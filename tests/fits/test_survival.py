"""`fit_survival` beside closed forms and the figures of R's survival package."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import numpyro_levy as nl
from tests.helpers import assert_mean


def test_matched_pairs_agree_with_cox():
    """In pairs, Cox's estimate is the log odds that the treated subject fails first."""
    times = np.random.default_rng(0).exponential(size=(1000, 2)) / np.exp([0.0, 0.7])
    table = pd.DataFrame(
        {"time": times.ravel(), "treated": [0, 1] * 1000, "pair": np.arange(2000) // 2}
    )
    first = np.sum(times[:, 1] < times[:, 0])
    estimate, error = np.log(first / (1000 - first)), np.sqrt(1 / first + 1 / (1000 - first))
    draws = nl.fit_survival(table, "time", None, ["treated"], strata="pair").coefficients.treated
    assert abs(draws.mean() - estimate) < error / 4 and draws.std() == pytest.approx(
        error, rel=0.15
    )


def test_competing_risks():
    table = nl.datasets.mgus()
    causes = sorted(set(table.outcome))
    fit = nl.fit_survival(table, "months", "outcome", censored=causes[0])
    found = [fit.incidence(table[:1], [120, 240], cause)[0] for cause in causes[1:]]
    np.testing.assert_allclose(found, [[0.532, 0.724], [0.0637, 0.0998]], atol=0.004)
    np.testing.assert_allclose(
        sum(found) + fit.mean_survival(table[:1], [120, 240])[0], 1, atol=1e-6
    )


@pytest.mark.slow
def test_a_frailty_odd_types_and_words():
    table = nl.datasets.kidney()
    table = table.assign(
        age=(table.age + 1e9).astype(object),
        time=pd.to_timedelta(table.time, "D"),
        status=table.status.map({0: "well", 1: "ill"}),
    )
    fit = nl.fit_survival(table, "time", "status", ["age", "sex"], censored="well", frailty="id")
    assert list(fit.coefficients) == ["age", "sex"]
    assert fit.coefficients.sex.mean() == pytest.approx(-1.41, abs=0.45 / 2)
    assert np.isfinite(fit.mean_survival(table[:2], [30.0])).all()


def test_events_in_words_need_the_word_for_censoring():
    with pytest.raises(ValueError, match="censored="):
        nl.fit_survival(pd.DataFrame({"t": [1, 2], "e": ["sold", "kept"]}), "t", "e")


@pytest.mark.slow
def test_a_frailty_against_importance_sampling():
    random = np.random.default_rng(0)
    group, x = np.arange(16) % 4, np.arange(16) // 8
    table = pd.DataFrame({"t": random.exponential(np.exp(-x - group / 2)), "x": x, "group": group})
    fit = nl.fit_survival(table, "t", None, ["x"], frailty="group", num_samples=3000)
    effect, spread = random.normal(0, 3, (10**6, 1)), np.abs(random.normal(size=(10**6, 1)))
    logs = (effect * x + (spread * random.normal(size=(10**6, 4)))[:, group])[
        :, np.argsort(-table.t)
    ]
    weights = special.softmax((logs - np.logaddexp.accumulate(logs, 1)).sum(1))
    for name, prior in (("coefficients", effect[:, 0]), ("frailty_sd", spread[:, 0])):
        error = np.sqrt(weights**2 @ (prior - weights @ prior) ** 2)
        assert_mean(fit.samples[name].ravel(), weights @ prior, True, error)


def test_a_weight_stands_for_that_many_rows():
    table = nl.datasets.gehan().assign(n=np.arange(42) % 4)
    weighted = nl.fit_survival(table, "weeks", "relapsed", weights="n", num_samples=10)
    rows = nl.fit_survival(
        table.loc[table.index.repeat(table.n)], "weeks", "relapsed", num_samples=10
    )
    np.testing.assert_array_equal(*(x.mean_survival(table[:1], [5, 15]) for x in (weighted, rows)))
    for bad in (-1, 0.5, np.nan):
        with pytest.raises(ValueError, match='"n" has .* in row 3'):
            nl.fit_survival(
                table.assign(n=table.n.mask(table.index == 3, bad)), "weeks", weights="n"
            )
