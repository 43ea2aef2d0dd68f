"""Groups, subjects, random effects, regression, finite measures and tables, against exact answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import NUTS, Predictive, log_likelihood
from scipy import integrate, special, stats

import numpyro_levy as nl
from tests.helpers import KEY, Z_LIMIT, assert_mean, geweke, run, z_scores
from tests.mixtures import exact
from tests.mixtures.test_gibbs import NGG, NORMAL

NINE = np.array([-3.1, -2.4, -0.3, 0.0, 0.5, 1.9, 2.6, 5.0, -2.8])
GROUP = np.array([0, 0, 0, 0, 1, 1, 1, 1, 3])  # One group is empty, and one has a single row.
X = np.column_stack([np.ones(9), np.linspace(-1, 2, 9)[::-1]])
SUBJECTS = np.array([0, 0, 1, 2, 2, 2, 3, 4, 0])
LINE = ([0.5, -1.0], 0.4, 3.0, 2.0)
slow = lambda *case: pytest.param(*case, marks=pytest.mark.slow)


def found_statistics(model, *args, sampler="auto", draws=10_000, **options):
    if sampler == "nuts":
        samples = run(NUTS(model), *args, draws=3000).get_samples()
        return exact.statistics(np.asarray(nl.cluster_labels(model, samples, *args)))
    mcmc = run(nl.CRMGibbs(model, sampler, **options), *args, draws=draws, extra_fields=("labels",))
    return exact.statistics(np.asarray(mcmc.get_extra_fields()["labels"]))


def assert_exact(found, expected):
    """A pair that nearly never meets has no standard error to speak of, so rare ones are left out."""
    common = (expected > 0.02) & (np.abs(expected - 1) > 0.02)
    assert_mean(found[:, common], expected[common], chain=True)


def grouped(root, each, base=NORMAL, kernel=None):
    @nl.moment_match(tolerance=0.002)
    def model(y, group=GROUP):
        g0 = nl.crm("g0", root, base)
        with numpyro.plate("group", 4):
            g = nl.crm("g", each, g0)
        numpyro.sample("y", nl.InfiniteMixture(g[group], kernel), obs=y)

    return model


def levy(mass, discount):
    return nl.GeneralizedGammaProcess(mass, discount)


@pytest.mark.parametrize(
    "root, each, sampler",
    [
        ((1.5, 0.0), (2.0, 0.0), "auto"),
        slow((1.5, 0.3), (1.0, 0.4), "auto"),
        slow((1.5, 0.0), (2.0, 0.0), "nuts"),
        slow((1.5, 0.1), (1.0, 0.4), "nuts"),
        slow((3.0, -1.0), (2.0, 0.0), "auto"),
    ],
)
def test_groups_against_all_partitions(root, each, sampler):
    found = found_statistics(grouped(levy(*root), levy(*each)), NINE, sampler=sampler)
    marginal = exact.normal_marginal(NINE)
    assert_exact(
        found, exact.expected_statistics(9, exact.franchise_prior(GROUP, root, each), marginal)
    )
    pooled = exact.expected_statistics(9, exact.flat_prior(*root), marginal)
    assert abs(z_scores(found[:, 0], pooled[0], chain=True)) > Z_LIMIT


def known_variance_marginal(y, variance, rows_of=list):
    def log_marginal(members):
        rows = rows_of(members)
        return stats.multivariate_normal(
            np.zeros(len(rows)), variance * np.eye(len(rows)) + 4
        ).logpdf(y[rows])

    return log_marginal


@pytest.mark.slow
def test_groups_under_any_kernel_against_all_partitions():
    model = grouped(levy(1.5, 0.0), levy(2.0, 0.0), dist.Normal(0.0, 2.0), dist.Normal)
    prior = exact.franchise_prior(GROUP, (1.5, 0.0), (2.0, 0.0))
    assert_exact(
        found_statistics(model, NINE),
        exact.expected_statistics(9, prior, known_variance_marginal(NINE, 1.0)),
    )


def rows_of_subjects(members):
    return list(np.flatnonzero(np.isin(SUBJECTS, members)))


@pytest.mark.long
@pytest.mark.parametrize(
    "conjugate, sampler", [(True, "auto"), (False, "auto"), slow(True, "nuts"), slow(False, "nuts")]
)
def test_subjects_against_all_partitions(conjugate, sampler):
    @nl.moment_match(tolerance=0.002)
    def model(y):
        g = nl.crm("g", NGG, NORMAL if conjugate else dist.Normal(0.0, 2.0))
        with numpyro.plate("row", 9):
            numpyro.sample(
                "y",
                nl.InfiniteMixture(g, None if conjugate else dist.Normal, subjects=SUBJECTS + 1),
                obs=y,
            )

    by_rows = exact.normal_marginal(NINE) if conjugate else known_variance_marginal(NINE, 1.0)
    marginal = lambda members: by_rows(rows_of_subjects(members))
    assert_exact(
        found_statistics(model, NINE, sampler=sampler),
        exact.expected_statistics(5, exact.flat_prior(1.5, 0.4), marginal),
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", slow("nuts")])
def test_random_effects_against_all_partitions(sampler):
    @nl.moment_match(tolerance=0.002)
    def model(y):
        g = nl.crm("g", NGG, dist.Normal(0.0, 2.0))
        with numpyro.plate("patient", 9):
            effect = numpyro.sample(
                "effect", nl.InfiniteMixture(g, lambda atom: dist.Normal(atom, 0.8))
            )
            numpyro.sample("y", dist.Normal(effect, 0.6), obs=y)

    expected = exact.expected_statistics(
        9, exact.flat_prior(1.5, 0.4), known_variance_marginal(NINE, 1.0)
    )
    assert_exact(found_statistics(model, NINE, sampler=sampler, draws=6000), expected)


@nl.moment_match(tolerance=0.002)
def regression(x, y=None):
    g = nl.crm("g", NGG, nl.RegressionBase(*LINE))
    numpyro.sample("y", nl.InfiniteMixture(g, covariates=x), obs=y)


@pytest.mark.parametrize("sampler", ["collapsed", "conditional", slow("nuts")])
def test_regression_against_all_partitions(sampler):
    marginal = exact.regression_marginal(X, NINE, np.array(LINE[0]), *LINE[1:])
    assert_exact(
        found_statistics(regression, X, NINE, sampler=sampler),
        exact.expected_statistics(9, exact.flat_prior(1.5, 0.4), marginal),
    )


@pytest.mark.parametrize(
    "discount, sampler",
    [(-1.0, "collapsed"), slow(-5.0, "conditional"), slow(-0.5, "conditional"), slow(-1.0, "nuts")],
)
def test_finitely_many_clusters_against_all_partitions(discount, sampler):
    """Given the number of components, which is Poisson(4), the weights are Dirichlet."""

    @nl.moment_match(tolerance=0.01)
    def model(y):
        numpyro.sample(
            "y", nl.InfiniteMixture(nl.crm("g", levy(-4 * discount, discount), NORMAL)), obs=y
        )

    components = np.arange(1, 60)

    def by_components(sizes):
        ways = special.perm(components, len(sizes)) * special.poch(-discount, sizes).prod()
        return stats.poisson.pmf(components, 4) * ways / special.poch(-discount * components, 9)

    prior = lambda clusters: by_components(np.array(list(map(len, clusters)))).sum()
    labels, chances = exact.posterior(9, prior, exact.normal_marginal(NINE))
    by_count = [by_components(np.ones(k)) for k in range(1, 10)]
    mean_components = np.array([x @ components / x.sum() for x in by_count])[labels.max(1)]
    kernel = NUTS(model) if sampler == "nuts" else nl.CRMGibbs(model, sampler)
    samples = run(kernel, NINE, draws=3000 if sampler == "nuts" else 10_000).get_samples()
    assert_mean(
        np.column_stack([samples["g_num_clusters"], samples["g_num_components"]]),
        [chances @ (labels.max(1) + 1), chances @ mean_components],
        chain=True,
    )
    by_prior = exact.posterior(5, exact.flat_prior(-4 * discount, discount), lambda _: 0.0)
    np.testing.assert_allclose(
        nl.prior_cluster_probabilities(levy(-4 * discount, discount), 5),
        np.bincount(by_prior[0].max(1) + 1, by_prior[1]),
        atol=1e-6,
    )


TABLE = np.column_stack([NINE, [0, 0, 1, np.nan, 1, 2, 2, 2, 0], NINE / 2 + 0.3, np.cos(NINE)])[:7]
TABLE[[1, 2, 5, 5], [0, 2, 2, 3]] = np.nan
PAIR = (np.zeros(2), 0.5, 5.0, np.array([[2.0, 0.5], [0.5, 1.0]]))


def table_marginal(members):
    """The pair of columns has gaps, so its atom is integrated out by plain Monte Carlo."""
    rows = TABLE[list(members)]
    seen = [i for i in members if not np.isnan(TABLE[i, 0])]
    counts = np.bincount(rows[:, 1][~np.isnan(rows[:, 1])].astype(int), minlength=3)
    categories = np.log(special.poch(0.5, counts).prod() / special.poch(1.5, counts.sum()))
    pair = special.logsumexp(pair_likelihoods()[list(members)].sum(0)) - np.log(
        pair_likelihoods().shape[1]
    )
    return categories + pair + (exact.normal_marginal(TABLE[:, 0])(seen) if seen else 0.0)


@functools.cache
def pair_likelihoods(size=1_000_000):
    rng = np.random.default_rng(0)
    covariance = stats.invwishart(PAIR[2], PAIR[3]).rvs(size, random_state=rng)
    mean = np.einsum(
        "nij,nj->ni", np.linalg.cholesky(covariance / PAIR[1]), rng.normal(size=(size, 2))
    )
    found = []
    for row in TABLE[:, 2:]:
        seen = ~np.isnan(row)
        block, gap = covariance[:, seen][:, :, seen], (row - mean)[:, seen]
        distance = (gap * np.linalg.solve(block, gap[..., None])[..., 0]).sum(1)
        found.append(-(distance + np.linalg.slogdet(2 * np.pi * block)[1]) / 2)
    return np.array(found)


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["collapsed", slow("conditional"), slow("nuts")])
def test_a_table_with_gaps_against_all_partitions(sampler):
    @nl.moment_match(tolerance=0.01)
    def model(table):
        base = nl.ProductBase(
            [NORMAL, nl.DirichletCategoricalBase(np.full(3, 0.5)), nl.NormalInverseWishart(*PAIR)]
        )
        numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", levy(1.0, 0.0), base)), obs=table)

    assert_exact(
        found_statistics(model, TABLE, sampler=sampler, draws=5000),
        exact.expected_statistics(7, exact.flat_prior(1.0, 0.0), table_marginal),
    )


def hyperpriors(kind):
    def model(y):
        mass, share = (
            numpyro.sample("mass", dist.Gamma(6.0, 3.0)),
            numpyro.sample("share", dist.Beta(3.0, 6.0)),
        )
        centre = numpyro.sample("centre", dist.Normal())
        base, options = nl.NormalInverseGamma(centre, 1.0, 3.0, 2.0), {}
        if kind == "regression":
            base, options = (
                nl.RegressionBase(jnp.stack([centre, 1.0]), 1.0, 3.0, 2.0),
                {"covariates": X},
            )
        # With 12 or more components expected, an empty measure is too rare to tilt the prior.
        measure = levy(12 * share + mass, -share) if kind == "finite" else levy(mass, share)
        if kind in ("dirichlet groups", "pitman-yor groups"):
            root = nl.crm("g", nl.GammaProcess(mass), base, 30)
            with numpyro.plate("group", 4):
                each = (
                    nl.GammaProcess(6 * share)
                    if kind == "dirichlet groups"
                    else nl.PitmanYorProcess(1.0, share)
                )
                g = nl.crm("h", each, root)[GROUP]
        else:
            g = nl.crm("g", measure, base, 30)
        law = nl.InfiniteMixture(g, subjects=SUBJECTS if kind == "subjects" else None, **options)
        if kind == "effects":
            with numpyro.plate("patient", 9):
                law = dist.Normal(numpyro.sample("effect", law))
        numpyro.sample("y", law, obs=y)

    return model


@pytest.mark.long
@pytest.mark.parametrize(
    "kind",
    [
        "dirichlet groups",
        *map(slow, ["pitman-yor groups", "subjects", "effects", "regression", "finite"]),
    ],
)
def test_joint_distribution_with_latent_hyperparameters(kind):
    def regenerate(key, state):
        atoms = state.z["g_atoms"][state.labels[SUBJECTS] if kind == "subjects" else state.labels]
        if kind == "effects":
            return dist.Normal(state.z["effect"]).sample(key)
        mean = (X * atoms[:, :2]).sum(1) if kind == "regression" else atoms[:, 0]
        return dist.Normal(mean, jnp.sqrt(atoms[:, -1])).sample(key)

    def record(state):
        z = state.z
        return jnp.stack(
            [
                z["mass"],
                z["share"],
                z["share"] ** 2,
                z["centre"] ** 2,
                1 / z["g_atoms"][state.labels[0], -1],
            ]
        )

    draws = geweke(
        nl.CRMGibbs(hyperpriors(kind), sweeps=1), np.zeros(9), regenerate, record, 15_000
    )
    assert_mean(draws, [2, 1 / 3, 2 / 15, 1, 1.5], chain=True)


@pytest.mark.parametrize("discount", [0.0, 0.4])
def test_a_groups_masses_have_their_law_in_all_three_forms(discount, x64):
    """Draws, the density and NUTS's coordinates all give E exp(-mass) = exp(-share · ψ(1))."""
    from numpyro_levy.distributions.shared_jumps import SharedJumps

    measure = nl.GeneralizedGammaProcess(2.0, discount, 1.5)
    for share in (0.02, 0.7):
        law, expected = (
            SharedJumps(measure, jnp.log(jnp.array([share]))),
            np.exp(-share * measure.laplace_exponent(1.0)),
        )
        assert_mean(np.exp(-np.exp(law.sample(KEY, (20_000,)))), expected)
        grid = np.sinh(np.linspace(-7.5, 2.2, 3001))
        density = np.exp(jax.jit(law.log_prob)(grid[:, None]) - np.exp(grid))
        assert integrate.simpson(density, x=grid) == pytest.approx(expected, abs=1e-4)
        axis = np.linspace(-25, 35, 601)
        x = np.stack(np.meshgrid(*[axis] * law.latent_size), -1).reshape(-1, law.latent_size)
        density = jax.jit(
            lambda x, law=law: jnp.exp(law.latent_log_prob(x) - jnp.exp(law.from_latent(x)[:, 0]))
        )(x)
        assert density.sum() * 0.1**law.latent_size == pytest.approx(expected, abs=1e-4)


@pytest.mark.long
def test_reading_groups():
    model = grouped(levy(1.0, 0.0), levy(1.0, 0.0))
    samples, grid = run(nl.CRMGibbs(model), NINE).get_samples(), np.array([-2.7, 2.0])
    density = nl.posterior_group_density(model, samples, grid, NINE)
    np.testing.assert_allclose(
        density[..., :4], nl.posterior_density(model, samples, grid, None, np.arange(4)), rtol=1e-4
    )
    assert_mean(density[..., 2] - density[..., 4], 0.0, chain=True)  # An empty group is a new one.
    weights = np.asarray(nl.group_weights(model, samples, (NINE > -1).astype(int), NINE)).mean(0)
    assert weights[3, 0] > weights[4, 0] > weights[1, 0] and np.allclose(
        weights.sum(1), 1, atol=1e-4
    )
    assert log_likelihood(model, samples, np.zeros(2), np.array([3, 2]))["y"].shape == (2000, 2)
    new = Predictive(model, samples)(KEY, None, np.array([1, 3]))["y"]
    assert_mean(
        new < -1,
        nl.posterior_cdf(model, samples, [-1.0], None, np.array([1, 3])).mean(0)[0],
        chain=True,
    )
    assert nl.truncation_report(model, samples, NINE).ok


@pytest.mark.long
@pytest.mark.parametrize("own_kernel", [False, True])
def test_prediction_at_new_covariates(own_kernel):
    """Both columns of the line's covariates are the same, and the fit still finds their sum."""

    @nl.moment_match(tolerance=0.01)
    def model(x, y=None):
        g = nl.crm(
            "g",
            nl.GammaProcess(0.1),
            dist.Normal(np.zeros(2), 3.0)
            if own_kernel
            else nl.RegressionBase([0, 0], 0.01, 2.0, 0.1),
        )
        law = (
            nl.InfiniteMixture(g, lambda atom: dist.Normal(x @ atom, 0.3))
            if own_kernel
            else nl.InfiniteMixture(g, covariates=x)
        )
        numpyro.sample("y", law, obs=y)

    rng = np.random.default_rng(0)
    x, new = (
        np.repeat(rng.normal(size=(60, 1)), 2, 1),
        np.array([[-1.0, -1.0], [0.0, 0.0], [2.0, 2.0]]),
    )
    samples = run(
        nl.CRMGibbs(model), x, 3 * x[:, 0] + 0.3 * rng.normal(size=60), draws=300
    ).get_samples()
    # The slope's standard error is 0.3 / √60 = 0.04.
    for found in (
        nl.posterior_mean(model, samples, new),
        nl.posterior_quantiles(model, samples, [0.5], new)[:, 0],
    ):
        np.testing.assert_allclose(np.median(found, 0), [-3, 0, 6], atol=2 * 0.04 * Z_LIMIT)
    assert nl.posterior_density(model, samples, [-3.0, 0.0, 6.0], new).mean(0).argmax(
        0
    ).tolist() == [0, 1, 2]
    assert Predictive(model, samples)(KEY, new)["y"].shape == (300, 3)


def measure(base=NORMAL, groups=None):
    with handlers.seed(rng_seed=0):
        root = nl.crm("g0", nl.GammaProcess(1.0), base, 5)
        if groups is None:
            return root
        with numpyro.plate("group", groups):
            return nl.crm("g", nl.GammaProcess(1.0), root)


def test_the_rows_of_a_subject_share_an_atom():
    law = nl.InfiniteMixture(
        measure(dist.Normal(0.0, 9.0)), lambda atom: dist.Normal(atom, 1e-3), subjects=[2, 0, 2, 0]
    )
    draws = law.sample(KEY, (200,))
    assert (
        np.abs(draws[:, :2] - draws[:, 2:]).max() < 0.01 < np.abs(draws[:, 0] - draws[:, 1]).max()
    )
    one_each = nl.InfiniteMixture(measure(), subjects=[0, 0, 1]).mask(np.array([True, False, True]))
    np.testing.assert_allclose(
        one_each.log_prob(np.array([1.0, np.nan, 2.0])),
        nl.InfiniteMixture(measure()).log_prob(np.array([1.0, 2.0])),
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: measure(groups=2)[[0, 2]], r"group\[1\] = 2.*from 0 to 1"),
        (lambda: measure(groups=2)[jnp.array([-1])], r"group\[0\] = -1"),
        (lambda: measure(groups=2)[[0.5]], r"group\[0\] = 0.5"),
        (lambda: measure(groups=2)[["a"]], "group has type"),
        (lambda: measure()[[0]], "inside numpyro.plate"),
        (
            lambda: nl.InfiniteMixture(measure(groups=2)[[0, 1]]).log_prob(np.zeros(3)),
            "numbers of rows differ",
        ),
        (lambda: nl.InfiniteMixture(measure(), subjects=[0, -1]), r"subjects\[1\] = -1"),
        (lambda: nl.InfiniteMixture(measure(), subjects=[0, 1.5]), r"subjects\[1\] = 1.5"),
        (lambda: nl.InfiniteMixture(measure(), subjects=[0, 9]), r"subjects\[1\] = 9"),
        (
            lambda: nl.InfiniteMixture(measure(), subjects=[0, 1]).log_prob(np.zeros(3)),
            "rows differ",
        ),
        (lambda: nl.InfiniteMixture(measure(groups=2)[[0, 1]], subjects=[0, 0]), "group differs"),
        (lambda: nl.InfiniteMixture(measure(), covariates=X), "takes none"),
        (lambda: nl.InfiniteMixture(measure(nl.RegressionBase(*LINE))), "covariates = None"),
        (
            lambda: nl.InfiniteMixture(measure(nl.RegressionBase(*LINE)), covariates=X[:, :1]),
            "No intercept",
        ),
        (
            lambda: nl.InfiniteMixture(measure(nl.RegressionBase(*LINE)), covariates=X * np.nan),
            r"covariates\[0, 0\] = nan",
        ),
        (lambda: run(nl.CRMGibbs(regression), X, NINE[:5]), "rows differ"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("dtype", [str, object, "datetime64[D]"])
def test_the_rows_of_subjects_must_be_numbers(dtype):
    with pytest.raises(ValueError, match="convert it to numbers"):
        nl.InfiniteMixture(measure(), subjects=[0, 0]).log_prob(np.arange(2).astype(dtype))


def test_a_traced_index_out_of_range_gives_nan():
    score = jax.jit(
        lambda group: nl.InfiniteMixture(measure(groups=2)[group]).log_prob(jnp.zeros(2))
    )
    assert np.isnan(score(jnp.array([0, 2]))).tolist() == [False, True]
