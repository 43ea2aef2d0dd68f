import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import integrate, stats

import numpyro_levy as nl
from numpyro_levy._arrays import take
from numpyro_levy.bases.conjugate import log_prob_without
from numpyro_levy.special.sums import summarize
from tests.helpers import KEY, assert_law, assert_mean

SCALE = np.array([[2.0, 0.5], [0.5, 1.0]])
BASES = {
    "normal": (nl.NormalInverseGamma(1.0, 0.5, 3.0, 2.0), [0.3, 2.0, -1.0]),
    "multivariate": (
        nl.NormalInverseWishart(np.ones(2), 0.5, 6.0, SCALE),
        [[0.3, 1.0], [2.0, 1.5], [1.0, 0.0]],
    ),
    "poisson": (nl.GammaPoissonBase(3.0, 1.0), [1, 4, 2]),
    "binomial": (nl.BetaBinomialBase(2.0, 1.5, 7), [1, 4, 6]),
}


@pytest.mark.parametrize("name", BASES)
def test_conjugate_formulas_against_importance_sampling(name, x64):
    base, y = BASES[name][0], jnp.array(BASES[name][1], float)
    atoms = base.sample(KEY, (100_000,))
    likelihood = np.exp(jax.vmap(lambda atom: base.kernel(atom).log_prob(y))(atoms))
    assert_mean(likelihood, np.exp(base.predictive().log_prob(y)))

    def tracker(size):
        return take(base.posterior(summarize(y[:size], jnp.zeros(size, int), 1)).tracker(), 0)

    chain_rule = (
        base.tracker().log_prob(y[0]) + tracker(1).log_prob(y[1]) + tracker(2).log_prob(y[2])
    )
    assert_mean(likelihood.prod(1), np.exp(chain_rule))
    assert tracker(1).observe(y[1], 1).log_prob(y[2]) == pytest.approx(tracker(2).log_prob(y[2]))
    assert tracker(3).observe(y[2], -1).log_prob(y[2]) == pytest.approx(tracker(2).log_prob(y[2]))
    assert log_prob_without(tracker(3), y[2]) == pytest.approx(tracker(2).log_prob(y[2]))
    for evidence in (base.log_evidence, lambda x: base.posterior(x).log_normalizer()):
        layouts = (jnp.zeros(3, int), jnp.arange(3))
        together, apart = (evidence(summarize(y, labels, 3)).sum() for labels in layouts)
        assert together - apart == pytest.approx(chain_rule - base.predictive().log_prob(y).sum())
    alone = base.log_evidence(summarize(y, jnp.arange(3), 3)) + base.log_carrier(y)
    assert np.ptp(alone - jax.vmap(base.tracker().log_prob)(y)) < 1e-9


def test_wishart_draws_in_four_dimensions_have_independent_parts_of_the_right_laws():
    matrix, loc = np.eye(4) + np.outer([1, -2, 0.5, 3], [1, -2, 0.5, 3]), np.arange(4.0)
    base = nl.NormalInverseWishart(loc, 0.5, np.array([6.0, 9.0]), matrix)
    atoms = np.asarray(base.sample(KEY, (5000,)), float)[:, 1]
    assert np.all(np.triu(atoms[:, 1:], 1) == 0)
    whiteners = np.linalg.inv(atoms[:, 1:])
    assert_mean(whiteners.mT @ whiteners, 9.0 * np.linalg.inv(matrix))
    bartlett = whiteners @ np.linalg.cholesky(matrix)
    standard = np.einsum("nij,nj->ni", whiteners, atoms[:, 0] - loc) * 0.5**0.5
    normals = np.c_[standard, bartlett[:, *np.tril_indices(4, -1)]]
    assert_mean(normals[:, :, None] * normals[:, None], np.eye(10))


def test_base_densities_against_scipy(x64):
    exact = stats.invgamma.logpdf(1.7, 3, scale=2) + stats.norm.logpdf(0.2, 1, (1.7 / 0.5) ** 0.5)
    assert BASES["normal"][0].log_prob(jnp.array([0.2, 1.7])) == pytest.approx(exact)
    atom = np.array([[0.2, 0.1], [1.2, 0.0], [-0.3, 0.7]])
    covariance, jacobian = atom[1:] @ atom[1:].T, np.log(4 * 1.2**2 * 0.7)
    exact = stats.invwishart.logpdf(covariance, 6, SCALE) + stats.multivariate_normal.logpdf(
        atom[0], [1, 1], covariance / 0.5
    )
    assert BASES["multivariate"][0].log_prob(atom) == pytest.approx(exact + jacobian)


@pytest.mark.parametrize(
    "base, kernel",
    [
        (nl.NormalInverseGamma(0.0, 1.0, 4.0, 2.0), None),
        (
            {"loc": dist.Normal(), "scale": dist.Uniform(0.5, 1.0)},
            lambda atom: dist.Laplace(**atom),
        ),
    ],
)
def test_draws_density_and_distribution_function_agree(base, kernel):
    g = handlers.seed(nl.crm, 0)("g", nl.GeneralizedGammaProcess(2.0, 0.7), base, 3)
    assert g.normalize().remainder > 0.2
    mixture, grid = nl.InfiniteMixture(g, kernel), np.linspace(-25, 25, 4001)
    cdf = integrate.cumulative_trapezoid(np.exp(mixture.log_prob(grid)), grid, initial=0)
    np.testing.assert_allclose(cdf, mixture.cdf(grid), atol=2e-4)
    assert_law(mixture.sample(KEY, (10_000,)), lambda y: np.interp(y, grid, cdf))


@pytest.mark.parametrize(
    "base, kernel", [(BASES["normal"][0], None), (dist.Normal(), dist.Laplace)]
)
def test_censoring_takes_a_mixture(base, kernel):
    mixture = nl.InfiniteMixture(
        handlers.seed(nl.crm, 0)("g", nl.GammaProcess(2.0), base, 5), kernel
    )
    y, censored = np.array([0.5, -1.0, 2.0]), np.array([True, False, True])
    expected = np.where(censored, np.log1p(-mixture.cdf(y)), mixture.log_prob(y))
    found = jax.jit(lambda: dist.RightCensoredDistribution(mixture, censored).log_prob(y))()
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    "make, rows",
    [
        (lambda a: nl.GammaPoissonBase(2 * a, a), [1.0, 4.0, 2.0]),
        (lambda a: nl.BetaBinomialBase(a, 3 * a, 7), [1.0, 4.0, 6.0]),
        (lambda a: nl.RegressionBase([0.5], 1.0, a, a), [[1.0, 0.3], [2.0, -1.0], [0.5, 2.0]]),
    ],
    ids=["poisson", "binomial", "regression"],
)
def test_the_evidence_settles_as_the_concentration_grows(make, rows):
    def log_odds(base):
        """Of one cluster against three, in which each row's own term cancels."""
        layouts = (jnp.zeros(3, int), jnp.arange(3))
        one, three = (base.log_evidence(base.summarize(jnp.array(rows), x, 3)) for x in layouts)
        return float(one.sum() - three.sum())

    with jax.enable_x64(True):
        limit = log_odds(make(1e8))
    assert [log_odds(make(a)) for a in (1e7, 1e10)] == pytest.approx([limit] * 2, abs=2e-4)
