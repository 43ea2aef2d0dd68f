"""What a column means is stated by the data or the user, or the fit refuses to guess."""

import functools
import os
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import numpyro_levy as nl
from numpyro_levy.cli.main import main
from numpyro_levy.files.writing import write_table
from numpyro_levy.fits.family import FAMILIES
from numpyro_levy.preprocess.missing import refuse_codes
from numpyro_levy.preprocess.words import stop_list, words_of
from tests.fits.kinds_of_fit import ITEMS, KIDNEY, TICKS

RANDOM = np.random.default_rng(0)
PATIENTS = pd.DataFrame(
    {
        "days": RANDOM.integers(1, 900, 60),
        "died": RANDOM.integers(2, size=60),
        "age": RANDOM.integers(40, 90, 60) * 1.0,
        "arm": RANDOM.choice(["drug", "placebo"], 60),
    }
)
PLACES = {"x": RANDOM.normal(size=60) * 900, "y": RANDOM.normal(size=60) * 900}
FITS = {
    "mixture": lambda table, **x: nl.fit_mixture(table[["days", "age"]], **x),
    "factors": lambda table, **x: nl.fit_factors(table[["days", "age"]], **x),
    "regimes": lambda table, **x: nl.fit_regimes(table[["days", "age"]], **x),
    "survival": lambda table, **x: nl.fit_survival(table, "days", "died", ["age", "arm"], **x),
    "areas": lambda table, **x: nl.fit_areas(
        table.assign(**PLACES), "died", "days", ["age"], ["x", "y"], **x
    ),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:Column .* set aside", "ignore:.*left out as incomplete"
)


class Read(Exception):
    pass


@pytest.fixture
def data_of(monkeypatch, tmp_path):
    """What a call would hand to the sampler."""

    def stop(job, data):
        job(data)
        raise Read(data)

    def read(function, *args, **options):
        with pytest.raises(Read) as caught:
            function(*args, **options)
        return caught.value.args[0]

    for family in FAMILIES.values():
        monkeypatch.setitem(vars(family), "job", functools.partial(stop, family.job))
    monkeypatch.chdir(tmp_path)
    return read


def ages_in(data):
    data = getattr(data, "encoding", data)
    return (data.frame if hasattr(data, "frame") else data.table).age.dropna()


@pytest.mark.parametrize("code", [-999, 999, -99.9])
@pytest.mark.parametrize("name", FITS)
def test_a_code_is_refused_until_the_user_says_what_it_is(name, code, data_of):
    table = PATIENTS.assign(age=PATIENTS.age.mask(PATIENTS.index < 4, code))
    with pytest.raises(ValueError, match=rf'"age" has {code} in 4 row.*missing=\[{code}\]'):
        FITS[name](table)
    for missing in (code, [str(code)], {"age": [code]}):
        assert ages_in(data_of(FITS[name], table, missing=missing)).equals(PATIENTS.age[4:])
    assert ages_in(data_of(FITS[name], table, missing=[])).equals(table.age)


def test_nines_beside_a_scale_and_no_others():
    answers = RANDOM.integers(1, 6, 200) * 1.0
    with pytest.raises(ValueError, match="has 8, 9 in 3 row"):
        refuse_codes("answer", np.r_[answers, 8, 9, 9])
    for real in (np.r_[answers, 7, 8, 9], np.r_[np.zeros(200), 1, 1, 2, 4, 9], np.r_[20:100]):
        refuse_codes("count", real * 1.0)
    for name in ("bfi", "pbc", "mgus", "airquality", "exam", "epil", "ticks", "diamonds", "kidney"):
        for label, column in getattr(nl.datasets, name)().select_dtypes("number").items():
            refuse_codes(label, column.to_numpy(float, na_value=np.nan))


def test_sparse_counts_have_no_codes():
    for table in (nl.datasets.bci(), nl.datasets.mite(), nl.datasets.austen()):
        for label, column in enumerate(np.asarray(table, float).T):
            refuse_codes(label, column)


def test_codes_hold_for_new_rows(data_of):
    encoding = data_of(FITS["mixture"], PATIENTS, missing=[-999]).encoding
    assert np.isnan(encoding.encode({"days": [5], "age": [-999]})[0]).sum() == 1


def test_sodium_and_a_stray_word(data_of, tmp_path):
    widths = [f"{x:.2f}".replace(".", ",") for x in RANDOM.normal(20, 3, 30)]
    widths[17] = "fehlt"
    rows = map(";".join, zip(["Na", "K", "NA"] * 10, widths, strict=True))
    (path := tmp_path / "ions.csv").write_text("\n".join(["ion;Breite", *rows]))
    with pytest.warns(UserWarning, match="stays text"):
        table = nl.read_table(path)
    assert table.ion.value_counts().to_dict() == {"Na": 10, "K": 10}
    with pytest.raises(ValueError, match="'fehlt' in line 19.*missing="):
        nl.fit_mixture(table)
    found = data_of(nl.fit_mixture, table, missing=["fehlt"]).encoding.frame.Breite
    assert found[0] == float(widths[0].replace(",", ".")) and found.isna().sum() == 1


def test_survival_uses_the_complete_rows_and_the_chosen_reference(data_of):
    table = PATIENTS.assign(arm=PATIENTS.arm.mask(PATIENTS.index < 3))
    with pytest.warns(UserWarning, match='3 of 60 rows.*3 in "arm"'):
        study = data_of(FITS["survival"], table, reference={"arm": "placebo"})
    assert study.design.names == ["age", "arm[drug]"] and len(study.table) == 57


@pytest.mark.parametrize("name, living, dead", [("alive", "yes", "no"), ("is_censored", 1, 0)])
def test_survivors_are_never_taken_for_events(name, living, dead, data_of):
    table = PATIENTS.assign(**{name: np.where(PATIENTS.died, dead, living)})
    with pytest.raises(ValueError, match=f"{name}.*censored="):
        nl.fit_survival(table, "days", name, ["age"])
    study = data_of(nl.fit_survival, table, "days", name, ["age"], censored=living)
    np.testing.assert_array_equal(study.lifetimes[0].causes == 0, PATIENTS.died)


def test_the_command_finds_the_time_and_the_event(data_of):
    PATIENTS[["arm", "days", "died"]].rename_axis("id").to_csv("trial.csv")
    study = data_of(main, ["survival", "trial.csv", "--reference", "ARM=Placebo"])
    assert (study.time, study.event, study.design.names) == ("days", "died", ["arm[drug]"])


def test_words_need_their_order(data_of):
    levels = ["never", "sometimes", "often"]
    table = pd.DataFrame(RANDOM.choice(levels, (40, 2)), columns=["a", "b"])
    for fit in (nl.fit_mixture, nl.fit_factors):
        with pytest.raises(ValueError, match="no known order"):
            fit(table, types={"a": "ordinal"})
    table.to_csv("answers.csv", index=False)
    found = data_of(main, ["factors", "answers.csv", "--ordinal", "a", "b", "--levels", *levels])
    assert [margin.levels for margin in found.margins] == [tuple(levels)] * 2
    table.loc[0, "a"] = None
    table.astype(pd.CategoricalDtype(levels, True)).to_parquet("answers.parquet")
    assert list(nl.read_table("answers.parquet").a.cat.categories) == levels


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: nl.fit_factors(pd.DataFrame(RANDOM.random((30, 5))).corr()), "correlations"),
        (lambda: nl.fit_mixture(PATIENTS.reset_index(), groups="index"), "groups='index' has 60"),
        (lambda: nl.fit_regimes(PATIENTS.reset_index(), "index"), "sequences='index' has 60"),
        (lambda: FITS["survival"](PATIENTS.reset_index(), strata="index"), "strata='index'"),
        (lambda: nl.fit_regimes(RANDOM.random(900), lags=365), "lags=365.*limit is 120"),
        (lambda: FITS["survival"](PATIENTS.assign(w=1.5), weights="w"), "Survey weights"),
        (lambda: FITS["areas"](PATIENTS.assign(died=[">10", "12"] * 30)), "'>10' in row 0"),
        (lambda: nl.fit_graph(pd.DataFrame({"user_id": [0, 1], "item_id": [1, 2]})), "bipartite="),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_series_that_is_newest_first(data_of):
    dates = pd.date_range("2020-01-01", periods=40).delete(20)
    table = pd.DataFrame({"date": dates.astype(str), "sales": np.sqrt(np.arange(39))})[::-1]
    sales = data_of(nl.fit_regimes, table).encoding.frame.sales
    assert sales.dropna().is_monotonic_increasing and sales.isna().sum() == 1
    with pytest.warns(UserWarning, match="repeat a time"):
        sales = data_of(nl.fit_regimes, pd.concat([table, table[:1]])).encoding.frame.sales
    assert sales.isna().sum() == 1


def test_direction_and_species_follow_the_source(data_of):
    cycle = nx.cycle_graph(5, nx.DiGraph)
    assert data_of(nl.fit_graph, cycle).sides == "directed"
    assert data_of(nl.fit_graph, cycle, directed=False).sides == ""
    table = pd.DataFrame({"species": list("abc"), "north": [1, 0, 2], "south": [0, 3, 1]})
    assert data_of(nl.fit_species, table).names == (["north", "south"], list("abc"))


def test_a_clump_of_one_species_is_no_code(data_of):
    (counts := pd.DataFrame(nl.datasets.bci())).to_csv("trees.csv", index=False)
    np.testing.assert_array_equal(data_of(main, ["species", "trees.csv"]).counts, counts)


def test_distinct_numbers_are_not_taken_as_rounded():
    assert "tied" not in nl.EncodedTable(RANDOM.normal(size=20_000)).columns.note.iloc[0]


def test_apostrophes_and_short_words():
    found = words_of("The UK doesn\u2019t fear AI, it\u2019s said")
    assert [x for x in found if x not in stop_list("english")] == ["uk", "fear", "ai"]


def test_an_input_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    PATIENTS.to_csv(data := tmp_path / "data.csv")
    os.link(data, tmp_path / "link.csv")
    for output in ("--save=~/data.csv", "--output=~/link.csv"):
        with pytest.raises(SystemExit, match="is the data file"):
            main(["mixture", str(data), output])


def test_text_that_a_spreadsheet_would_run(tmp_path):
    cells = ["-B2", "+B2/C2", "-1-2", "-1.5e3", "-"]
    with pytest.warns(UserWarning, match="3 cell"):
        write_table(pd.DataFrame({"a": cells}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split()[1:] == ["'" + x for x in cells[:3]] + cells[
        3:
    ]


@pytest.mark.long
@pytest.mark.parametrize("name", ["mixture", "factors"])
def test_what_is_passed_on_holds_only_what_was_modelled(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people = {"mail": [f"secret{i}@x.org" for i in range(60)], "who": [f"p{i}" for i in range(60)]}
    PATIENTS[["days", "age"]].assign(**people, note="secret").to_csv("data.csv", index=False)
    (picture := tmp_path / f"{name}.png").write_text("mine")
    flags = ["--id", "who", "--num-samples", "20", "--num-warmup", "20", "--budget", "1"]
    main([name, str(tmp_path / "data.csv"), "--save=fit.nc", "--report=page.html", *flags])
    assert picture.read_text() == "mine" and (tmp_path / f"{name}_2.png").exists()
    page, saved = (tmp_path / "page.html").read_text(), nl.load_fit("fit.nc").impute()
    assert "secret" not in page + saved.to_csv() and str(tmp_path) not in page
    assert list(saved.index) == people["who"]


# Each subcommand with its flags, and the rows that its data hold.
COMMANDS = {
    "mixture": (["--columns", "days", "age"], lambda x: x.encoding.frame.dropna()),
    "factors": (["--columns", "days", "age"], lambda x: x.frame.dropna()),
    "regimes": (["--columns", "days", "age"], lambda x: x.encoding.frame.dropna()),
    "survival": (["--columns", "days", "died", "age"], lambda x: x.table),
    "areas": (["--columns", "died", "days", "age", "--geometry", "x", "y"], lambda x: x.table),
    "field": (["--columns", "days", "age"], lambda x: x.points),
    "events": (["--columns", "age"], lambda x: x.points),
    "species": (["--columns", "died", "age", "--no-species-in-rows"], lambda x: x.counts),
    "graph": (["--columns", "x", "y", "age", "--no-bipartite"], lambda x: x.network.links.counts),
}


@pytest.mark.filterwarnings("ignore:Column .* stays text")
@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}])
@pytest.mark.parametrize("cell", [-999, "unknown"])
@pytest.mark.parametrize("name", COMMANDS)
def test_trouble_in_every_subcommand(name, cell, dialect, data_of):
    flags, rows_of = COMMANDS[name]
    ages = PATIENTS.age.astype(int).astype(object).mask(PATIENTS.index.isin([5, 20, 21, 40]), cell)
    PATIENTS.assign(age=ages, **PLACES).to_csv("data.csv", index=False, **dialect)
    with pytest.raises(SystemExit, match=f"{cell}|nan") as refusal:
        main([name, "data.csv", *flags])
    assert "missing=" not in str(refusal.value)
    assert len(rows_of(data_of(main, [name, "data.csv", *flags, f"--missing={cell}"]))) == 56
    with pytest.raises(SystemExit, match="is the data file"):
        main([name, "data.csv", *flags, "--save", "./data.csv"])


def test_codes_in_a_side_file(data_of):
    pd.DataFrame(PLACES).to_csv("points.csv", index=False)
    pd.DataFrame(PLACES).assign(age=PATIENTS.age.mask(PATIENTS.index < 4, -999)).to_csv(
        "soil.csv", index=False
    )
    line = ["field", "points.csv", "--covariates", "soil.csv"]
    with pytest.raises(SystemExit, match="--missing -999"):
        main(line)
    assert data_of(main, [*line, "--missing=-999"]).covariates.scales[0] < PATIENTS.age.std()


@pytest.mark.parametrize(
    "kind, ask, rows, name, code",
    [
        ("mixture", "classify", TICKS, "height", -999),
        ("factors", "transform", ITEMS, "C2", 9),
        ("regimes", "classify", nl.datasets.geyser(), "waiting", 999),
        ("survival", "sample_lifetime", KIDNEY, "age", -999),
    ],
)
def test_new_rows_are_searched_for_codes(kind, ask, rows, name, code):
    answer = getattr(
        nl.load_fit(Path(__file__).parents[1] / "release" / "format_4" / f"{kind}.nc"), ask
    )
    answer(rows[:2])
    with pytest.raises(ValueError, match=f'"{name}" has {code} in row'):
        answer(rows[:2].assign(**{name: code}))


@pytest.mark.filterwarnings("ignore:The edges' weights")
@pytest.mark.parametrize("multigraph", [None, True])
def test_graphml_and_networkx_agree_on_weights(multigraph, data_of):
    graph = nx.relabel_nodes(nx.karate_club_graph(), str)
    nx.write_graphml(graph, "club.graphml")
    found = [
        data_of(nl.fit_graph, x, multigraph=multigraph)
        for x in (graph, nl.read_table("club.graphml"))
    ]
    found.append(data_of(main, ["graph", "club.graphml", *["--multigraph"] * bool(multigraph)]))
    assert {x.network.links.counts.sum() for x in found} == {231 if multigraph else 78}


def test_columns_with_no_name_in_common_are_two_sides(data_of):
    edges = pd.DataFrame([(f"a{i}", f"b{j}") for i in range(6) for j in range(5)])
    with pytest.warns(UserWarning, match="taken as bipartite"):
        assert data_of(nl.fit_graph, edges).sides == "bipartite"
    assert data_of(nl.fit_graph, edges, bipartite=False).sides == ""


def test_a_table_that_may_be_transposed_asks(data_of):
    with pytest.raises(ValueError, match="species_in_rows=True"):
        nl.fit_species(np.transpose(nl.datasets.bci()).to_numpy())
    for name in ("bci", "mite", "sipoo"):
        assert (
            data_of(nl.fit_species, table := getattr(nl.datasets, name)()).counts.shape
            == table.shape
        )
