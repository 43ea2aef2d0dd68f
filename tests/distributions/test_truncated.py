import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import NUTS, Gibbs
from scipy import integrate, stats

import numpyro_levy as nl
from tests.helpers import KEY, Z_LIMIT, assert_law, assert_mean, run, z_scores

GAMMAS = [
    (0.57, 1, 1, 3),
    (0.57, 1, 0, np.inf),
    (2, 1, 800, 801),
    (100, 1, 0.001, 0.002),
    (0.001, 1, 1, np.inf),
    (3, 2, 0, 0.7),
]
BETAS = [(0.2, 0.2, 0.1, 0.3), (0.2, 0.2, 0, 1), (500, 500, 0.9, 0.95), (3, 0.7, 0.6, 1)]


def gamma_integral(a, rate, low, high):
    return mp.gammainc(a, rate * mp.mpf(low), rate * mp.mpf(high)) / mp.mpf(rate) ** a


def beta_integral(a, b, low, high):
    return (
        mp.betainc(b, a, 1 - mp.mpf(high), 1 - mp.mpf(low))
        if low > 0.5
        else mp.betainc(a, b, low, high)
    )


CASES = [
    (nl.TruncatedGamma, case, gamma_integral, lambda a, r, x: (a - 1) * mp.log(x) - r * x)
    for case in GAMMAS
]
CASES += [
    (
        nl.TruncatedBeta,
        case,
        beta_integral,
        lambda a, b, x: (a - 1) * mp.log(x) + (b - 1) * mp.log(1 - x),
    )
    for case in BETAS
]
CASES += [
    (
        lambda _, *args: nl.TruncatedExponential(*args),
        (1, 2, 1, 3),
        gamma_integral,
        lambda _, r, x: -r * x,
    )
]


@pytest.mark.parametrize(
    "family, case, integral, log_kernel", CASES, ids=[str(case[1]) for case in CASES]
)
def test_against_mpmath(family, case, integral, log_kernel, double):
    a, b, low, high = case = [float(jnp.asarray(x, float)) for x in case]
    draws = np.asarray(family(*case).sample(KEY, (20_000,)), float)
    assert low <= draws.min() and draws.max() <= high
    # Float32 cannot tell apart the 2% of Beta(0.2, 0.2) that lies within 6e-8 of 1, so the grid stops short.
    points = np.quantile(
        draws, np.linspace(0.01, 0.9 if b < 1 and high == 1 else 0.99, 60), method="nearest"
    )
    with mp.workdps(40):
        total = integral(*case)
        cdf = np.array([integral(a, b, low, x) / total for x in points], float)
        log_prob = np.array([log_kernel(a, b, mp.mpf(x)) - mp.log(total) for x in points], float)
    distance = np.abs(np.mean(draws[:, None] <= points, axis=0) - cdf).max()
    assert stats.kstwo.sf(distance, len(draws)) > 1e-3
    np.testing.assert_allclose(
        family(*case).log_prob(points), log_prob, atol=1e-9 if double else 3e-4
    )
    np.testing.assert_allclose(family(*case).cdf(points), cdf, atol=1e-9 if double else 3e-4)


@pytest.mark.parametrize(
    "family, point, x",
    [
        (nl.TruncatedGamma, [2.0, 1.0, 800.0, 801.0], 800.3),
        (nl.TruncatedBeta, [2.0, 3.0, 0.1, 0.8], 0.5),
    ],
)
def test_gradients_in_every_parameter(family, point, x, x64):
    def outputs(parameters):
        law = family(*parameters)
        return jnp.stack([law.log_prob(x), law.mean])

    point, value = np.array(point), jax.jit(outputs)
    differences = np.transpose(
        [(value(point + e) - value(point - e)) / 2e-5 for e in 1e-5 * np.eye(4)]
    )
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(outputs))(point), differences, rtol=1e-5, atol=1e-7
    )
    assert_mean(
        jax.jit(jax.jacfwd(lambda p: family(*p).sample(KEY, (4000,))))(point), differences[1]
    )


@given(st.floats(0.01, 1000), st.floats(0.01, 100), st.floats(0.001, 500), st.floats(0.01, 50))
def test_draws_stay_inside_and_have_a_finite_density(concentration, rate, low, width):
    law = nl.TruncatedGamma(concentration, rate, low, low + width)
    assert np.isfinite(law.log_prob(law.sample(KEY, (50,)))).all()


def equicorrelated(size, correlation, low, high):
    """The log probability of a cube and a coordinate's mean, given the common factor."""
    z, own = np.linspace(-30, 30, 20_001), (1 - correlation) ** 0.5
    start, end = ((bound - correlation**0.5 * z) / own for bound in (low, high))
    chance = np.maximum(stats.norm.sf(start) - stats.norm.sf(end), 1e-300)
    weights = np.exp(stats.norm.logpdf(z) + size * np.log(chance))
    mean = correlation**0.5 * z + own * (stats.norm.pdf(start) - stats.norm.pdf(end)) / chance
    return np.log(weights.sum() * (z[1] - z[0])), weights @ mean / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "size, correlation, low, high, accuracy",
    [(20, 0.5, 7.0, np.inf, 1e-2), (20, 0.5, 3.0, 3.1, 1e-3), (2, 0.9, 0.0, 1.0, 1e-4)],
)
def test_normal_boxes_against_quadrature(size, correlation, low, high, accuracy, double):
    covariance = correlation + (1 - correlation) * np.eye(size)
    law = nl.TruncatedMultivariateNormal(np.zeros(size), covariance, low, np.full(size, high))
    log_probability, mean = equicorrelated(size, correlation, low, high)
    assert size == 2 or log_probability < np.log(1e-20)
    draws = law.sample(KEY, (4000,))
    assert_mean(draws, mean)
    found = stats.multivariate_normal(cov=covariance).logpdf(draws[0]) - law.log_prob(draws[0])
    assert found == pytest.approx(log_probability, abs=accuracy)


def test_normal_draws_against_plain_rejection():
    covariance, low, high = (
        np.array([[1, -0.7, 0.3], [-0.7, 2, 0.4], [0.3, 0.4, 0.5]]),
        [0, -np.inf, -0.5],
        [np.inf, 2, 0],
    )
    plain = np.random.default_rng(0).multivariate_normal([0.5, 0, 0], covariance, 200_000)
    plain = plain[((plain > low) & (plain < high)).all(1)]
    draws = np.asarray(
        nl.TruncatedMultivariateNormal([0.5, 0, 0], covariance, low, high).sample(KEY, (20_000,))
    )
    for direction in (*np.eye(3), np.ones(3)):
        assert stats.ks_2samp(draws @ direction, plain @ direction).pvalue > 1e-3


@pytest.mark.slow
def test_a_truncated_likelihood_and_prior_under_nuts():
    y = np.array([1.2, 1.5, 2.6, 1.1])

    def model():
        rate = numpyro.sample("rate", nl.TruncatedGamma(2.0, 1.0, high=3.0))
        numpyro.sample("y", nl.TruncatedExponential(rate, 1.0, 3.0), obs=y)

    grid = np.linspace(1e-3, 3, 3000)
    weights = grid**5 * np.exp(-grid * (1 + (y - 1).sum())) / (1 - np.exp(-2 * grid)) ** 4
    assert_mean(run(NUTS(model)).get_samples()["rate"], weights @ grid / weights.sum(), chain=True)


def test_auxiliary_variable_steps_keep_their_laws():
    gamma, beta = stats.gamma(0.57), stats.beta(0.2, np.array([0.2, 1.0, 3.0])[:, None])
    shares = np.random.default_rng(0).uniform(size=20_000)
    start = gamma.ppf(gamma.cdf(1) + shares * (gamma.cdf(3) - gamma.cdf(1)))
    moved = nl.random.damien_walker_gamma(KEY, start, 0.57, 1.0, 1.0, 3.0)
    assert_law(moved, lambda x: (gamma.cdf(x) - gamma.cdf(1)) / (gamma.cdf(3) - gamma.cdf(1)))
    assert np.corrcoef(start, moved)[0, 1] < 0.9
    moved = nl.random.damien_walker_beta(
        KEY, beta.ppf(shares * beta.cdf(0.9)), *beta.args, high=0.9
    )
    for row in beta.cdf(np.asarray(moved, float)) / beta.cdf(0.9):
        assert_law(row, "uniform")
    with pytest.raises(ValueError, match="start inside"):
        nl.random.damien_walker_gamma(KEY, 0.5, 0.57, low=1.0)


def test_the_normal_on_munsons_disc():
    covariance = np.array([[1, 0.9], [0.9, 1]])

    def model():
        numpyro.sample("x", dist.MultivariateNormal(jnp.zeros(2), covariance))

    draws = np.asarray(
        run(
            nl.DamienWalker(model, region=lambda x: jnp.sum((x - 0.5) ** 2) < 1),
            warmup=0,
            draws=40_000,
        ).get_samples()["x"]
    )
    assert ((draws - 0.5) ** 2).sum(1).max() < 1 + 1e-6
    radius, angle = np.meshgrid(np.linspace(0, 1, 401), np.linspace(0, 2 * np.pi, 401))
    x, y = 0.5 + radius * np.cos(angle), 0.5 + radius * np.sin(angle)
    weight = radius * stats.multivariate_normal(cov=covariance).pdf(np.stack([x, y], -1))
    total, *moments = (
        integrate.simpson(integrate.simpson(weight * f)) for f in (1, x, y, x * y, x * x)
    )
    found = np.column_stack([draws, draws.prod(1), draws[:, 0] ** 2])
    assert_mean(found, np.array(moments) / total, chain=True)
    assert np.abs(z_scores(found, [0.5, 0.5, 0.25, 0.5], chain=True)).max() > Z_LIMIT


def test_auxiliary_variable_steps_as_a_gibbs_block():
    def model():
        rate = numpyro.sample("rate", nl.TruncatedGamma(2.0, 1.0, 1.0, 3.0))
        numpyro.sample("count", dist.Poisson(rate), obs=4)
        numpyro.sample("x", dist.Normal(rate, 1.0))

    samples = run(
        Gibbs([(nl.DamienWalker(model), ["rate"]), (NUTS(model), ["x"])]), draws=6000
    ).get_samples()
    assert_mean(
        np.column_stack([samples["rate"], samples["x"]]),
        float(gamma_integral(7, 2, 1, 3) / gamma_integral(6, 2, 1, 3)),
        chain=True,
    )


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: nl.TruncatedGamma(1.0, 1.0, 3.0, 3.0), "low = 3.0.*below high"),
        (lambda: nl.TruncatedBeta(1.0, 1.0, 0.5, 2.0), "high = 2.0"),
        (lambda: nl.TruncatedExponential(1.0, -1.0), "low = -1.0"),
        (
            lambda: nl.TruncatedMultivariateNormal([0, 0], np.eye(2), [0, 1], [1, 0]),
            r"low\[1\] = 1",
        ),
        (lambda: nl.TruncatedMultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
