"""What each subcommand hands to its fit, for the files in cases/."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from numpyro_levy.cli import main
from numpyro_levy.fits.graph import fit as graph_fit
from numpyro_levy.fits.regimes import fit as regimes_fit
from numpyro_levy.fits.species import fit as species
from numpyro_levy.fits.table import fit as table_fit
from numpyro_levy.fits.topics import fit as topics_fit

CASES = Path(__file__).with_name("cases")


class Read(Exception):
    pass


@pytest.fixture
def data_of(monkeypatch, tmp_path):
    def stop(kind, data, settings):
        raise Read(data)

    for module in (graph_fit, regimes_fit, table_fit, topics_fit, species):
        monkeypatch.setattr(module, "fitted", stop)
    monkeypatch.setattr(main, "_spare_the_collector", dict)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    monkeypatch.chdir(tmp_path)

    def run(command, name, *flags):
        with pytest.raises(Read) as found:
            main.main([command, str(CASES / name), *flags])
        return found.value.args[0]

    return run


@pytest.mark.parametrize(
    "name, size",
    [("title_like_a_number.csv", 20), ("quoted_lines.csv", 12), ("a_document_a_line.txt", 12)],
)
def test_every_document_is_read(data_of, name, size):
    assert data_of("topics", name).shape[0] == size


def test_the_words_are_the_words(data_of):
    lines = (CASES / "a_document_a_line.txt").read_text().split()
    assert len(data_of("topics", "a_document_a_line.txt").terms) == len(lines)
    assert {"भारत", "किसानों", "योजना"} <= set(data_of("topics", "hindi.csv").vocabulary)
    assert data_of("topics", "counts_with_id.csv").shape[1] == 12
    assert "q0" not in data_of("topics", "text_beside_ratings.csv").vocabulary


@pytest.mark.parametrize(
    "name, nodes, edges",
    [
        ("blank_line.csv", 7, 8),
        ("edges_without_header.csv", 12, 20),
        ("edges_with_index.csv", 12, 20),
        ("adjacency.csv", 6, 9),
        ("edges.mtx", 12, 20),
        ("edges_with_comments.txt", 12, 20),
        ("edges.jsonl", 12, 20),
    ],
)
def test_every_edge_is_read(data_of, name, nodes, edges):
    network = data_of("graph", name).network
    assert (len(network.nodes), len(network.links.counts)) == (nodes, edges)


@pytest.mark.parametrize(
    "name, shape", [("cell_of_two_lines", (30, 3)), ("semicolons_in_cells", (12, 3))]
)
def test_every_row_is_read(data_of, name, shape):
    assert data_of("mixture", f"{name}.csv").encoding.frame.shape == shape


def test_the_header_has_a_flag(data_of):
    assert len(data_of("mixture", "cell_of_two_lines.csv", "--no-header").encoding.frame) == 31
    assert len(data_of("graph", "edges_without_header.csv", "--header").network.links.counts) == 19


def test_series(data_of):
    dated = data_of("regimes", "dates_without_marks.csv", "--time", "date")
    np.testing.assert_array_equal(dated.steps, np.arange(len(dated.steps)))
    assert len(set(data_of("regimes", "ids_like_numbers.csv", "--sequences", "id").names)) == 4
    gaps = data_of("regimes", "missing_steps.csv").encoding.frame.isna().all(axis=1)
    assert (len(gaps), gaps.sum()) == (40, 8)


def test_species_in_long_form(data_of):
    counts = data_of("species", "species_by_row.csv").counts
    rows = np.loadtxt(CASES / "species_by_row.csv", int, delimiter=",", skiprows=1)
    assert counts.shape == (4, 5)
    np.testing.assert_array_equal(counts[rows[:, 0] - 1, rows[:, 1] - 1], rows[:, 2])
