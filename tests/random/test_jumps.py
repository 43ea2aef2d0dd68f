import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import numpyro_levy as nl
from numpyro_levy.random import bits
from numpyro_levy.random.basic import choose_rows, log_gamma
from tests.helpers import KEY, Z_LIMIT, assert_law, assert_mean, assert_variance, z_scores

# mass, discount, and the means of five jumps and the remainder by quadrature: Dassios and Zhang's cases.
RANKED_MEANS = np.array(
    [
        [0.5, 0, 0.3789115, 0.08545481, 0.02444871, 0.007572861, 0.002428938, 0.001183173],
        [1, 0, 0.62433, 0.2095809, 0.0883161, 0.04034199, 0.01914548, 0.01828557],
        [4, 0, 1.347084, 0.7343526, 0.4825176, 0.3405617, 0.249662, 0.8458224],
        [5, 0, 1.486442, 0.8505023, 0.5820779, 0.4267687, 0.3246286, 1.329581],
        [1.772454, 0.5, 0.6126144, 0.2746841, 0.164623, 0.1115165, 0.08108111, 0.5279347],
        [2.450833, 0.25, 0.9078983, 0.4411979, 0.2708125, 0.1829516, 0.1305715, 0.5174015],
        [10.87683, 0.75, 1.009972, 0.5948165, 0.4340553, 0.344352, 0.2859895, 8.207644],
        [8.862269, 0.5, 1.301602, 0.7902021, 0.5811072, 0.4607387, 0.3808126, 5.347806],
    ]
)


def test_the_generator_is_jaxs():
    high, low = bits._threefry(
        jax.random.key_data(KEY), np.uint32(0), np.arange(9, dtype=np.uint32)
    )
    assert np.array_equal(high ^ low, jax.random.bits(KEY, (9,)))


def test_derived_keys_differ_and_their_streams_are_independent():
    seeds = jax.vmap(jax.random.key)(np.arange(100))
    children = jax.vmap(lambda key: bits.split(key, 100))(seeds).ravel()
    grandchildren = jax.vmap(lambda key: bits.split(key, 50))(children)
    keys = jnp.concatenate([seeds, children, grandchildren.ravel()])
    assert len(np.unique(np.asarray(jax.random.key_data(keys)).view(np.uint64))) == len(keys)
    draw = jnp.vectorize(lambda key: bits.open_uniform(key, ()) - 0.5)
    parents, own = np.asarray(draw(children)), np.asarray(draw(grandchildren))
    assert_law(own.ravel() + 0.5, "uniform")
    for first, second in ((parents, own[:, 0]), (own[:, 0], own[:, 1]), (own[1:, 0], own[:-1, 0])):
        assert_mean(first * second, 0.0)


def test_basic_samplers(double):
    first, second = (np.asarray(bits.open_uniform(KEY, (50_000,), stream)) for stream in (0, 1))
    assert_law(first, "uniform")
    assert_mean(first * second, 0.25)
    shapes = np.array([0.05, 0.7, 3.0, 1e5])
    for shape, draws in zip(shapes, log_gamma(KEY, shapes, (50_000, 4)).T, strict=True):
        assert_law(draws, stats.loggamma(shape).cdf)
    rows = choose_rows(KEY, jnp.log(jnp.array([0, 0.2, 0, 0.8, 0]))[:, None] + jnp.zeros(50_000))
    assert set(np.unique(rows)) == {1, 3}
    assert_mean(rows == 1, 0.2)


def test_gamma_gradient_is_unbiased():
    derivatives = jax.jacfwd(lambda a: log_gamma(KEY, a, (20_000,)))
    for shape in (0.01, 2.0):
        assert_mean(derivatives(shape), special.polygamma(1, shape))


@pytest.mark.parametrize(
    "draws, method",
    [
        (20_000, "inversion"),
        (20_000, "rejection"),
        pytest.param(10**6, "inversion", marks=pytest.mark.slow),
    ],
)
def test_ranked_means_and_laplace_transforms(draws, method):
    for index, (mass, discount, *means) in enumerate(RANKED_MEANS):
        levy = nl.GeneralizedGammaProcess(mass, discount)
        sample = np.column_stack(
            nl.random.ranked_jumps(jax.random.key(index), levy, 5, (draws,), method=method)
        )
        assert_mean(sample, means)
        u = np.array([0.1, 0.5])
        assert_mean(
            np.exp(-u * sample.sum(1)[:, None]),
            np.exp(-mass * np.log1p(u) * special.exprel(discount * np.log1p(u))),
        )


@pytest.mark.parametrize("num_jumps", [1, 5])
def test_jumps_and_remainder_add_up_to_the_exact_total(num_jumps):
    for mass in (0.05, 200.0):
        laws = {0.0: stats.gamma(mass), 0.5: stats.invgauss(1 / (2 * mass), scale=2 * mass**2)}
        for discount, law in laws.items():
            jumps, remainder = nl.random.ranked_jumps(
                KEY, nl.GeneralizedGammaProcess(mass, discount), num_jumps, (20_000,)
            )
            # 1% of Gamma(0.05) lies below the smallest float32, so the law is compared above it.
            totals = np.asarray(jumps.sum(1) + remainder, float)
            assert_law(law.sf(totals[totals > 1e-30]) / law.sf(1e-30), "uniform")
            assert_mean(totals > law.median(), 0.5)
    # The expected remainder in place of a drawn one is told apart.
    expected = jnp.exp(
        nl.InverseGaussianProcess(mass).log_dropped_cumulant(1, jnp.log(jumps[:, -1]))
    )
    assert stats.kstest(jumps.sum(1) + expected, law.cdf).pvalue < 1e-10


def test_truncated_total_has_the_right_cumulants(double):
    mass, discount, rate, cutoff = np.array(
        [[3, 0, 1, 0.5], [0.2, 0.8, 0, 2], [5, 1e-3, 2, 0.1], [0.1, 0.3, 1, 50]]
    ).T
    draws = np.asarray(
        nl.random.truncated_total(
            KEY, nl.GeneralizedGammaProcess(mass, discount, rate), cutoff, (40_000,)
        ),
        float,
    )

    def cumulant(order):
        cases = zip(mass, discount, rate, cutoff, strict=True)
        return [
            m
            / special.gamma(1 - s)
            * integrate.quad(
                lambda v, r=r: np.exp(-r * v), 0, c, weight="alg", wvar=(order - 1 - s, 0)
            )[0]
            for m, s, r, c in cases
        ]

    assert_mean(draws, cumulant(1))
    assert_variance(draws, cumulant(2))
    assert_mean((draws - cumulant(1)) ** 3, cumulant(3))


def test_cross_moments():
    """E[J_1 J_2] by quadrature. Dassios and Zhang print 0.2293 and 0.2343."""
    for levy, printed in (
        (nl.GeneralizedGammaProcess(1.0, 0.0), 0.2293),
        (nl.GeneralizedGammaProcess(np.pi**0.5, 0.5), 0.2343),
    ):
        t = np.geomspace(1e-7, 40, 4000)
        jump = np.asarray(levy.inverse_tail(t), float)
        exact = integrate.trapezoid(
            jump * np.exp(-t) * integrate.cumulative_trapezoid(jump, t, initial=0), t
        )
        jumps = nl.random.ranked_jumps(KEY, levy, 5, (20_000,))[0]
        assert_mean(jumps[:, 0] * jumps[:, 1], exact)
        assert exact == pytest.approx(printed, rel=0.02)


def test_dirichlet_process_posterior_functional():
    for concentration in (1.0, 2.0, 100.0):
        atoms, weights = nl.random.dirichlet_process(
            KEY, concentration, dist.Uniform().sample, 100, (4000,), observations=[0.1, 0.05]
        )
        exact = (concentration / 2 + 0.15) / (concentration + 2)
        assert_mean((atoms * weights[:, :-1]).sum(1) / (1 - weights[:, -1]), exact)


def test_the_inhomogeneous_table_of_dassios_and_zhang():
    locations = np.sqrt(4 + 5 * np.random.default_rng(0).uniform(size=(20_000, 5))) - 2
    discount = 0.2 * np.sin(np.pi * locations) + 0.4
    levy = nl.GeneralizedGammaProcess(
        (0.6 - 0.5 * locations) * special.gamma(1 - discount), discount
    )
    by_inversion = np.asarray(
        levy.inverse_tail(np.random.default_rng(1).exponential(size=locations.shape).cumsum(1))
    )
    by_rejection = nl.random.marginal_jumps(KEY, levy)
    for jumps in (by_inversion, by_rejection):  # the paper's figures are means of 10,000 draws
        assert_mean(
            jumps, [0.3064, 0.1035, 0.0527, 0.0321, 0.0219], reference_error=jumps.std(0) / 100
        )
    assert np.abs(z_scores(by_rejection[:, ::-1], by_inversion.mean(0))).max() > Z_LIMIT


def test_gradients_of_the_total_are_unbiased():
    def totals(mass):
        jumps, remainder = nl.random.ranked_jumps(KEY, nl.InverseGaussianProcess(mass), 2, (4000,))
        return jumps.sum(1) + remainder

    assert_mean(jax.jacfwd(totals)(2.0), 1.0)


@pytest.mark.parametrize("method", ["inversion", "rejection"])
def test_nan_parameters_end_the_loops(method):
    draw = jax.jit(
        lambda m, s: nl.random.ranked_jumps(KEY, nl.GeneralizedGammaProcess(m, s), 2, method=method)
    )
    for parameters in ((np.nan, 0.5), (1.0, np.nan)):
        assert all(np.isnan(part).all() for part in draw(*parameters))


def test_other_families_are_refused():
    with pytest.raises(TypeError, match="generalised gamma family only"):
        nl.random.ranked_jumps(KEY, nl.BetaProcess(1.0, 1.0), 3)


@pytest.mark.parametrize("current", [None, 0.0])
def test_a_long_search_picks_rows_in_proportion(current):
    weights = np.zeros(70)
    weights[[0, 15, 16, 47, 69]] = [0.1, 0.2, 0.3, 0.15, 0.25]
    rows = choose_rows(KEY, jnp.log(weights)[:, None] + jnp.zeros(20_000), current)
    assert (weights[rows] > 0).all()
    assert_mean(np.asarray(rows)[:, None] == np.flatnonzero(weights), weights[weights > 0])
