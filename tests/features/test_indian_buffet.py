import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import NUTS
from scipy import special

import numpyro_levy as nl
from tests.helpers import KEY, assert_mean, assert_variance, run

LEVY = nl.StableBetaProcess(1.0, 0.5, 1.0)


def expected_features(mass, s, c, n):
    return mass * np.sum(special.poch(c + s, np.arange(n)) / special.poch(c + 1, np.arange(n)))


def test_counts_are_poisson():
    draws = np.asarray(
        nl.IndianBuffet(nl.StableBetaProcess(2.0, 0.4, 0.5), 20, 60).sample(KEY, (5000,))
    )
    used = draws.any(1)
    assert np.all(np.diff(used.astype(int)) <= 0)
    for check in (assert_mean, assert_variance):
        check(used.sum(1), expected_features(2.0, 0.4, 0.5, 20))
        check(draws.sum(2), 2.0)
    small, large = (nl.IndianBuffet(LEVY, n, 1).num_features.mean for n in (10**4, 10**5))
    assert np.log10(large / small) == pytest.approx(0.5, abs=0.005)


def test_log_prob_against_frequencies():
    buffet = nl.IndianBuffet(nl.StableBetaProcess(0.6, 0.3, -0.1), 3, 12)
    draws = np.asarray(buffet.sample(KEY, (100_000,)))
    matrices, which, seen = np.unique(draws, axis=0, return_inverse=True, return_counts=True)
    (common,) = np.nonzero(seen > 300)
    assert seen[common].sum() > 0.8 * len(draws)
    assert_mean(which.reshape(-1, 1) == common, np.exp(buffet.log_prob(matrices[common])))


def test_table_2_of_arbel_and_pruenster_and_the_posterior_level():
    """The table counts n ones in all, spread over 1, √n or n features."""
    for n, column in zip(
        (10, 30, 100),
        np.transpose([[2.57, 4.71, 8.79], [2.28, 4.36, 8.39], [1.35, 2.40, 4.41]]),
        strict=True,
    ):
        ones = [nl.IndianBuffet(LEVY, n, n).posterior(z) for z in (np.ones((n, 1)), np.eye(n))]
        ends = [
            float(posterior.jumps.mean.sum() / posterior.levy.cumulant(1)) for posterior in ones
        ]
        np.testing.assert_allclose(np.interp([1, n**0.5, n], [1, n], ends), column, atol=0.005)
    levels = [nl.truncation_level(LEVY.unseen_after(n), 0.05) for n in (0, 5, 20)]
    assert levels[0] > levels[2] and levels[0] > levels[1]


def test_the_posterior_as_a_crm_predicts_the_next_row():
    posterior = nl.IndianBuffet(nl.BetaProcess(2.0, 1.0), 3, 5).posterior(
        [[1, 0, 1], [1, 0, 0], [1, 0, 0]]
    )

    @nl.moment_match(tolerance=0.001)
    def next_row():
        seen = numpyro.sample("seen", posterior.jumps)
        g = nl.crm(
            "g",
            posterior.levy,
            dist.Uniform(),
            remainder="drop",
            fixed_atoms=[2.0, 3.0],
            fixed_jumps=seen,
        )
        row = numpyro.sample("z", nl.BernoulliProcess(g, 1))[0]
        return jnp.append(row[-2:], row[:-2].sum())

    assert_mean(
        jax.jit(jax.vmap(lambda key: handlers.seed(next_row, key)()))(
            jax.random.split(KEY, 10_000)
        ),
        [0.75, 0.25, 0.5],
    )
    np.testing.assert_allclose(
        posterior.new_features([0, 1, 10]).mean,
        [0, 0.5, expected_features(2, 0, 1, 13) - expected_features(2, 0, 1, 3)],
        atol=1e-5,
    )


def posterior_on_a_grid(z):
    """For the next test's priors. The grid is even in log mass, discount and log concentration."""
    n, sizes, steps = len(z), z.sum(0)[z.any(0)], (np.arange(60) + 0.5) / 60
    mass, s, c = grids = np.ix_(np.exp(4 * steps), steps, np.exp(8 * steps - 4))
    scale = special.betaln(1 - s, c + s)
    expected = mass * sum(np.exp(special.betaln(1 - s, c + s + i) - scale) for i in range(n))
    columns = sum(np.log(mass) + special.betaln(m - s, n - m + c + s) - scale for m in sizes)
    log_prior = -((np.log(mass) - 1) ** 2 + np.log(c) ** 2) / 2
    return grids, special.softmax(log_prior + columns - expected)


@pytest.mark.slow
def test_nuts_learns_the_three_parameters():
    def model(z):
        mass, discount = (
            numpyro.sample("mass", dist.LogNormal(1.0, 1.0)),
            numpyro.sample("discount", dist.Uniform()),
        )
        levy = nl.StableBetaProcess(
            mass, discount, numpyro.sample("concentration", dist.LogNormal())
        )
        numpyro.sample("z", nl.IndianBuffet(levy, *z.shape), obs=z)

    z = nl.IndianBuffet(nl.StableBetaProcess(10.0, 0.4, 2.0), 100, 400).sample(KEY)
    samples = run(NUTS(model), z, draws=2000).get_samples()
    grids, weights = posterior_on_a_grid(np.asarray(z, float))
    truths = {"mass": 10.0, "discount": 0.4, "concentration": 2.0}
    for (name, truth), grid in zip(truths.items(), grids, strict=True):
        mean = np.sum(weights * grid)
        variance = np.sum(weights * (grid - mean) ** 2)
        assert abs(mean - truth) < 3.5 * variance**0.5
        assert_mean(samples[name], mean, chain=True)
        assert_mean((samples[name] - mean) ** 2, variance, chain=True)


def test_overflow_edge_cases_and_bad_input():
    tight = nl.IndianBuffet(nl.BetaProcess(30.0, 1.0), 2, 2)
    with pytest.warns(nl.TruncationWarning, match="max_features"):
        assert not tight.support(tight.sample(KEY)).any()
    assert np.isnan(jax.jit(tight.sample)(KEY)).all()
    assert (
        tight.log_prob([[0, 1], [0, 0]])
        == tight.log_prob([[True, False], [False, False]])
        > tight.log_prob(np.zeros((2, 2)))
        == pytest.approx(-45)
    )
    with pytest.raises(ValueError, match=r"features\[1, 0\] = 2"):
        tight.log_prob([[0, 1], [2, 3]])
    with pytest.raises(ValueError, match="3 features.*max_features = 2"):
        tight.log_prob(np.ones((2, 3)))
