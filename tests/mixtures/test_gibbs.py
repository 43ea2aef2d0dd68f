import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import NUTS, Gibbs
from scipy import stats

import numpyro_levy as nl
from numpyro_levy._arrays import take
from numpyro_levy.clustering import labels
from numpyro_levy.clustering.jumps import update_latent
from numpyro_levy.infer.block import Info
from tests.helpers import KEY, Z_LIMIT, assert_agree, assert_mean, geweke, run, z_scores
from tests.mixtures import exact
from tests.mixtures.exact import statistics

NORMAL = nl.NormalInverseGamma(0.0, 0.3, 3.0, 2.0)
NGG = nl.GeneralizedGammaProcess(1.5, 0.4)


def mixture(levy, base, kernel=None, **options):
    @nl.moment_match(tolerance=0.01)
    def model(y):
        numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", levy, base, **options), kernel), obs=y)

    return model


def test_the_latent_variable_has_the_exact_means():
    """Arbel and Prünster print 25.1 for the last, having cut the integral short."""

    def chain(k):
        def step(log_u, key):
            return (update_latent(key, nl.InverseGaussianProcess(1.0), 10.0, k, log_u),) * 2

        return jax.lax.scan(step, jnp.ones(()), jax.random.split(KEY, 40_000))[1]

    assert_mean(
        np.exp(jax.vmap(chain, out_axes=1)(jnp.array([1.0, 3.0, 10.0]))),
        [6.2956152, 8.902255, 30.695101],
        chain=True,
    )


def enumerate_posterior(y, mass, s):
    return exact.expected_statistics(len(y), exact.flat_prior(mass, s), exact.normal_marginal(y))


EIGHT = np.array([-3.1, -2.4, -0.3, 0.0, 0.5, 1.9, 2.6, 5.0])


@pytest.mark.parametrize(
    "method, split_merge", [("collapsed", False), ("conditional", False), ("conditional", True)]
)
def test_eight_observations_against_all_partitions(method, split_merge):
    kernel = nl.CRMGibbs(mixture(NGG, NORMAL), method, split_merge=split_merge, sweeps=1)
    found = statistics(
        np.asarray(
            run(kernel, EIGHT, draws=20_000, extra_fields=("labels",)).get_extra_fields()["labels"]
        )
    )
    assert_mean(found, enumerate_posterior(EIGHT, 1.5, 0.4), chain=True)
    assert np.abs(z_scores(found, enumerate_posterior(EIGHT, 1.8, 0.4), chain=True)).max() > Z_LIMIT


@pytest.mark.parametrize("method", ["collapsed", "conditional"])
def test_split_merge_alone_against_all_partitions(monkeypatch, method):
    monkeypatch.setattr(labels, "reallocate", lambda key, labels, *_: (labels, Info()))
    monkeypatch.setattr(labels.OneAtATime, "moves", lambda self, weights: weights.moves())
    y = np.insert(EIGHT, [0, 3, 8], 50.0)

    @nl.moment_match(tolerance=0.01)
    def model(data):
        numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", NGG, NORMAL)).mask(y < 50), obs=data)

    kernel = nl.CRMGibbs(model, method, split_merge=True)
    drawn = run(kernel, y, draws=30_000, extra_fields=("labels",)).get_extra_fields()["labels"]
    found = statistics(np.asarray(drawn)[:, y < 50])
    assert_mean(found, enumerate_posterior(EIGHT, 1.5, 0.4), chain=True)


def prior_clusters(levy, n=6):
    return nl.prior_cluster_probabilities(levy, n) @ np.arange(n + 1)


def regenerate_with(kernel, atoms_of=lambda z: z["g_atoms"]):
    def regenerate(key, state):
        atoms = take(atoms_of(state.z), state.labels)
        return jax.vmap(lambda key, atom: kernel(atom).sample(key))(
            jax.random.split(key, len(state.labels)), atoms
        )

    return regenerate


def first_atom(state):
    return state.z["g_atoms"][state.labels[0]].reshape(-1)[0]


WISHART = nl.NormalInverseWishart(np.zeros(2), 1.0, 5.0, np.array([[2.0, 0.5], [0.5, 1.0]]))
PLANE = dist.Normal(np.zeros(2), np.array([1.0, 0.3]))
CASES = {
    "multivariate": (NGG, WISHART, None, "collapsed", np.zeros((6, 2)), 0.0),
    "pitman_yor": (nl.PitmanYorProcess(1.0, 0.3), NORMAL, None, "collapsed", np.zeros(6), 0.0),
    "student": (
        NGG,
        PLANE,
        lambda a: dist.StudentT(4.0, a[0], jnp.exp(a[1])),
        "conditional",
        np.zeros(6),
        0.0,
    ),
    "poisson": (
        nl.GammaProcess(1.0),
        nl.GammaPoissonBase(3.0, 1.0),
        None,
        "collapsed",
        np.ones(6, int),
        3.0,
    ),
    "binomial": (
        nl.GammaProcess(1.0),
        nl.BetaBinomialBase(1.0, 3.0, 5),
        None,
        "conditional",
        np.ones(6, int),
        0.25,
    ),
    "multivariate_conditional": (NGG, WISHART, None, "conditional", np.zeros((6, 2)), 0.0),
    "stable": (nl.StableProcess(1.0, 0.5), NORMAL, None, "conditional", np.zeros(6), 0.0),
    "gamma": (
        NGG,
        PLANE,
        lambda a: dist.Gamma(3 * jnp.exp(a[1]), jnp.exp(a[0])),
        "conditional",
        np.ones(6),
        0.0,
    ),
    "lognormal": (
        NGG,
        PLANE,
        lambda a: dist.LogNormal(a[0], jnp.exp(a[1])),
        "conditional",
        np.ones(6),
        0.0,
    ),
    "beta": (
        NGG,
        dist.Uniform(0.2, 0.8),
        lambda a: dist.Beta(8 * a, 8 * (1 - a)),
        "conditional",
        np.full(6, 0.5),
        0.5,
    ),
}


@pytest.mark.parametrize(
    "name",
    [name if i < 4 else pytest.param(name, marks=pytest.mark.slow) for i, name in enumerate(CASES)],
)
def test_joint_distribution(name):
    levy, base, kernel, method, y, atom_mean = CASES[name]
    gibbs = nl.CRMGibbs(mixture(levy, base, kernel, truncation=20), method, sweeps=1)
    draws = geweke(
        gibbs,
        y,
        regenerate_with(kernel or base.kernel),
        lambda s: jnp.stack([s.z["g_num_clusters"], first_atom(s)]),
        12_000,
    )
    assert_mean(draws, [prior_clusters(levy), atom_mean], chain=True)


def test_joint_distribution_catches_a_wrong_kernel():
    gibbs = nl.CRMGibbs(mixture(NGG, NORMAL, truncation=20), sweeps=1)
    wider = regenerate_with(lambda atom: dist.Normal(atom[0], 1.2 * jnp.sqrt(atom[1])))
    assert (
        abs(
            z_scores(
                geweke(gibbs, np.zeros(6), wider, lambda s: s.z["g_num_clusters"], 12_000),
                prior_clusters(NGG),
                chain=True,
            )
        )
        > Z_LIMIT
    )


@pytest.mark.slow
def test_joint_distribution_of_any_measure():
    levy = nl.StableBetaProcess(2.0, 0.2, 1.0)
    weights = jax.nn.softmax(nl.FergusonKlass(levy, 200, log=True).sample(KEY, (20_000,)))
    expected = np.asarray((1 - (1 - weights) ** 6).sum(1))
    gibbs = nl.CRMGibbs(mixture(levy, NORMAL), sweeps=1)
    draws = geweke(
        gibbs,
        np.zeros(6),
        regenerate_with(NORMAL.kernel),
        lambda s: jnp.stack([s.z["g_num_clusters"], s.z["g_total_mass"]]),
        6000,
    )
    assert_mean(
        draws,
        [expected.mean(), 2.0],
        chain=True,
        reference_error=np.array([expected.std() / 20_000**0.5, 0]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("conjugate", [True, False])
def test_joint_distribution_with_latent_hyperparameters(conjugate):
    def model(y):
        mass, discount = (
            numpyro.sample("mass", dist.Gamma(3.0, 2.0)),
            numpyro.sample("discount", dist.Beta(2.0, 4.0)),
        )
        centre, scale = (
            numpyro.sample("centre", dist.Normal()),
            numpyro.sample("scale", dist.LogNormal(0.0, 0.4)),
        )
        base = (
            nl.NormalInverseGamma(centre, 1.0, 3.0, scale)
            if conjugate
            else {"loc": dist.Normal(centre)}
        )
        g = nl.crm("g", nl.GeneralizedGammaProcess(mass, discount), base, 20)
        numpyro.sample(
            "y",
            nl.InfiniteMixture(g, None if conjugate else lambda a: dist.Laplace(a["loc"], scale)),
            obs=y,
        )

    def regenerate(key, state):
        if conjugate:
            return regenerate_with(NORMAL.kernel)(key, state)
        return dist.Laplace(state.z["g_atoms_loc"][state.labels], state.z["scale"]).sample(key)

    def record(state):
        z = state.z
        return jnp.stack(
            [
                z["mass"],
                z["discount"],
                z["centre"] ** 2,
                jnp.log(z["scale"]),
                jnp.log(z["scale"]) ** 2,
            ]
        )

    assert_mean(
        geweke(nl.CRMGibbs(model, sweeps=1), np.zeros(6), regenerate, record, 12_000),
        [1.5, 1 / 3, 1, 0, 0.16],
        chain=True,
    )


@pytest.mark.slow
def test_joint_distribution_with_censoring():
    """Values below -1 are left-censored, those above 1 right-censored, and [0, 1] is an interval."""

    def model(y):
        left, right, rounded = y < -1, y > 1, (y > 0) & (y <= 1)
        ends = jnp.stack(
            [
                jnp.where(right, 1.0, jnp.where(rounded, 0.0, y)),
                jnp.where(left, -1.0, jnp.where(rounded, 1.0, y)),
            ],
            -1,
        )
        law = nl.InfiniteMixture(
            nl.crm("g", NGG, dist.Normal(), 20), lambda atom: dist.Normal(atom, 0.7)
        )
        numpyro.sample("y", dist.IntervalCensoredDistribution(law, left, right), obs=ends)

    draws = geweke(
        nl.CRMGibbs(model, sweeps=1),
        np.zeros(6),
        regenerate_with(lambda atom: dist.Normal(atom, 0.7)),
        lambda s: jnp.stack([s.z["g_num_clusters"], first_atom(s) ** 2]),
        12_000,
    )
    assert_mean(draws, [prior_clusters(NGG), 1.0], chain=True)


@pytest.mark.slow
@pytest.mark.parametrize("side", [dist.RightCensoredDistribution, dist.LeftCensoredDistribution])
def test_gibbs_and_nuts_agree_on_censored_data(side):
    @nl.moment_match(tolerance=0.01)
    def model(y):
        numpyro.sample(
            "y", side(nl.InfiniteMixture(nl.crm("g", NGG, NORMAL)), np.arange(8) % 3 == 0), obs=y
        )

    runs = [run(kernel(model), EIGHT, draws=3000).get_samples() for kernel in (nl.CRMGibbs, NUTS)]
    assert_agree(
        *(nl.posterior_density(model, samples, [-3.0, 0.0, 4.0], EIGHT) for samples in runs)
    )


@pytest.mark.slow
def test_gibbs_and_nuts_agree_on_a_latent_discount():
    @nl.moment_match(tolerance=0.01)
    def model(y):
        discount = numpyro.sample("discount", dist.Beta(2.0, 4.0))
        handlers.scope(mixture(nl.GeneralizedGammaProcess(1.0, discount), NORMAL).fn, "a")(y)
        numpyro.deterministic("twice", 2 * discount)

    runs = [run(kernel(model), EIGHT, draws=2000).get_samples() for kernel in (nl.CRMGibbs, NUTS)]
    assert_agree(
        *(np.column_stack([samples["twice"], samples["a/g_num_clusters"]]) for samples in runs)
    )


@pytest.mark.slow
@pytest.mark.parametrize("conjugate", [True, False])
def test_a_regression_as_a_block_beside_nuts(conjugate):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    y = 1.5 * x + rng.choice([-2.0, 2.0], 40) + 0.5 * rng.normal(size=40)

    @nl.moment_match(tolerance=0.01)
    def model(y):
        slope = numpyro.sample("slope", dist.Normal(0.0, 3.0))
        g = nl.crm("g", NGG, NORMAL if conjugate else dist.Normal(0.0, 2.0))
        if conjugate:
            numpyro.sample("y", nl.InfiniteMixture(g), obs=y - slope * x)
        else:
            numpyro.sample(
                "y", nl.InfiniteMixture(g, lambda atom: dist.Normal(atom + slope * x, 0.6)), obs=y
            )

    blocks = Gibbs([(nl.CRMGibbs(model), ["g_log_jumps", "g_atoms"]), (NUTS(model), ["slope"])])
    runs = [run(kernel, y, draws=2000).get_samples() for kernel in (blocks, nl.CRMGibbs(model))]
    assert_agree(
        *(np.column_stack([samples["slope"], samples["g_num_clusters"]]) for samples in runs)
    )
    assert runs[0]["slope"].mean() == pytest.approx(1.5, abs=0.25)


@pytest.mark.slow
def test_many_clusters_are_found_from_one():
    rng, means = np.random.default_rng(0), np.linspace(-33, 33, 12)
    y = rng.choice(means, 1000) + rng.normal(size=1000)
    model = mixture(nl.GammaProcess(1.0), nl.NormalInverseGamma(0.0, 0.05, 2.0, 1.0))

    def peaks(kernel):
        samples = run(kernel, y, warmup=1000, draws=100).get_samples()
        at, beside = (nl.posterior_density(model, samples, means + d, y).mean(0) for d in (0, 3))
        return np.sum(at > 2 * beside)

    assert peaks(nl.CRMGibbs(model)) == 12
    assert peaks(nl.CRMGibbs(model, split_merge=False)) < 12


@pytest.mark.slow
@pytest.mark.parametrize("method", ["collapsed", "conditional"])
def test_large_data_start_near_the_posterior(method):
    """From one cluster, the density is still a third off after these few sweeps."""
    rng, means = np.random.default_rng(0), np.array([-3.0, 0.0, 4.0, 9.0])
    y = np.sort(rng.choice(means, 20_000) + rng.normal(size=20_000))
    model = mixture(nl.GammaProcess(1.0), NORMAL)
    samples = run(nl.CRMGibbs(model, method), y, warmup=5, draws=10).get_samples()
    # A kernel estimate from the 2,000 rows of the start would have a standard error of 5%.
    np.testing.assert_allclose(
        nl.posterior_density(model, samples, means, y).mean(0),
        stats.norm.pdf(means[:, None], means).mean(1),
        rtol=0.1,
    )


def no_crm(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=y)


def observed_total(y):
    g = nl.crm("g", NGG, NORMAL, 10)
    numpyro.sample("total", dist.Normal(g.total_mass), obs=1.0)
    numpyro.sample("y", nl.InfiniteMixture(g), obs=y)


def discrete(y):
    mixture(NGG, NORMAL)(y + numpyro.sample("shift", dist.Poisson(0.5)))


@pytest.mark.parametrize(
    "model, method, message",
    [
        (no_crm, "collapsed", "needs a mixture"),
        (observed_total, "collapsed", '"total" also depends on'),
        (discrete, "auto", 'discrete latent site "shift"'),
        (mixture(NGG, dist.Normal(), dist.Normal), "collapsed", "conjugate base.*conditional"),
        (mixture(NGG, NORMAL, drift=1.0), "collapsed", "drift"),
        (mixture(NGG, dist.Gamma(2.0), dist.Exponential), "auto", r"y\[0\] = -3.1.*support"),
        (mixture(NGG, WISHART), "auto", "shape"),
    ],
)
def test_models_that_cannot_be_sampled(model, method, message):
    with pytest.raises(ValueError, match=message):
        run(nl.CRMGibbs(model, method), EIGHT)


def test_reversible_jumps_alone_against_all_partitions(monkeypatch):
    monkeypatch.setattr(labels.AllAtOnce, "completions", lambda *_: ())
    y, model = EIGHT[1:7], mixture(NGG, dist.Normal(0.0, 2.0), dist.Normal)
    mcmc = run(nl.CRMGibbs(model), y, draws=8000, extra_fields=("labels",))

    def log_marginal(members):
        return stats.multivariate_normal(cov=np.eye(len(members)) + 4).logpdf(y[list(members)])

    expected = exact.expected_statistics(6, exact.flat_prior(1.5, 0.4), log_marginal)
    assert_mean(statistics(np.asarray(mcmc.get_extra_fields()["labels"])), expected, chain=True)
