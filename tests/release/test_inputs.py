"""The kinds of input that a release took, which no signature shows, still mean the same."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import numpyro_levy as nl
from numpyro_levy.fits.field.data import read_pattern
from numpyro_levy.fits.species.data import Survey
from numpyro_levy.fits.survival.data import Design
from numpyro_levy.fits.topics.data import Corpus
from numpyro_levy.graphs.edges import Network

GEHAN = nl.datasets.gehan()
VECTORS = [list, tuple, np.array, jnp.array, pd.Series, pd.DataFrame, pl.Series, pa.array]
TABLES = [np.array, jnp.array, pd.DataFrame, lambda x: pl.DataFrame(x, orient="row"), list]


def curve(table):
    fit = nl.fit_survival(table, "weeks", "relapsed", num_samples=10)
    return fit.mean_survival(GEHAN[:1], [5.0, 20.0])


@pytest.mark.parametrize(
    "dtype", [bool, "boolean", "bool[pyarrow]", float, "Int64", "uint8", object, "category"]
)
def test_events_of_any_type(dtype):
    flags = GEHAN.relapsed.astype(bool) if dtype in (object, "category") else GEHAN.relapsed
    np.testing.assert_array_equal(curve(GEHAN.assign(relapsed=flags.astype(dtype))), curve(GEHAN))


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda x: x.convert_dtypes()]
)
def test_lifetimes_in_any_table(convert):
    np.testing.assert_array_equal(curve(convert(GEHAN)), curve(GEHAN))


@pytest.mark.parametrize("dtype", [bool, "boolean", object, "category", "str", "float32"])
def test_a_flag_as_a_covariate(dtype):
    table = pd.DataFrame({"x": pd.Series([False, True, True, False]).astype(dtype)})
    np.testing.assert_allclose(Design.of(table).matrix(table)[:, 0], [-0.5, 0.5, 0.5, -0.5])


@pytest.mark.parametrize("form", VECTORS)
def test_a_vector_in_any_container(form):
    values = [40, 22, 9, 5, 3]
    plain = nl.EncodedTable(values).values
    np.testing.assert_allclose(nl.EncodedTable(form(values)).values, plain)
    assert Survey.of(form(values), None, None).counts.tolist() == values
    assert read_pattern(form(values), None, None, None).points.tolist() == values


@pytest.mark.parametrize("form", TABLES)
def test_a_table_in_any_container(form):
    rows = [[0, 1], [2, 1], [3, 0]]
    np.testing.assert_allclose(nl.EncodedTable(form(rows)).values, nl.EncodedTable(rows).values)
    assert Survey.of(form(rows), None, None).counts.tolist() == rows
    assert read_pattern(form(rows), None, None, False).points.tolist() == rows
    assert Network.of(form(rows), False, None).degrees.tolist() == [2, 2, 1, 1]
    assert Corpus.of(form(rows)).terms.tolist() == Corpus.of(sparse.csr_array(rows)).terms.tolist()
