import jax
import jax.numpy as jnp
import mpmath
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_levy.special import elementary, incomplete
from numpyro_levy.special.elementary import quick_log, quick_log1p
from numpyro_levy.special.gamma_inverse import approximate_log_gamma_inverse, log_gamma_inverse
from numpyro_levy.special.interpolation import evaluate_in_bulk
from numpyro_levy.special.roots import decreasing_root
from numpyro_levy.special.sums import summarize

mp.mp.dps = 50


def close(found, exact, double):
    tolerance = 1e-11 if double else 3e-5
    np.testing.assert_allclose(found, np.array(exact, float), rtol=tolerance, atol=tolerance)


def test_elementary_functions(double):
    x = np.array([-0.9, -0.09, -1e-7, 1e-12, 0.009, 0.11, 3.0])
    close(elementary.exprel(x), [mp.expm1(v) / v for v in x], double)
    close(elementary.log1prel(x), [mp.log1p(v) / v for v in x], double)
    close(elementary.exp_excess(x) / x**2, [(mp.expm1(v) - v) / mp.mpf(v) ** 2 for v in x], double)
    sizes = np.array([0.7, 3.9, 4.1, 21.0, 1e6])
    close(elementary.log_rising(sizes, -0.5), [mp.log(mp.rf(v, -0.5)) for v in sizes], double)
    assert jax.grad(elementary.exprel)(0.0) == pytest.approx(0.5)


def test_incomplete_integrals(double):
    a, y = (v.ravel() for v in np.meshgrid([0.05, 1.0, 2.5, 4.0], [-50, -2, 0.6, 0.8, 3]))
    close(
        incomplete.log_lower_gamma(a, y),
        [mp.log(mp.gammainc(p, 0, mp.exp(q))) for p, q in zip(a, y, strict=True)],
        double,
    )
    for b in (1.5, 300.0):
        exact = [mp.log(mp.betainc(p, b, 0, mp.sigmoid(q))) for p, q in zip(a, y, strict=True)]
        found = incomplete.log_lower_beta(a, b, y)
        np.testing.assert_allclose(found, np.array(exact, float), rtol=1e-10 if double else 1e-4)


solve_cube = jax.jit(lambda t: decreasing_root(lambda x: t - x**3 - x, jnp.zeros(())))


@given(st.floats(-1e6, 1e6))
def test_a_root_is_found_from_far_away(target):
    x = float(solve_cube(target))
    assert x**3 + x == pytest.approx(target, rel=1e-5, abs=1e-5)


def test_a_root_has_implicit_derivatives_and_ends_on_nan():
    assert jax.grad(solve_cube)(2.0) == pytest.approx(1 / 4)
    assert jax.grad(jax.grad(solve_cube))(2.0) == pytest.approx(-6 / 4**3)
    assert jnp.isnan(solve_cube(jnp.nan))


@pytest.mark.parametrize(
    "function", [jnp.sin, lambda x: jnp.abs(x - 0.123) ** 0.5], ids=["table", "fallback"]
)
def test_bulk_evaluation_is_right_for_smooth_and_rough_functions(function, double):
    x = jnp.linspace(-3, 4, 20_001)
    close(evaluate_in_bulk(function, x), function(x), double)


def test_a_million_terms_keep_their_digits_in_float32():
    y = np.float32(1000 + np.random.default_rng(0).normal(size=10**6))
    found = summarize(y, jnp.zeros(len(y), jnp.int32), 2)
    assert found.sizes.tolist() == [10**6, 0]
    assert found.means[0] == pytest.approx(y.astype(float).mean(), abs=1e-4)
    assert found.scatter[0] == pytest.approx(len(y) * y.astype(float).var(), rel=1e-4)
    assert np.cumsum(y)[-1] / len(y) != pytest.approx(y.astype(float).mean(), abs=0.1)


def test_large_batches_are_factorised_in_parts():
    from numpyro_levy.special.matrices import cholesky, invert_lower

    factors = np.random.default_rng(0).normal(size=(2, 5, 30, 60))
    matrices = factors @ factors.swapaxes(-1, -2)
    function = jax.jit(lambda matrices: invert_lower(cholesky(matrices)))
    np.testing.assert_allclose(
        function(matrices), np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-5
    )
    assert "stablehlo.while" in function.lower(matrices).as_text()


def test_the_quick_logarithms(double):
    info = np.finfo(np.float64 if double else np.float32)
    spread = np.geomspace(4 * info.tiny, info.max / 4, 2001)
    x = np.r_[spread, np.linspace(0.5, 2, 2001), np.inf, np.nan].astype(info.dtype)
    np.testing.assert_allclose(quick_log(x), np.log(x.astype(float)), rtol=3 * info.eps)
    x = np.r_[x, 0, -x[x < 1]]
    np.testing.assert_allclose(quick_log1p(x), np.log1p(x.astype(float)), rtol=3 * info.eps)
    assert jax.grad(quick_log)(4.0) == jax.grad(quick_log1p)(3.0) == 0.25


def log_upper_gamma_exactly(discount, log_x):
    return mpmath.log(mpmath.gammainc(-discount, mpmath.exp(log_x)))


@pytest.mark.parametrize("discount", [-1.0, -0.3, 0.0, 0.5])
def test_the_inverse_of_the_gamma_tail(discount, double):
    log_x = np.linspace(-3 if discount < 0 else -12, 4, 60)
    log_t = jnp.array([float(log_upper_gamma_exactly(discount, x)) for x in log_x])
    found = jax.jit(log_gamma_inverse)(jnp.asarray(discount), log_t)
    np.testing.assert_allclose(found, log_x, atol=1e-13 if double else 1e-5)
    np.testing.assert_allclose(approximate_log_gamma_inverse(discount, log_t), log_x, atol=0.03)


def test_two_derivatives_of_the_inverse_of_the_gamma_tail(x64):
    def exactly(discount, log_t):
        return mpmath.findroot(lambda x: log_upper_gamma_exactly(discount, x) - log_t, -0.3)

    function, point = lambda x: log_gamma_inverse(x[0], x[1]), jnp.array([0.25, -1.0])
    first, second = jax.jit(lambda x: (jax.grad(function)(x), jax.hessian(function)(x)))(point)
    orders = [(1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
    expected = [float(mpmath.diff(exactly, (0.25, -1.0), order)) for order in orders]
    np.testing.assert_allclose(np.r_[first, second.ravel()], expected, rtol=1e-9)


def test_the_scatter_of_many_wide_rows():
    random = np.random.default_rng(0)
    y, labels = random.normal(100, 1, (6000, 12)), random.choice([-1, 0, 2, 3, 3, 3], 6000)
    labels[:1], labels[1:129] = 5, 6
    found = summarize(jnp.asarray(y), jnp.asarray(labels), 8).scatter
    for cluster, scatter in enumerate(found):
        own = y[labels == cluster]
        residuals = own - own.sum(0) / max(len(own), 1)
        np.testing.assert_allclose(scatter, residuals.T @ residuals, rtol=1e-4, atol=0.01)
