"""Topics beside tomotopy."""

import jax
import numpy as np
import pandas as pd
from scipy import sparse
from timing import KEY, Clock, Row, compared, peak_memory, unit, with_error

import numpyro_levy as nl
from numpyro_levy.fits.topics.data import Corpus
from numpyro_levy.fits.topics.fit import PASSES
from numpyro_levy.fits.topics.model import topic_model


def associated_press(args):
    entries = pd.concat([compared(args, "ap_1"), compared(args, "ap_2")])
    return sparse.csr_array((entries["count"], (entries.document, entries.word)))


def held_out(counts):
    """Half the words of every fifth document: the counts that are left, and the pairs held out."""
    counts, pairs = counts.sorted_indices(), []
    for d in range(4, counts.shape[0], 5):
        own = slice(*counts.indptr[d : d + 2])
        words = np.repeat(counts.indices[own], counts.data[own])
        pairs += [
            (d, w)
            for w in words[np.random.RandomState(d).permutation(len(words))[: len(words) // 2]]
        ]
    documents, words = np.transpose(pairs)
    return (
        counts - sparse.csr_array((np.ones(len(words), int), (documents, words)), counts.shape),
        documents,
        words,
    )


def by_tomotopy(peer, counts, documents, words, sweeps):
    """The chances of the words from ten late states, and the nanoseconds for a word and sweep."""
    for row in counts.toarray():
        peer.add_doc(list(map(str, np.repeat(np.arange(len(row)), row))))
    chances = np.zeros(len(words))
    with Clock() as clock:
        peer.train(sweeps - 100, workers=1)
    for _ in range(10):
        peer.train(10, workers=1)
        live = [
            k for k in range(peer.k) if not hasattr(peer, "is_live_topic") or peer.is_live_topic(k)
        ]
        topics = np.full((len(live), counts.shape[1]), peer.eta / (counts.sum() / len(live)))
        topics[:, np.array(peer.used_vocabs, int)] = [peer.get_topic_word_dist(k) for k in live]
        shares = np.array([document.get_topic_dist()[live] for document in peer.docs])
        shares /= shares.sum(1, keepdims=True)
        chances += np.einsum("ik,ki->i", shares[documents], topics[:, words]) / 10
    return (
        chances,
        1e9 * clock.cpu / (sweeps - 100) / counts.sum(),
        len(live),
    )


def one_pass(counts, steps=30):
    """Nanoseconds for a word and pass, with the moves of the tables and the concentrations."""
    data = Corpus.of(counts).in_cache_order()[:2]
    kernel = nl.CRMGibbs(
        lambda *x: topic_model(*x, shape=counts.shape), sweeps=PASSES, compact=True
    )
    state, step = (
        kernel.init(KEY, 100, None, data, {}),
        jax.jit(lambda x, data: kernel.sample(x, data, {})),
    )
    for _ in range(steps):
        state = jax.block_until_ready(step(state, data))
    with Clock() as clock:
        for _ in range(3):
            state = jax.block_until_ready(step(state, data))
    return 1e9 * clock.cpu / (3 * PASSES * len(data[0]))


def corpora(args):
    import tomotopy

    seconds = unit()
    for name, whole in {
        "AP": associated_press(args),
        "Austen": sparse.csr_array(nl.datasets.austen()),
    }.items():
        counts, documents, words = held_out(whole)
        with Clock() as clock:
            fit = nl.fit_topics(counts)
        perplexity = np.exp(-np.log(fit.word_probability(documents, words)).mean())
        result = f"{perplexity:,.0f} with {len(fit.shares)} topics; {clock.in_units(seconds)}"
        result += f", {peak_memory()}"
        yield Row(f"Held-out perplexity, {name}", f"{result}; {one_pass(counts):.0f} ns a word")
        peers = {
            "LDA with 150 topics": lambda seed: tomotopy.LDAModel(k=150, seed=seed),
            "HDP": lambda seed: tomotopy.HDPModel(initial_k=150, alpha=5.0, gamma=1.0, seed=seed),
        }
        for kind, peer in peers.items() if args.peers else ():
            # As in our own fit, the chances of two chains are pooled.
            chains = [by_tomotopy(peer(seed), counts, documents, words, 1000) for seed in (0, 1)]
            chances, nanoseconds, size = (np.mean(x, 0) for x in zip(*chains, strict=True))
            found = np.exp(-np.log(chances).mean()), nanoseconds, round(size)
            yield Row(
                f"tomotopy's {kind} on {name}",
                "{:,.0f}; {:.0f} ns a word; {} topics".format(*found),
            )


def passes(args):
    counts = associated_press(args)
    for times in (1, 10):
        found = one_pass(sparse.vstack([counts] * times), 10)
        yield Row(f"A pass over {times} × AP", f"{found:.0f} ns a word, {peak_memory()}")


def mean_npmi(present, tops):
    """Over the pairs of each topic's words, by the documents that hold both."""
    found = []
    for words in tops:
        both = (present[:, words].T @ present[:, words]).toarray() / present.shape[0] + 1e-12
        each = np.log(both / np.outer(np.diag(both), np.diag(both))) / -np.log(both)
        found.append(each[np.triu_indices(len(words), 1)].mean())
    return np.array(found)


def coherence(args):
    """The peers get our own words, their best of three sizes, and the better of our two rankings."""
    import tomotopy
    from sklearn.decomposition import NMF
    from sklearn.feature_extraction.text import TfidfTransformer

    texts = compared(args, "speeches").text
    fit = nl.fit_topics(texts, progress_bar=False)
    corpus = Corpus.of(texts, fit.vocabulary)
    counts = sparse.csr_array((np.ones(len(corpus.terms)), corpus[:2]), corpus.shape)
    present, overall = 1.0 * (counts > 0), counts.sum(0) / counts.sum()

    def best(topics, shares):
        logs = np.log(topics[np.argsort(-shares)[:20]] + 1e-12)
        ranked = (np.argsort(weight * np.log(overall) - logs)[:, :10] for weight in (0, 0.4))
        return max((mean_npmi(present, tops) for tops in ranked), key=np.mean)

    def lda(size):
        peer = tomotopy.LDAModel(k=size, seed=0)
        for row in counts.toarray().astype(int):
            peer.add_doc(list(map(str, np.repeat(np.arange(len(row)), row))) or ["0"])
        peer.train(1000, workers=1)
        topics = np.zeros((size, counts.shape[1]))
        topics[:, np.array(peer.used_vocabs, int)] = [
            peer.get_topic_word_dist(k) for k in range(size)
        ]
        return best(topics, np.array(peer.get_count_by_topics()))

    def nmf(size):
        peer = NMF(size, init="nndsvda", random_state=0, max_iter=300)
        weights = peer.fit_transform(TfidfTransformer().fit_transform(counts))
        return best(peer.components_, weights.sum(0) * peer.components_.sum(1))

    ours = mean_npmi(present, map(fit.vocabulary.get_indexer, fit.top_words(10).to_numpy()[:20]))
    peers = (with_error(max(map(peer, (20, 40, 80)), key=np.mean)) for peer in (lda, nmf))
    yield Row(
        "NPMI of the speeches' 20 largest topics",
        "{}; LDA {}; NMF {}".format(with_error(ours), *peers),
    )
