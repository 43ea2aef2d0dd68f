"""Every kind of fit has the same verbs, and its saved files go on giving the same answers."""

import functools
import inspect
import json
import pickle
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import numpyro_levy as nl
from tests.fits.kinds_of_fit import ANSWERS, CALLS, fit_of, own_model
from tests.helpers import assert_agree, run

RELEASE = Path(__file__).parents[1] / "release"
SETTINGS = {
    "seed",
    "num_chains",
    "num_warmup",
    "num_samples",
    "budget",
    "time_limit",
    "progress_bar",
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains have not converged", "ignore:The model does not fit"
)


def use_every_verb(fit, path):
    assert isinstance(fit, nl.Fit) and len({len(x) for x in fit.samples.values()}) <= 1
    assert isinstance(fit.describe(), pd.DataFrame)
    if any(x.r_hat > 1.05 for x in fit._diagnoses.values()):
        assert "not converged" in fit.doubt and "g0_" not in fit.doubt
    fit.report(page := path.with_suffix(".html"))
    assert "<img" in page.read_text() and "<table" in fit._repr_html_()
    assert set(fit.to_arviz()["posterior"].variables) >= set(fit.samples)
    fit.save(path)
    again = nl.load_fit(path)
    assert type(again) is type(fit) and again.doubt == fit.doubt
    for name, draws in fit.samples.items():
        np.testing.assert_array_equal(again.samples[name], draws)
    return again


@pytest.mark.parametrize(
    "path", sorted(RELEASE.glob("format_[34]/*.nc")), ids=lambda x: f"{x.parent.name}-{x.stem}"
)
def test_files_that_name_their_kind(path, tmp_path):
    again = use_every_verb(nl.load_fit(path), tmp_path / "fit.nc")
    found, then = (
        ANSWERS[path.stem](again),
        json.loads(path.with_name("answers.json").read_text())[path.stem],
    )
    if path.stem in ("species", "sites"):  # These answers are random draws.
        assert np.mean(found) == pytest.approx(
            np.mean(then), abs=4.5 * np.std(then) / np.sqrt(len(then) / 2)
        )
    else:  # Format 3's survival curves took tied failures in the order of their rows.
        np.testing.assert_allclose(found, then, rtol=0.02 if path.match("*3/survival.nc") else 1e-3)


@pytest.mark.parametrize("path", sorted(RELEASE.glob("format_4/*.nc")), ids=lambda path: path.stem)
def test_a_fit_can_be_sent_to_another_process(path):
    fit = nl.load_fit(path)
    again = pickle.loads(pickle.dumps(fit))
    assert repr(again) == repr(fit) and again.summary().equals(fit.summary())


@pytest.mark.parametrize("kind", CALLS)
def test_every_fit_has_the_same_settings(kind):
    function = CALLS[kind][0]
    has_room = function not in (nl.fit_species, nl.fit_survival)
    assert set(inspect.signature(function).parameters) >= SETTINGS | (
        {"max_clusters"} if has_room else set()
    )
    with pytest.raises(ValueError, match="num_chains = 0"):
        fit_of(kind, num_chains=0)


@functools.cache
def long_fit(kind):
    room = {"max_clusters": None} if kind == "factors" else {}  # Its small file has too little.
    return fit_of(kind, num_chains=2, num_warmup=400, num_samples=LENGTHS.get(kind, 1500), **room)


LENGTHS = {"communities": 15000, "regimes": 3000, "topics": 3000, "sites": 500}
CHEAP = ("survival", "graph", "model")
# A quantity of each model that has no labels.
COMPARED = {
    "mixture": "shift_scale",
    "survival": "coefficients",
    "species": "curvature",
    "sites": "effort_spread",
    "field": "total",
    "regimes": "row_mass",
    "topics": "topic_mass",
    "graph": "discount",
    "communities": "log_expected_nodes",
    "model": "g_num_clusters",
    "inspections": "coefficients",
    "factors": "mass",
    "areas": "effects",
    "plane": "total",
    "directed": "discount",
}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(x, marks=pytest.mark.long if x in CHEAP else pytest.mark.slow) for x in CALLS],
)
def test_the_verbs_and_the_model_behind_a_fresh_fit(kind, tmp_path):
    again = use_every_verb(fit := long_fit(kind), path := tmp_path / "fit.nc")
    np.testing.assert_allclose(ANSWERS[kind](again), ANSWERS[kind](fit))
    again = nl.load_fit(path, own_model) if kind == "model" else again
    assert {"observed", "expected", "failed"} <= set(again.check())

    data, name = again.to_arviz(), COMPARED[kind]
    assert not [
        axis
        for group in ("posterior", "log_likelihood")
        for axis in data[group].dims
        if "_dim_" in axis and "shares" not in axis
    ]
    assert np.isfinite(az.loo(data).se)
    assert len(az.compare({"saved": data, "fresh": fit.to_arviz()})) == 2
    assert len(again.resume(budget=1).samples[name]) == 2 * len(fit.samples[name])

    kernel = nl.CRMGibbs(fit.model)
    plan = kernel.plan(*fit.model_args)
    assert not plan.declined and not plan.checks_at_start
    own = run(kernel, *fit.model_args, draws=2 * LENGTHS.get(kind, 1500)).get_samples()
    assert_agree(own[name], fit.samples[name])


@pytest.mark.slow
@pytest.mark.parametrize("kind", CALLS)
def test_arviz_works_as_it_stands(kind):
    fit = nl.load_fit(RELEASE / "format_4" / f"{kind}.nc", *[own_model] * (kind == "model"))
    data = fit.to_arviz(prior=True, posterior_predictive=True)
    for name, drawn in data["posterior_predictive"].data_vars.items():
        assert drawn.shape[2:] == data["observed_data"][name].shape and np.isfinite(drawn).all()
    assert COMPARED[kind] in data["prior"]
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(data, var_names=[name])


@pytest.mark.parametrize("name", ["events", "field", "species", "survival", "survival_alone"])
def test_draws_of_format_2(name, tmp_path):
    again = use_every_verb(nl.load_fit(RELEASE / "format_2" / f"{name}.nc"), tmp_path / "fit.nc")
    for site, (shape, mean) in json.loads((RELEASE / "format_2" / "answers.json").read_text())[
        name
    ].items():
        assert again.samples[site].shape == (shape[0] * shape[1], *shape[2:])
        assert again.samples[site].mean(dtype=float) == pytest.approx(mean, rel=1e-5)


def test_tables_of_format_2():
    fit = nl.load_fit(RELEASE / "format_2" / "mixture.nc")
    then = json.loads((RELEASE / "format_2" / "answers.json").read_text())["mixture"]
    assert fit.labels.tolist() == then["labels"]
    np.testing.assert_allclose(
        fit.log_density(fit.impute()[:3]).mean(0), then["log_density"], rtol=1e-5
    )
