import dataclasses

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import gammaln
from scipy import integrate

import numpyro_levy as nl


@dataclasses.dataclass
class OnlyDensity(nl.LevyMeasure):
    mass: float
    discount: float
    rate: float = 1.0

    def log_density(self, v):
        return (
            jnp.log(self.mass)
            - gammaln(1 - self.discount)
            - (1 + self.discount) * jnp.log(v)
            - self.rate * v
        )


class BoundedDensity(nl.LevyMeasure):
    upper_bound = 2.0

    def log_density(self, v):
        return -1.3 * jnp.log(v) + 0.5 * jnp.log(2 - v)


MEASURES = {
    "generalized_gamma": nl.GeneralizedGammaProcess(2.0, 0.3, 1.5),
    "stable_beta": nl.StableBetaProcess(2.0, 0.4, 3.0),
    "simple_homogeneous": nl.SimpleHomogeneousProcess(2.0, 0.7),
    "compound_poisson": nl.CompoundPoissonProcess(4.0, dist.Gamma(2.0, 3.0)),
    "compound_uniform": nl.CompoundPoissonProcess(4.0, dist.Uniform(1.0, 2.0)),
    "tilted_beta": nl.BetaProcess(2.0, 1.5).tilt(3.0),
    "user_bounded": BoundedDensity(),
}


@pytest.mark.parametrize("name", MEASURES)
def test_contract_against_quadrature_of_the_density(name, x64):
    levy = MEASURES[name]
    log_density = jax.jit(levy.log_density)
    bottom, top = 0.0 if "uniform" in name else -60.0, np.log(min(levy.upper_bound, 200.0))

    def integral(weight, low=bottom, high=top):
        return integrate.quad(
            lambda y: weight(np.exp(y)) * np.exp(y + float(log_density(np.exp(y)))),
            low,
            high,
            limit=200,
        )[0]

    t = np.array([0.05, 1.0, 3.0])
    jumps = levy.inverse_tail(t)
    np.testing.assert_allclose([integral(lambda v: 1, np.log(v)) for v in jumps], t, rtol=1e-6)
    np.testing.assert_allclose(levy.tail(jumps), t, rtol=1e-8)
    cumulants, exponent, tilted, dropped = jax.jit(
        lambda m: (
            m.cumulant(np.array([1, 4])),
            m.laplace_exponent(2.0),
            m.tilt(2.0).cumulant(1),
            m.log_dropped_cumulant(2, jnp.log(jumps[1])),
        )
    )(levy)
    np.testing.assert_allclose(
        cumulants, [integral(lambda v: v), integral(lambda v: v**4)], rtol=1e-6
    )
    np.testing.assert_allclose(exponent, integral(lambda v: -np.expm1(-2 * v)), rtol=1e-6)
    np.testing.assert_allclose(tilted, integral(lambda v: v * np.exp(-2 * v)), rtol=1e-6)
    np.testing.assert_allclose(
        np.exp(dropped), integral(lambda v: v * v, high=np.log(jumps[1])), rtol=1e-6
    )


def check_tail(levy, log_jumps, log_tails, tolerance):
    with np.errstate(over="ignore"):
        tails = np.exp(log_tails)
    usable = np.abs(log_tails) < np.log(jnp.finfo(jnp.result_type(float)).max) - 4
    error = np.abs(levy.log_inverse_tail(np.where(usable, tails, 1)) - log_jumps)
    assert np.all((error <= tolerance * np.maximum(1, np.abs(log_jumps)))[usable])
    np.testing.assert_allclose(levy.log_tail(log_jumps), log_tails, rtol=tolerance, atol=tolerance)


def test_generalized_gamma_tail_against_mpmath(double):
    discounts = [0, 1e-9, 1e-4, 0.25, 0.5, 0.9] + [0.99] * double
    s, y = (v.ravel() for v in np.meshgrid(discounts, [-300, -20, -3, -0.2, 0.5, 0.9, 2.5, 4.5]))
    with mp.workdps(40):
        exact = np.array(
            [
                mp.log(mp.gammainc(-mp.mpf(a), mp.exp(b)) / mp.gamma(1 - mp.mpf(a)))
                for a, b in zip(s, y, strict=True)
            ],
            float,
        )
    check_tail(nl.GeneralizedGammaProcess(1.0, s), y, exact, 1e-10 if double else 1e-4)
    check_tail(OnlyDensity(1.0, s), y, exact, 1e-6 if double else 1e-4)


def test_stable_beta_tail_against_mpmath(double):
    cases = [
        (s, c, y)
        for s in (0, 0.25, 0.9)
        for c in (-0.2, 0.05, 5, 1000)
        if c > -s
        for y in (-60, -8, -3, -0.3, -1e-5)
        if c < 100 or y <= -3
    ]
    with mp.workdps(60):

        def log_tail(s, c, y):
            s, c = mp.mpf(s) + mp.mpf(10) ** -20, mp.mpf(c)
            return mp.log(mp.betainc(c + s, -s, 0, -mp.expm1(y)) / mp.beta(1 - s, c + s))

        exact = np.array([log_tail(*case) for case in cases], float)
    s, c, y = np.array(cases).T
    check_tail(nl.StableBetaProcess(1.0, s, c), y, exact, 1e-8 if double else 1e-4)


@pytest.mark.parametrize(
    "family",
    [
        nl.GeneralizedGammaProcess,
        nl.StableBetaProcess,
        pytest.param(OnlyDensity, marks=pytest.mark.slow),
    ],
)
def test_gradients_match_finite_differences(family, x64):
    def summary(parameters):
        levy = family(*parameters)
        log_jumps = levy.log_inverse_tail(jnp.array([0.01, 1.0, 50.0]))
        return jnp.append(log_jumps, levy.log_dropped_cumulant(1, log_jumps[1]))

    value, jacobian, h = jax.jit(summary), jax.jit(jax.jacrev(summary)), 1e-6
    for point in np.array([[2.0, 0.0, 1.5], [0.7, 0.6, 0.4]]):
        one_sided = [
            (4 * value(point + e) - value(point + 2 * e) - 3 * value(point)) / (2 * h)
            for e in h * np.eye(3)
        ]
        np.testing.assert_allclose(jacobian(point), np.transpose(one_sided), rtol=1e-4, atol=1e-5)


@given(st.floats(0.01, 300), st.floats(0, 0.95), st.floats(1e-3, 1e3), st.floats(1e-6, 1e5))
def test_the_inverse_inverts_the_tail(mass, discount, rate, t):
    levy = nl.GeneralizedGammaProcess(mass, discount, rate)
    assert levy.log_tail(levy.log_inverse_tail(t)) == pytest.approx(np.log(t), abs=2e-4)


def test_special_cases():
    stable, poisson = nl.StableProcess(2.0, 0.5), nl.CompoundPoissonProcess(3.0, 2.0)
    assert stable.inverse_tail(1.0) == pytest.approx(16 / np.pi, rel=1e-5)
    assert stable.cumulant(1) == np.inf and stable.tilt(4.0).cumulant(1) == pytest.approx(1.0)
    assert poisson.cumulant(2) == 12 and poisson.laplace_exponent(1.0) == pytest.approx(
        3 * (1 - np.exp(-2))
    )
    assert nl.GammaProcess(1.0).tail(np.array([0, np.inf])).tolist() == [np.inf, 0]
    assert MEASURES["compound_poisson"].inverse_tail(4.5) == 0


def density(function):
    return type("Mine", (nl.LevyMeasure,), {"log_density": lambda self, v: function(v)})


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: nl.GammaProcess(-1.0), "mass = -1.0"),
        (lambda: nl.GammaProcess([1.0, np.nan]), r"mass\[1\] = nan"),
        (lambda: nl.GeneralizedGammaProcess(1.0, 1.0), r"discount = 1.0.*\(-inf, 1\)"),
        (lambda: nl.GeneralizedGammaProcess(1.0, 0.0, 0.0), "rate = 0.0"),
        (lambda: nl.StableBetaProcess(1.0, 0.5, -0.5), "concentration = -0.5.*above -discount"),
        (lambda: nl.CompoundPoissonProcess(1.0, dist.Normal()), "positive numbers"),
        (density(lambda v: jnp.log(1 - v)), "negative"),
        (density(lambda v: -2 * jnp.log(v) - v), "small jumps is infinite"),
        (density(lambda v: -jnp.log(v)), "infinitely many large"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
