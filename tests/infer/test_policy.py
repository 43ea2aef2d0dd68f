"""Each choice that goes by size or device, forced on nine rows, against every partition."""

import functools

import numpy as np
import numpyro
import pytest

import numpyro_levy as nl
from numpyro_levy.infer import policy
from tests.helpers import assert_mean, run
from tests.mixtures import exact

Y = np.array([-2.4, -1.9, -1.1, 0.2, 0.5, 1.7, 2.2, 2.6, 4.0])
CHOICES = {
    "sequential_split_merge": {"MAX_WITHOUT_SPLITS": 0},
    "all labels move at once": {"MAX_TRACKED": 0},
    "a cluster at a time": {"MAX_SEATED_ROWS": 0, "STREAMED_SIZE": 0},
    "once in 8 draws": {"MAX_SEATED_ROWS": 8, "MANY_ROWS": 0, "PILOT_ROWS": 9},
    "a fit to 6 rows": {"MANY_ROWS": 0, "PILOT_ROWS": 6},
}


@functools.cache
def expected():
    return exact.expected_statistics(9, exact.flat_prior(1.0, 0.25), exact.normal_marginal(Y))


@pytest.mark.long
@pytest.mark.parametrize("printed", CHOICES)
def test_a_forced_choice(printed, monkeypatch):
    def model(y):
        levy, base = (
            nl.GeneralizedGammaProcess(1.0, 0.25),
            nl.NormalInverseGamma(0.0, 0.3, 3.0, 2.0),
        )
        numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", levy, base, 16)), obs=y)

    for name, value in CHOICES[printed].items():
        monkeypatch.setattr(policy, name, value)
    assert printed in str(nl.CRMGibbs(model).plan(Y))
    labels = run(nl.CRMGibbs(model), Y, draws=6000, extra_fields=("labels",)).get_extra_fields()[
        "labels"
    ]
    assert_mean(exact.statistics(np.asarray(labels)), expected(), chain=True)
