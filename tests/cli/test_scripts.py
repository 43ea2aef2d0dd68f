"""The scripts in models/, as a user runs them."""

import argparse
import subprocess
import sys

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest

import numpyro_levy as nl
from numpyro_levy.cli.inputs import event_times
from numpyro_levy.cli.outputs import save_plot

SCRIPTS = [
    "galaxy",
    "faithful",
    "reliability",
    "remission",
    "forest",
    "coal",
    "species",
    "features",
    "schools",
    "epilepsy",
    "motorcycle",
    "gorillas",
    "dose",
    "regimes",
    "austen",
    "miserables",
    "inspections",
    "factors",
    "counties",
    "terrain",
]


@pytest.fixture
def script(tmp_path, monkeypatch, pytestconfig):
    def run(name, *options):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *options])
        try:
            source = (pytestconfig.rootpath / "models" / f"{name}.py").read_text()
            assert "from numpyro_levy" not in source and "import numpyro_levy." not in source
            exec(compile(source, name, "exec"), {"__name__": "__main__"})
        finally:
            jax.config.update("jax_enable_x64", False)

    return run


@pytest.mark.slow
def test_a_users_own_file(script, tmp_path, capsys):
    rows = (
        f"g{i};{value:.1f}".replace(".", ",")
        for i, value in enumerate(1e9 + 1000 * nl.datasets.galaxies())
    )
    (tmp_path / "mine.csv").write_text(
        "\r\n".join(["My survey", "", "Name;Speed", *rows]), "utf-16"
    )
    script(
        "galaxy",
        "mine.csv",
        "--columns",
        "SPEED",
        "--num-samples",
        "200",
        "--save",
        "draws.nc",
        "--discount",
        "0",
    )
    assert "The level is enough" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "draws.nc",
        "galaxy.png",
        "mine.csv",
    ]
    assert (
        5 < float(az.from_netcdf(tmp_path / "draws.nc")["posterior"]["g_num_clusters"].mean()) < 10
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_each_script_saves_its_plot_and_draws(name, script, tmp_path):
    script(name, "--num-samples", "100", "--save", "draws.nc")
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
    assert az.from_netcdf(tmp_path / "draws.nc")["posterior"].sizes["draw"] == 100


@pytest.mark.parametrize("name", SCRIPTS)
def test_help_and_a_wrong_path(name, script, capsys):
    with pytest.raises(SystemExit, match="0"):
        script(name, "--help")
    assert "--columns" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="nowhere.csv is not a file"):
        script(name, "nowhere.csv")


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("a,b\n1,2\n", ["--columns", "c"], 'no single column "c"'),
        ("a,b\n1,2\n", [], "--columns"),
        ("a\n1\n\n2x\n", [], 'line 4, column "a": "2x"'),
        ("a,b\n1,2\n,3\n", ["--columns", "a"], "line 3.*empty cell"),
        ("1,5\n2,5\n", [], "--decimal"),
        ("a\n1\n2\n", ["--save", "missing/draws.nc"], "cannot be written"),
        ("a\n1\n2\n", ["--discount", "1"], "discount = 1.0"),
    ],
)
def test_bad_input_gets_one_line(content, options, message, script, tmp_path):
    (tmp_path / "data.csv").write_text(content)
    with pytest.raises(SystemExit, match=message) as exit_:
        script("galaxy", "data.csv", *options)
    assert "\n" not in str(exit_.value)


def test_dates():
    for cells in (
        ["2000-01-01", "2000-07-02 12:00"],
        ["01.01.2000", "02.07.2000"],
        ["1/1/2000", "7/2/2000"],
    ):
        date_format = {"01": "%d.%m.%Y", "1/": "%m/%d/%Y"}.get(cells[0][:2])
        np.testing.assert_allclose(
            event_times(pd.Series(cells), date_format), [2000, 2000.5], atol=0.005
        )
    assert event_times(pd.Series(["01/02/2000", "25/12/2000"]), None)[0] == pytest.approx(
        2000 + 31 / 366, abs=0.005
    )
    with pytest.raises(ValueError, match="date_format="):
        event_times(pd.Series(["01/02/2000", "03/04/2000"]), None)


def test_a_failed_save_leaves_nothing(tmp_path):
    class Broken:
        def savefig(self, path, **_):
            with open(path, "w") as file:
                file.write("half")
            raise OSError("disk full")

    with pytest.raises(OSError):
        save_plot(argparse.Namespace(plot=tmp_path / "plot.png"), Broken())
    assert not list(tmp_path.iterdir())


def test_the_launcher_lists_its_tasks(pytestconfig):
    output = subprocess.run(
        [sys.executable, pytestconfig.rootpath / "run.py"],
        check=True,
        capture_output=True,
        text=True,
    ).stdout
    assert all(name in output for name in SCRIPTS)
