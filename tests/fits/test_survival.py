"""`fit_survival` beside closed forms and the figures of R's survival package."""

import numpy as np
import pandas as pd
import pytest

import numpyro_levy as nl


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
