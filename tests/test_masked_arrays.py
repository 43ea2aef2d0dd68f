"""A masked entry is a missing value, never the number beneath the mask."""

import numpy as np
import numpyro.distributions as dist
import pytest

import numpyro_levy as nl
from numpyro_levy.files.frames import as_frame
from tests.helpers import galaxy_model, run

MASKED = np.ma.masked_array([1, 1, 1], [False, False, True])
SURVIVAL = nl.BetaProcessSurvival(dist.Exponential(1.0), 1.0)
READERS = {
    "parameter": nl.GammaProcess,
    "mixture": lambda y: run(nl.CRMGibbs(galaxy_model(nl.GammaProcess(1.0))), y),
    "times": lambda y: SURVIVAL.condition(y, [1, 1, 1]),
    "events": lambda y: SURVIVAL.condition([1.0, 2.0, 3.0], y),
    "hawkes": lambda y: nl.HawkesProcess(1.0, 0.5, 1.0, end=4.0).log_prob(y),
    "buffet": lambda y: nl.IndianBuffet(nl.BetaProcess(1.0, 1.0), 3, 1).log_prob(y[:, None]),
}


@pytest.mark.parametrize("name", READERS)
def test_a_masked_entry_is_named(name):
    with pytest.raises(ValueError, match=r"\[2(, 0)?\] = nan"):
        READERS[name](MASKED)


def test_an_array_with_nothing_masked_is_read():
    assert nl.GammaProcess(np.ma.masked_array([2.0], [False])).mass.tolist() == [2.0]


def test_a_masked_cell_of_a_table_is_a_gap():
    assert as_frame(MASKED).y.isna().tolist() == [False, False, True]
