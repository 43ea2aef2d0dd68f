import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import numpyro_levy as nl
from tests.mixtures.exact import partitions


def entropy(*labelings):
    return stats.entropy(np.unique(np.array(labelings), axis=1, return_counts=True)[1])


LOSSES = {
    "variation_of_information": lambda a, b: 2 * entropy(a, b) - entropy(a) - entropy(b),
    "binder": lambda a, b: np.sum(np.equal.outer(a, a) != np.equal.outer(b, b)),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_the_best_clustering_is_the_best_of_all(loss):
    rng = np.random.default_rng(0)
    draws = np.where(
        rng.uniform(size=(15, 6)) < 0.25, rng.integers(4, size=(15, 6)), [0, 0, 0, 1, 1, 2]
    )

    def expected(labels):
        return np.mean([LOSSES[loss](labels, draw) for draw in draws])

    assert expected(nl.best_clustering(draws, loss)) == pytest.approx(
        min(map(expected, partitions(6)))
    )


@given(st.lists(st.integers(0, 5), min_size=1, max_size=20))
def test_a_certain_clustering_is_returned(labels):
    found = nl.best_clustering([labels, labels])
    assert np.array_equal(nl.coclustering([found]), nl.coclustering([labels]))


def test_a_large_matrix_is_refused():
    with pytest.raises(ValueError, match="max_observations"):
        nl.coclustering(np.zeros((1, 100_000), int))


@pytest.mark.parametrize(
    "n, discount, mean, sd",
    [
        (82, 0, 4.9900201, 1.8322683),
        (82, 0.25, 9.5104273, 3.1615581),
        (82, 0.5, 19.192724, 6.2978155),
        (82, 0.75, 39.67193, 10.803327),
        (1000, 0, 7.4854709, 2.416927),
        (1000, 0.25, 21.214497, 6.197558),
        (1000, 0.5, 71.774851, 23.245743),
        (1000, 0.75, 264.58466, 74.517219),
    ],
)
def test_prior_cluster_counts(n, discount, mean, sd):
    chances, k = (
        nl.prior_cluster_probabilities(nl.GeneralizedGammaProcess(1.0, discount), n),
        np.arange(n + 1),
    )
    np.testing.assert_allclose(
        [chances.sum(), chances @ k, np.sqrt(chances @ k**2 - (chances @ k) ** 2)],
        [1, mean, sd],
        rtol=1e-6,
    )
    if n < 100:
        assert nl.mass_for_clusters(mean, n, discount) == pytest.approx(1, rel=1e-4)


def test_an_unreachable_mean_is_refused():
    with pytest.raises(ValueError, match="lower discount"):
        nl.mass_for_clusters(2.0, 82, 0.5)
