"""New groups, and groups that are left out, against closed forms."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import numpyro_levy as nl
from tests.helpers import assert_mean

SCHOOL = np.array([0, 0, 0, 1, 1, 2, 2, 2, 2])
Y = np.array([2.1, 2.9, 2.4, -1.0, -0.3, 0.5, 0.9, 0.1, 1.2])
QUICK = {"num_chains": 2, "num_warmup": 200, "num_samples": 500, "budget": 1}


def normal_effects(school, y=None):
    with numpyro.plate("school", school.max() + 1):
        effect = numpyro.sample("effect", dist.Normal(0.0, 2.0))
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.sample("y", dist.Normal(mean + effect[school], 0.5), obs=y)


@pytest.fixture(scope="module")
def fit():
    return nl.fit_model(normal_effects, SCHOOL, Y, **QUICK)


def test_shared_parameters_come_first(fit):
    assert list(fit.summary().index) == ["mean", "effect[0]", "effect[1]", "effect[2]"]


def test_a_new_school_is_not_a_fitted_one(fit):
    new = fit.simulate(np.zeros(2, int), redraw=["effect"])["y"] - fit.samples["mean"][:, None]
    assert_mean(np.column_stack([new[:, 0], new[:, 0] ** 2, new.prod(1)]), [0.0, 4.25, 4.0])
    fitted = fit.samples["mean"] + fit.samples["effect"][:, 0]
    assert_mean((fit.simulate()["y"][:, 0] - fitted) ** 2, 0.25)
    with pytest.raises(ValueError, match="effect.*redraw"):
        fit.simulate(np.arange(5))


def test_a_school_is_left_out_with_its_effect(fit, monkeypatch):
    found = fit.to_arviz(leave_out="school")["log_likelihood"]["y"].values.reshape(-1, 3)
    for school in range(3):
        own = Y[school == SCHOOL]
        law = stats.multivariate_normal(None, 4 + 0.25 * np.eye(len(own)))
        expected = law.logpdf(own - fit.samples["mean"][:, None])
        np.testing.assert_allclose(found[:, school], expected, atol=2e-3)
    monkeypatch.setattr("numpyro_levy.fits.own.result.MAX_INTEGRATED_DRAWS", 14)
    assert fit.to_arviz(leave_out="school")["log_likelihood"]["y"].shape == (2, 7, 3)
    with pytest.raises(ValueError, match="pupil.*school"):
        fit.to_arviz(leave_out="pupil")


@pytest.mark.long
def test_an_intercept_and_a_slope_are_left_out():
    x = np.linspace(-1, 1, 9)

    def model(y):
        mean = numpyro.sample("mean", dist.Normal(0.0, 2.0))
        with numpyro.plate("school", 3):
            level = numpyro.sample("level", dist.Normal(0.0, 2.0))
            slope = numpyro.sample("slope", dist.Normal())
        numpyro.sample("y", dist.Normal(mean + level[SCHOOL] + slope[SCHOOL] * x, 0.5), obs=y)

    fit = nl.fit_model(model, Y, **QUICK)
    found = fit.to_arviz(leave_out="school")["log_likelihood"]["y"].values.reshape(-1, 3)[:, 2]
    law = stats.multivariate_normal(None, 4 + np.outer(x[5:], x[5:]) + 0.25 * np.eye(4))
    errors = found - law.logpdf(Y[5:] - fit.samples["mean"][:, None])
    assert np.sqrt(np.mean(errors**2)) < 0.05


@pytest.mark.long
def test_a_school_is_left_out_with_its_atom():
    def model(y):
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(0.0, 2.0), truncation=12)
        with numpyro.plate("school", 3):
            effect = nl.draw("effect", g)
        numpyro.sample("y", dist.Normal(effect[SCHOOL], 0.5), obs=y)

    fit = nl.fit_model(model, Y, **QUICK)
    found = fit.to_arviz(leave_out="school")["log_likelihood"]["y"].values.reshape(-1, 3)
    weights = special.softmax(fit.samples["g_log_jumps"], 1)
    atoms = fit.samples["g_atoms"][..., None]
    fits = np.exp(stats.norm.logpdf(Y, atoms, 0.5) @ np.eye(3)[SCHOOL])
    expected = np.einsum("dk,dks->ds", weights[:, : atoms.shape[1]], fits)
    np.testing.assert_allclose(np.exp(found), expected, rtol=0.01, atol=1e-4)
