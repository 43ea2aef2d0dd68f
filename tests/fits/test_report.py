"""The page that a fit writes, in a real browser too, and a saved fit on a new file."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import numpyro_levy as nl
from numpyro_levy._messages import readable
from numpyro_levy.cli.main import main
from numpyro_levy.fits.regimes import display as regimes
from numpyro_levy.fits.report import for_terminal, results_by_row, write_report
from numpyro_levy.fits.survival import display as survival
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
    """A frame of 390 px stands for a phone. The page around it measures how wide its content is."""
    measure = (
        "document.title = [f.contentDocument.documentElement.scrollWidth, f.contentDocument.title]"
    )
    (phone := page.with_name("phone.html")).write_text(
        f'<iframe id="f" src="{page.name}" width="390" frameborder="0" onload="{measure}"></iframe>'
    )
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", f"--user-data-dir={page.parent / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def shown():
        line = ["chromium", *flags, "--allow-file-access-from-files", "--dump-dom", phone.as_uri()]
        output = subprocess.run(line, capture_output=True, text=True, timeout=120).stdout
        width, title = re.search(r"<title>(\d+),(.*?)</title>", output).groups()
        return int(width), title

    width, title = shown()
    assert width <= 390 and title.startswith("Topics: &lt;b")
    page.write_text(page.read_text().replace("overflow-x: auto", ""))
    assert shown()[0] > 390


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda x: x.stem)
def test_no_raw_output(path):
    text = for_terminal(nl.load_fit(path))
    assert not re.search(r"\(s\)|\de[+-]\d|_low\b|_high\b|\bnan\b|\binf\b|\bchance\b", text)


@pytest.mark.parametrize(
    "number, text",
    [
        (1.003, "1.003"),
        (1.00002, "1.00002"),
        (0.9999, "0.9999"),
        (200.0, "200"),
        (1899.0, "1899"),
        (123456.7, "123,457"),
        (0.000012, "0.000012"),
        (-0.5, "-0.5"),
    ],
)
def test_numbers_as_a_reader_writes_them(number, text):
    assert readable(number) == text


def test_what_a_survival_report_needs(tmp_path):
    """The right values are those of Freireich and others (1963), as R's survival package gives them."""
    table = pd.concat([nl.datasets.gehan(), pd.DataFrame({"weeks": [3]})], ignore_index=True)
    with pytest.warns(UserWarning, match="1 of 43 rows"):
        nl.fit_survival(table, "weeks", "relapsed", strata="treatment").save(tmp_path / "fit.nc")
    fit = nl.load_fit(tmp_path / "fit.nc")
    assert "1 of 43 rows" in for_terminal(fit)
    medians = survival.results(fit)[-1].sort_index()
    assert medians["Kaplan–Meier"].tolist() == ["23", "8"] and medians.events.tolist() == [9, 21]
    is_treated = (table.treatment == "6-MP").to_numpy()[:42]
    assert survival.numbers_at_risk(fit, is_treated, np.array([0, 10, 22])).tolist() == [21, 15, 7]
    added = results_by_row(fit, pd.DataFrame({"treatment": ["6-MP", "control"]})).added
    np.testing.assert_allclose(added["survival_at_10"], [0.753, 0.381], atol=0.025)


def test_changes_and_durations_of_known_paths():
    fit = nl.load_fit(SAVED / "regimes.nc")
    paths = np.zeros_like(fit._run.draws["path"])
    paths[0, :, 20:30] = paths[1, :, 20:30] = 1
    paths[1, :5, 20] = 0
    fit = fit._family.fit(fit._run._replace(draws=fit._run.draws | {"path": paths}), fit._data)
    changes = regimes.changes(fit)
    assert changes.index.tolist() == [20, 30]
    np.testing.assert_allclose(changes.iloc[:, 2:], [[0.75, 1], [1, 1]])
    # Regime 0 is left once in 29 steps, and the median of 400 draws errs by about 7%.
    assert regimes.durations(fit)["median"][0] == pytest.approx(
        1 / stats.beta(1.5, 28.5).median(), rel=0.25
    )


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
