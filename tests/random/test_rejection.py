import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from numpyro_levy.random.rejection import until_accepted
from tests.helpers import KEY

POWERS = np.array([0.0, 1.0, 9.0])


def propose(uniforms):
    """Beta(power + 1, 1), accepted with probability 1 / (power + 1)."""
    return uniforms[0], uniforms[1] > uniforms[0] ** POWERS


@pytest.mark.parametrize("pooled", [False, True])
def test_each_column_has_its_own_law(pooled):
    draws = np.asarray(until_accepted(KEY, propose, (2, 5000, 3), pooled=pooled))
    for column, power in zip(draws.T, POWERS, strict=True):
        assert stats.kstest(column, stats.beta(power + 1, 1).cdf).pvalue > 0.001
        assert stats.kstest(column, stats.beta(1.2 * (power + 1), 1).cdf).pvalue < 0.001
        assert abs(np.corrcoef(column[1:], column[:-1])[0, 1]) < 4 / 5000**0.5


def test_pooling_needs_fewer_rounds_and_what_is_missing_is_nan():
    def missing(pooled, tries):
        return jnp.isnan(until_accepted(KEY, propose, (2, 5000, 3), tries, pooled)).mean(0)

    assert missing(True, 12).max() == 0 and missing(False, 12).max() > 0.2
    assert np.allclose(missing(True, 1), POWERS / (POWERS + 1), atol=4 * 0.5 / 5000**0.5)
