"""Failures between inspections, against simulated processes, Turnbull's estimate and exact times."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import NUTS, Predictive

import numpyro_levy as nl
from numpyro_levy.survival.baselines import InspectedTimeline
from numpyro_levy.survival.inspections import Span, cells_of
from tests.helpers import KEY, assert_mean, geweke, run

NAN = np.nan
VISITS = np.array([0.0, 0.5, 1.5, NAN])
X = np.array([-1.0, 0.0, 0.5, 1.0, -0.5])


def test_joint_distribution():
    """Every outcome of every subject is a row, and a mask picks those that happened."""
    seen = nl.Inspections(np.tile(VISITS[:-1], 5), np.tile(VISITS[1:], 5))
    process = nl.GammaProcessSurvival(dist.Exponential(0.8), 1.5)

    def model(outcomes):
        effect = numpyro.sample("effect", dist.Normal())
        with handlers.block(hide=["t"]), handlers.trace() as sites:
            process.observe("t", seen, log_relative_risk=effect * X.repeat(3))
        terms = sites["t"]["fn"].log_prob(seen.lower).reshape(5, 3)
        numpyro.factor("picked", terms[np.arange(5), outcomes].sum())

    def hazards(z):
        folded = z["t_folded"][0]
        return jnp.cumsum(jnp.exp(-0.75 * np.log(16) + folded + 1 - jnp.exp(-folded)))

    def regenerate(key, state):
        waits = jax.random.exponential(key, (5,)) / jnp.exp(state.z["effect"] * X)
        return (waits[:, None] > hazards(state.z)).sum(1)

    def record(state):
        return jnp.r_[
            state.z["effect"], state.z["effect"] ** 2, hazards(state.z), hazards(state.z) ** 2
        ]

    draws = geweke(nl.CRMGibbs(model), np.zeros(5, int), regenerate, record, 15_000)
    assert_mean(draws, [0, 1, 0.4, 1.2, 0.4**2 + 0.4 / 1.5, 1.2**2 + 1.2 / 1.5], chain=True)


PROCESSES = [
    nl.GammaProcessSurvival(dist.Weibull(2.0, 1.5), 2.0),
    nl.BetaProcessSurvival(dist.Weibull(2.0, 1.5), 2.0),
    nl.BetaStacySurvival(dist.Weibull(2.0, 1.5), 3.0),
]


@pytest.mark.long
@pytest.mark.parametrize("process", PROCESSES, ids=["gamma", "beta", "stacy"])
def test_against_weighted_paths_of_the_exact_posterior(process):
    """The exact and censored rows give exact paths, and the intervals weigh those."""
    lower, upper = np.array([1.0, 1.5, NAN, 0.5, 1.0]), np.array([1.0, NAN, 1.5, 2.5, 2.0])
    times = np.array([0.5, 1.0, 1.5, 2.0, 2.5])
    paths = np.asarray(
        process.condition([1.0, 1.5], [1, 0]).sample_survival(KEY, times, (100_000,)), float
    )
    weights = (1 - paths[:, 2]) * (paths[:, 0] - paths[:, 4]) * (paths[:, 1] - paths[:, 3])
    kernel = NUTS(lambda: process.observe("t", lower, upper=upper), target_accept_prob=0.9)
    curves = run(kernel, draws=5000).get_samples()["t_survival"][:, 0, [1, 3, 4, 5, 6]]
    error = 0.25 * np.sqrt(weights @ weights) / weights.sum()
    assert_mean(curves, weights @ paths / weights.sum(), chain=True, reference_error=error)


@pytest.mark.parametrize("process", PROCESSES[:2], ids=["gamma", "beta"])
def test_prior_draws_have_the_processs_moments(process):
    def model():
        process.observe("t", pd.Series([pd.Interval(0.1, 1.0), pd.Interval(2.0, np.inf)]))

    curves = Predictive(model, num_samples=20_000)(KEY)["t_survival"][:, 0, 1:]
    hazards, c = (np.array([0.1, 1.0, 2.0]) / 2) ** 1.5, 2.0
    is_gamma = isinstance(process, nl.GammaProcessSurvival)
    for power, drop in ((1, 1.0), (2, 1 + c / (c + 1))):
        assert_mean(
            curves**power, np.exp(-hazards * (c * np.log1p(power / c) if is_gamma else drop))
        )


@given(
    st.lists(st.tuples(st.floats(0, 9), st.floats(0.01, 9)), min_size=1, max_size=30),
    st.integers(1, 12),
)
def test_a_constant_hazard_gives_each_span_its_length(rows, max_cells):
    lower, width = np.transpose(rows)
    seen = nl.Inspections(lower, lower + width, max_cells=max_cells)
    cells = cells_of(seen)
    for span, length in ((cells.survived, lower), (cells.failed, width)):
        assert isinstance(span, Span)
        totals = np.r_[0, np.cumsum(cells.widths)]
        found = (
            span.first_share * cells.widths[span.first] + span.last_share * cells.widths[span.last]
        )
        found += np.maximum(totals[span.last] - totals[span.first + 1], 0)
        np.testing.assert_allclose(found, length, atol=1e-9)


def test_curves_within_a_cell_are_those_of_a_gamma_process():
    """With increments from the prior, the curve at any time has the prior's mean."""
    rng, grid, new = np.random.default_rng(0), np.array([0.3, 1.0, 1.7, 4.0]), np.array([[2.0]])
    line = InspectedTimeline(np.array([0.0, 1.0, 3.0]), np.zeros(2, bool), 0.5, 1.5, grid)
    increments = rng.gamma([0.75, 1.5], 1 / 1.5, (3000, 1, 2))
    expected = (1 + 2 / 1.5) ** (-0.75 * grid)
    assert_mean([line.survival(line.draw_drops(rng, x, new))[0] for x in increments], expected)
    assert_mean([line.mean_survival(x, np.log(new))[0] for x in increments], expected)


def turbine_wheels():
    table = nl.datasets.turbine()
    cracked = pd.DataFrame({"lower": NAN, "upper": table.hours, "wheels": table.failed})
    sound = pd.DataFrame({"lower": table.hours, "wheels": table.inspected - table.failed})
    return pd.concat([cracked, sound], ignore_index=True)


@pytest.mark.slow
def test_both_data_sets_against_turnbull():
    """His estimates are those of R's survival package."""
    fit = nl.fit_survival(nl.datasets.cosmesis(), "lower", upper="upper", strata="treatment")
    arms = pd.DataFrame({"treatment": ["radiotherapy", "with chemotherapy"]})
    curves = fit.sample_survival(arms, [12, 24, 36])
    assert (
        abs(curves.mean(0) - [[0.761, 0.761, 0.586], [0.848, 0.460, 0.108]]) < curves.std(0)
    ).all()
    assert_mean(curves, fit.mean_survival(arms, [12, 24, 36]), reference_error=0.007)
    grid = np.linspace(0, 40, 401)
    assert_mean(
        fit.restricted_mean(arms, 40),
        np.trapezoid(fit.mean_survival(arms, grid), grid),
        reference_error=0.2,
    )

    fit = nl.fit_survival(turbine_wheels(), "lower", upper="upper", weights="wheels")
    cracked = 1 - fit.sample_survival(arms[:1], nl.datasets.turbine().hours)[:, 0]
    isotonic = [0, 0.07, 0.07, 0.096, 0.167, 0.222, 0.222, 0.462, 0.581, 0.581, 0.583]
    assert (abs(cracked.mean(0) - isotonic) < cracked.std(0)).all()
    assert len(fit.to_arviz()["observed_data"]["lifetimes"]) == 432


@pytest.mark.slow
def test_thin_intervals_give_the_fit_of_exact_times():
    table = nl.datasets.kidney()
    exact = nl.fit_survival(table, "time", "status", ["sex", "age"])
    thin = table.assign(
        time=table.time - 1e-4 * table.status, upper=table.time.where(table.status == 1)
    )
    fit = nl.fit_survival(thin, "time", covariates=["sex", "age"], upper="upper")
    for ask in (
        lambda x: x.coefficients.to_numpy(),
        lambda x: x.sample_survival(table[:1], [30, 150])[:, 0],
    ):
        assert (abs(ask(fit).mean(0) - ask(exact).mean(0)) < 0.3 * ask(exact).std(0)).all()
        np.testing.assert_allclose(ask(fit).std(0), ask(exact).std(0), rtol=0.15)


@pytest.mark.parametrize(
    "changes, arguments, message",
    [
        ({"upper": [2, 1, 5]}, {}, "row b .* below the lower"),
        ({"upper": [2, "soon", 5]}, {}, "'soon' in row b"),
        ({"lower": [1, -1, 3]}, {}, "row b .* after 0"),
        ({"n": [1, 0.5, 1]}, {"weights": "n"}, "0.5 in row b"),
        ({"n": [1, -2, 1]}, {"weights": "n"}, "-2 in row b"),
        ({"cause": [0, 1, 2]}, {"event": "cause"}, "competing risks"),
    ],
)
def test_bad_input(changes, arguments, message):
    table = pd.DataFrame({"lower": [1, 2, 3], "upper": [2, 4, 5]} | changes, list("abc"))
    with pytest.raises(ValueError, match=message):
        nl.fit_survival(table, "lower", upper="upper", **arguments)


def test_a_row_with_neither_end_is_set_aside():
    table = pd.DataFrame({"seen": [pd.Interval(1.0, 2.0), NAN, pd.Interval(3.0, np.inf)]})
    with (
        pytest.warns(UserWarning, match="neither end.*: 1, from row 1"),
        pytest.raises(ValueError, match="concentration"),
    ):
        nl.fit_survival(table, "seen", concentration=-1.0)
