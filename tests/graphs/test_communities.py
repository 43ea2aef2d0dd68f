import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import numpyro_levy as nl
from numpyro_levy.graphs.total_mass import TotalMass
from numpyro_levy.graphs.totals import Tempered
from tests.helpers import KEY, assert_mean, run, z_scores

ROOM, DISCOUNT = 4, -1.0


def prior_paths(size):
    """The mass, and the communities in use, of the prior's graphs that are a path of two links."""
    random = np.random.default_rng(0)
    mass = random.gamma(4.0, 1.0, size)
    root = random.gamma(1.0, size=(size, 30)) * (np.arange(30) < random.poisson(mass)[:, None])
    counts = random.poisson(random.gamma(1 / ROOM, 2.0, (size, ROOM)))
    found = []
    for row in np.flatnonzero((counts.sum(1) >= 2) & (root[:, 2] > 0) & (counts.sum(1) < 25)):
        own = root[row][root[row] > 0]
        ends = [random.choice(len(own), (n, 2), p=random.dirichlet(own)) for n in counts[row] if n]
        links = {tuple(sorted(pair)) for pair in np.vstack(ends).tolist()}
        if len(links) == 2 and len(set().union(*links)) == 3 and all(a != b for a, b in links):
            found.append([mass[row], len(ends), own.sum()])
    return np.array(found)


def path_model():
    levy = nl.GeneralizedGammaProcess(numpyro.sample("mass", dist.Gamma(4.0)), DISCOUNT)
    nl.CommunityGraph(levy, 2.0, ROOM).observe("graph", [(0, 1), (1, 2)])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::numpyro_levy.TruncationWarning")
def test_joint_distribution():
    z, drawn = (
        run(nl.CRMGibbs(path_model), warmup=200, draws=20_000).get_samples(),
        prior_paths(400_000),
    )
    root = np.exp(z["graph_log_sociability"]).sum(1) + z["graph_unseen_mass"]
    found = np.column_stack([z["mass"], z["graph_num_communities"], root])
    assert_mean(found, drawn.mean(0), True, stats.sem(drawn))
    assert abs(z_scores(found[:, 0], 4.0, True)) > 5

    # The model's own density has a score of mean zero along any free coordinate of the posterior.
    def along_volumes(draw):
        at = lambda x: log_density(
            path_model, (), {}, draw | {"graph_log_volumes": draw["graph_log_volumes"] + x}
        )[0]
        return jax.grad(at)(0.0)

    assert_mean(jax.jit(jax.vmap(along_volumes))({n: x[::4] for n, x in z.items()}), 0.0, True)


@pytest.mark.long
def test_drawn_graphs_against_the_definition():
    """The share of graphs that are a path of two links, as `prior_paths` counts it at the same prior."""

    def is_path(key):
        mass = jax.random.gamma(jax.random.fold_in(key, 1), 4.0)
        graph = nl.CommunityGraph(nl.GeneralizedGammaProcess(mass, DISCOUNT), 2.0, ROOM).sample(
            key, 32
        )
        return (
            (graph.num_edges == 2)
            & (graph.num_nodes == 3)
            & (graph.edges[:2, 0] != graph.edges[:2, 1]).all()
        )

    share = len(prior_paths(200_000)) / 200_000
    found = jax.jit(jax.vmap(is_path))(jax.random.split(KEY, 20_000))
    assert_mean(found, share, reference_error=np.sqrt(share / 200_000))


def test_gradient_samplers_are_refused():
    with pytest.raises(ValueError, match="only by its own moves"):
        nl.fit_model(path_model, method="nuts")


@pytest.mark.parametrize("mass", [0.3, 4.0, 900.0])
def test_the_total_mass_against_closed_forms(mass, x64):
    totals = mass / 2 * np.exp(np.array([-2.0, 0.0, 1.0]) / np.sqrt(1 + mass))
    found = jax.jit(
        jax.vmap(
            lambda s: TotalMass(Tempered(np.log(mass) - (s * np.log(2.0)), s, 2.0)).log_prob(totals)
        )
    )
    counts = np.arange(1, 5000)[:, None]
    expected = {
        0.0: stats.gamma.logpdf(totals, mass, scale=0.5),
        0.5: stats.invgauss.logpdf(totals, 1 / (2 * mass), scale=mass**2),
    }
    for s in (-0.3, -1.0, -4.0):
        terms = stats.poisson.logpmf(counts, mass / -s) + stats.gamma.logpdf(
            totals, -s * counts, scale=0.5
        )
        expected[s] = special.logsumexp(terms, 0)
    np.testing.assert_allclose(found(np.array(list(expected))), list(expected.values()), atol=1e-5)
    assert TotalMass(Tempered(np.log(mass), -1.0, 1.0)).log_prob(0.0) == pytest.approx(-mass)


@pytest.mark.parametrize("discount", [0.9, 0.99])
def test_the_total_mass_has_its_laplace_transform_near_a_discount_of_one(discount, x64):
    measure, logs = Tempered(np.log(400.0), discount, 1.0), np.linspace(5.7, 6.3, 2001)
    density = np.exp(jax.jit(TotalMass(measure).log_prob)(np.exp(logs)) + logs)
    for u in (0.0, 0.1):
        log_transform = np.log(np.trapezoid(density * np.exp(-u * np.exp(logs)), logs))
        assert log_transform == pytest.approx(-400 * ((1 + u) ** discount - 1) / discount, abs=1e-4)


def test_rounding_gives_the_total_mass_no_false_peak():
    """A slice sampler steps far out, and would stay wherever the density is too high."""
    random = np.random.default_rng(0)
    discounts = -np.expm1(random.uniform(-9, 7, 20_000))
    log_rates, log_tilted = random.normal(0, 8, (2, 20_000))
    totals = np.exp(
        log_tilted - log_rates + random.normal(size=20_000) * np.exp(-np.abs(log_tilted))
    )
    given = np.float32([log_tilted - discounts * log_rates, discounts, np.exp(log_rates), totals])
    score = jax.jit(lambda x: TotalMass(Tempered(*x[:3])).log_prob(x[3]))
    single = np.asarray(score(given))
    with jax.enable_x64(True):
        double = np.asarray(score(given.astype(float)))
    # Far below any peak, it is enough to stay there.
    floored = np.maximum(double, -1000)
    is_too_high = single > floored + 1 + 0.5 * np.abs(floored)
    # A peak that is narrower than the rounding of its own place cannot be found.
    is_resolved = np.sqrt((1 - discounts) / np.exp(log_tilted)) > np.finfo(np.float32).eps
    assert not np.any(is_too_high & is_resolved)
    assert np.isfinite(single[is_resolved & (double > -1000) & (discounts < 0.9)]).all()
