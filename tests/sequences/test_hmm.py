import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import NUTS, Predictive
from scipy import special, stats

import numpyro_levy as nl
from tests.helpers import KEY, assert_agree, assert_mean, geweke, run, z_scores
from tests.mixtures import exact

Y = np.array([-1.9, -1.4, 1.8, 0.2, 2.3, 1.6, -2.2, np.nan, 0.4])
IDS = np.array([0, 0, 0, 1, 0, 1, 1, 1, 1])
BEFORE = [-1, 0, 1, -1, 2, 3, 5, 6, 7]
BASE = nl.NormalInverseGamma(0.0, 0.3, 3.0, 2.0)


def pitman_yor_weight(n, t, concentration, discount):
    return np.prod(concentration + discount * np.arange(t)) / special.poch(concentration, n)


def path_prior(root, row, stickiness, weight):
    """The tables of each cell are summed out, and on the diagonal so are those of the stickiness."""
    (mass, discount), share = row, stickiness / (row[0] + stickiness)
    of_root = functools.cache(lambda sizes: exact.flat_prior(*root)([range(n) for n in sizes]))

    def prior(clusters):
        label = {step: k for k, members in enumerate(clusters) for step in members}
        moves = [(label[b], label[t]) for t, b in enumerate(BEFORE) if b >= 0]
        cells, total = [(*cell, moves.count(cell)) for cell in set(moves)], 0.0
        options = [
            [(t, p) for t in range(1, n + 1) for p in range(0 if j == k and share else t, t + 1)]
            for j, k, n in cells
        ]
        for choice in itertools.product(*options):
            term, dishes, rows = 1.0, [0] * len(clusters), {}
            for step in (t for t, b in enumerate(BEFORE) if b < 0):
                dishes[label[step]] += 1
            for (j, k, n), (t, p) in zip(cells, choice, strict=True):
                term *= exact.stirling(n, t, discount) * math.comb(t, p)
                term *= (1 - share) ** p * share ** (t - p)
                dishes[k] += p
                rows[j] = (rows.get(j, (0, 0))[0] + n, rows.get(j, (0, 0))[1] + t)
            term *= math.prod(weight(n, t, mass + stickiness, discount) for n, t in rows.values())
            total += term * of_root(tuple(sorted(dishes)))
        return total

    return prior


@functools.cache
def expected(root, row, stickiness, is_pitman_yor=False):
    marginal = exact.normal_marginal(Y)

    def of_seen(members):
        seen = [step for step in members if not np.isnan(Y[step])]
        return marginal(seen) if seen else 0.0

    weight = functools.cache(pitman_yor_weight) if is_pitman_yor else exact.gibbs_weight
    return exact.expected_statistics(len(Y), path_prior(root, row, stickiness, weight), of_seen)


def model_of(root, row, stickiness, is_pitman_yor=False, kernel=None):
    @nl.moment_match(tolerance=0.01)
    def model(y):
        g0 = nl.crm("g0", nl.GeneralizedGammaProcess(*root), BASE)
        levy = (nl.PitmanYorProcess if is_pitman_yor else nl.GeneralizedGammaProcess)(*row)
        rows = nl.transitions("rows", levy, g0, stickiness)
        numpyro.sample("y", nl.InfiniteHMM(rows, kernel, sequences=IDS), obs=y)

    return model


def paths_of(kernel, y, steps, warmup=100):
    def step(state, _):
        state = kernel.sample(state, (y,), {})
        return state, state.chain.blocks["g0"].labels

    start = kernel.init(KEY, warmup, None, (y,), {})
    return np.asarray(jax.jit(lambda x: jax.lax.scan(step, x, length=steps)[1])(start))[warmup:]


@pytest.mark.parametrize(
    "case",
    [
        ((1.5, 0.0), (2.0, 0.0), 4.0),
        pytest.param(((1.5, 0.0), (2.0, 0.0), 0.0), marks=pytest.mark.slow),
        pytest.param(((1.0, 0.25), (1.0, 0.3), 2.0), marks=pytest.mark.slow),
        pytest.param(((1.5, 0.0), (1.0, 0.4), 2.0, True), marks=pytest.mark.slow),
    ],
)
def test_nine_steps_against_all_paths(case):
    found = exact.statistics(paths_of(nl.CRMGibbs(model_of(*case)), Y, 10_000))
    assert_mean(found, expected(*case), chain=True)
    other = expected((1.5, 0.0), (2.0, 0.0), 0.0 if case[2] else 4.0)
    assert np.abs(z_scores(found, other, chain=True)).max() > 6


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [nl.CRMGibbs, NUTS])
def test_an_own_kernel_against_all_paths(sampler):
    case = ((1.5, 0.0), (2.0, 0.0), 4.0)
    model = model_of(*case, kernel=None if sampler is NUTS else BASE.kernel)
    samples = run(sampler(model), Y, draws=1500 if sampler is NUTS else 5000).get_samples()
    assert_mean(
        exact.statistics(np.asarray(nl.cluster_labels(model, samples, Y))), expected(*case), True
    )
    assert_mean(samples["g0_num_clusters"], expected(*case)[0], chain=True)


@nl.moment_match(tolerance=0.01)
def learned(y):
    masses = numpyro.sample("masses", dist.Gamma(4.0, 3.0).expand([2]))
    stickiness = numpyro.sample("stickiness", dist.Gamma(2.0, 0.5))
    g0 = nl.crm("g0", nl.GammaProcess(masses[0]), BASE, truncation=16)
    rows = nl.transitions("rows", nl.GammaProcess(masses[1]), g0, stickiness)
    numpyro.sample("y", nl.InfiniteHMM(rows, sequences=IDS), obs=y)


@pytest.mark.slow
def test_joint_distribution():
    def regenerate(key, state):
        block = state.chain.blocks["g0"]
        return BASE.kernel(block.atoms.values[block.labels]).sample(key)

    def record(state):
        return jnp.append(state.z["masses"], state.z["stickiness"])

    found = geweke(nl.CRMGibbs(learned), np.nan_to_num(Y), regenerate, record, 15_000)
    assert_mean(np.column_stack([found, found**2]), [4 / 3, 4 / 3, 4, 20 / 9, 20 / 9, 24], True)


@pytest.mark.slow
def test_gibbs_and_nuts_agree():
    def statistics(sampler, draws):
        found = run(sampler(learned), Y, draws=draws).get_samples()
        return np.column_stack([found[x] for x in ("masses", "stickiness", "g0_num_clusters")])

    assert_agree(statistics(NUTS, 2000), statistics(nl.CRMGibbs, 8000))


@functools.cache
def drawn_rows(remainder="drop", truncation=3):
    with handlers.seed(rng_seed=3):
        g0 = nl.crm("g0", nl.GammaProcess(4.0), BASE, truncation, remainder)
        return g0, nl.transitions("rows", nl.GammaProcess(6.0), g0, 3.0)


def by_brute_force(y, ids):
    g0, rows = drawn_rows()
    start, matrix, atoms = (
        np.array(x, float) for x in (g0.normalize().jumps, rows.matrix, g0.atoms)
    )
    total = 0.0
    for id_ in set(ids):
        own = y[np.array(ids) == id_]
        fits = np.nan_to_num(stats.norm(atoms[:, 0], atoms[:, 1] ** 0.5).pdf(own[:, None]), nan=1)
        paths = np.array(list(itertools.product(range(3), repeat=len(own))))
        each = start[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(1)
        total += np.log(each @ fits[np.arange(len(own)), paths].prod(1))
    return total


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from("abc"), min_size=9, max_size=9))
def test_the_density_sums_over_paths_however_sequences_interleave(ids):
    hmm, whole = nl.InfiniteHMM(drawn_rows()[1], sequences=ids), by_brute_force(Y, ids)
    np.testing.assert_allclose(hmm.log_prob(Y).sum(), whole, rtol=1e-4)
    others = [whole - by_brute_force(np.where(np.arange(9) == t, np.nan, Y), ids) for t in range(9)]
    np.testing.assert_allclose(hmm.log_prob_given_others(Y), others, atol=1e-4)


def test_a_mask_is_a_gap_and_the_future_continues_the_past():
    hmm, y = nl.InfiniteHMM(drawn_rows("keep")[1]), np.nan_to_num(Y, nan=np.inf)
    np.testing.assert_allclose(hmm.mask(~np.isnan(Y)).log_prob(y), hmm.log_prob(Y))
    np.testing.assert_allclose(hmm.after(Y[:5]).log_prob(Y[5:]), hmm.log_prob(Y)[5:], atol=1e-5)


def test_samples_have_the_chains_lagged_moment():
    g0, rows = drawn_rows()
    start, means = g0.normalize().jumps, g0.atoms[:, 0]
    y = nl.InfiniteHMM(rows, sequences=[0, 1, 0]).sample(KEY, (20_000,))
    products = np.column_stack([y[:, 0] * y[:, 2], y[:, 0] * y[:, 1]])
    assert_mean(products, np.array([(start * means) @ rows.matrix @ means, (start @ means) ** 2]))


def test_a_plate_sets_the_number_of_steps():
    def model():
        with numpyro.plate("step", 7):
            numpyro.sample("y", nl.InfiniteHMM(rows))

    rows = drawn_rows()[1]
    assert Predictive(model, num_samples=2)(KEY)["y"].shape == (2, 7)


def test_a_million_steps_keep_their_digits():
    g0, rows = drawn_rows()
    y = np.asarray(nl.InfiniteHMM(rows).sample(KEY, (10**6,)))
    matrix, atoms = np.array(rows.matrix, float), np.array(g0.atoms, float)
    fits = stats.norm(atoms[:, 0], atoms[:, 1] ** 0.5).pdf(y[-2000:, None])
    chances, found = np.ones(3) / 3, []
    for fit in fits:  # The chain forgets its start, so the end needs only the last steps.
        found.append(np.log(chances @ fit))
        chances = (chances * fit / (chances @ fit)) @ matrix
    np.testing.assert_allclose(nl.InfiniteHMM(rows).log_prob(y)[-1000:], found[-1000:], atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rows: nl.InfiniteHMM(rows, sequences=[0, 0]).log_prob(Y), "9 steps, and sequences"),
        (lambda rows: nl.InfiniteHMM(rows, sequences=["a", None]), r"sequences\[1\]"),
        (lambda rows: nl.InfiniteHMM(rows).log_prob(np.array([1, np.inf])), r"\[1\] = inf"),
        (lambda rows: nl.InfiniteHMM(rows, covariates=Y[:2]), "takes none"),
        (lambda rows: nl.transitions("t", nl.GammaProcess(1), drawn_rows()[0], -1), "stickiness"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(drawn_rows()[1])


@pytest.mark.slow
def test_running_out_of_states_is_reported():
    def model(y):
        g0 = nl.crm("g0", nl.GammaProcess(5.0), nl.NormalInverseGamma(0.0, 1e-4, 20.0, 1.0), 16)
        numpyro.sample("y", nl.InfiniteHMM(nl.transitions("rows", nl.GammaProcess(5.0), g0)), obs=y)

    with pytest.warns(nl.TruncationWarning, match="max_clusters"):
        run(
            nl.CRMGibbs(model, max_clusters=3),
            np.repeat(np.arange(8.0) * 9, 9),
            warmup=50,
            draws=50,
        )
