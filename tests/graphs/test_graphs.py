import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import NUTS
from scipy import integrate, sparse, special, stats

import numpyro_levy as nl
from numpyro_levy.graphs.counts import positive_counts
from numpyro_levy.graphs.edges import Network
from numpyro_levy.graphs.totals import AnyMeasure, Tempered, Total
from tests.helpers import KEY, assert_agree, assert_mean, run, z_scores

PATH = np.array([[0, 1], [1, 2]])


def many(graph, size, room):
    return jax.jit(jax.vmap(lambda key: graph.sample(key, room)))(jax.random.split(KEY, size))


@pytest.mark.parametrize(
    "levy",
    [
        nl.GeneralizedGammaProcess(4.0, 0.5, 2.0),
        nl.GammaProcess(4.0, 1.5),
        nl.GeneralizedGammaProcess(12.0, -1.5, 2.0),
        pytest.param(nl.BetaProcess(2.0, 3.0), marks=pytest.mark.slow),
    ],
)
def test_expected_nodes_and_edges(levy):
    log_jumps = np.arange(-40, 4, 0.002) + 0.001
    jumps, numbers = (
        np.exp(log_jumps),
        0.002 * np.exp(np.array(levy.log_intensity(log_jumps), float)),
    )
    exponents = np.array(levy.laplace_exponent(2 * jumps), float)
    nodes = numbers @ -np.expm1(-(jumps**2) - exponents)
    edges = numbers @ (exponents / 2 - np.expm1(-(jumps**2)))
    graphs = many(nl.SparseGraph(levy), 4000, 256)
    assert not graphs.overflow.any()
    assert_mean(np.column_stack([graphs.num_nodes, graphs.num_edges]), [nodes, edges])


@pytest.mark.slow
def test_a_directed_multigraph_has_the_squared_total_as_its_mean():
    graphs = many(nl.SparseGraph(nl.GammaProcess(4.0, 1.5), True, True), 4000, 256)
    assert_mean(graphs.num_edges, (4 + 4**2) / 1.5**2)
    with pytest.warns(UserWarning, match="max_edges = 2"):
        nl.SparseGraph(nl.GammaProcess(40.0)).sample(KEY, 2)


@pytest.mark.parametrize("known", [0.0, 0.3, 5.0, 300.0])
@pytest.mark.parametrize("mass", [0.2, 3.0, 200.0])
def test_the_integral_against_known_totals(x64, known, mass):
    def log_integral(log_density):
        grid = np.linspace(-200, 6, 400_001)
        terms = log_density(np.exp(grid)) + grid - (known + np.exp(grid)) ** 2
        return special.logsumexp(terms) + np.log(grid[1] - grid[0])

    laws = {
        0.0: stats.gamma(mass, scale=1 / 1.5),
        0.5: stats.invgauss(1 / (2 * mass * 1.5**0.5), scale=2 * mass**2),
    }
    for discount, law in laws.items():
        found = Total(Tempered(np.log(mass), discount, 1.5), known).log_integral()
        assert found == pytest.approx(log_integral(law.logpdf), abs=1e-6)
        found = Total(
            AnyMeasure(nl.GeneralizedGammaProcess(mass, discount, 1.5)), known
        ).log_integral()
        assert found == pytest.approx(log_integral(law.logpdf), abs=1e-4)


def test_the_integral_where_the_unseen_mass_can_be_zero(x64):
    def term(n):
        return integrate.quad(
            lambda x: stats.gamma.pdf(x, 2 * n, scale=2) * np.exp(-((1 + x) ** 2)), 0, 9
        )[0]

    expected = np.exp(-1 - 6) + sum(stats.poisson.pmf(n, 6) * term(n) for n in range(1, 20))
    assert Total(Tempered(np.log(3), -2.0, 0.5), 1.0).log_integral() == pytest.approx(
        np.log(expected)
    )


@pytest.mark.parametrize("means", [[1e-9, 0.3, 4.0, 25.0], [0.3, 90.0]])
def test_positive_counts(means):
    counts = positive_counts(KEY, jnp.tile(jnp.array(means), (20_000, 1)))
    assert counts.min() == 1
    expected = np.array([float(m / -mpmath.expm1(-m)) for m in means])
    assert_mean(counts[:, expected > 1.01], expected[expected > 1.01])


def measure(low, high):
    mass = numpyro.sample("mass", dist.Gamma(4.0, 2.0))
    discount = numpyro.sample("discount", dist.Uniform(low, high))
    return nl.GeneralizedGammaProcess(mass, discount, numpyro.sample("rate", dist.Gamma(6.0, 4.0)))


def statistics(samples):
    names = ("mass", "discount", "rate", "e_unseen_mass")
    return np.column_stack([*(samples[x] for x in names), np.exp(samples["e_log_sociability"])])


@pytest.mark.parametrize(
    ("low", "high", "is_multigraph"),
    [
        pytest.param(0.0, 0.8, False, marks=pytest.mark.long),
        pytest.param(-3.0, 0.0, False, marks=pytest.mark.slow),
        pytest.param(-0.5, 0.5, True, marks=pytest.mark.slow),
    ],
)
def test_joint_distribution(low, high, is_multigraph):
    """The parameters of the prior's graphs that happen to be a path are draws from the posterior."""

    def prior(key):
        with numpyro.handlers.seed(rng_seed=key):
            levy = measure(low, high)
            graph = nl.SparseGraph(levy, multigraph=is_multigraph).sample(numpyro.prng_key(), 16)
        is_path = (graph.num_edges == 2) & (graph.num_nodes == 3) & ~graph.overflow
        is_path &= (graph.edges[:2, 0] != graph.edges[:2, 1]).all()
        return jnp.array([levy.mass, levy.discount, levy.rate]), is_path

    def model(edges):
        nl.SparseGraph(measure(low, high), multigraph=is_multigraph).observe("e", edges)

    drawn, is_path = map(np.asarray, jax.jit(jax.vmap(prior))(jax.random.split(KEY, 150_000)))
    found = statistics(run(nl.CRMGibbs(model), PATH, draws=5000).get_samples())[:, :3]
    assert "sociabilities" in str(nl.CRMGibbs(model).plan(PATH))
    assert_mean(found, drawn[is_path].mean(0), True, stats.sem(drawn[is_path]))
    assert np.abs(z_scores(found, drawn.mean(0), True)).max() > 5


@pytest.mark.slow
def test_gibbs_and_nuts_agree():
    edges = [("a", "b"), ("b", "a"), ("b", "c"), ("c", "d"), ("b", "d"), ("e", "b")]

    def model():
        nl.SparseGraph(measure(-1.0, 0.6), directed=True).observe("e", edges)

    assert_agree(
        *(statistics(run(x(model), draws=3000).get_samples()) for x in (nl.CRMGibbs, NUTS))
    )


@pytest.mark.slow
def test_another_measure_takes_the_general_route():
    def model(kind):
        nl.SparseGraph(kind(numpyro.sample("mass", dist.Gamma(4.0, 2.0)))).observe("e", PATH)

    class OwnGamma(nl.LevyMeasure):
        def __init__(self, mass):
            self.mass = mass

        def log_density(self, v):
            return jnp.log(self.mass / v) - v

    own, exact = (
        run(nl.CRMGibbs(lambda x=x: model(x))).get_samples() for x in (OwnGamma, nl.GammaProcess)
    )
    assert_agree(*(np.column_stack([x["mass"], x["e_log_sociability"]]) for x in (own, exact)))


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=12),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore:In edges")
def test_every_form_of_a_graph_gives_the_same_links(pairs, directed):
    matrix = sparse.coo_array((np.ones(len(pairs)), np.transpose(pairs)), (6, 6))
    wanted = {pair if directed else tuple(sorted(pair)) for pair in pairs}
    for form in (pairs, np.array(pairs), pd.DataFrame(pairs), matrix):
        links, nodes, *_ = Network.of(form, directed, False)
        assert set(zip(nodes[links.sources], nodes[links.targets], strict=True)) == wanted


def test_what_is_changed_is_said():
    with pytest.warns(UserWarning) as caught:
        Network.of([(1, 2, 1), (2, 1, 2), (3, 3, 1), (4, 5, 0)], False, False)
    for warning, text in zip(
        caught, ("2 repeated or reversed edges", "1 self-loop", "2 isolated"), strict=True
    ):
        assert text in str(warning.message)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([], "no row"),
        ([("a", "b"), ("c", None)], "no node name in row 1"),
        ([("a", "b", 1), ("c", "a", -2)], "-2 in row 1"),
        ([("a", "b", 0.5)], "0.5 in row 0"),
        (np.eye(4), "csr_array"),
    ],
)
def test_bad_input(edges, message):
    with pytest.raises(ValueError, match=message):
        nl.fit_graph(edges)
