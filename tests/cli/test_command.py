"""The installed command, from a user's file to a summary, a plot and saved results."""

import json
import os
import subprocess
import sys

import arviz as az
import numpy as np
import openpyxl
import pandas as pd
import pytest

import numpyro_levy as nl
from numpyro_levy.cli.main import main
from numpyro_levy.files.writing import write_table


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, table, *options):
        pd.DataFrame(table).to_csv("data.csv", index=False)
        try:
            main([name, "data.csv", "--no-cache", "--save", "draws.nc", *options])
        finally:
            del os.environ["NUMPYRO_LEVY_CACHE"]
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        assert type(nl.load_fit("draws.nc")) is not nl.Fit
        return az.from_netcdf("draws.nc")

    return run


def test_mixture(command, capsys):
    table = nl.datasets.faithful().assign(note="=1+1")
    table.loc[0, "waiting"] = np.nan
    command("mixture", table, "--columns", "WAITING", "eruptions", "--num-samples", "100")
    written = pd.read_csv("data_clusters.csv")
    assert (
        list(written) == ["eruptions", "waiting", "note", "cluster"] and written.note[0] == "'=1+1"
    )
    assert 65 < written.waiting[0] < 85 and written.waiting[1:].equals(table.waiting[1:])
    assert np.array_equal(written.cluster, nl.load_fit("draws.nc").labels)
    assert "taken as rounded" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, table, options, expected",
    [
        ("survival", nl.datasets.gehan(), [], "treatment[control]"),
        ("survival", nl.datasets.gehan(), ["--strata", "treatment"], "treatment = 6-MP"),
        ("survival", nl.datasets.cosmesis(), ["--upper", "upper"], "hazard ratio of treatment"),
        ("factors", nl.datasets.bfi().iloc[:200, 5:10], ["--num-warmup", "100"], "communality"),
        (
            "areas",
            nl.datasets.sids().assign(geometry=lambda x: x.geometry.map(json.dumps)),
            ["--counts", "deaths_1974", "--exposure", "births_1974", "--report", "page.html"],
            "667 cases",
        ),
        ("events", {"year": nl.datasets.coal()}, [], "Rescaled by"),
        ("field", nl.datasets.gorillas(), ["--region", "border.csv"], "expected total"),
        (
            "species",
            nl.datasets.sipoo().rename(index="island {}".format).reset_index(),
            [],
            "18 more sites",
        ),
        ("species", {"trees": nl.datasets.bci().iloc[0]}, [], "448 more individuals"),
    ],
)
def test_the_other_subcommands(command, capsys, name, table, options, expected):
    nl.datasets.gorillas_window().to_csv("border.csv", index=False)
    assert command(name, table, "--num-samples", "50", *options)["posterior"].sizes["draw"] >= 50
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("mixture", ["--output", "data.csv"], "is the data file"),
        ("mixture", ["--groups", "c"], 'no single column "c"'),
        ("survival", [], "--censored"),
        ("events", [], "--columns"),
        ("field", ["--region", "data.csv", "--window", "0", "0", "5", "5"], "keep one"),
    ],
)
def test_bad_input_gets_one_line(command, name, options, message):
    with pytest.raises(SystemExit, match=message) as exit_:
        command(name, {"a": [1, 2], "b": [1, 4]}, *options)
    assert "\n" not in str(exit_.value)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    table = pd.DataFrame({"=name": ["=SUM(A1)", "+1", "@x", "-2+3", "é"], "x": -1.5})
    write_table(table, tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv")
    assert (
        found["'=name"].tolist() == ["'=SUM(A1)", "+1", "'@x", "'-2+3", "é"]
        and (found.x == -1.5).all()
    )
    write_table(table, tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        (x, "s") for x in ["=name", *table["=name"]]
    ]


@pytest.mark.slow
def test_the_installed_command_keeps_its_programs(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    pd.DataFrame({"v": nl.datasets.galaxies()}).to_csv(tmp_path / "data.csv", index=False)
    kept = []
    for options in (["--no-cache"], [], ["--seed", "1"]):
        line = [sys.executable, "-m", "numpyro_levy.cli.main", "mixture", "data.csv", *options]
        line += ["--plot", "plot.png", "--output", "table.csv"]
        subprocess.run(line, check=True, cwd=tmp_path)
        kept.append(set(tmp_path.glob("numpyro-levy/*")))
    assert not kept[0] and kept[1] and kept[2] == kept[1]

    # A kept program gives the very same fit, and so does the one that replaces a damaged file.
    program = max(tmp_path.glob("numpyro-levy/fit-*"), key=lambda path: path.stat().st_size)
    results = []
    for damage in (b"", b"\0"):
        program.write_bytes(damage + program.read_bytes())
        written = program.stat().st_mtime_ns
        results.append(subprocess.check_output(line, cwd=tmp_path))
        assert (program.stat().st_mtime_ns != written) == bool(damage)
    assert len(set(results)) == 1


@pytest.mark.slow
def test_regimes_in_the_order_of_time(command, capsys):
    table = pd.DataFrame({"day": np.r_[0:30, 29:59, 70:130], "y": np.repeat([0.0, 8.0], 60)})
    table = table.assign(y=table.y + np.random.default_rng(0).normal(size=120)).sample(
        frac=1, random_state=0
    )
    with pytest.warns(UserWarning, match="repeat a time"):
        command("regimes", table, "--time", "DAY", "--num-samples", "60")
    assert "with 11 missing step" in capsys.readouterr().out
    assert (
        len(
            set(
                zip((written := pd.read_csv("data_regimes.csv")).y > 4, written.regime, strict=True)
            )
        )
        == 2
    )


@pytest.mark.slow
def test_topics_of_a_column_of_text(command):
    command(
        "topics",
        {"year": range(18), "note": ["oak elm ash " * 6, "cod eel ray " * 6] * 9},
        "--num-samples",
        "40",
    )
    topics = pd.read_csv("data_topics.csv").topic
    assert topics[::2].nunique() == topics[1::2].nunique() == 1 and topics.nunique() == 2


@pytest.mark.long
def test_graph(command):
    edges = nl.datasets.miserables().replace({"Napoleon": "007", "Gribier": "7"})
    command("graph", edges, "--num-samples", "100")
    nodes = pd.read_csv("data_nodes.csv", dtype={"node": str}, index_col="node").sociability
    assert len(nodes) == 77 and nodes.idxmax() == "Valjean" and "007" in nodes


@pytest.mark.long
def test_sigterm_keeps_the_draws(tmp_path):
    nl.datasets.gehan().to_csv(tmp_path / "data.csv", index=False)
    line = [
        sys.executable,
        "-m",
        "numpyro_levy.cli.main",
        "survival",
        "data.csv",
        "--save",
        "fit.nc",
    ]
    with subprocess.Popen(
        [*line, "--num-warmup", "1000000000"], cwd=tmp_path, stderr=subprocess.PIPE
    ) as process:
        shown = b""
        while b"sampling" not in shown and process.poll() is None:
            shown += process.stderr.read(1)
        process.terminate()
        process.communicate(timeout=120)
    assert "interrupted" in nl.load_fit(tmp_path / "fit.nc").doubt
