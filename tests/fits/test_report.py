"""The page that a fit writes, in a real browser too, and a saved fit on a new file."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import numpyro_levy as nl
from numpyro_levy.cli.main import main
from numpyro_levy.fits.report import results_by_row, write_report
from numpyro_levy.fits.topics.data import read_corpus
from tests.fits.kinds_of_fit import ITEMS, TEXTS, TICKS

SAVED = Path(__file__).parents[1] / "release" / "format_4"
MARKUP = '<b id="bold">&amp;</b><script>document.title = "ran"</script>'


@pytest.fixture
def page(tmp_path):
    fit = nl.load_fit(SAVED / "topics.nc")
    corpus = fit._data._replace(vocabulary=fit.vocabulary + MARKUP)
    write_report(
        fit._family.fit(fit._run._replace(notes=[MARKUP]), corpus),
        path := tmp_path / "page.html",
        MARKUP,
        MARKUP,
    )
    return path


def test_a_page_stands_alone_and_keeps_text_as_text(page):
    text = page.read_text()
    assert (
        "<script" not in text and "<b " not in text and "http:" not in text and "https:" not in text
    )
    assert all(
        x in text
        for x in ("Results", "How far to trust them", "Data", "Methods", "To reproduce it")
    )


@pytest.mark.skipif(not shutil.which("chromium"), reason="it needs Chromium")
def test_a_page_in_a_browser(page):
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", f"--user-data-dir={page.parent / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        ["chromium", *flags, "--dump-dom", page.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    assert "<title>Topics: &lt;b" in shown and '<b id="bold">' not in shown and "<img" in shown


def test_the_call_is_kept_in_the_file(tmp_path):
    nl.fit_survival(
        nl.datasets.gehan(), "weeks", "relapsed", strata="treatment", num_samples=20
    ).save(tmp_path / "fit.nc")
    nl.load_fit(tmp_path / "fit.nc").report(tmp_path / "page.html")
    assert (
        "nl.fit_survival(table, time=&#x27;weeks&#x27;, event="
        in (tmp_path / "page.html").read_text()
    )


@pytest.mark.parametrize(
    "kind, table",
    [
        ("mixture", TICKS),
        ("factors", ITEMS),
        ("regimes", nl.datasets.geyser()[:40]),
        ("topics", pd.DataFrame({"text": TEXTS, "year": "new"})),
    ],
)
def test_apply_adds_the_fits_own_columns(kind, table, tmp_path):
    table.iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False)
    main(
        [
            "apply",
            str(SAVED / f"{kind}.nc"),
            str(tmp_path / "new.csv"),
            "--output",
            str(tmp_path / "out.csv"),
        ]
    )
    written, own = (
        pd.read_csv(tmp_path / "out.csv"),
        pd.DataFrame(results_by_row(nl.load_fit(SAVED / f"{kind}.nc")).added),
    )
    assert list(written) == [*table.columns[::-1], *own]
    assert np.mean(np.isclose(written[own.columns[0]], own.iloc[:, 0], atol=1e-3)) >= 0.8


def test_apply_refuses_a_fit_with_no_rows(tmp_path):
    TICKS.to_csv(tmp_path / "new.csv")
    with pytest.raises(SystemExit, match="adds no columns"):
        main(
            [
                "apply",
                str(SAVED / "graph.nc"),
                str(tmp_path / "new.csv"),
                "--output",
                str(tmp_path / "out.csv"),
            ]
        )


PROSE = {
    "English": "The oak is one of the trees that we have, and it was there before they were in it.",
    "German": "Die Eiche ist einer der Bäume, die wir haben, und sie war vor uns da, aber nicht im Tal.",
}


@pytest.mark.parametrize("language", PROSE)
def test_stop_words(language):
    texts = [PROSE[language]]
    with pytest.warns(UserWarning, match=f"{language} stop words"):
        words = set(read_corpus(texts, "auto", None, None, None).vocabulary)
    assert words & {"oak", "eiche"} and not words & {"the", "die", "in"}
    assert {"the", "die"} & set(read_corpus(texts, None, None, None, None).vocabulary)
    assert list(read_corpus(["A b-c b-c", "b-c D"], ["A"], str.split, 2, None).vocabulary) == [
        "b-c"
    ]
