"""Ordinary slips and surprises in a user's model: each gets the right answer, or a refusal."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import numpyro_levy as nl
from tests.helpers import assert_mean

X = np.linspace(-1, 1, 50)
Y = 2 * X + np.random.default_rng(0).normal(0, 0.3, 50)
QUICK = {"num_chains": 1, "num_warmup": 200, "num_samples": 600, "budget": 1}
SETTINGS = {"scale": 0.3}


def line(x, y):
    slope = numpyro.sample("slope", dist.Normal(0.0, 5.0))
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal(slope * x, SETTINGS["scale"]), obs=y)


def with_param(y):
    numpyro.sample(
        "y", dist.Normal(numpyro.sample("mean", dist.Normal()), numpyro.param("sd", 1.0)), obs=y
    )


def by_group(group, y):
    effects = numpyro.sample("effects", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(effects[group]), obs=y)


@pytest.mark.parametrize(
    "model, data, message",
    [
        (line, (X, Y[:, None]), '"y" have shape .50, 1.*2,500 terms'),
        (line, (X[:, None], Y), '"y" have shape .50,.*2,500 terms'),
        (line, (X, np.where(X > 0.9, np.nan, Y)), '"y" observes.*nan'),
        (with_param, (Y,), '"sd" is a numpyro.param'),
        (by_group, (np.array([1, 2, 2]), Y[:3]), "index 2 .* 2 entries"),
    ],
)
def test_a_slip_is_refused_by_name(model, data, message):
    with pytest.raises(ValueError, match=message):
        nl.fit_model(model, *data)


def test_a_fit_keeps_its_own_data_and_notices_a_changed_model(tmp_path, monkeypatch):
    y, scoped = Y.copy(), handlers.scope(line, "first")
    fit = nl.fit_model(scoped, X, y, **QUICK)
    y += 5
    fit.save(tmp_path / "fit.nc")
    again = nl.load_fit(tmp_path / "fit.nc", scoped)
    np.testing.assert_array_equal(again.model_args[1], Y)
    assert len(again.to_arviz()["log_likelihood"].data_vars) == 1
    assert_mean(again.resume().samples["first/slope"], X @ Y / (X @ X + 0.09 / 25), chain=True)
    monkeypatch.setitem(SETTINGS, "scale", 3.0)
    with pytest.raises(ValueError, match='have changed.*"first/y"'):
        fit.resume()


def test_models_that_differ_only_in_a_callback():
    def model(centre):
        def host():
            return np.float32(centre)

        loc = jax.pure_callback(host, jax.ShapeDtypeStruct((), jnp.float32))
        numpyro.sample("x", dist.Normal(loc))

    for centre in (0.0, 5.0):
        assert_mean(nl.fit_model(model, centre, **QUICK).samples["x"], centre, chain=True)


class GaussianTempered(nl.LevyMeasure):
    def log_density(self, v):
        return jnp.log(SETTINGS["scale"] / v) - v**2


@pytest.mark.parametrize("mass", [8.0, 0.8])
def test_a_levy_measure_that_reads_a_global(mass, monkeypatch):
    monkeypatch.setitem(SETTINGS, "scale", mass)

    @nl.moment_match(tolerance=0.01)
    def model():
        numpyro.deterministic("total", nl.crm("g", GaussianTempered(), dist.Uniform()).total_mass)

    totals = numpyro.infer.Predictive(model, num_samples=1000)(jax.random.key(0))["total"]
    assert_mean(totals, mass * np.sqrt(np.pi) / 2)


@pytest.mark.slow
def test_a_level_that_is_too_low_is_raised():
    @nl.moment_match(tolerance=0.1)
    def model(y):
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(0.0, 30.0))
        numpyro.sample("y", nl.InfiniteMixture(g, lambda x: dist.Normal(x, 1.0)), obs=y)

    y = np.repeat(np.linspace(-45, 45, 16), 4)
    first = handlers.trace(handlers.seed(model, 0)).get_trace(y)["g_log_jumps"]["value"].size
    fit = nl.fit_model(
        model, y, method="nuts", num_chains=1, num_warmup=200, num_samples=200, budget=1
    )
    assert fit.samples["g_log_jumps"].shape[1] > max(first, 16)


@pytest.mark.long
def test_a_true_censored_model_passes_its_checks():
    def model(times, censored):
        rate = numpyro.sample("rate", dist.Gamma(1.0, 1.0))
        numpyro.sample(
            "t", dist.RightCensoredDistribution(dist.Exponential(rate), censored), obs=times
        )

    lives = np.random.default_rng(0).exponential(size=400)
    assert (
        not nl.fit_model(model, np.minimum(lives, 0.7), lives > 0.7, **QUICK).check().failed.any()
    )
    assert (
        nl.fit_model(model, np.minimum(lives**4, 0.7), lives**4 > 0.7, **QUICK).check().failed.any()
    )
