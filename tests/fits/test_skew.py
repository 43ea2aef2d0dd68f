import numpy as np
import pytest

from numpyro_levy.fits.table.data import Encoding
from numpyro_levy.preprocess.kinds import read_columns


def is_logged(table):
    encoding = Encoding.of(table, None)
    assert np.isinf(read_columns(encoding.frame, None, None)[0].knee)  # by its margin alone
    return np.isinf(encoding.columns[0].knee)


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_is_skewed_by_a_far_cluster_keeps_its_scale(seed):
    random, is_far = np.random.default_rng(seed), np.arange(200) % 5 == 0
    first = np.where(is_far, random.normal(60, 10, 200), random.normal(10, 2, 200))
    table = np.c_[first, random.normal(size=200) + 4 * is_far]
    assert not is_logged(table) and not is_logged(table[::-1] * 1000)
    assert Encoding.of(table, None).columns[0].unstandardize(np.array([-30.0])) >= 0


@pytest.mark.parametrize("size", [150, 5000])
@pytest.mark.parametrize("apart", [0.0, 3.0])
def test_a_column_that_is_skewed_within_the_clusters_keeps_its_logarithm(size, apart):
    random, cluster = np.random.default_rng(0), np.arange(size) % 2
    noise = random.normal(size=(size, 2))
    assert is_logged(np.c_[np.exp(noise[:, 0] + apart * cluster), noise[:, 1] + 4 * cluster])
