"""Graphs between two sides, against graphs that are drawn from the definition in NumPy."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import numpyro_levy as nl
from tests.helpers import KEY, assert_mean, run

FORK = [(0, 0), (0, 1)]


def levies(masses):
    return nl.GeneralizedGammaProcess(masses[0], -1.0, 1.5), nl.GeneralizedGammaProcess(
        masses[1], -0.5
    )


def prior_forks(size, has_communities):
    """The masses and the totals of the prior's graphs in which one sender has two receivers."""
    random, found = np.random.default_rng(0), []
    masses = random.gamma(4.0, 0.5, (size, 2))
    counts = random.poisson(masses * [1 / 1.5, 2])
    volumes = random.gamma(1 / 3, 2.0, (size, 3))
    for row in np.flatnonzero((counts[:, 0] > 0) & (counts[:, 1] > 1)):
        w, v = random.gamma(1.0, 1 / 1.5, counts[row, 0]), random.gamma(0.5, 1.0, counts[row, 1])
        rates = np.outer(w, v)
        if has_communities:
            rates = random.dirichlet(w, 3).T * volumes[row] @ random.dirichlet(v, 3)
        links = random.poisson(rates) > 0
        if links.sum() == 2 and links.any(1).sum() == 1:
            found.append([*masses[row], w.sum(), v.sum()])
    return np.array(found)


def graph_of(masses, has_communities):
    return (
        nl.CommunityGraph(levies(masses), 2.0, 3)
        if has_communities
        else nl.BipartiteGraph(*levies(masses))
    )


@pytest.mark.filterwarnings("ignore::numpyro_levy.TruncationWarning")
@pytest.mark.parametrize(
    "has_communities",
    [pytest.param(False, marks=pytest.mark.long), pytest.param(True, marks=pytest.mark.slow)],
)
def test_joint_distribution_and_drawn_graphs(has_communities):
    def model():
        graph_of(
            numpyro.sample("masses", dist.Gamma(4.0, 2.0).expand([2])), has_communities
        ).observe("g", FORK)

    z, drawn = (
        run(nl.CRMGibbs(model), warmup=200, draws=20_000).get_samples(),
        prior_forks(150_000, has_communities),
    )
    seen = np.exp(z["g_log_sociability"])
    totals = np.column_stack([seen[:, 0], seen[:, 1:].sum(1)]) + z["g_unseen_mass"]
    assert_mean(np.column_stack([z["masses"], totals]), drawn.mean(0), True, stats.sem(drawn))

    def is_fork(key):
        masses = jax.random.gamma(jax.random.fold_in(key, 9), 4.0, (2,)) / 2
        graph = graph_of(masses, has_communities).sample(key, 64)
        return (graph.num_edges == 2) & (graph.edges[0, 0] == graph.edges[1, 0])

    share = len(drawn) / 150_000
    found = jax.jit(jax.vmap(is_fork))(jax.random.split(KEY, 20_000))
    assert_mean(found, share, reference_error=np.sqrt(share / 150_000))


def fans_and_stars():
    fans, stars = np.nonzero(np.random.default_rng(0).random((60, 20)) < 0.4)
    return pd.DataFrame({"fan": fans, "star": stars})


@pytest.mark.slow
@pytest.mark.parametrize("communities", [False, True])
def test_links_keep_their_direction_and_their_sides(communities):
    edges, pairs = fans_and_stars(), np.array(list(np.ndindex(60, 20)))
    fit = nl.fit_graph(edges + [0, 100], directed=True, communities=communities, num_samples=100)
    assert fit.link_probability(pairs + [0, 100]).mean() == pytest.approx(
        len(edges) / 1200, abs=0.02
    )
    # No star has sent a link, and no fan has received one, so each is new on that side.
    backwards = fit.link_probability((pairs + [0, 100])[:, ::-1])
    np.testing.assert_allclose(backwards, fit.link_probability([(998, 999)])[0], rtol=1e-5)
    # Four times the pairs have about four times the links.
    assert fit.growth(2.0).loc["new edges", "mean"] == pytest.approx(3 * len(edges), rel=0.15)

    fit = nl.fit_graph(edges, bipartite=True, communities=communities, num_samples=100)
    absent = pairs[~pd.MultiIndex.from_arrays(pairs.T).isin(pd.MultiIndex.from_frame(edges))]
    np.testing.assert_allclose(
        fit.missing_links(5).chance, np.sort(fit.link_probability(absent))[:-6:-1]
    )
    assert len(fit.nodes) == 80


def test_a_plain_graph_that_is_bipartite_is_pointed_out():
    from numpyro_levy.fits.graph.data import note_if_bipartite
    from numpyro_levy.graphs.edges import Network

    with pytest.warns(UserWarning, match="bipartite=True"):
        note_if_bipartite(Network.of(fans_and_stars() + [0, 100], False, None))
