"""Over its legal range, every density in float32 agrees with float64, and is never +inf or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_levy as nl
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.survival.increments import BetaIncrements, GammaIncrements
from tests.distributions.test_contract import COVARIANCE, EVERY
from tests.helpers import KEY, assert_law

PARAMETERS = np.float32([1e-6, 1e-3, 1.0, 1e3, 1e7, 1e9])
EPS = np.finfo(np.float32).eps
PLACES = np.float32([[0.25, 0.5], [0.75, 0.625], [0.5, 0.125]])
FEATURES = np.float32([[1, 2, 0, -1], [0.5, -1, 3, 1], [2, 0.25, 1, 1]])


def fixed(base, atoms, jumps):
    return RandomMeasure(
        "g", AtomLaw(base), jnp.asarray(atoms, float), jnp.log(jnp.array(jumps)), None
    )


def field(scale, mass=3.0):
    g = fixed(dist.Uniform(jnp.zeros(2), 1.0), PLACES, [mass, mass, mass])
    return nl.PoissonField(g, scale, [0, 0], [1, 1], baseline=0.5, max_events=40)


def features(noise, slab_scale=None):
    g = fixed(dist.Normal(jnp.zeros(4)), FEATURES, [0.6, 0.5, 0.4])
    return nl.LatentFeatures(g, noise, slab_scale=slab_scale)


def areas(exposure, concentration):
    sizes = jnp.minimum(exposure, 1e7) * np.array([0.0, 1e-3, 1.0])
    return field(0.2).areas(nl.Areas(PLACES), sizes, concentration=concentration)


def increments(law, a):
    return law(a * jnp.array([0.1, 0.5]), a * jnp.ones(2), jnp.zeros((1, 1)))


# The first has no density. The others draw their measure, which differs between the precisions.
LEFT_OUT = ("PoissonDirichlet", "PoissonField", "CellCounts")
LAWS = {name: law for name, law in EVERY.items() if name not in LEFT_OUT} | {
    "TruncatedMultivariateNormal": lambda a: nl.TruncatedMultivariateNormal(
        a * np.array([1, -1]), COVARIANCE.copy(), [0, -np.inf], [1, 0.5]
    ),
    "field at tiny scales": lambda a: field(jnp.minimum(a, 1.0) ** 3),
    "areas by exposure": lambda a: areas(a, 50.0),
    "areas by concentration": lambda a: areas(1e6, a),
    "Poisson areas": lambda a: areas(a, None),
    "features": features,
    "features with a slab": lambda a: features(a, 1.0),
    "field by scale": field,
    "cells by mass": lambda a: field(0.2, jnp.minimum(a, 1e7)).counts((2, 2)),
    "gamma increments": lambda a: increments(GammaIncrements, a),
    "beta increments": lambda a: increments(BetaIncrements, a),
    "normal predictive": lambda a: nl.NormalInverseGamma(1.0, 0.5, a, a).predictive(),
    "vector predictive": lambda a: nl.NormalInverseWishart(
        np.ones(2), 0.5, a + 3, (a + 3) * COVARIANCE.copy()
    ).predictive(),
    "regression predictive": lambda a: nl.RegressionBase(np.ones(2), 0.5, a, a).predictive(PLACES),
    "count predictive": lambda a: nl.GammaPoissonBase(3 * a, a).predictive(),
    "binomial predictive": lambda a: nl.BetaBinomialBase(a, 2 * a, 10).predictive(),
    "normal base": lambda a: nl.NormalInverseGamma(1.0, 0.5, a, a),
    "count base": lambda a: nl.GammaPoissonBase(3 * a, a),
    "vector base": lambda a: nl.NormalInverseWishart(np.ones(2), 0.5, a + 3, COVARIANCE.copy()),
    "category base": lambda a: nl.DirichletCategoricalBase(a * np.arange(1, 4)),
    "binomial base": lambda a: nl.BetaBinomialBase(a, 2 * a, 10),
}
QUICK = [name for name in LAWS if name not in EVERY]


def rounded(values):
    values = np.asarray(values)
    return values.astype(np.float32 if values.dtype.kind == "f" else np.int32)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.long) for x in LAWS]
)
def test_float32_agrees_with_float64(name):
    """The allowance includes what a few roundings of the inputs change, which no formula can avoid."""
    score = jax.jit(lambda a, value: LAWS[name](a).log_prob(value).sum())
    draw = jax.jit(lambda a: LAWS[name](a).sample(KEY))
    num_compared = 0
    for a in PARAMETERS:
        for source in (a, 1.0):
            with jax.enable_x64(True):
                value = rounded(draw(np.float64(source)))
                wide = value.astype(float) if value.dtype.kind == "f" else value
                expected = float(score(np.float64(a), wide))
                if not np.isfinite(expected):
                    continue
                signs = np.random.default_rng(0).choice([-4, 4], (4, *value.shape))
                shaken = [wide * (1 + EPS * x) if value.dtype.kind == "f" else wide for x in signs]
                nearby = [score(np.float64(a) * (1 + 4 * EPS), x) for x in (wide, *shaken)]
                changes = np.nan_to_num(np.abs(np.array(nearby) - expected), nan=0.0, posinf=0.0)
            found = float(score(a, value))
            assert not np.isnan(found) and found < np.inf, (a, source, found, expected)
            allowed = 0.01 + 1e-3 * abs(expected) + 4 * changes.max()
            is_negligible = max(found, expected) < -1e15
            assert is_negligible or abs(found - expected) <= allowed, (a, source, found, expected)
            num_compared += 1
    assert num_compared >= 4


@pytest.mark.parametrize("distance", [3.0, 12.0, 1e3, 1e4])
def test_a_box_far_out_against_its_conditional_densities(distance):
    """Only the first coordinate is bounded, so the second is normal given it."""
    covariance = np.array([[1.0, 0.5], [0.5, 1.25]])
    value = np.array([0.7 / distance, 0.3])

    def score(a):
        law = nl.TruncatedMultivariateNormal(-a * np.array([1, 0.5]), covariance, [0, -np.inf])
        return law.log_prob(value), law.sample(KEY, (4000,))

    def exact(a):
        return stats.truncnorm.logpdf(value[0], a, np.inf, -a) + stats.norm.logpdf(
            0.3, value[0] / 2
        )

    (found, draws), slope = jax.jit(jax.value_and_grad(score, has_aux=True))(distance)
    np.testing.assert_allclose(found, exact(distance), atol=0.002)
    expected = (exact(1.01 * distance) - exact(0.99 * distance)) / (0.02 * distance)
    np.testing.assert_allclose(slope, expected, atol=0.002)
    assert_law(draws[:, 0], stats.truncnorm(distance, np.inf, -distance).cdf)
    assert_law(draws[:, 1] - draws[:, 0] / 2, stats.norm.cdf)
