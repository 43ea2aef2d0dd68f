import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import NUTS
from scipy import integrate, stats

import numpyro_levy as nl
from tests.helpers import KEY, assert_law, assert_mean, assert_variance, run

START, END = -5.0, 15.0


def hawkes_moments(baseline, branching, decay, length):
    """The count's mean and variance, from the moment equations of (N, λ)."""
    jump, net = branching * decay, decay * (1 - branching)

    def slopes(_, m):
        n, rate, nn, n_rate, rate2 = m
        drive = decay * baseline
        return [
            rate,
            drive - net * rate,
            2 * n_rate + rate,
            drive * n - net * n_rate + rate2 + jump * rate,
            (2 * drive + jump**2) * rate - 2 * net * rate2,
        ]

    m = integrate.solve_ivp(slopes, (0, length), [0, baseline, 0, 0, baseline**2], rtol=1e-9).y[
        :, -1
    ]
    return m[0], m[2] - m[0] ** 2


def renewal_moments(length):
    k = np.arange(1, 200)
    at_least = stats.gamma.cdf(length, 2.5 * k, scale=0.5)
    return at_least.sum(), (2 * k - 1) @ at_least - at_least.sum() ** 2


POISSON_MEAN = 2 * (END - START) + np.cos(START) - np.cos(END)
PROCESSES = {
    "poisson": (
        lambda end: nl.PoissonProcess(lambda t: 2 + jnp.sin(t), START, end, 200),
        (POISSON_MEAN,) * 2,
    ),
    "renewal": (
        lambda end: nl.RenewalProcess(dist.Gamma(2.5, 2.0), START, end, 200),
        renewal_moments(END - START),
    ),
    "hawkes": (
        lambda end: nl.HawkesProcess(1.0, 0.5, 2.0, START, end, 200),
        hawkes_moments(1.0, 0.5, 2.0, END - START),
    ),
}


def counts(times):
    return np.isfinite(times).sum(-1)


@pytest.mark.parametrize("name", PROCESSES)
def test_counts_residuals_and_forecasts(name):
    make, (mean, variance) = PROCESSES[name]
    times = make(END).sample(KEY, (4000,))
    assert_mean(counts(times), mean)
    assert_variance(counts(times), variance)
    # The first five events all but surely fall in the window, so its cut does not bias them.
    assert_law(np.ravel(jax.jit(make(END).residuals)(times[:1000])[:, :5]), "expon")
    past = np.where(times < 5, times, np.inf)
    future = make(5.0).forecast(jax.random.key(1), past, END)
    for statistic in (
        lambda t: np.sum((t > 5) & (t < 5.5), -1),
        lambda t: counts(t) - np.sum(t < 5, -1),
    ):
        assert_mean(
            (statistic(np.asarray(future)) - statistic(np.asarray(times)))
            * (1 + np.sum(past > 4.5, -1) - np.sum(past == np.inf, -1)),
            0.0,
        )


@pytest.mark.parametrize("name", PROCESSES)
def test_log_prob_against_quadrature(name, x64):
    process, times = PROCESSES[name][0](END), np.array([START + 0.1, -1.0, 3.0, 3.5, 9.0, END])
    waiting = stats.gamma(2.5, scale=0.5)

    def intensity(t):
        ages = t - times[times < t]
        wait = ages.min(initial=t - START)
        return {
            "poisson": 2 + np.sin(t),
            "renewal": waiting.pdf(wait) / waiting.sf(wait),
            "hawkes": 1 + np.exp(-2 * ages).sum(),
        }[name]

    exact = (
        np.log([intensity(t) for t in times]).sum()
        - integrate.quad(intensity, START, END, points=times[:-1], limit=200)[0]
    )
    assert jax.jit(process.log_prob)(np.r_[times, np.inf]) == pytest.approx(exact, abs=1e-5)
    np.testing.assert_allclose(
        process.intensity([0.0, 3.5], times), [intensity(0.0), intensity(3.5)], rtol=1e-6
    )


@pytest.mark.parametrize(
    "make, truth",
    [
        (lambda p: nl.HawkesProcess(*p, start=100.0, end=160.0, max_events=250), [0.8, 0.5, 2.0]),
        pytest.param(
            lambda p: nl.RenewalProcess(dist.Weibull(*p), 100.0, 160.0, 250),
            [0.8, 1.7],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda p: nl.PoissonProcess(lambda t: p[0] + p[1] * jnp.sin(t) ** 2, 100.0, 160.0, 250),
            [0.8, 2.0],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_nuts_recovers_the_parameters_from_several_sequences(make, truth):
    def model(times):
        parameters = numpyro.sample("parameters", dist.LogNormal(jnp.zeros(len(truth))).to_event())
        with numpyro.plate("sequence", 8):
            numpyro.sample("times", make(parameters), obs=times)

    draws = run(NUTS(model), make(truth).sample(KEY, (8,)), warmup=200, draws=300).get_samples()[
        "parameters"
    ]
    assert np.all(np.abs(draws.mean(0) - np.array(truth)) < 3.5 * draws.std(0)) and np.all(
        draws.std(0) < 0.2 * np.array(truth)
    )


def marked_hawkes(t, past):
    return 1 + jnp.sum(jnp.where(past.times <= t, past.marks * jnp.exp(2 * (past.times - t)), 0))


def thin_hawkes(sample_mark=lambda *_: jnp.ones(()), **options):
    def bound(t, past):
        return marked_hawkes(t, past), t + 1.5

    return nl.random.thinning(
        KEY, marked_hawkes, bound, sample_mark=sample_mark, max_events=120, shape=(2000,), **options
    )


@pytest.mark.parametrize("stratified", [False, True])
def test_thinning_gives_the_hawkes_law(stratified):
    times = thin_hawkes(end=5.0, stratified=stratified).times
    mean, variance = hawkes_moments(1.0, 0.5, 2.0, 5.0)
    assert_mean(counts(times), mean)
    assert_variance(counts(times), variance)


def test_thinning_with_marks_burn_in_and_history():
    events = thin_hawkes(
        lambda key, *_: jax.random.uniform(key, maxval=2.0), start=3.0, end=4.0, burn_in=12.0
    )
    assert_mean(counts(events.times), 2.0)  # the stationary rate
    assert_law(events.marks[np.isfinite(events.times)] / 2, "uniform")
    extra = 3.0 * np.exp(-0.2) * (1 - np.exp(-5.0))
    assert_mean(
        counts(thin_hawkes(end=5.0, history=[-0.1], history_marks=np.array([3.0])).times),
        hawkes_moments(1.0, 0.5, 2.0, 5.0)[0] + extra,
    )


def test_a_poisson_process_on_a_box():
    process = nl.PoissonProcess.on_box(lambda x: 6 * x[0] * x[1] ** 2, [1, 0], [2, 1.5], 60)
    points = np.asarray(process.sample(KEY, (3000,)))
    assert_mean(counts(points[..., 0]), 10.125)
    assert_variance(counts(points[..., 0]), 10.125)
    assert_law(points[np.isfinite(points[..., 1]), 1], lambda y: (y / 1.5) ** 3)
    assert process.log_prob([[2, 1], [2, 1], [np.inf, np.inf]]) == pytest.approx(
        2 * np.log(12) - 10.125, abs=1e-4
    )


def test_a_field_against_quadrature():
    g = handlers.seed(nl.crm, 0)(
        "g", nl.GeneralizedGammaProcess(4.0, 0.3, 0.3), dist.Uniform(np.array([-0.3, 0]), 2.0), 10
    )
    field = nl.PoissonField(
        g, [0.3, 0.5], [0, 0], [1, 2], baseline=1.0, covariate=[[1, 2], [0, 3]], max_events=120
    )
    x = (np.arange(200) + 0.5) / 200
    intensity = np.asarray(
        field.intensity(np.stack(np.meshgrid(x, 2 * x, indexing="ij"), -1)), float
    )
    cells = intensity.reshape(2, 100, 2, 100).sum((1, 3)) * 2 / 200**2
    np.testing.assert_allclose(field.counts((2, 2)).mean, cells, rtol=1e-3)
    point = np.array([[1.0, 2.0]])
    assert field.log_prob(point) == pytest.approx(
        np.log(field.intensity(point[0])) - cells.sum(), abs=5e-3
    )
    points = np.asarray(field.sample(KEY, (2000,)))
    assert_mean(counts(points[..., 0]), cells.sum())
    assert_variance(counts(points[..., 0]), cells.sum())
    for axis in (0, 1):
        margin = np.r_[0, np.cumsum(intensity.sum(1 - axis))] / intensity.sum()
        assert_law(
            np.interp(
                points[np.isfinite(points[..., 0]), axis], np.linspace(0, axis + 1, 201), margin
            ),
            "uniform",
        )


def test_faults_are_reported_under_jit_too():
    for options, message, flag in [
        ({"bound": 1.0, "max_events": 99}, "bound", "bound_failed"),
        ({"bound": 9.0, "max_events": 3}, "max_events", "overflow"),
    ]:
        with pytest.warns(nl.TruncationWarning, match=message):
            events = jax.jit(
                lambda key, options=options: nl.random.thinning(
                    key, lambda t, _: t, end=9.0, **options
                )
            )(KEY)
        assert getattr(events, flag) and np.isnan(events.times).all()
    for process in (
        nl.HawkesProcess(1.0, 3.0, 1.0, end=1e4, max_events=50),
        nl.PoissonProcess(lambda t: t, end=9.0, max_events=99, bound=1.0),
        nl.RenewalProcess(dist.Exponential(), end=99.0, max_events=5),
    ):
        with pytest.warns(nl.TruncationWarning):
            assert np.isnan(process.sample(KEY)).all()
        assert np.isnan(jax.jit(process.sample)(KEY)).all()
    assert np.isnan(
        jax.jit(lambda a: nl.HawkesProcess(a, 0.5, 1.0, end=5.0, max_events=9).sample(KEY))(np.nan)
    ).all()


def test_edge_cases_and_bad_input():
    process = nl.HawkesProcess(1.5, 0.5, 2.0, end=2.0)
    assert process.log_prob([]) == process.log_prob([np.inf]) == -3.0
    assert process.log_prob([1.0, 1.0]) == pytest.approx(2 * np.log(1.5) - 3 - (1 - np.exp(-2)))
    assert jax.jit(process.log_prob)(jnp.array([1.0, 0.5])) == -np.inf
    late = nl.HawkesProcess(1.5, 0.5, 2.0, 1.7e9, 1.7e9 + 2, 20)
    assert late.log_prob(1.7e9 + np.array([0.25, 1.0])) == process.log_prob([0.25, 1.0])
    for call, message in [
        (lambda: process.log_prob([0.1, 1.0, 0.5]), r"times\[2\] = 0.5.*Sort"),
        (lambda: process.log_prob([0.1, 2.5]), r"times\[1\] = 2.5.*outside"),
        (lambda: process.sample(KEY), "max_events = None"),
        (lambda: late.sample(KEY), "Subtract the start"),
        (lambda: late.log_prob(jnp.array([1.7e9])), "Subtract the start"),
        (
            lambda: nl.PoissonProcess.on_box(1.0, [0, 0], [1, 1]).log_prob(
                [[0.5, 0.5], [0.5, 1.5]]
            ),
            r"points\[1, 1\] = 1.5",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_table_of_one_column_and_a_ragged_list():
    law, times = nl.HawkesProcess(1, 0.5, 2, end=10), [1, 2, 2, 2, 5.5, 9]
    assert law.log_prob(pd.DataFrame({"t": times})) == pytest.approx(-12.548, abs=1e-3)
    ragged = [times, [], np.array([3.0]), pd.DataFrame({"t": times[:2]})]
    np.testing.assert_allclose(law.log_prob(ragged), [law.log_prob(x) for x in ragged], rtol=1e-6)
