"""Under jit, bad data can raise no error. CRMGibbs must report them all the same."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_levy as nl
from tests.helpers import KEY

NORMAL = nl.NormalInverseGamma(0.0, 0.1, 2.0, 1.0)
COUNTS = nl.GammaPoissonBase(1.0, 1.0)
NAN, INF = np.nan, np.inf


def mixture(base, kernel=None):
    def model(y):
        g = nl.crm("g", nl.GammaProcess(1.0), base, 9)
        numpyro.sample("y", nl.InfiniteMixture(g, kernel).mask(np.arange(len(y)) > 0), obs=y)

    return model


def field(has_counts):
    def model(y):
        g = nl.crm("g", nl.GammaProcess(2.0, 0.5), dist.Uniform(np.zeros(2), 1.0), 9)
        law = nl.PoissonField(g, 0.2, [0, 0], [1, 1])
        numpyro.sample("y", law.counts(y.shape) if has_counts else law, obs=y)

    return model


def features(is_linear):
    def model(y):
        z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(1.0, 1.0), len(y), 4))
        weights = numpyro.sample("weights", dist.Normal().expand([4, 2]).to_event(2))
        law = (dist.Normal if is_linear else dist.Laplace)(z @ weights, 1.0)
        numpyro.sample("y", law.mask(np.arange(len(y))[:, None] > 0), obs=y)

    return model


def narrow(atom):
    """Most atoms give most data a density of 0, which is no fault of the data."""
    return dist.Uniform(atom - 0.1, atom + 0.1)


# A model, good data whose first row is masked or padding if it can be, and bad last values.
CASES = {
    "normal": (mixture(NORMAL), [NAN, 0, 1], [NAN, INF]),
    "counts": (mixture(COUNTS), [-1, 0, 1], [NAN, -1, 0.5]),
    "narrow kernel": (mixture(dist.Normal(), narrow), [NAN, 9, -9], [NAN]),
    "table": (mixture(nl.ProductBase([NORMAL, COUNTS])), [[INF, -1], [NAN, 0], [-1, 1]], [INF, -1]),
    "field of points": (field(False), [[INF, INF], [0.5, 0.5]], [NAN, INF, -1]),
    "field of counts": (field(True), [[0, 1], [2, 3]], [NAN, INF, -1, 0.5]),
    "linear features": (features(True), [[NAN, 0], [1, 2]], [NAN, INF]),
    "other features": (features(False), [[NAN, 0], [1, 2]], [NAN, INF]),
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_an_impossible_value_is_reported(case):
    model, good, bad_values = CASES[case]
    start = jax.jit(lambda y: nl.CRMGibbs(model).init(KEY, 0, None, (y,), {}).alarms)
    y = np.array(good, float)
    assert not start(y)[""].raised
    for bad in bad_values:
        y.flat[-1] = bad
        with pytest.warns(nl.TruncationWarning, match="traced data"):
            assert start(y)[""].raised
