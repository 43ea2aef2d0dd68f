import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import integrate, optimize, stats

import numpyro_levy as nl
from numpyro_levy.distributions.hazard import cumulative_hazard
from tests.helpers import KEY, assert_law, assert_mean, assert_variance

GEHAN, FANS = nl.datasets.gehan(), nl.datasets.fans()
TREATED = GEHAN[GEHAN.treatment == "6-MP"]
TIMES, EVENTS, ENTRY = (
    np.array([2.0, 0.5, 2.0, 2.0, 3.5, 1.0]),
    np.array([1, 0, 1, 0, 0, 1]),
    np.array([0, 0, 0.2, 1.0, 2.0, 0]),
)
WEIBULL = dist.Weibull(3.0, 1.5)


@pytest.mark.parametrize(
    "data, t, kaplan_meier, nelson_aalen",
    [  # from R's survival package
        (
            (TREATED.weeks, TREATED.relapsed),
            [6, 10, 16, 23],
            [0.857143, 0.752941, 0.627451, 0.448179],
            [0.142857, 0.268347, 0.442590, 0.752114],
        ),
        (
            (FANS.hours, FANS.failed),
            [450, 2080, 4600, 8750],
            [0.985714, 0.890622, 0.827234, 0.707038],
            [0.014286, 0.114314, 0.187224, 0.336797],
        ),
    ],
)
def test_the_limits_of_the_concentration(data, t, kaplan_meier, nelson_aalen):
    prior = dist.Exponential(1 / t[-1])
    weak, strong = (nl.BetaProcessSurvival(prior, c).condition(*data) for c in (1e-6, 1e8))
    np.testing.assert_allclose(weak.mean_survival(t), kaplan_meier, atol=1e-5)
    np.testing.assert_allclose(weak.mean_cumulative_hazard(t), nelson_aalen, atol=1e-5)
    np.testing.assert_allclose(strong.mean_survival(t), np.exp(-np.array(t) / t[-1]), atol=1e-5)
    np.testing.assert_allclose(np.interp(t, *nl.kaplan_meier(*data)), kaplan_meier, atol=1e-6)


def at_risk(t):
    return np.sum((t > ENTRY) & (t <= TIMES))


def hjort_moments(concentration, t):
    """The mean and variance of A(t) and of S(t), by quadrature."""

    def continuous(function):
        hazard = lambda s: (
            0.5 * (s / 3) ** 0.5 * function(concentration(s), concentration(s) + at_risk(s))
        )
        return integrate.quad(hazard, 0, t, points=[p for p in (0.2, 0.5, 1, 2, 3.5) if p < t])[0]

    jumps = [
        stats.beta(d, concentration(s) + at_risk(s) - d) for s, d in ((1.0, 1), (2.0, 2)) if s <= t
    ]
    mean, variance = continuous(lambda c, b: c / b), continuous(lambda c, b: c / b / (b + 1))
    first = np.exp(-mean) * np.prod([1 - v.mean() for v in jumps])
    second = np.exp(variance - 2 * mean) * np.prod([(1 - v.mean()) ** 2 + v.var() for v in jumps])
    return (
        mean + sum(v.mean() for v in jumps),
        variance + sum(v.var() for v in jumps),
        first,
        second - first**2,
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "concentration",
    [3.0, *(pytest.param(c, marks=pytest.mark.slow) for c in (0.05, 1e4, lambda t: 1 + 4 * t))],
    ids=["medium", "weak", "strong", "varying"],
)
def test_paths_have_hjorts_moments(concentration):
    posterior, t = (
        nl.BetaProcessSurvival(WEIBULL, concentration).condition(TIMES, EVENTS, ENTRY),
        [0.7, 5.0, 2.0],
    )
    exact = np.transpose(
        [
            hjort_moments(concentration if callable(concentration) else lambda _: concentration, s)
            for s in t
        ]
    )
    np.testing.assert_allclose(
        [posterior.mean_cumulative_hazard(t), posterior.mean_survival(t)], exact[::2], rtol=1e-4
    )
    for sample, (mean, variance) in (
        (posterior.sample_cumulative_hazard, exact[:2]),
        (posterior.sample_survival, exact[2:]),
    ):
        paths = sample(KEY, t, (20_000,))
        assert_mean(paths, mean)
        assert_variance(paths, variance)


@pytest.mark.slow
def test_beta_stacy_is_the_dirichlet_process_and_gamma_has_gamma_increments():
    paths = (
        nl.BetaStacySurvival(dist.Exponential(1.0), 4.0)
        .condition([0.3, 0.6, 2.0])
        .sample_survival(KEY, 1.0, (20_000,))
    )
    assert_law(paths, stats.beta(4 / np.e + 1, 4 * (1 - 1 / np.e) + 2).cdf)
    posterior = nl.GammaProcessSurvival(dist.Exponential(1.0), 2.0).condition(
        [1.0, 1.0, 3.0, 0.5], [1, 1, 0, 0]
    )
    assert_law(
        -np.log(posterior.sample_survival(KEY, [0.4, 1.5], (20_000,))[:, 0]),
        stats.gamma(0.8, scale=1 / 6).cdf,
    )
    jump = [
        integrate.quad(lambda w, b=b: np.expm1(-w) ** 2 * np.exp(-b * w) / w, 0, np.inf)[0]
        for b in (3, 4)
    ]
    exact = (6 / 7 * 5 / 6 * 3 / 4) * jump[1] / jump[0]
    assert posterior.mean_survival(1.5) == pytest.approx(exact, rel=1e-4)
    assert_mean(posterior.sample_survival(KEY, [0.4, 1.5], (20_000,))[:, 1], exact)


@pytest.mark.slow
def test_lifetimes_quantiles_and_restricted_mean():
    posterior = nl.BetaProcessSurvival(WEIBULL, 2.0).condition(TIMES, EVENTS, ENTRY)
    t, lifetimes = (
        np.array([1.5, 1.999, 2.0, 4.0]),
        np.asarray(posterior.sample_lifetime(KEY, (10_000,), age=1.0)),
    )
    assert_mean(lifetimes[:, None] > t, posterior.mean_survival(t) / posterior.mean_survival(1.0))
    restricted = posterior.restricted_mean(3.0)
    assert_mean(np.minimum(posterior.sample_lifetime(KEY, (10_000,)), 3), restricted)
    assert_mean(posterior.sample_restricted_mean(KEY, 3.0, (2000,)), restricted)
    below = np.asarray(posterior.sample_survival(KEY, 2.0, (2000,)) <= 0.5)
    assert_mean(
        posterior.sample_quantile(jax.random.key(1), 0.5, (2000,)) <= 2.0,
        below.mean(),
        reference_error=below.std() / 2000**0.5,
    )


@pytest.mark.parametrize(
    "family, denominator",
    [(nl.BetaProcessSurvival, lambda w: -np.expm1(-w)), (nl.GammaProcessSurvival, lambda w: w)],
)
def test_the_marginal_likelihood_against_quadrature(family, denominator):
    log_risk = np.array([0.3, -1.0, 0.0, 0.5, 1.0, -0.2])
    risk, knots = np.exp(log_risk), np.unique(np.r_[TIMES, ENTRY])

    def integral(function):
        return integrate.quad(
            lambda w: 2 * np.exp(-2 * w) / denominator(w) * function(w), 0, np.inf
        )[0]

    exact = 0.0
    for start, end in zip(knots, knots[1:], strict=False):
        present, failing = (end > ENTRY) & (end <= TIMES), (end == TIMES) & (EVENTS == 1)
        exact -= ((end / 3) ** 1.5 - (start / 3) ** 1.5) * integral(
            lambda w, total=risk[present].sum(): -np.expm1(-total * w)
        )
        if failing.any():
            jump = integral(
                lambda w, hit=risk[failing], rest=risk[present & ~failing].sum(): (
                    np.prod(-np.expm1(-hit * w)) * np.exp(-rest * w)
                )
            )
            exact += np.log(0.5 * (end / 3) ** 0.5 * jump)
    likelihood, data = (
        family(WEIBULL, 2.0).log_marginal_likelihood,
        (TIMES, EVENTS, ENTRY, log_risk),
    )
    assert jax.jit(lambda: likelihood(*data))() == pytest.approx(exact, abs=1e-4)
    assert jax.jit(likelihood)(*data) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    "family, size", [(nl.GammaProcessSurvival, 300), (nl.BetaProcessSurvival, 10_000)]
)
def test_coefficients_approach_cox(family, size, x64):
    """The beta process is further from Cox in the last, small risk sets, so it needs more data."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(size, 2))
    lifetimes, censoring = (
        rng.weibull(2, size) * np.exp(-x @ [0.35, -0.2]),
        rng.exponential(2, size),
    )
    times, events = np.minimum(lifetimes, censoring), lifetimes < censoring
    order = np.argsort(-times)

    def cox(beta):
        return -(x[order] @ beta - np.log(np.cumsum(np.exp(x[order] @ beta))))[events[order]].sum()

    def model():
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]))
        family(dist.Exponential(), 1e-3).observe(
            "lifetimes", times, events, log_relative_risk=x @ beta
        )

    ours = jax.jit(jax.value_and_grad(lambda beta: -log_density(model, (), {}, {"beta": beta})[0]))
    difference = (
        optimize.minimize(ours, [0.0, 0.0], jac=True).x - optimize.minimize(cox, [0.0, 0.0]).x
    )
    assert np.all(np.abs(difference) < 0.3 / events.sum() ** 0.5)  # of about one standard error


def test_any_lifetime_law_far_into_its_tail():
    for law, exact, t in [
        (dist.Gamma(2.5, 1.0), stats.gamma(2.5), [0, 0.1, 9, 200]),
        (dist.LogNormal(), stats.lognorm(1), [0.5, 30, 1e5]),
        (dist.Pareto(2.0, 1.5), stats.pareto(1.5, scale=2), [1, 3, 1e7]),
    ]:
        np.testing.assert_allclose(
            jax.jit(cumulative_hazard)(law, np.array(t, float)), -exact.logsf(t), rtol=1e-3
        )


@given(st.lists(st.tuples(st.integers(0, 3), st.booleans()), min_size=1, max_size=6))
def test_any_small_sample_in_any_order(rows):
    """These include all censored, one subject, an event at 0, and events tied with censorings."""
    times, events = np.array(rows).T
    expected = np.prod(
        [1 - np.sum((times == s) & (events == 1)) / np.sum(times >= s) for s in np.unique(times)]
    )
    posterior = nl.BetaProcessSurvival(dist.Exponential(1.0), 1e-7).condition(
        times, events.astype(bool)
    )
    assert posterior.mean_survival(float(times.max())) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("times, events", [([0.0], [1]), ([1.0, 2.0], [0, 0])])
def test_degenerate_data_give_paths_and_a_likelihood(times, events):
    process = nl.BetaProcessSurvival(WEIBULL, 1.0)
    posterior = process.condition(times, events)
    assert_mean(
        posterior.sample_survival(KEY, [0.5, 3.0], (2000,)), posterior.mean_survival([0.5, 3.0])
    )
    assert np.isfinite(jax.jit(lambda: process.log_marginal_likelihood(times, events))())


@pytest.mark.parametrize(
    "data, message",
    [
        (([1.0, 2.0], [1, 2]), r"events\[1\] = 2.*1/2"),
        (([1.0, -2.0], [1, 0]), r"times\[1\] = -2.0.*negative"),
        (([1.0, None], [1, 0]), r"times\[1\] = nan"),
        (([1.0, 2.0], [1]), "equal length"),
        ((pd.Series([1.0, 2.0]), pd.Series([1, 0], index=[1, 0])), "indexes differ"),
        (([1.0, 2.0], [1, 1], [0.0, 2.0]), r"entry\[1\] = 2.0"),
    ],
)
def test_bad_input(data, message):
    with pytest.raises(ValueError, match=message):
        nl.BetaProcessSurvival(WEIBULL, 1.0).condition(*data)


def test_bad_traced_data_give_nan():
    process = nl.BetaProcessSurvival(WEIBULL, 1.0)

    def results(times, events, entry):
        posterior = process.condition(times, events, entry)
        return (
            process.log_marginal_likelihood(times, events, entry),
            posterior.mean_survival(1.5),
            posterior.predictive_quantile(0.5, log_relative_risk=0.3),
        )

    # The second subject's time, event and entry. Only the first case is good.
    cases = [(2, 0, 1), (-2, 0, 0), (np.inf, 0, 0), (np.nan, 0, 0), (2, 2, 0), (2, np.nan, 0)]
    cases += [(2, 1, 2), (2, 0, np.nan)]
    columns = np.array([[(1, 1, 0), case] for case in cases]).transpose(2, 0, 1)
    found = np.array(jax.jit(jax.vmap(results))(*columns))
    assert np.isfinite(found[:, 0]).all() and np.isnan(found[:, 1:]).all()
