"""Misfits that must not pass in silence, and comparisons of fits that must come out right."""

import warnings

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import numpyro_levy as nl
from numpyro_levy.graphs.forecast import Forecaster
from numpyro_levy.graphs.simulate import first_atoms
from numpyro_levy.graphs.totals import Tempered
from tests.helpers import KEY, assert_mean

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains have not converged", "ignore:Estimated shape"
)


def elpd(fit):
    found = az.loo(fit.to_arviz())
    return float(found.elpd if hasattr(found, "elpd") else found.elpd_loo)


def lifetimes(size, shapes=(1.0, 1.0)):
    random, arm = np.random.default_rng(0), np.arange(size) % 2
    times = random.weibull(np.take(shapes, arm)) * np.exp(0.5 * arm)
    return pd.DataFrame(
        {
            "time": np.minimum(times, 3),
            "died": times < 3,
            "arm": arm,
            "noise": random.integers(10, size=size),
        }
    )


def test_strata_of_noise_gain_nothing_and_a_real_effect_does():
    table = lifetimes(600)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The model does not fit")
        plain, split = (
            elpd(nl.fit_survival(table, "time", "died", ["arm"], strata=x)) for x in (None, "noise")
        )
    assert split < plain and elpd(nl.fit_survival(table, "time", "died")) < plain - 5


def test_curves_that_cross_name_their_covariate():
    with pytest.warns(UserWarning, match="does not fit.*arm.*strata='arm'"):
        nl.fit_survival(lifetimes(600, (0.6, 2.5)), "time", "died", ["arm"])


NOISE = np.random.default_rng(0).normal(size=400)


@pytest.mark.long
@pytest.mark.parametrize(
    "y", [np.linspace(0, 12, 400) + NOISE, NOISE.cumsum()], ids=["drift", "total"]
)
def test_a_series_that_wants_a_lag(y):
    with pytest.warns(UserWarning, match="does not fit.*lags=1"):
        nl.fit_regimes(y, budget=1)


@pytest.mark.slow
def test_an_autoregression_scores_best_with_its_lag():
    y = signal.lfilter([1], [1, -0.9], NOISE)
    plain, lagged = (nl.fit_regimes(y, lags=lags, budget=1) for lags in (0, 1))
    assert not lagged.check().failed.any() and elpd(lagged) > elpd(plain) + 20


@pytest.mark.long
def test_a_street_grid_is_no_random_graph():
    nodes = np.arange(625).reshape(25, 25)
    edges = [np.column_stack([x[:-1].ravel(), x[1:].ravel()]) for x in (nodes, nodes.T)]
    with pytest.warns(UserWarning, match="does not fit.*grid"):
        nl.fit_graph(np.vstack(edges), num_samples=200, budget=1)


def forecasters(measure, size, multigraph=False):
    """Each holds the true jumps of a graph from the prior, as a posterior draw would."""
    random = np.random.default_rng(0)
    for key in jax.random.split(KEY, size):
        atoms = jax.device_get(first_atoms(key, measure, 1024))
        total = atoms.jumps.sum() + atoms.rest
        is_seen = random.random(1024) < -np.expm1(atoms.jumps * (atoms.jumps - 2 * total))
        strengths = np.append(atoms.jumps[is_seen], total - atoms.jumps[is_seen].sum())
        yield Forecaster(random, measure, strengths[:, None].astype(float), None, False, multigraph)


@pytest.mark.long
def test_growth_against_whole_graphs():
    measure = Tempered(np.log(10.0), 0.5, 1.0)
    assert_mean([own.growth(20.0)[0] for own in forecasters(measure, 200)], 7536)

    def sizes(mass):
        draw = lambda key: nl.SparseGraph(nl.GeneralizedGammaProcess(mass, 0.5)).sample(key, 2048)[
            1:3
        ]
        return np.column_stack(jax.lax.map(draw, jax.random.split(KEY, 1000)))[:, ::-1]

    gains = sizes(20.0) - sizes(10.0)
    assert_mean(
        [own.growth(2.0) for own in forecasters(measure, 1000)],
        gains.mean(0),
        reference_error=stats.sem(gains),
    )


def test_a_huge_count_costs_no_more_than_its_answer():
    strengths = np.array([[2e4], [2e4], [1.0], [0.1]])
    own = Forecaster(
        np.random.default_rng(0), Tempered(0.0, 0.1, 1e-4), strengths, None, False, True
    )
    assert own.degrees(strengths)[0] == pytest.approx(1.6e9, rel=1e-3) and own.growth(2.0)[0] < 100
