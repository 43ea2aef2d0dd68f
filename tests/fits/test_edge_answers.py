"""Answers where the data are sparse, empty or new."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import integrate

import numpyro_levy as nl
from numpyro_levy.infer.runner import Run
from tests.fits.test_answers import saved
from tests.helpers import assert_agree

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not", "ignore:pairs names nodes")
SHORT = {"num_chains": 1, "num_warmup": 100, "num_samples": 100, "budget": 1}


def test_a_restricted_mean_over_a_long_stretch():
    table = pd.DataFrame({"time": [1, 2, 2.5, 3, 4, 60], "died": [1, 1, 1, 1, 1, 0]})
    fit, times = nl.fit_survival(table, "time", "died", concentration=5.0), np.linspace(0, 60, 2401)
    expected = integrate.trapezoid(fit.mean_survival(table[:1], times)[0], times)
    for horizons in ([60.0], [10.0, 30.0, 60.0]):
        found = fit.restricted_mean(table[:1], horizons)[..., -1].ravel()
        assert abs(found.mean() - expected) < 4.5 * found.std() / len(found) ** 0.5


def test_a_horizon_that_every_stratum_reaches():
    times = np.r_[np.linspace(0.3, 3, 10), np.linspace(3, 30, 10)]
    table = pd.DataFrame({"time": times, "died": [1, 0] * 10, "arm": np.repeat(["a", "b"], 10)})
    rows = nl.fit_survival(table, "time", "died", strata="arm").describe().index
    assert [x.partition(",")[0] for x in rows] == ["mean time up to 3"] * 2


@pytest.mark.slow
def test_an_area_without_people_is_one_without_a_count():
    random, (x, y) = np.random.default_rng(0), np.divmod(np.arange(25), 5)
    people = random.integers(2000, 9000, 25) * (np.arange(25) != 3)
    table = pd.DataFrame({"cases": random.poisson(people / 500), "people": people})
    table["geometry"] = shapely.box(x, y, x + 1, y + 1)
    blank = table.assign(cases=table.cases.mask(people == 0))
    fits = [nl.fit_areas(x, "cases", "people") for x in (table, blank)]
    assert_agree(*(np.log(fit.samples["smooth_risk"][:, :6]) for fit in fits))
    assert fits[1].to_arviz()["log_likelihood"]["counts"].shape[-1] == 24


def test_a_node_that_has_received_nothing_can_receive():
    fit = saved("directed")
    network = fit._data.network
    silent = network.nodes[np.setdiff1d(*network.roles)[0]]
    sender = network.nodes[np.bincount(network.links.sources).argmax()]
    known, new = fit.link_probability([(sender, silent), (sender, "nobody")])
    assert known >= new > 0


@pytest.mark.long
def test_a_new_buyer_who_is_named_like_a_good():
    random = np.random.default_rng(0)
    edges = pd.DataFrame({"a": random.integers(20, size=90), "b": random.integers(30, 60, 90)})
    fit, good = nl.fit_graph(edges.drop_duplicates(), bipartite=True, **SHORT), edges.b[0]
    namesake, other = fit.link_probability([(edges.b[1], good), (999, good)])
    assert namesake == other > 0


@pytest.mark.long
def test_the_estimator_scores_a_value_beyond_its_data():
    rows = np.random.default_rng(0).exponential(size=(60, 1))
    estimator = nl.InfiniteMixtureEstimator(random_state=0, **SHORT).fit(rows)
    assert np.isfinite(estimator.score([[-0.01], [1.0]]))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_curves_by_a_chosen_column():
    fit = nl.fit_survival(
        nl.datasets.pbc().eval("high = bili > 2"), "days", "died", ["age", "high", "edema"], **SHORT
    )
    labels = [line.get_label() for line in fit.plot(by="edema").lines[::2]]
    assert sorted(labels) == ["edema = 0.0", "edema = 0.5", "edema = 1.0"]
    with pytest.raises(ValueError, match="by='age'.*'edema'"):
        fit.plot(by="age")


def test_regimes_and_topics_judge_their_answers():
    saved = Path(__file__).parents[1] / "release" / "format_4"
    fit = nl.load_fit(saved / "regimes.nc")
    atoms = np.random.default_rng(0).gamma(
        5.0, size=(2, 500, *fit._run.draws["g0_atoms"].shape[2:])
    )
    paths = np.zeros((2, 500, 40), int)

    def doubt(paths, atoms):
        run = Run({"path": paths, "g0_atoms": atoms}, np.zeros((2, 500), bool))
        return fit._family.fit(run, fit._data).doubt

    atoms[:, :, 1, 0] += 10
    paths[1] = 1
    assert 'the level of "waiting" at step' in doubt(paths, atoms)
    atoms[1] = np.roll(atoms[1], 1, axis=1)  # Now the chains differ only in their labels.
    assert doubt(paths, atoms) is None

    fit = nl.load_fit(saved / "topics.nc")
    topics = fit._run.draws["topic"].copy()
    topics[1] = topics[1, 0, 0]
    run = fit._run._replace(draws=fit._run.draws | {"topic": topics})
    assert min(x.r_hat for x in fit._family.fit(run, fit._data)._diagnoses.values()) > 1.5
