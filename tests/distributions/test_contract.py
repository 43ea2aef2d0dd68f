"""NumPyro's contract, and lowering for accelerators. A new distribution joins LAWS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

import numpyro_levy as nl
from numpyro_levy.distributions.latent import LatentDistribution
from numpyro_levy.distributions.shared_jumps import SharedJumps
from numpyro_levy.graphs.communities import LogGammas
from numpyro_levy.graphs.total_mass import TotalMass
from numpyro_levy.graphs.totals import Tempered
from tests.helpers import KEY, assert_lowers, assert_mean, assert_variance

COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])


def measure(mass, base):
    return handlers.seed(nl.crm, 0)("g", nl.GammaProcess(mass), base, 5)


# Each takes one positive parameter, which sets the batch shape.
LAWS = {
    "FergusonKlass": lambda a: nl.FergusonKlass(nl.GeneralizedGammaProcess(a, 0.3), 3),
    "FergusonKlass_log": lambda a: nl.FergusonKlass(nl.StableBetaProcess(a, 0.3, 2.0), 3, log=True),
    "GEM": lambda a: nl.GEM(a, 0.3, 3),
    "PoissonDirichlet": lambda a: nl.PoissonDirichlet(a, 0.3, 3),
    "NormalInverseGamma": lambda a: nl.NormalInverseGamma(1.0, 0.5, 8.0, a),
    "NormalInverseWishart": lambda a: nl.NormalInverseWishart(np.ones(2), a, 5.0, COVARIANCE),
    "GammaPoissonBase": lambda a: nl.GammaPoissonBase(a, 2.0),
    "BetaBinomialBase": lambda a: nl.BetaBinomialBase(a, 2.0, 5),
    "RegressionBase": lambda a: nl.RegressionBase(np.ones(2), 0.5, 8.0, a),
    "DirichletCategoricalBase": lambda a: nl.DirichletCategoricalBase(
        a[..., None] * np.arange(1, 4)
    ),
    "TruncatedGamma": lambda a: nl.TruncatedGamma(a, 2.0, low=0.5),
    "TruncatedBeta": lambda a: nl.TruncatedBeta(a, 2.0, 0.2, 0.7),
    "TruncatedExponential": lambda a: nl.TruncatedExponential(a, 1.0, 3.0),
    "TruncatedMultivariateNormal": lambda a: nl.TruncatedMultivariateNormal(
        jnp.stack([a, -a], -1), COVARIANCE, [0, -np.inf], [1, 0.5]
    ),
    "IndianBuffet": lambda a: nl.IndianBuffet(nl.StableBetaProcess(a, 0.2, 1.0), 3, 30),
    "HawkesProcess": lambda a: nl.HawkesProcess(a, 0.3, 1.0, 1.0, 3.0, 60),
    "RenewalProcess": lambda a: nl.RenewalProcess(dist.Weibull(a, 1.5), 1.0, 3.0, 30),
    "SharedCovariance": lambda a: nl.SharedCovariance(2, a, 5.0),
    "CategoryShifts": lambda a: nl.CategoryShifts(a, (2, 3, 1)),
    "PoissonProcess": lambda a: nl.PoissonProcess(a, 1.0, 3.0, 30),
}
UNBATCHED = {
    "InfiniteMixture": lambda a: nl.InfiniteMixture(
        measure(a, nl.NormalInverseGamma(1.0, 1.0, 8.0, 4.0))
    ),
    "PoissonField": lambda a: nl.PoissonField(
        measure(a, dist.Uniform()), 0.2, 0.0, 1.0, baseline=0.5, max_events=30
    ),
    "ProductBase": lambda a: nl.ProductBase(
        [nl.GammaPoissonBase(a, 2.0), LAWS["NormalInverseWishart"](a)]
    ),
    "InfiniteMixture_table": lambda a: nl.InfiniteMixture(
        measure(a, nl.ProductBase([nl.NormalInverseGamma(1.0, 1.0, 8.0, 4.0)] * 2))
    ),
    "SharedJumps": lambda a: SharedJumps(nl.GammaProcess(a), jnp.log(jnp.array([0.3, 0.7]))),
    "IndianBuffet_effort": lambda a: nl.IndianBuffet(
        nl.StableBetaProcess(a, -0.2, 1.0), 3, 30, effort=a * np.arange(1, 4)
    ),
    "LaggedBase": lambda a: nl.LaggedBase(
        nl.ProductBase([nl.NormalInverseWishart(np.zeros(2), 1.0, 8.0, COVARIANCE)]), 2, a
    ),
    "SeenSpecies": lambda a: nl.SeenSpecies(
        nl.StableBetaProcess(1.0, 0.2, a), jnp.arange(1.0, 4), lambda x: -a * jax.nn.softplus(x)
    ),
    "TotalMass": lambda a: TotalMass(Tempered(jnp.log(a), 0.3, 2.0)),
    "LogGammas": lambda a: LogGammas(a * jnp.arange(1.0, 3), 2.0),
    "CellCounts": lambda a: UNBATCHED["PoissonField"](a).counts(3),
    "BoxPoissonProcess": lambda a: nl.PoissonProcess.on_box(
        lambda x: a * x.sum(), [0, 0], [1, 1], 30
    ),
}
EVERY = LAWS | UNBATCHED


def hmm_with_outliers(a):
    with handlers.seed(rng_seed=0):
        g0 = nl.crm("g0", nl.GammaProcess(2.0), nl.NormalInverseGamma(0.0, 1.0, 8.0, 4.0), 5)
        rows = nl.transitions("rows", nl.GammaProcess(3.0), g0, 2.0)
    return nl.InfiniteHMM(rows).with_outliers(a / 5, dist.Normal(3.0, a)).expand((3,))


# Laws of three dependent observations, which lie along the batch axis.
ALONG_ROWS = {
    "CoxLifetimes": lambda a: nl.CoxLikelihood([1.0, 2.5, 4.0], entry=[0, 1, 0]).predictive(
        a * jnp.arange(3.0)
    ),
    "InfiniteHMM_outliers": hmm_with_outliers,
}


@pytest.mark.parametrize("name", ALONG_ROWS)
def test_dependent_observations(name):
    def use(a):
        law = jax.jit(lambda law: law)(ALONG_ROWS[name](a))
        return law.sample(KEY, (4000,)), law

    assert_lowers(lambda a: use(a)[0], a := jnp.array(0.5))
    draws = jax.jit(lambda a: use(a)[0])(a)
    scores = jax.jit(jax.jacfwd(lambda a: ALONG_ROWS[name](a).log_prob(draws)))(a)
    assert draws.shape == scores.shape == (4000, 3)
    assert_mean(scores.sum(1), 0.0)


def parameter_of(name):
    return jnp.array([1.0, 2.0]) if name in LAWS else jnp.array(1.5)


@pytest.mark.parametrize("name", EVERY)
def test_shapes_pytrees_and_accelerators(name):
    def use(a):
        law = jax.jit(lambda law: law)(EVERY[name](a))
        value = law.expand((4, *a.shape)).sample(KEY, (3,))
        assert law.batch_shape == a.shape and value.shape == (3, 4, *a.shape, *law.event_shape)
        log_prob = law.support(value) if name == "PoissonDirichlet" else law.log_prob(value)
        assert log_prob.shape == law.support(value).shape == (3, 4, *a.shape)
        return value, log_prob

    assert_lowers(use, parameter_of(name))
    jax.eval_shape(jax.vmap(use), jnp.ones(2))


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_moments_and_scores(name):
    """Draws lie in the support and have the stated moments, and the score has mean zero."""
    a = parameter_of(name)
    law = EVERY[name](a)
    draws = law.sample(KEY, (4000,))
    assert law.support(draws).all()
    for moment, check in (("mean", assert_mean), ("variance", assert_variance)):
        try:
            expected = getattr(law, moment)
        except NotImplementedError:
            continue
        check(draws, expected)
    if name != "PoissonDirichlet":
        assert_mean(
            jax.jvp(lambda a: EVERY[name](a).log_prob(draws), (a,), (jnp.ones_like(a),))[1], 0.0
        )
        assert np.isfinite(
            jax.jit(jax.grad(lambda a: EVERY[name](a).log_prob(draws[:50]).sum()))(a)
        ).all()


@pytest.mark.parametrize(
    "name",
    [
        "FergusonKlass",
        "GEM",
        "NormalInverseGamma",
        "NormalInverseWishart",
        "RegressionBase",
        "TruncatedMultivariateNormal",
    ],
)
def test_the_bijection_has_the_jacobian_that_it_reports(name, x64):
    law = LAWS[name](jnp.array(1.5))
    assert isinstance(law, LatentDistribution)
    transform = biject_to(law.support)
    x = jnp.linspace(-0.7, 0.9, transform.inverse_shape(law.shape())[0])
    y, back, reported, jacobian = jax.jit(
        lambda x: (
            transform(x),
            transform.inv(transform(x)),
            transform.log_abs_det_jacobian(x, transform(x)),
            jax.jacfwd(transform)(x),
        )
    )(x)
    rows = np.asarray(jacobian).reshape(-1, len(x))
    assert law.support(y)
    np.testing.assert_allclose(back, x, atol=1e-8)
    assert reported == pytest.approx(np.linalg.slogdet(rows[rows.any(1)][: len(x)])[1])
