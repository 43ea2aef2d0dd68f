"""Finite pools, efforts and abundances."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import numpyro_levy as nl
from tests.helpers import KEY, assert_mean

MATRIX = np.array([[1, 0, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]])
MEASURES = [(2.0, 0.9, -0.5), (3.0, 0.0, 1.0), (2.0, -0.7, 0.8), (5.0, -6.0, 40.0)]


@pytest.mark.parametrize("parameters", MEASURES)
def test_efforts_of_one_change_nothing(parameters):
    present, levy = nl.datasets.mite().to_numpy() > 0, nl.StableBetaProcess(*parameters)
    plain, weighted = (
        nl.IndianBuffet(levy, 70, 35, effort=e).log_prob(present) for e in (None, np.ones(70))
    )
    assert float(weighted) == pytest.approx(float(plain), rel=2e-5)


def test_efforts_against_quadrature_and_draws():
    (mass, s, c), effort = MEASURES[2], np.array([0.2, 1.0, 3.5])
    buffet = nl.IndianBuffet(nl.StableBetaProcess(mass, s, c), 3, 16, effort=effort)

    def rate(column):
        def integrand(missed):
            chances = (
                1 - missed**e if shown else missed**e
                for e, shown in zip(effort, column, strict=True)
            )
            return mpmath.fprod(chances) * (1 - missed) ** (-1 - s) * missed ** (c + s - 1)

        # The substitution tames the pole at 1.
        total = mpmath.quad(lambda u: integrand(u**10) * 10 * u**9, [0, 0.5, 1])
        return float(mass / mpmath.beta(1 - s, c + s) * total)

    patterns = np.array(list(itertools.product([0, 1], repeat=3))[1:])
    with mpmath.workdps(40):
        rates = np.array([rate(column) for column in patterns])
    exact = np.log(rates[[6, 1, 3]]).sum() - rates.sum() - np.log(6)
    assert buffet.log_prob(MATRIX) == pytest.approx(exact, abs=1e-4)
    draws = np.asarray(buffet.sample(KEY, (20_000,)))
    assert_mean((draws[:, None] == patterns[:, :, None]).all(2).sum(2), rates)


@pytest.mark.parametrize("s", [-0.7, -6.0])
def test_a_negative_discount_is_a_finite_pool(s, x64):
    for levy, count, jump in (
        (nl.StableBetaProcess(2.0, s, 7.0), 14 / -s, stats.beta(-s, 7 + s)),
        (nl.GeneralizedGammaProcess(2.0, s, 1.5), 2 * 1.5**s / -s, stats.gamma(-s, scale=1 / 1.5)),
    ):
        shares = np.array([1e-6, 0.3, 0.999])
        np.testing.assert_allclose(levy.tail(jump.isf(shares)), count * shares, rtol=1e-5)
        np.testing.assert_allclose(
            levy.inverse_tail(count * np.r_[shares, 1.01]), np.r_[jump.isf(shares), 0], rtol=1e-3
        )
        assert levy.tail(0.0) == pytest.approx(count) and levy.cumulant(2) == pytest.approx(
            count * jump.moment(2)
        )
    assert np.isfinite(jax.grad(lambda s: nl.GeneralizedGammaProcess(9.0, s).inverse_tail(1.0))(s))


@pytest.mark.slow
def test_the_pool_of_a_simulated_survey():
    rng = np.random.default_rng(0)
    chances, effort = rng.beta(0.8, 6.0, 80), rng.lognormal(0, 0.7, 40)
    present = rng.uniform(size=(40, 80)) < 1 - (1 - chances) ** effort[:, None]
    fit = nl.fit_species(present[:20], num_samples=300)
    low, high = np.quantile(fit.pool_size(), [0.005, 0.9], method="nearest")
    assert fit.num_seen <= low <= 80 <= high < np.inf
    low, high = nl.credible_band(fit.new_species(20), 0.99)
    assert low <= present.any(0).sum() - fit.num_seen <= high
    assert np.corrcoef(np.log(fit.samples["effort"]).mean(0), np.log(effort[:20]))[0, 1] > 0.7


@pytest.mark.slow
def test_abundances_predict_the_rest_of_the_forest():
    counts = nl.datasets.bci().sum().to_numpy()
    seen = np.random.default_rng(0).binomial(counts, 0.25)
    fit = nl.fit_species(seen, num_samples=300)
    low, high = nl.credible_band(fit.new_species(counts.sum() - seen.sum()), 0.99)
    assert low <= 225 - fit.num_seen <= high < 3 * (225 - fit.num_seen)


@pytest.mark.parametrize(
    "counts, effort, message",
    [
        ([[1, -1], [0, 1]], None, "negative"),
        ([0, 0], None, "at least one"),
        ([1.5, 2], None, "whole"),
        (MATRIX, [1, 2], "effort has shape"),
        (MATRIX, [1, 0, 2], r"effort\[1\] = 0"),
    ],
)
def test_bad_input(counts, effort, message):
    with pytest.raises(ValueError, match=message):
        nl.fit_species(counts, effort)


@pytest.mark.parametrize("ratio", [1.0, 10.0, 1e4])
def test_many_sites_are_interpolated_closely(ratio, monkeypatch):
    random = np.random.default_rng(0)
    effort = ratio ** random.uniform(-0.5, 0.5, 500)
    present = random.random((30, 500)) < 1 - np.exp(-np.geomspace(0.01, 2, 30)[:, None] * effort)

    def score(log_effort):
        return nl.SeenSpecies(nl.StableBetaProcess(3.0, 0.2, 1.0), jnp.exp(log_effort)).log_prob(
            present
        )

    def with_slopes():
        return jax.jit(lambda x: (score(x), jax.grad(lambda x: score(x).sum())(x)))(np.log(effort))

    found = with_slopes()
    monkeypatch.setattr("numpyro_levy.features.effort.NUM_ANCHORS", 500)
    for ours, exact in zip(found, with_slopes(), strict=True):
        np.testing.assert_allclose(ours, exact, atol=5e-3)
