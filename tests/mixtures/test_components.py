import numpy as np
import pytest
from scipy import integrate

from numpyro_levy.mixtures.components import Components, NormalBlock


def components(is_full, is_shifted):
    """Two draws of four components, on three numbers and two categories."""
    random, freedom = np.random.default_rng(0), np.array([4.0, 7.0])
    roots = random.normal(size=(2, 4, 3, 3))
    loc, covariance = random.normal(size=(2, 4, 3)), roots @ roots.mT + 0.2 * np.eye(3)
    parts = [np.arange(3)] if is_full else np.arange(3)[:, None]
    blocks = [
        NormalBlock.of(x, loc[..., x], covariance[..., x[:, None], x], freedom) for x in parts
    ]
    chances = [random.dirichlet(np.ones(size), (2, 4)) for size in (2, 3)]
    shifts = random.normal(size=(2, 1, 2, 3)) if is_shifted else None
    return Components(np.log(random.dirichlet(np.ones(4), 2))[..., None], blocks, chances, shifts)


ROWS = np.array(
    [[0.3, -1.0, 2.0, 1, 2], [np.nan, 0.5, 6.0, 0, np.nan], [1.0, 0.2, -9.0, np.nan, 0]]
)
GROUPS = np.zeros(3, int)
EVERY_KIND = pytest.mark.parametrize("kind", [(True, True), (True, False), (False, True)])


@EVERY_KIND
def test_a_row_without_a_cell_is_the_row_with_a_gap_there(kind):
    mixture = components(*kind)
    each = [
        mixture.log_density(np.where(gap, np.nan, ROWS), GROUPS) for gap in np.eye(5, dtype=bool)
    ]
    np.testing.assert_allclose(mixture.without_each_cell(ROWS, GROUPS), np.stack(each, -1))


@EVERY_KIND
@pytest.mark.parametrize("column", [1, 2])
def test_an_interval_gets_the_integral_of_the_density(kind, column):
    mixture, step = components(*kind), np.eye(5)[column]
    found = mixture.log_density(ROWS, GROUPS, {column: ROWS[:, column] + np.array([[-0.7], [0.4]])})
    total = integrate.quad_vec(
        lambda x: np.exp(mixture.log_density(ROWS + x * step, GROUPS)), -0.7, 0.4
    )
    np.testing.assert_allclose(found, np.log(total[0]), atol=1e-6)
