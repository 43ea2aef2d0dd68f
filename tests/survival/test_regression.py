"""Curves for a new patient, leave-one-out terms, strata and tables, beside R's survival package."""

import warnings

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import log_likelihood
from numpyro.infer.util import log_density

import numpyro_levy as nl
from numpyro_levy.survival import leave_one_out
from tests.helpers import KEY, assert_mean

PBC = nl.datasets.pbc()
PBC = PBC.assign(**{name: np.log(PBC[name]) for name in ("bili", "albumin", "protime")})
NAMES = ["age", "bili", "albumin", "protime", "edema"]
COX, COX_ERRORS = (
    np.array([0.0396, 0.863, -2.50, 2.39, 0.895]),
    np.array([0.0077, 0.083, 0.65, 0.77, 0.27]),
)
FAMILIES = [nl.BetaProcessSurvival, nl.GammaProcessSurvival, nl.BetaStacySurvival]
SMALL = {
    "times": np.array([2.0, 3.0, 3.0, 3.0, 5.0, 5.0, 6.0, 8.0, 9.0]),
    "events": np.array([1, 1, 1, 0, 0, 1, 1, 0, 1]),
    "entry": np.array([0, 0, 1.0, 0, 2.5, 0, 0, 3.0, 0]),
    "log_relative_risk": np.array([1.0, -0.5, 0.3, 0.0, 2.0, -1.0, 0.4, 0.1, -2.0]),
}


@pytest.mark.parametrize("family", FAMILIES[:2])
def test_a_new_patients_curve_is_that_of_r(family):
    log_risk = (PBC[NAMES] - PBC[NAMES].mean()) @ COX
    posterior = family(dist.Exponential(2e-4), 0.01).condition(
        PBC.days, PBC.died, log_relative_risk=log_risk
    )
    found = posterior.mean_survival([1826, 3652], log_relative_risk=[0.0, 1.5])
    # R plugs the estimated hazard in, and a posterior mean of the curve lies a little above that.
    np.testing.assert_allclose(found, [[0.776, 0.418], [0.320, 0.020]], atol=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "family", [FAMILIES[-1], *(pytest.param(x, marks=pytest.mark.slow) for x in FAMILIES[:-1])]
)
def test_means_paths_and_lifetimes_against_the_marginal_likelihood(family):
    """A new subject outlives t with the likelihood ratio of adding one who is censored at t."""
    process, t, risk = family(dist.Weibull(8.0, 1.2), 1.5), np.array([2.5, 5.5, 12.0]), 0.7

    def with_new(time):
        new = {"times": time, "events": 0, "entry": 0, "log_relative_risk": risk}
        return process.log_marginal_likelihood(
            **{name: np.append(x, new[name]) for name, x in SMALL.items()}
        )

    exact = np.exp([with_new(time) - process.log_marginal_likelihood(**SMALL) for time in t])
    posterior = process.condition(**SMALL)
    np.testing.assert_allclose(posterior.mean_survival(t, log_relative_risk=risk), exact, rtol=2e-3)
    assert_mean(posterior.sample_survival(KEY, t, (20_000,), log_relative_risk=[risk])[:, 0], exact)
    assert_mean(posterior.sample_lifetime(KEY, (4000,), log_relative_risk=risk)[:, None] > t, exact)
    hazards = posterior.sample_cumulative_hazard(KEY, t[:2], (20_000,), log_relative_risk=risk)
    assert_mean(hazards, posterior.mean_cumulative_hazard(t[:2], log_relative_risk=risk))


def site_terms(process, data, **options):
    return log_likelihood(lambda: process.observe("y", **data, **options), {})["y"][0]


@pytest.mark.parametrize("family", FAMILIES)
def test_leave_one_out_terms_against_refits(family, x64):
    process = family(dist.Weibull(8.0, 1.2), 1.5)
    joint = process.log_marginal_likelihood(**SMALL)
    refits = [
        process.log_marginal_likelihood(**{n: np.delete(x, i) for n, x in SMALL.items()})
        for i in range(9)
    ]
    np.testing.assert_allclose(site_terms(process, SMALL), joint - np.array(refits), atol=2e-3)
    model = lambda: process.observe("y", **SMALL)
    for wrapped, share in (
        (model, 1),
        (handlers.scale(model, 0.5), 0.5),
        (handlers.mask(model, np.array(True)), 1),
    ):
        assert log_density(wrapped, (), {}, {})[0] == pytest.approx(share * joint)


def test_leave_one_out_terms_on_large_data(monkeypatch):
    data = {
        "times": PBC.days,
        "events": PBC.died,
        "log_relative_risk": (PBC[NAMES] - PBC[NAMES].mean()) @ COX,
    }
    process = nl.BetaProcessSurvival(dist.Exponential(2e-4), 1.0)
    exact = site_terms(process, data)
    monkeypatch.setattr(leave_one_out, "MAX_PAIRS", 1)
    leave_one_out.log_leave_one_out.clear_cache()
    interpolated = site_terms(process, data)
    leave_one_out.log_leave_one_out.clear_cache()
    assert 0 < np.abs(interpolated - exact).max() < 0.01


def test_strata_are_independent_curves():
    process, strata = (
        nl.GammaProcessSurvival(dist.Exponential(0.1), 1.0),
        np.array(list("abaabbaba")),
    )
    parts = [{name: x[strata == level] for name, x in SMALL.items()} for level in "ab"]
    together = process.log_marginal_likelihood(**SMALL, strata=strata)
    assert together == pytest.approx(sum(process.log_marginal_likelihood(**part) for part in parts))
    np.testing.assert_allclose(
        site_terms(process, SMALL, strata=strata)[strata == "b"], site_terms(process, parts[1])
    )


@pytest.mark.slow
def test_the_recipe_agrees_with_cox():
    fit = nl.fit_survival(PBC, "days", "died", NAMES)
    assert np.all(np.abs(fit.summary()["mean"] - COX) < COX_ERRORS / 2)
    typical = PBC[NAMES].mean().to_frame().T
    curves = fit.sample_survival(typical, [1826, 3652])[:, 0]
    np.testing.assert_allclose(
        fit.mean_survival(typical, [1826, 3652])[0], [0.776, 0.418], atol=0.01
    )
    assert_mean(curves, fit.mean_survival(typical, [1826, 3652])[0], reference_error=0.001)
    assert_mean(fit.sample_lifetime(typical, 300) > 1826, 0.776)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        loo = az.loo(fit.to_arviz())
    assert loo.n_data_points == 416 and 3 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 9


@pytest.mark.slow
def test_factors_and_strata_from_a_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"arm": rng.choice(["a", "b", "c"], 500), "site": rng.choice(["x", "y"], 500)}
    )
    risk = np.exp(table.arm.map({"a": 0.0, "b": 1.0, "c": -0.5}))
    table["time"] = (rng.exponential(size=500) / risk) ** table.site.map({"x": 0.4, "y": 2.0})
    fit = nl.fit_survival(table, "time", covariates=["arm"], strata="site")
    found = fit.summary()
    assert list(found.index) == ["arm[b]", "arm[c]"] and np.all(
        abs(found["mean"] - [1, -0.5]) < 3 * found.sd
    )
    new = pd.DataFrame({"arm": ["a", "a"], "site": ["y", "x"]})
    curves = fit.sample_survival(new, [0.5])[..., 0]
    assert np.all(
        np.abs(curves.mean(0) - np.exp(-(0.5 ** np.array([0.5, 2.5])))) < 3 * curves.std(0)
    )
    with pytest.raises(ValueError, match="'d' in row 1"):
        fit.mean_survival(new.assign(arm=["a", "d"]), [1.0])


@pytest.mark.parametrize(
    "learned, message", [("rate", "prior's parameters"), ("weight", "concentration"), ("", None)]
)
def test_the_biased_forms_warn(learned, message):
    def log_joint(effect, value):
        rate, weight = (value if learned == name else jnp.ones(()) for name in ("rate", "weight"))
        process = nl.BetaProcessSurvival(dist.Exponential(rate), weight)
        return process.log_marginal_likelihood(
            SMALL["times"], log_relative_risk=effect * SMALL["log_relative_risk"]
        )

    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        jax.eval_shape(jax.grad(jax.jit(log_joint), (0, 1)), 1.0, 1.0)
    assert [message in str(x.message) for x in found] == ([True] if message else [])


def test_a_one_column_table_is_a_column():
    frames = [pd.DataFrame({"x": SMALL[name]}) for name in ("times", "events")]
    np.testing.assert_array_equal(
        nl.kaplan_meier(*frames), nl.kaplan_meier(SMALL["times"], SMALL["events"])
    )
    posterior = nl.BetaProcessSurvival(dist.Exponential(0.1), 1.0).condition(*frames)
    assert posterior.mean_survival(frames[0]).shape == (9,)
    assert posterior.sample_survival(KEY, [], (3,)).shape == (3, 0) and posterior.mean_survival(
        []
    ).shape == (0,)
