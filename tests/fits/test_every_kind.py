"""Every kind of fit has the same verbs, and its saved files go on giving the same answers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tests.files.kinds_of_fit import ANSWERS, FITS

import numpyro_levy as nl

RELEASE = Path(__file__).parents[1] / "release"


def use_every_verb(fit, path):
    assert isinstance(fit, nl.Fit) and isinstance(fit.summary(), pd.DataFrame)
    assert len({len(x) for x in fit.samples.values()}) <= 1
    fit.plot().figure.canvas.draw()
    assert set(fit.to_arviz()["posterior"].data_vars) >= set(fit.samples)
    fit.save(path)
    again = nl.load_fit(path)
    assert type(again) is type(fit)
    for name, draws in fit.samples.items():
        np.testing.assert_array_equal(again.samples[name], draws)
    return again


@pytest.mark.parametrize("kind", FITS)
def test_files_of_format_3(kind, tmp_path):
    again = use_every_verb(nl.load_fit(RELEASE / "format_3" / f"{kind}.nc"), tmp_path / "fit.nc")
    then = json.loads((RELEASE / "format_3" / "answers.json").read_text())[kind]
    np.testing.assert_allclose(ANSWERS[kind](again), then, rtol=0.05 if kind == "species" else 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.parametrize("kind", FITS)
def test_a_fresh_fit(kind, tmp_path):
    again = use_every_verb(fit := FITS[kind](), tmp_path / "fit.nc")
    np.testing.assert_allclose(ANSWERS[kind](again), ANSWERS[kind](fit))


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
