"""Mixtures under monotone transforms."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from numpyro.infer import NUTS, Predictive
from scipy import special, stats

import numpyro_levy as nl
from tests.helpers import KEY, assert_agree, assert_mean, run
from tests.mixtures import exact

X = np.array([-1.0, 0.5, 2.0, 1.0, 0.0])
Y = np.array([-2.3, 0.4, 4.1, -0.2, 1.6])


@nl.moment_match(tolerance=0.01)
def model(x, y=None, scale=1.0, after=(), censored=None):
    slope = numpyro.sample("slope", dist.Normal())
    g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(0.0, 0.3, 3.0, 2.0))
    transforms = [AffineTransform(slope * x, scale), *after]
    law = dist.TransformedDistribution(nl.InfiniteMixture(g), transforms)
    if censored is not None:
        law = dist.RightCensoredDistribution(law, censored)
    numpyro.sample("y", law, obs=y)


@pytest.fixture(scope="module")
def draws():
    return Predictive(model, num_samples=20)(KEY, X)


@pytest.mark.long
def test_cdf_quantiles_and_mean_follow_from_the_errors(draws):
    samples = {name: x for name, x in draws.items() if name != "y"}
    shifts, points = np.outer(samples["slope"], X), np.array([0.3])
    errors = nl.posterior_quantiles(model, samples, [0.2, 0.8], np.zeros(1))[..., 0]
    means = nl.posterior_mean(model, samples, np.zeros(1))
    np.testing.assert_allclose(
        nl.posterior_mean(model, samples, X, scale=-2.0), shifts - 2 * means, atol=1e-4
    )
    falling = nl.posterior_quantiles(model, samples, [0.8], X, scale=-2.0)[:, 0]
    np.testing.assert_allclose(falling, shifts - 2 * errors[:, :1], atol=1e-3)
    times = nl.posterior_quantiles(model, samples, [0.8], X, after=[ExpTransform()])[:, 0]
    np.testing.assert_allclose(np.log(times), shifts + errors[:, 1:], atol=1e-3)
    one = {name: x[:1] for name, x in samples.items()}
    by_errors = nl.posterior_cdf(model, one, points - shifts[0], np.zeros(1)).ravel()
    np.testing.assert_allclose(nl.posterior_cdf(model, one, points, X).ravel(), by_errors, 1e-4)


@pytest.mark.long
def test_the_slope_against_all_partitions():
    slopes, logs = np.linspace(-2, 4, 61), []
    for slope in slopes:
        marginal, prior = exact.normal_marginal(Y - slope * X), exact.flat_prior(1.0, 0.0)
        terms = []
        for row in exact.partitions(5):
            clusters = [tuple(np.flatnonzero(row == k)) for k in range(row.max() + 1)]
            terms.append(np.log(prior(clusters)) + sum(map(marginal, clusters)))
        logs.append(special.logsumexp(terms) + stats.norm.logpdf(slope))
    kernel = nl.CRMGibbs(model)
    assert "conjugate base" in str(kernel.plan(X, Y))
    found = run(kernel, X, Y, draws=6000).get_samples()["slope"]
    expected = special.softmax(logs) @ np.column_stack([slopes, slopes**2])
    assert_mean(np.column_stack([found, found**2]), expected, chain=True)


@pytest.mark.long
def test_gibbs_and_nuts_agree_on_censored_failure_times():
    arguments = X, np.exp(Y), 1.0, (ExpTransform(),), np.array([0, 1, 0, 1, 0], bool)

    def answers(kernel):
        samples = run(kernel(lambda: model(*arguments)), draws=3000).get_samples()
        cdf = nl.posterior_cdf(model, samples, [2.0], jnp.zeros(1), after=[ExpTransform()])
        return np.column_stack([samples["slope"], cdf.ravel()])

    assert_agree(answers(nl.CRMGibbs), answers(NUTS))


@pytest.mark.long
def test_the_quantiles_of_counts_are_the_first_to_reach_their_level():
    def counts(scales):
        g = nl.crm("g", nl.GammaProcess(1.0), dist.LogNormal(), truncation=8)
        numpyro.sample("y", nl.InfiniteMixture(g, lambda rate: dist.Poisson(rate * scales)))

    scales, levels = np.array([0.01, 2.0, 300.0]), np.array([0.05, 0.5, 0.99])
    prior = Predictive(counts, num_samples=1)(KEY, scales)
    prior = {name: x for name, x in prior.items() if name != "y"}
    cdf = nl.posterior_cdf(counts, prior, np.arange(4000), scales)[0]
    expected = (cdf[:, None] < levels[:, None]).sum(0)
    assert expected.max() < 4000
    np.testing.assert_array_equal(
        nl.posterior_quantiles(counts, prior, levels, scales)[0], expected
    )
