import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import numpyro_levy as nl
from numpyro_levy.fits.graph.groups import candidates
from numpyro_levy.fits.topics.data import Corpus

TOPICS = np.kron(np.eye(4), np.full(10, 0.1))


@pytest.fixture(scope="module")
def corpus():
    random = np.random.default_rng(0)
    shares = random.dirichlet(np.full(4, 0.3), 150)
    counts = random.multinomial(np.r_[0, 1, np.full(148, 60)], shares @ TOPICS)
    return shares, counts, nl.fit_topics(sparse.csr_array(counts[:120]), num_samples=30)


def test_four_topics_are_found(corpus):
    shares, counts, fit = corpus
    blocks = fit.top_words(10).to_numpy()[:4] // 10
    assert (
        fit.shares[:4].sum() > 0.97
        and sorted(blocks[:, 0]) == [0, 1, 2, 3]
        and not np.ptp(blocks, 1).any()
    )
    for found, truth in (
        (fit.proportions()[2:], shares[2:120]),
        (fit.proportions(counts[120:]), shares[120:]),
    ):
        assert np.abs(found.to_numpy()[:, :4] - truth[:, blocks[:, 0]]).mean() < 0.05
    low, high = (fit.proportions(quantile=q).to_numpy()[2:, :4] for q in (0.05, 0.95))
    truth = shares[2:120, blocks[:, 0]]
    assert 0.8 < np.mean((low < truth) & (truth < high)) < 0.97


def test_probabilities_add_up_and_predict(corpus):
    shares, counts, fit = corpus
    np.testing.assert_allclose(
        fit.word_probability([[0], [1], [7]], np.arange(40)).sum(1), 1, rtol=1e-4
    )
    chances = shares[120:] @ TOPICS
    best = np.exp(-(chances * np.log(chances)).sum(1).mean())
    assert 0.95 * best < fit.perplexity(counts[120:]) < 1.15 * best
    np.testing.assert_allclose(fit.proportions([["unseen"], []]).sum(axis=1), 1)


def test_texts_tokens_and_frames_are_one_corpus():
    frame = pd.DataFrame({"cod": [1, 0, 0], "élan": [2, 0, 1]})
    for source in (
        ["Cod, ÉLAN élan 42!", None, "élan"],
        [["élan", "cod", "élan"], [], ["élan"]],
        frame,
    ):
        found = Corpus.of(source).in_cache_order()
        assert list(found.vocabulary[found.terms]) == ["cod", "élan", "élan", "élan"]
        assert found.documents.tolist() == [0, 0, 0, 2] and len(found.index) == 3


@pytest.mark.parametrize("bad", [0.37, -1, np.nan])
def test_counts_must_be_counts(bad):
    with pytest.raises(ValueError, match=r"counts\[1, 0\].*tf-idf"):
        nl.fit_topics(np.array([[1, 2], [bad, 0]]))


def test_a_corpus_beyond_the_limit_is_refused_before_its_words_are_listed():
    with pytest.raises(ValueError, match="1e\\+09 words: the limit is 200,000,000"):
        nl.fit_topics(np.array([[1, 10**9], [2, 0]]))


@pytest.mark.slow
def test_two_planted_communities():
    random, side = np.random.default_rng(0), np.arange(80) // 40
    chances = np.where(side[:, None] == side, 0.3, 0.01)
    edges = np.argwhere(np.triu(random.random((80, 80)) < chances, 1))
    fit = nl.fit_graph(edges, communities=True)
    shares = fit.memberships
    assert shares.index.tolist() == list(range(80)) and np.allclose(shares.sum(axis=1), 1)
    assert (pd.crosstab(shares.idxmax(axis=1), side).min(axis=1) == 0).all()
    found = fit.link_probability(pairs := np.transpose(np.triu_indices(80, 1)))
    within = side[pairs[:, 0]] == side[pairs[:, 1]]
    assert found[within].mean() == pytest.approx(0.3, abs=0.04) and found[~within].mean() < 0.03
    assert fit.growth().loc["new edges", "mean"] == pytest.approx(3 * len(edges), rel=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In edges")
def test_a_sparse_graph_its_discount_and_its_growth():
    small, large = (
        nl.SparseGraph(nl.GeneralizedGammaProcess(mass, 0.4, 2.0)).sample(jax.random.key(0))
        for mass in (150, 300)
    )
    fit = nl.fit_graph(small, num_samples=300)
    low, high = nl.credible_band(fit.samples["discount"], 0.99)
    assert low < 0.4 < high and fit.sparse_probability == 1
    gains = [large.num_nodes - small.num_nodes, large.num_edges - small.num_edges]
    np.testing.assert_allclose(fit.growth()["mean"], gains, rtol=0.3)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_strongest_pairs_are_found_though_the_hubs_are_all_linked(scale):
    sending, receiving = scale * np.random.default_rng(0).pareto(1.0, (2, 300, 1))
    rates = sending * receiving.T
    is_new = rates < np.quantile(rates, 0.7)
    found = candidates(sending, receiving, lambda *ends: is_new[ends], 10)
    np.testing.assert_array_equal(rates[tuple(found.T)], np.sort(rates[is_new])[:-11:-1])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains have not converged", "ignore:The model does not fit")
def test_empty_columns_change_nothing(tmp_path):
    from scipy import sparse

    counts = sparse.coo_array(np.kron(np.eye(2), np.full((10, 3), 9)))
    places = np.array([1, 2, 500, 70_000, 80_000, 2**20 - 1])
    hashed = sparse.coo_array((counts.data, (counts.row, places[counts.col])), (20, 2**20))
    plain = nl.fit_topics(counts, num_samples=20, budget=1)
    nl.fit_topics(hashed, num_samples=20, budget=1).save(tmp_path / "fit.nc")
    fit = nl.load_fit(tmp_path / "fit.nc")
    assert list(fit.vocabulary) == list(places) and fit.word_probability(0, 3) == 0
    np.testing.assert_allclose(
        fit.word_probability(0, places), plain.word_probability(0, np.arange(6))
    )
    np.testing.assert_allclose(fit.proportions(hashed), plain.proportions(counts))
