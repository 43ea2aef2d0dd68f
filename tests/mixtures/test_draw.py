"""θ ~ G, against sums over all partitions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import NUTS, Predictive, log_likelihood
from numpyro.infer.util import log_density
from scipy import special, stats

import numpyro_levy as nl
from numpyro_levy.clustering.block import ClusteringBlock
from tests.helpers import KEY, assert_law, assert_mean, run
from tests.mixtures import exact

SUBJECT = np.array([0, 0, 1, 2, 2, 2, 3, 4, 4])
X = np.array([1.0, 2.0, 1.5, 0.5, 2.5, 2.0, 1.0, 3.0, 2.0])
Y = np.array([0.3, 1.2, 0.4, 2.9, 3.8, 3.1, -1.6, 4.0, 3.6])
GROUP = np.array([0, 0, 1, 1, 1])
BY_SUBJECT = np.eye(5)[SUBJECT]
# Each row compares two subjects.
CONTRASTS = BY_SUBJECT - 0.7 * np.eye(5)[(SUBJECT + 1) % 5]


def effects(subject, y=None, levy=nl.GammaProcess(1.0), other=None):
    slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
    g = nl.crm("g", levy, dist.Normal(0.0, 2.0))
    with numpyro.plate("subject", 5):
        theta = nl.draw("theta", g)
    mean = theta[subject] + slope * X - (0.0 if other is None else 0.7 * theta[other])
    numpyro.deterministic("first", mean[0])
    numpyro.sample("y", dist.Normal(mean, 0.7), obs=y)


def exact_answers(prior, design=BY_SUBJECT):
    """Given the partition, the data are jointly normal. The last answer is the slope's mean."""
    logs, slopes = [], []
    for row in (labels := exact.partitions(5)):
        joined = design @ np.eye(5)[row]
        covariance = 4 * joined @ joined.T + np.outer(X, X) + 0.49 * np.eye(9)
        clusters = [tuple(np.flatnonzero(row == k)) for k in range(row.max() + 1)]
        logs.append(np.log(prior(clusters)) + stats.multivariate_normal(None, covariance).logpdf(Y))
        slopes.append(X @ np.linalg.solve(covariance, Y))
    return special.softmax(logs) @ np.column_stack([exact.statistics(labels), slopes])


def answers(samples, site="theta"):
    return np.column_stack([exact.statistics(np.asarray(samples[site])), samples["slope"]])


def assert_exact(found, expected):
    """A tie that is rarer than 1 in 50 is seen too seldom for a normal error, so those are added up."""
    is_rare = expected < 0.02
    assert_mean(found[:, ~is_rare], expected[~is_rare], chain=True)
    assert found[:, is_rare].sum(1).mean() < 2 * expected[is_rare].sum() + 0.002


def matched(**options):
    return nl.moment_match(functools.partial(effects, **options))


@pytest.mark.parametrize("discount", [0.0, pytest.param(0.4, marks=pytest.mark.long)])
def test_five_subjects_against_all_partitions(discount):
    model = matched(levy=nl.GeneralizedGammaProcess(1.0, discount))
    kernel = nl.CRMGibbs(model)
    samples = run(kernel, SUBJECT, Y, draws=6000).get_samples()
    assert "all labels move at once" in str(kernel.plan(SUBJECT, Y))
    assert_exact(found := answers(samples), exact_answers(exact.flat_prior(1.0, discount)))
    np.testing.assert_array_equal(samples["g_num_clusters"], found[:, 0])
    labels = np.asarray(nl.cluster_labels(model, samples, SUBJECT, Y))
    np.testing.assert_array_equal(exact.statistics(labels), found[:, :-1])
    scores = log_likelihood(model, samples, SUBJECT, Y)["y"]
    means = samples["theta"][:, SUBJECT] + samples["slope"][:, None] * X
    np.testing.assert_allclose(scores, stats.norm.logpdf(Y, means, 0.7), atol=1e-3)


@pytest.mark.long
def test_a_wrong_shift_of_the_atoms_is_caught(monkeypatch):
    shifted = ClusteringBlock.shifted
    monkeypatch.setattr(ClusteringBlock, "shifted", lambda *x: (shifted(*x)[0], x[3].sum()))
    samples = run(nl.CRMGibbs(matched()), SUBJECT, Y, draws=6000).get_samples()
    with pytest.raises(AssertionError):
        assert_exact(answers(samples), exact_answers(exact.flat_prior(1.0, 0.0)))


@pytest.mark.long
def test_units_that_depend_on_each_other_move_in_turn():
    model = matched(other=(SUBJECT + 1) % 5)
    assert "move in turn" in str(nl.CRMGibbs(model).plan(SUBJECT, Y))
    samples = run(nl.CRMGibbs(model), SUBJECT, Y, draws=12_000).get_samples()
    assert_exact(answers(samples), exact_answers(exact.flat_prior(1.0, 0.0), CONTRASTS))
    with pytest.raises(ValueError, match='several units of the draw "theta".*CRMGibbs'):
        run(NUTS(model), SUBJECT, Y, warmup=1, draws=1)


@pytest.mark.long
def test_nuts_sums_the_labels_out():
    samples = run(NUTS(matched()), SUBJECT, Y, draws=3000).get_samples()
    assert_exact(answers(samples), exact_answers(exact.flat_prior(1.0, 0.0)))
    np.testing.assert_allclose(
        samples["first"], samples["theta"][:, 0] + samples["slope"], atol=1e-5
    )
    assert_mean(samples["g_num_clusters"], exact_answers(exact.flat_prior(1.0, 0.0))[0], True)


@pytest.mark.long
def test_the_summed_density_is_that_of_the_mixture():
    @nl.moment_match()
    def mixture(subject, y):
        slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(0.0, 2.0))
        law = nl.InfiniteMixture(g, lambda x: dist.Normal(x + slope * X, 0.7), subjects=subject)
        numpyro.sample("y", law, obs=y)

    trace = handlers.trace(handlers.seed(mixture, 0)).get_trace(SUBJECT, Y)
    values = {name: trace[name]["value"] for name in ("slope", "g_log_jumps", "g_atoms")}
    expected = log_density(mixture, (SUBJECT, Y), {}, values)[0]
    conditioned = handlers.condition(matched(), {"y": Y})
    for model, data in ((matched(), (SUBJECT, Y)), (conditioned, (SUBJECT,))):
        np.testing.assert_allclose(log_density(model, data, {}, values)[0], expected, rtol=1e-5)


@pytest.mark.long
def test_a_hierarchy_with_dict_atoms_and_a_positive_part():
    @nl.moment_match()
    def model(y):
        slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
        base = {"a": dist.Normal(0.0, 2**0.5), "b": dist.LogNormal(0.0, 2**0.5)}
        g0 = nl.crm("g0", nl.GammaProcess(1.0), base)
        with numpyro.plate("group", 2):
            g = nl.crm("g", nl.GammaProcess(2.0), g0)
        with numpyro.plate("subject", 5):
            theta = nl.draw("theta", g[GROUP])
        mean = (theta["a"] + jnp.log(theta["b"]))[SUBJECT] + slope * X
        numpyro.sample("y", dist.Normal(mean, 0.7), obs=y)

    samples = run(nl.CRMGibbs(model), Y, draws=8000).get_samples()
    expected = exact_answers(exact.franchise_prior(GROUP, (1.0, 0.0), (2.0, 0.0)))
    assert_exact(found := answers(samples, "theta_b"), expected)
    labels = np.asarray(nl.cluster_labels(model, samples, Y, site="theta"))
    np.testing.assert_array_equal(exact.statistics(labels), found[:, :-1])


def test_prior_draws_tie_as_the_process_says():
    def model():
        base = {"a": dist.Normal(1.0, 2.0), "b": dist.Normal().expand([2])}
        g = nl.crm("g", nl.GammaProcess(2.0), base, truncation=12)
        with numpyro.plate("unit", 2):
            nl.draw("theta", g)

    draws = Predictive(model, num_samples=4000)(KEY)
    ties = draws["theta_a"][:, 0] == draws["theta_a"][:, 1]
    assert_mean(ties, 1 / 3)
    np.testing.assert_array_equal(ties, draws["theta_b"][:, 0, 1] == draws["theta_b"][:, 1, 1])
    assert_law(draws["theta_a"][:, 0], stats.norm(1, 2).cdf)


def test_other_uses_of_the_measure_are_summed_out_or_refused():
    def model(y, factor=0.0):
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(0.0, 2.0), truncation=8)
        with numpyro.plate("unit", 9):
            numpyro.sample("y", dist.Normal(nl.draw("theta", g), 0.7), obs=y)
        numpyro.factor("pull", factor * g.atoms.sum())

    assert "theta: summed out" in str(nl.CRMGibbs(model).plan(Y, 0.1))
    with pytest.raises(RuntimeError, match="theta.*moment_match"):
        run(NUTS(model), Y, warmup=1, draws=1)
    with pytest.raises(ValueError, match='"theta" is observed'):
        nl.CRMGibbs(handlers.condition(model, {"theta": Y})).plan(Y)


@pytest.mark.long
def test_traced_indices_under_vmap():
    kernel = nl.CRMGibbs(matched())

    def chain(key, subject):
        def step(state, _):
            state = kernel.sample(state, (subject, Y), {})
            return state, state.z

        return jax.lax.scan(step, kernel.init(key, 200, None, (subject, Y), {}), length=2200)[1]

    draws = jax.jit(jax.vmap(chain))(jax.random.split(KEY, 2), jnp.stack([SUBJECT] * 2))
    samples = {name: x[:, 200:].reshape(-1, *x.shape[2:]) for name, x in draws.items()}
    assert_exact(answers(samples), exact_answers(exact.flat_prior(1.0, 0.0)))


@pytest.mark.long
def test_the_epilepsy_trial():
    """The values are those of a particle filter and of a collapsed sampler on a grid."""
    trial = nl.datasets.epil()
    subject, treated = trial.subject.to_numpy() - 1, (trial.trt != "placebo").to_numpy()

    @nl.moment_match()
    def model(y):
        b, c = (numpyro.sample(name, dist.Normal()) for name in "bc")
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(1.5, 1.5))
        with numpyro.plate("subject", 59):
            theta = nl.draw("theta", g)
        rate = jnp.exp(theta[subject] + b * treated + c * (trial.period.to_numpy() - 2.5))
        numpyro.sample("y", dist.Poisson(rate), obs=y)

    samples = run(nl.CRMGibbs(model), trial.y.to_numpy(), draws=8000).get_samples()
    found = np.column_stack([samples[name] for name in ("b", "c", "g_num_clusters")])
    assert_mean(found, [-0.51, -0.059, 9.1], True, reference_error=np.array([0.005, 0.0005, 0.05]))


@pytest.mark.parametrize("is_vector", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_kernel_that_closes_over_the_rows(is_vector):
    """A scalar atom is gathered by row. A product with a vector of them cannot be."""

    @nl.moment_match()
    def model(y):
        slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
        base = dist.Normal(0.0, 2**0.5).expand([2]) if is_vector else dist.Normal(0.0, 2.0)
        g = nl.crm("g", nl.GammaProcess(1.0), base)

        def kernel(atom):
            return dist.Normal((np.ones((9, 2)) @ atom if is_vector else atom) + slope * X, 0.7)

        numpyro.sample("y", nl.InfiniteMixture(g, kernel, subjects=SUBJECT), obs=y)

    mcmc = run(nl.CRMGibbs(model), Y, draws=6000, extra_fields=("labels",))
    found = answers(mcmc.get_samples() | mcmc.get_extra_fields(), "labels")
    assert_exact(found, exact_answers(exact.flat_prior(1.0, 0.0)))


def test_sampling_a_measure_points_to_draw():
    def model():
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(), truncation=4)
        numpyro.sample("theta", g.normalize())

    for use in (nl.fit_model, lambda model: run(NUTS(nl.moment_match(model)))):
        with pytest.raises(TypeError, match="nl.draw"):
            use(model)


class PlainGamma(nl.LevyMeasure):
    """A gamma process that the moves do not recognise."""

    def __init__(self, mass):
        self.mass = mass

    def log_density(self, v):
        return jnp.log(self.mass / v) - v


def split_alone(root, each, middle=None):
    """With a `middle` level, the first two of three groups share a region."""
    group, region = (np.array([0, 0, 1, 2, 2]), np.array([0, 0, 1])) if middle else (GROUP, None)

    @nl.moment_match()
    def model(y):
        slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
        g = nl.crm("g0", root, dist.Normal(0.0, 2.0))
        if middle:
            with numpyro.plate("region", 2):
                g = nl.crm("g1", nl.GeneralizedGammaProcess(*middle), g)[region]
        if each:
            with numpyro.plate("group", group.max() + 1):
                g = nl.crm("g", nl.GeneralizedGammaProcess(*each), g)[group]
        with numpyro.plate("subject", 5):
            theta = nl.draw("theta", g)
        numpyro.sample("y", dist.Normal(theta[SUBJECT] + slope * X, 0.7), obs=y)

    prior = exact.flat_prior(1.5, 0.0)
    if each:
        prior = exact.franchise_prior(group, (1.5, 0.0), each, middle and [(region, middle)])
    assert "reversible_jump" in str(nl.CRMGibbs(model).plan(Y))
    return answers(run(nl.CRMGibbs(model), Y, draws=6000).get_samples()), exact_answers(prior)


@pytest.mark.long
@pytest.mark.parametrize(
    "levels",
    [
        pytest.param((PlainGamma(1.5), None), id="any measure"),
        pytest.param((nl.GammaProcess(1.5), (2.0, 0.0)), id="hierarchy"),
        pytest.param((PlainGamma(1.5), (1.0, 0.3)), id="both"),
        pytest.param((nl.GammaProcess(1.5), (2.0, 0.0), (1.5, 0.0)), id="regions"),
        pytest.param((nl.GammaProcess(1.5), (2.0, 0.0), (1.0, 0.4)), id="stable regions"),
    ],
)
def test_splits_and_merges_alone(levels, monkeypatch):
    monkeypatch.setattr("numpyro_levy.clustering.labels.AllAtOnce.completions", lambda *_: ())
    assert_exact(*split_alone(*levels))


@pytest.mark.long
def test_a_wrong_cut_of_a_regions_mass_is_caught(monkeypatch):
    monkeypatch.setattr("numpyro_levy.clustering.labels.AllAtOnce.completions", lambda *_: ())
    monkeypatch.setattr("numpyro_levy.clustering.group_cuts.log_beta_of_logit", lambda *_: 0.0)
    with pytest.raises(AssertionError):
        assert_exact(*split_alone(nl.GammaProcess(1.5), (2.0, 0.0), (1.5, 0.0)))


@pytest.mark.long
def test_a_wrong_cut_of_a_jump_is_caught(monkeypatch):
    monkeypatch.setattr("numpyro_levy.clustering.labels.AllAtOnce.completions", lambda *_: ())
    monkeypatch.setattr("numpyro_levy.clustering.jumps.log_beta", lambda *_: 0.0)
    with pytest.raises(AssertionError):
        assert_exact(*split_alone(PlainGamma(1.5), None))


@pytest.mark.long
def test_a_conjugate_mixture_in_regions_under_any_root():
    group, region = np.array([0, 0, 1, 1, 2, 2]), np.array([0, 0, 1])

    @nl.moment_match()
    def model(y):
        g = nl.crm("g0", PlainGamma(1.5), nl.NormalInverseGamma(0.0, 0.3, 3.0, 2.0))
        with numpyro.plate("region", 2):
            g = nl.crm("g1", nl.GammaProcess(1.0), g)
        with numpyro.plate("group", 3):
            g = nl.crm("g", nl.GammaProcess(2.0), g[region])
        numpyro.sample("y", nl.InfiniteMixture(g[group]), obs=y)

    assert "scan_split_merge" in str(nl.CRMGibbs(model).plan(Y[:6]))
    labels = run(nl.CRMGibbs(model), Y[:6], draws=8000, extra_fields=("labels",))
    found = exact.statistics(np.asarray(labels.get_extra_fields()["labels"]))
    prior = exact.franchise_prior(group, (1.5, 0.0), (2.0, 0.0), [(region, (1.0, 0.0))])
    assert_exact(found, exact.expected_statistics(6, prior, exact.normal_marginal(Y[:6])))
