"""The parts of the collapsed method: its table of clusters, its search, and its measure."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

import numpyro_levy as nl
from numpyro_levy._native import Index, sum_by_label
from numpyro_levy.clustering.collapsed import SEARCH_WIDTH, _search
from numpyro_levy.clustering.jumps import Jumps, draw_jumps
from numpyro_levy.clustering.shelf import Shelf
from numpyro_levy.special.sums import cluster_sizes
from tests.helpers import KEY, Z_LIMIT, assert_law, assert_mean, z_scores

LABELS = np.array([1, 4, 4, -1, 4, 1, 20], np.int32)
EMPTY = np.setdiff1d(np.arange(48), LABELS)


def thinned(levy, u, limit):
    chain, sizes = Jumps(jnp.zeros(48), 0.0, jnp.log(u)), cluster_sizes(LABELS, 48)
    draw = jax.vmap(lambda key: draw_jumps(key, levy, sizes, chain, limit, on_one_cpu=True)[:2])
    return [np.asarray(x, float) for x in jax.jit(draw)(jax.random.split(KEY, 4000))]


def tail(mass, s, rate, v):
    upper = np.vectorize(lambda x: float(mpmath.fp.gammainc(-s, x) if s else special.exp1(x)))
    return mass * rate**s / special.gamma(1 - s) * upper(rate * v)


@pytest.mark.parametrize("s", [0.0, 0.5, 0.9])
def test_thinned_jumps_are_the_largest_of_the_tilted_measure(s):
    log_jumps, log_remainder = thinned(nl.GeneralizedGammaProcess(2.0, s, 1.5), 3.0, 48)
    assert_law(np.exp(log_jumps[:, 4]), stats.gamma(3 - s, scale=1 / 4.5).cdf)
    assert_law(np.exp(log_jumps[:, 20]), stats.gamma(1 - s, scale=1 / 4.5).cdf)
    # The tail at the k-th largest jump is the k-th arrival of a Poisson process.
    for rank in (1, 2, 33, 45):
        assert_law(tail(2.0, s, 4.5, np.exp(log_jumps[:, EMPTY[rank - 1]])), stats.gamma(rank).cdf)
    total = np.exp(log_jumps[:, EMPTY]).sum(1) + np.exp(log_remainder)
    assert_mean(total, 2.0 * 4.5 ** (s - 1))
    wrong = tail(2.2, s, 4.5, np.exp(log_jumps[:, EMPTY[1]]))
    assert abs(z_scores(wrong, 2.0)) > Z_LIMIT


@pytest.mark.parametrize("s", [-0.3, -1.0, -2.0])
def test_thinning_runs_out_of_the_jumps_of_a_finite_measure(s):
    log_jumps, log_remainder = thinned(nl.GeneralizedGammaProcess(6.0, s), 0.5, 48)
    fresh = log_jumps[:, EMPTY]
    assert_mean(np.isfinite(fresh).sum(1), 6.0 * 1.5**s / -s)
    assert_law(np.exp(fresh[np.isfinite(fresh)]), stats.gamma(-s, scale=1 / 1.5).cdf)
    assert np.all(np.isneginf(log_remainder))


def test_thinning_fills_no_more_slots_than_its_limit():
    log_jumps, _ = thinned(nl.GammaProcess(2.0), 3.0, 5)
    assert np.all(np.isfinite(log_jumps) == np.isin(np.arange(48), [1, 4, 20, *EMPTY[:5]]))


@pytest.mark.parametrize("width", [1, 4])
def test_a_shelf_changes_one_record_and_no_other(width):
    shelf = Shelf((jnp.zeros(()), jnp.eye(2)), width)
    change = lambda record: (record[0] + 1, record[1] + jnp.array([[0.0, 2], [3, 0]]))
    table = shelf.empty(8)
    for slot in (5, -1, 5, 2):
        table = shelf.update(table, jnp.int32(slot), change)
    assert shelf.first_numbers(table).tolist() == [0, 0, 1, 0, 0, 2, 0, 0]
    assert shelf.unpack(shelf.numbers(table, Index(5)))[1].tolist() == [[1, 4], [6, 1]]
    found = shelf.map_block(lambda record: record[1][1, 0], table, Index(5 // width))
    assert found.tolist() == ([6] if width == 1 else [0, 6, 0, 0])


def test_the_search_against_numpy():
    rng = np.random.default_rng(0)
    weights = np.r_[rng.integers(0, 3, 31), 1, np.zeros(SEARCH_WIDTH)].astype("float32")
    targets = np.arange(0, weights.sum(), 0.5, "float32")
    found = jax.vmap(lambda target: _search(weights, target, Index(32)))(targets)
    np.testing.assert_array_equal(found, np.searchsorted(weights.cumsum(), targets, "right"))


def test_sums_by_label_leave_out_the_masked_rows():
    values = np.array([1.0, 2, 4, np.nan, 8, 16])
    assert sum_by_label(jnp.asarray(values), LABELS[:6], 5).tolist() == [0, 17, 0, 0, 14]


@pytest.mark.parametrize("concentration", [0.1, 3.0, 1e7])
def test_the_normal_tracker_keeps_its_digits_when_the_variance_is_nearly_known(concentration):
    tracker = nl.NormalInverseGamma(1.0, 0.5, concentration, 2 * concentration).tracker()
    y = np.array([-3.0, 1.2, 4.0])
    exact = stats.t.logpdf(y, 2 * concentration, 1.0, 6**0.5)
    np.testing.assert_allclose(tracker.log_prob(y), exact, rtol=1e-5)
    np.testing.assert_allclose(tracker.observe(y, 1).log_prob_without(y), exact, rtol=1e-5)
