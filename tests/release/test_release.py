"""What was released keeps working: names, signatures, the manual's programs and saved draws."""

import functools
import importlib
import inspect
import json
import re
import types
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import numpyro_levy as nl
from numpyro_levy.cli.main import main

HERE = Path(__file__).parent
SIGNATURES = json.loads((HERE / "signatures_ba81a48.json").read_text())


def breaks(released, function):
    """The released parameters that a call could no longer pass as it did."""
    now = list(inspect.signature(function).parameters.values())
    by_name = {parameter.name: parameter for parameter in now}
    for position, (name, kind, *default) in enumerate(released):
        found = by_name.pop(name, None)
        moved = kind == "POSITIONAL_OR_KEYWORD" and (found is None or now.index(found) != position)
        if (
            found is None
            or moved
            or found.kind.name != kind
            or default
            and default[0] is not None
            and default[0] != repr(found.default)
        ):
            yield name
    for name, found in by_name.items():
        if found.default is found.empty and not found.kind.name.startswith("VAR"):
            yield name


@pytest.mark.parametrize(
    "release, changed",
    # The one changed default shows a progress bar on a terminal, and alters no result.
    [("ba81a48", {"fit_mixture": ["progress_bar"]}), ("52ba992", {}), ("a35f0e8", {})],
)
def test_every_released_name_and_signature(release, changed):
    broken = {}
    for path, released in json.loads((HERE / f"signatures_{release}.json").read_text()).items():
        found = functools.reduce(getattr, path.split("."), nl)
        if released is not None:
            broken[path] = list(
                breaks(released, found.__init__ if inspect.isclass(found) else found)
            )
    assert {path: names for path, names in broken.items() if names} == changed


def test_the_level_of_a_request():
    request = types.SimpleNamespace(keep=False, located=False)
    assert nl.moment_match(tolerance=0.01).moment_level(request, nl.GammaProcess(1.0)) == 7


@pytest.mark.parametrize("path", sorted(HERE.glob("flags_*.json")), ids=lambda x: x.stem)
def test_every_released_flag(capsys, path):
    for name, flags in json.loads(path.read_text()).items():
        with pytest.raises(SystemExit):
            main([name, "--help"])
        assert set(flags) <= set(re.findall(r"-[-\w]+", capsys.readouterr().out))


def test_every_released_member_of_every_kind_of_fit():
    load = functools.cache(lambda kind: nl.load_fit(HERE / "format_3" / f"{kind}.nc"))
    for path, released in json.loads((HERE / "members_a35f0e8.json").read_text()).items():
        kind, name = path.split(".")
        assert name in dir(load(kind)), path
        if released is not None:
            assert not list(breaks(released, getattr(type(load(kind)), name))), path


def test_a_changed_signature_is_caught():
    released = SIGNATURES["credible_band"]
    assert list(breaks(released, lambda draws, probability=0.9: None)) == ["probability"]
    assert list(breaks(released, lambda draws, probability=0.95, *, axis: None)) == ["axis"]


@pytest.mark.parametrize(
    "module, name",
    [
        ("distributions.random_measure", "RandomMeasure"),
        ("distributions.survival.posterior", "SurvivalPosterior"),
        ("analysis.fit", "MixtureFit"),
        ("analysis.plot", "band"),
    ],
)
def test_the_import_paths_of_the_released_manual(module, name):
    assert getattr(importlib.import_module(f"numpyro_levy.{module}"), name).__name__ == name


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("manual_*/*.txt")), ids=lambda x: f"{x.parent.name}-{x.stem}"
)
def test_the_released_manual_runs(path):
    names = {}
    exec(compile(path.read_text(), str(path), "exec"), names)
    assert names["nl"] is nl


def saved_draws(name):
    posterior = az.from_netcdf(HERE / "format_1" / f"{name}.nc")["posterior"]
    return {key: x.values.reshape(-1, *x.shape[2:]) for key, x in posterior.data_vars.items()}


def test_draws_saved_by_the_release_give_what_they_gave_then(x64):
    import coal
    import galaxy

    y, times = nl.datasets.galaxies(), nl.datasets.coal()
    draws = saved_draws("galaxy")
    density = nl.posterior_density(galaxy.model, draws, [10.0, 20.0, 23.0], y, 0.5, 20.0, 1.0)
    np.testing.assert_allclose(density.mean(0), [0.04142969538, 0.2094074447, 0.1306996336])
    assert nl.truncation_report(galaxy.model, draws, y, 0.5, 20.0, 1.0).ok
    assert nl.cluster_labels(galaxy.model, draws, y, 0.5, 20.0, 1.0).shape == (20, 82)
    window = (times, times[0], times[-1])
    rate = nl.posterior_intensity(coal.model, saved_draws("coal"), [1860.0, 1900.0], *window)
    np.testing.assert_allclose(rate.mean(0), [2.877439175, 1.113928783])
