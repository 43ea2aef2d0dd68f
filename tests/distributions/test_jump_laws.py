import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS
from scipy import integrate, special, stats

import numpyro_levy as nl
from tests.helpers import KEY, assert_law, assert_mean, run
from tests.random.test_jumps import RANKED_MEANS


def test_ferguson_klass_density_and_moments(x64):
    law, x = nl.FergusonKlass(nl.GammaProcess(2.0), 3), np.array([1.5, 0.4, 0.1])
    assert law.log_prob(x) == pytest.approx(np.log(2 / x).sum() - x.sum() - 2 * special.exp1(0.1))
    mass, discount, *means = RANKED_MEANS.T
    np.testing.assert_allclose(
        nl.FergusonKlass(nl.GeneralizedGammaProcess(mass, discount), 5).mean.T, means[:5], rtol=1e-5
    )
    assert np.isinf(nl.FergusonKlass(nl.StableProcess(1.0, 0.5), 3).mean).tolist() == [
        True,
        True,
        False,
    ]


def test_far_jumps_survive_float32():
    for log in (True, False):
        law = nl.FergusonKlass(nl.GammaProcess(1.0), 200, log=log)
        draws = law.sample(KEY, (2000,))
        assert np.all(np.diff(draws) <= 0) and np.isfinite(law.log_prob(draws)).all()
        if log:
            assert_law(-draws[:, -1] - np.euler_gamma, stats.gamma(200).cdf)


def test_gem_density_is_that_of_its_sticks(x64):
    law, weights = nl.GEM(1.5, 0.3, 3), np.array([0.4, 0.1, 0.3, 0.2])
    left = 1 - np.r_[0, np.cumsum(weights[:2])]
    exact = stats.beta.logpdf(weights[:3] / left, 0.7, 1.5 + 0.3 * np.arange(1, 4)) - np.log(left)
    assert law.log_prob(weights) == pytest.approx(exact.sum())


def test_gem_is_finite_on_its_own_draws_in_float32():
    draws = nl.GEM(0.1, truncation=30).sample(KEY, (2000,))
    value, gradients = jax.vmap(
        jax.value_and_grad(lambda c, w: nl.GEM(c, truncation=30).log_prob(w), (0, 1)), (None, 0)
    )(0.1, draws)
    assert draws.min() > 0 and all(np.isfinite(x).all() for x in (value, *gradients))


def test_poisson_dirichlet_against_quadrature_and_sorted_sticks():
    concentration, discount = np.array([0.5, 5.0, 2.0, -0.2, 0.0]), np.array([0, 0, 0.3, 0.3, 0.3])
    law = nl.PoissonDirichlet(concentration, discount, 5)
    draws = law.sample(KEY, (20_000,))
    np.testing.assert_allclose(
        law.mean[:2], RANKED_MEANS[[0, 3], 2:] / concentration[:2, None], atol=2e-5
    )
    assert_mean(draws, law.mean)
    sticks = np.random.default_rng(0).beta(
        1 - discount[:, None],
        concentration[:, None] + discount[:, None] * np.arange(1, 301),
        (4000, 5, 300),
    )
    ranked = -np.sort(
        -sticks * np.cumprod(np.concatenate([np.ones((4000, 5, 1)), 1 - sticks[..., :-1]], -1), -1)
    )
    assert_mean(ranked[..., :3], law.mean[:, :3])
    with pytest.raises(NotImplementedError, match="Under NUTS, make it a latent site"):
        law.log_prob(draws)


@pytest.mark.parametrize(
    "family, discount",
    [
        (nl.GEM, 0.0),
        pytest.param(nl.PoissonDirichlet, 0.0, marks=pytest.mark.slow),
        pytest.param(nl.GEM, 0.4, marks=pytest.mark.slow),
        pytest.param(nl.PoissonDirichlet, 0.4, marks=pytest.mark.slow),
    ],
)
def test_weights_under_nuts_with_a_latent_concentration(family, discount):
    """The posterior given counts, against importance sampling from the exact sampler."""
    counts, prior = jnp.array([4, 2, 1, 1]), dist.LogNormal(0.0, 0.5)

    def model():
        weights = numpyro.sample("w", family(numpyro.sample("c", prior), discount, 3))
        numpyro.sample("counts", dist.Multinomial(8, weights), obs=counts)

    samples = run(NUTS(model), warmup=300, draws=1500).get_samples()
    concentration = prior.sample(KEY, (100_000,))
    weights = family(concentration, discount, 3).sample(jax.random.key(1))
    expected = jax.nn.softmax(jnp.log(weights) @ counts) @ jnp.column_stack(
        [concentration, weights]
    )
    assert_mean(np.column_stack([samples["c"], samples["w"]]), expected, chain=True)


@pytest.mark.parametrize("concentration", [0.3, 1.0, 20.0])
def test_the_density_of_the_largest_dirichlet_weight(concentration, x64):
    """It integrates to 1 and gives the mean, which comes from another formula."""
    law = nl.PoissonDirichlet(concentration, truncation=1)
    largest = special.expit(logits := np.linspace(-6, 36, 20_001))
    density = np.exp(law.log_prob(np.column_stack([largest, special.expit(-logits)])))
    moments = integrate.simpson(
        density * largest * special.expit(-logits) * [largest**0, largest], x=logits
    )
    np.testing.assert_allclose(moments, [1, law.mean[0]], rtol=2e-4)


def test_the_density_of_ranked_weights():
    law = nl.PoissonDirichlet(np.array([1.0, 6.0]), truncation=3)
    draws = law.sample(KEY, (4000,))
    score = jax.jvp(
        lambda c: nl.PoissonDirichlet(c, 0.0, 3).log_prob(draws),
        (jnp.array([1.0, 6.0]),),
        (jnp.ones(2),),
    )[1]
    assert_mean(score, 0.0)
    assert nl.PoissonDirichlet(1.0, 0.0, 2).log_prob([0.2, 0.5, 0.3]) == -np.inf
    with pytest.raises(NotImplementedError, match="NUTS.*GEM"):
        nl.PoissonDirichlet(1.0, 0.3, 3).log_prob(draws)
