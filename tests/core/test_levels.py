"""The level follows how a measure is used, a low one is reported, and models can be pickled."""

import pickle
import subprocess
import sys

import jax
import joblib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import NUTS, Predictive

import numpyro_levy as nl
from tests.core.test_crm import BASE, level
from tests.helpers import KEY, run

Y = np.exp(np.random.default_rng(0).normal(size=2000))
LEVY = nl.GeneralizedGammaProcess(1.0, 0.25)
observe = lambda wrap: lambda law, y: numpyro.sample("y", wrap(law), obs=y)


def halves(law, y):
    numpyro.sample("first", law, obs=y[:1000])
    numpyro.factor("second", law.log_prob(y[1000:]).sum())


SCORES = {
    "plain": observe(lambda law: law),
    "transformed": observe(
        lambda law: dist.TransformedDistribution(law, dist.transforms.ExpTransform())
    ),
    "censored": observe(lambda law: dist.RightCensoredDistribution(law, Y > 3)),
    "nested": observe(
        lambda law: dist.MixtureGeneral(dist.Categorical(np.ones(2) / 2), [law, dist.Normal()])
    ),
    "factor": lambda law, y: numpyro.factor("y", law.log_prob(y).sum()),
    "mapped": lambda law, y: numpyro.factor(
        "y", jax.vmap(jax.vmap(law.log_prob))(y.reshape(40, 50)).sum()
    ),
    "halves": halves,
    "scaled": handlers.scale(lambda law, y: numpyro.sample("y", law, obs=y[:200]), 10.0),
    "latent": lambda law, y: numpyro.sample("effect", law.expand(y.shape)),
    "table": lambda law, y: handlers.seed(observe(lambda law: law.expand((2000,))), 0)(
        law, pd.DataFrame(y)
    ),
}


def scored(name, truncation=None):
    return nl.moment_match(
        lambda y: SCORES[name](nl.InfiniteMixture(nl.crm("g", LEVY, BASE, truncation)), y)
    )


@pytest.mark.parametrize("name", SCORES)
def test_any_way_of_scoring_counts(name):
    assert level(scored(name), Y) == 48


def with_mass(mass=None):
    def model(y):
        levy = nl.GammaProcess(mass or numpyro.sample("mass", dist.Gamma(2.0, 2.0)))
        numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", levy, BASE)), obs=y)

    return nl.moment_match(model)


@pytest.mark.parametrize("handler", [handlers.condition, handlers.do, handlers.substitute])
def test_a_value_fixed_from_outside_sets_the_level(handler):
    model = with_mass()
    before = level(model, Y)
    assert level(handler(model, {"mass": 20.0}), Y) == level(with_mass(20.0), Y) > 3 * before
    assert level(model, Y) == before


@pytest.mark.parametrize("name", ["transformed", "factor"])
def test_three_atoms_are_never_approved(name):
    """Not even by the model that would itself have taken more."""
    samples = Predictive(scored(name, 3), num_samples=50, return_sites=["g_atoms", "g_log_jumps"])(
        KEY, Y
    )
    for model in (scored(name, 3), scored(name)):
        with pytest.warns(nl.TruncationWarning, match="too low"):
            assert not nl.truncation_report(model, samples, Y).ok
    if name == "transformed":
        with pytest.warns(nl.TruncationWarning, match="too low"):
            density = nl.posterior_density(scored(name), samples, [-1.0, 1.0], Y)
        assert not density[:, 0].any() and density[:, 1].all()


@nl.moment_match(tolerance=0.01)
def decorated(y):
    numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", nl.GammaProcess(1.0), BASE)), obs=y)


def resume(mcmc):
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(jax.random.key(1), nl.datasets.galaxies())
    return np.asarray(mcmc.get_samples()["g_total_mass"])


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [nl.CRMGibbs, pytest.param(NUTS, marks=pytest.mark.slow)])
def test_a_chain_resumes_in_a_new_process(kernel, tmp_path, pytestconfig):
    from tests.core import test_levels as importable

    mcmc = run(kernel(importable.decorated), nl.datasets.galaxies(), warmup=20, draws=5)
    joblib.dump(pickle.loads(pickle.dumps(mcmc)), tmp_path / "run")
    script = (
        "import sys, joblib, numpy; from tests.core.test_levels import resume;"
        "numpy.save(sys.argv[1], resume(joblib.load(sys.argv[1])))"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "run"], check=True, cwd=pytestconfig.rootpath
    )
    np.testing.assert_allclose(np.load(tmp_path / "run.npy"), resume(mcmc), rtol=1e-3)


def test_empty_input_gives_an_empty_result():
    samples, y = Predictive(scored("plain", 60), num_samples=4)(KEY, Y[:5]), Y[:5]
    for function in (nl.posterior_density, nl.posterior_cdf, nl.posterior_quantiles):
        assert function(scored("plain", 60), samples, [], y).shape == (4, 0)
    assert nl.cluster_probabilities(scored("plain", 60), samples, [], [0, 0, 1, 1, 1], y).shape == (
        0,
        3,
    )
