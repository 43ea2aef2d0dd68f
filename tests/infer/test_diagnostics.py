"""Rank-normalised diagnostics, against ArviZ."""

import arviz as az
import numpy as np
import pytest
from scipy import signal

from numpyro_levy.infer.diagnostics import diagnose

NOISE = np.random.default_rng(0).normal(size=(4, 501))
SLOW = signal.lfilter([1], [1, -0.95], NOISE)
CHAINS = {
    "independent": NOISE,
    "slow": SLOW,
    "heavy tails": np.sinh(2 * SLOW),
    "other locations": NOISE + np.arange(4)[:, None] / 3,
    "other scales": NOISE * np.array([[0.2], [1], [1], [3]]),
}


@pytest.mark.parametrize("name", CHAINS)
def test_against_arviz(name):
    x = CHAINS[name]
    found, data = diagnose({"x": x})["x"], az.convert_to_dataset(x)
    np.testing.assert_allclose(found.r_hat, az.rhat(data)["x"], rtol=1e-4)
    np.testing.assert_allclose(found.ess, az.ess(data, method="bulk")["x"], rtol=0.01)
    tails = az.ess(data, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(found.ess_tail, tails, rtol=0.01)
    assert found.has_converged == (found.r_hat <= 1.05 and min(found.ess, found.ess_tail) >= 100)


def test_chains_that_differ_only_in_scale_have_not_converged():
    found = diagnose(CHAINS)
    assert found["independent"].has_converged and not found["other scales"].has_converged
