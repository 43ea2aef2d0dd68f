import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Predictive, log_likelihood
from scipy import special

import numpyro_levy as nl
from numpyro_levy.clustering.state import State
from numpyro_levy.clustering.twins import join_twins
from numpyro_levy.infer import policy
from numpyro_levy.infer.model import Model
from tests.helpers import KEY, assert_mean, geweke, z_scores
from tests.mixtures import exact

DOCUMENTS, WORDS = np.array([0, 0, 0, 1, 0, 1, 1, 3, 3]), np.array([0, 0, 1, 2, 1, 2, 35, 0, 35])
PRIOR = np.r_[0.3, 0.1, 0.5, np.full(33, 0.02)]


def model(words, concentration=1.0, mass=2.0, root=(1.5, 0.0), present=True):
    base = nl.DirichletCategoricalBase(concentration * PRIOR)
    g0 = nl.crm("g0", nl.GeneralizedGammaProcess(*root), base, truncation=8)
    with numpyro.plate("document", 4):
        g = nl.crm("g", nl.GammaProcess(mass), g0)
    numpyro.sample("word", nl.InfiniteMixture(g[DOCUMENTS]).mask(present), obs=words)


def expected(root, mass, kept):
    def log_marginal(members):
        counts = np.bincount(WORDS[kept][list(members)], minlength=len(PRIOR))
        return np.log(special.poch(PRIOR, counts).prod() / special.poch(PRIOR.sum(), len(members)))

    prior = exact.franchise_prior(DOCUMENTS[kept], root, (mass, 0.0))
    return exact.expected_statistics(kept.sum(), prior, log_marginal)


@pytest.mark.parametrize("compact", [False, True], ids=["whole", "compact"])
@pytest.mark.parametrize(
    ("root", "kept"),
    [
        ((1.5, 0.0), WORDS >= 0),
        pytest.param((1.0, 0.25), np.arange(9) != 2, marks=pytest.mark.slow),
    ],
)
def test_nine_words_against_all_partitions(root, kept, compact, monkeypatch):
    monkeypatch.setattr(policy, "LEAST_WIDTH", 16)  # so that the tables take several widths
    kernel = nl.CRMGibbs(lambda words: model(words, root=root, present=kept), compact=compact)
    assert "tables of counts" in str(kernel.plan(WORDS))

    def step(state, _):
        state = kernel.sample(state, (WORDS,), {})
        return state, state.chain.blocks["g0"].labels

    start = kernel.init(KEY, 0, None, (WORDS,), {})
    labels = np.asarray(jax.jit(lambda x: jax.lax.scan(step, x, length=8000)[1])(start))[100:]
    found = exact.statistics(labels[:, kept])
    assert (labels[:, ~kept] == -1).all()
    assert_mean(found, expected(root, 2.0, kept), chain=True)
    assert np.abs(z_scores(found, expected(root, 6.0, kept), chain=True)).max() > 6


@pytest.mark.slow
@pytest.mark.parametrize("compact", [False, True])
def test_joint_distribution_with_every_concentration_learned(compact):
    def learned(words):
        x = numpyro.sample("x", dist.Gamma(3.0, 2.0).expand([3]))
        model(words, x[0], x[1], (x[2], 0.0))

    def regenerate(key, state):
        # The topics are integrated out of the chain, so they are drawn afresh with the words.
        block, (key, topic_key) = state.chain.blocks["g0"], jax.random.split(key)
        base = nl.DirichletCategoricalBase(state.z["x"][0] * PRIOR)
        return dist.Categorical(base.sample(topic_key, (block.num_slots,))[block.labels]).sample(
            key
        )

    found = geweke(
        nl.CRMGibbs(learned, compact=compact), WORDS, regenerate, lambda state: state.z["x"], 15_000
    )
    assert_mean(np.column_stack([found, found**2]), [1.5] * 3 + [3.0] * 3, chain=True)


def test_compact_draws_expand_to_the_dirichlet_laws_of_their_counts():
    kernel = nl.CRMGibbs(model, compact=True)
    mcmc = MCMC(kernel, num_warmup=50, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, WORDS, extra_fields=("info.g0_collapsed_labels",))
    compact = mcmc.get_samples()
    assert compact["g0_labels"].dtype == np.int16 and max(x.ndim for x in compact.values()) == 2
    with pytest.raises(ValueError, match=r"CRMGibbs\.expand"):
        Predictive(model, compact)(KEY, None)

    whole = kernel.expand(KEY, compact, WORDS)
    draws, first = np.arange(1000), np.asarray(compact["g0_labels"])[:, 0]
    with_first = np.asarray(compact["g0_labels"]) == first[:, None]
    of_term = (PRIOR[0] + with_first[:, WORDS == 0].sum(1)) / (PRIOR.sum() + with_first.sum(1))
    root = special.softmax(compact["g0_log_jumps"], 1)[draws, first]
    of_topic = (2 * root + with_first[:, DOCUMENTS == 0].sum(1)) / (2 + 4)
    found = [
        whole["g0_atoms"][draws, first, 0] - of_term,
        special.softmax(whole["g_log_jumps"][:, 0], 1)[draws, first] - of_topic,
        whole["g_total_mass"][:, 0],
    ]
    assert_mean(np.transpose(found), [0.0, 0.0, 2.0], chain=True)
    assert np.isfinite(log_likelihood(model, whole, WORDS)["word"]).all()
    with pytest.raises(ValueError, match="samples has the sites"):
        kernel.expand(KEY, whole, WORDS)


def test_compact_draws_are_refused_where_the_measure_is_needed():
    def predicting(words):
        model(words)
        numpyro.sample("coin", dist.Bernoulli(0.5))

    for kernel in (
        nl.CRMGibbs(predicting, compact=True),
        nl.CRMGibbs(model, "conditional", compact=True),
    ):
        with pytest.raises(ValueError, match="compact = True"):
            kernel.plan(WORDS)


def test_large_dense_draws_are_pointed_out(monkeypatch):
    monkeypatch.setattr(policy, "MAX_DENSE_TOPICS", 1000)
    with pytest.warns(UserWarning, match="2,304 numbers.*compact=True"):
        nl.CRMGibbs(model).plan(WORDS)


@pytest.mark.parametrize("halves", ["by document", "by term"])
def test_the_warm_up_joins_halves_of_a_topic_and_keeps_others_apart(halves):
    random, documents = np.random.default_rng(0), np.arange(4000) // 50
    truth = 1 * (random.random(4000) < random.beta(2.5, 2.5, 80)[documents])
    words = 20 * truth + random.integers(20, size=4000)
    is_moved = (truth == 0) & ((documents if halves == "by document" else words) % 2 == 0)

    def corpus(words):
        g0 = nl.crm("g0", nl.GammaProcess(1.0), nl.DirichletCategoricalBase(np.full(40, 0.03)), 8)
        with numpyro.plate("document", 80):
            g = nl.crm("g", nl.GammaProcess(5.0), g0)
        numpyro.sample("word", nl.InfiniteMixture(g[documents]), obs=words)

    (block,) = nl.CRMGibbs(corpus, compact=True).plan(words).blocks

    @jax.jit
    def joined(labels, step):
        problem = block.problem(Model(corpus, (words,), {}).run({}, key=KEY))
        state = State(labels, block.weights.start(labels, problem), None)
        root = state.weights.root._replace(log_jumps=jax.numpy.log(state.sizes + 1e-9))
        problem = problem._replace(iteration=step, num_warmup=200)
        return join_twins(KEY, state.with_root(root), problem, 4)[0].labels

    split = np.where(is_moved, 2, truth)
    assert len(set(zip(joined(split, 100).tolist(), truth, strict=True))) == 2
    assert len(set(joined(split, 100).tolist())) == 2
    np.testing.assert_array_equal(joined(truth, 100), truth)
    np.testing.assert_array_equal(joined(split, 200), split)
