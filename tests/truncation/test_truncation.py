import jax
import numpy as np
import pytest

import numpyro_levy as nl
from numpyro_levy.distributions.exchangeable_jumps import ExchangeableJumps
from numpyro_levy.truncation.shares import pair_level
from tests.helpers import KEY, assert_mean

# mass, discount, tolerance, level and index, from mpmath and Gauss-Hermite quadrature.
LEVELS = [
    (1, 0, 0.01, 7, 0.00730174),
    (1, 0.25, 0.1, 5, 0.0790004),
    (1, 0.5, 0.01, 101, 0.00991499),
    (1, 0.75, 0.1, 282, 0.0999063),
    (1, 0.75, 0.01, 291328, 0.00999999),
    (2, 0.5, 0.01, 438, 0.00998809),
    (10, 0.25, 0.01, 294, 0.00993135),
]


@pytest.mark.parametrize("mass, discount, tolerance, level, index", LEVELS)
def test_levels(mass, discount, tolerance, level, index):
    levy = nl.GeneralizedGammaProcess(mass, discount)
    assert nl.truncation_level(levy, tolerance) == level
    assert nl.moment_gap(levy, level) == pytest.approx(index, rel=1e-3)


@pytest.mark.parametrize("remainder", ["keep", "drop"])
@pytest.mark.parametrize(
    "levy", [nl.StableBetaProcess(3.0, 0.2, 1.0), nl.CompoundPoissonProcess(3.0, 1.0)]
)
def test_the_gap_matches_sampled_moments(levy, remainder):
    totals = np.exp(
        np.asarray(ExchangeableJumps(levy, 2, remainder == "keep").sample(KEY, (20, 10_000)), float)
    ).sum(-1)
    k1, k2, k3, k4 = np.asarray(levy.cumulant(np.arange(1, 5)), float)
    exact = [
        k1,
        k2 + k1**2,
        k3 + 3 * k2 * k1 + k1**3,
        k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4,
    ]
    errors = [m ** (1 / n) - (totals**n).mean(1) ** (1 / n) for n, m in enumerate(exact, 1)]
    assert_mean(
        np.sqrt(np.mean(np.square(errors), 0)), float(nl.moment_gap(levy, 2, remainder=remainder))
    )


def test_shares_match_sampling():
    levy = nl.InverseGaussianProcess(1.0)
    jumps, remainder = map(np.asarray, nl.random.ranked_jumps(KEY, levy, 300, (4000,)))
    assert_mean((jumps / jumps.cumsum(1))[:, [1, 4, 19]], nl.relative_error_index(levy, [2, 5, 20]))
    weights = jumps / (jumps.sum(1) + remainder)[:, None]
    pairs = 82 * 81 / 2 * (weights[:, 20:] ** 2).sum(1).mean()
    assert abs(pair_level(levy, 82, pairs, 1000) - 20) <= 1


@pytest.mark.slow
def test_tail_sum_bounds():
    beta, stable_beta = nl.BetaProcess(1.0, 1.0), nl.StableBetaProcess(1.0, 0.5, 1.0)
    found = [
        [nl.tail_sum_bound(m, level, method="closed_form") for level in (25, 100, 500)]
        for m in (beta, stable_beta)
    ]
    np.testing.assert_allclose(
        found, [[1411, 1230, 589], [1554, 1250, 612]], atol=1
    )  # Arbel and Prünster
    for levy in (nl.GammaProcess(3.0), nl.InverseGaussianProcess(1.0)):
        remainders = nl.random.ranked_jumps(KEY, levy, 10, (4000,))[1]
        sharp, loose = (
            nl.tail_sum_bound(levy, 10, 0.1, method=m) for m in ("quantiles", "closed_form")
        )
        assert np.quantile(remainders, 0.9) < sharp < min(loose, 50 * np.quantile(remainders, 0.9))


def test_the_gap_is_differentiable():
    def gap(mass):
        return nl.moment_gap(nl.GammaProcess(mass), 4)

    assert jax.grad(gap)(1.0) == pytest.approx(float(gap(1.01) - gap(0.99)) / 0.02, rel=1e-2)


def test_bad_input():
    with pytest.raises(ValueError, match="no moments"):
        nl.truncation_level(nl.StableProcess(1.0, 0.5), 0.1)
    with pytest.raises(ValueError, match="no moments"):
        nl.moment_gap(nl.StableProcess(1.0, 0.5), 10)
    with pytest.raises(ValueError, match="max_level.*Raise the tolerance"):
        nl.truncation_level(nl.GeneralizedGammaProcess(1.0, 0.9), 0.001)
    with pytest.raises(ValueError, match="tolerance = 0"):
        nl.truncation_level(nl.GammaProcess(1.0), 0)
