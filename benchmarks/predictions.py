"""How well the models predict data that they have not seen."""

import atexit
import tempfile
import warnings

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from scipy import stats
from timing import KEY, Row

import numpyro_levy as nl
from numpyro_levy.tables.fit import MEDIANS, default_model
from numpyro_levy.tables.standardize import Scaling, standardized

SPLITS = 10


def with_error(values):
    return f"{np.mean(values):.3f} ± {stats.sem(values):.3f}"


def reuse_compilations():
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    jax.config.update("jax_compilation_cache_dir", folder.name)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def held_out(_):
    from sklearn.mixture import BayesianGaussianMixture

    reuse_compilations()
    warnings.filterwarnings("ignore", "The 2 chains disagree")
    for name, y in {
        "Galaxy": nl.datasets.galaxies()[:, None],
        "Old Faithful": nl.datasets.faithful().to_numpy(),
    }.items():
        scores = []
        for seed in range(SPLITS):
            test, train = np.split(np.random.default_rng(seed).permutation(y), [len(y) // 5])
            variational = BayesianGaussianMixture(
                n_components=10, max_iter=2000, random_state=seed
            ).fit(train)
            ours = (
                nl.fit_mixture(train, num_chains=2, num_warmup=200, num_samples=300)
                .density(test)
                .mean(0)
            )
            scores.append(
                [
                    np.log(ours).mean(),
                    variational.score(test),
                    stats.gaussian_kde(train.T).logpdf(test.T).mean(),
                ]
            )
        ours, variational, kernel = np.transpose(scores)
        result = (
            f"{with_error(ours)}; ahead of `BayesianGaussianMixture` by "
            f"{with_error(ours - variational)} and of `gaussian_kde` by "
            f"{with_error(ours - kernel)}"
        )
        yield Row(f"Held-out log density, {name}, {SPLITS} splits of 80/20", result)


def prior(_):
    """The choice of fit_mixture's hyperpriors, on data other than those of `held_out`."""
    from sklearn import datasets

    rng, size = np.random.default_rng(0), 150
    loaders = (datasets.load_iris, datasets.load_wine, datasets.load_breast_cancer)
    columns = [rng.permutation(column)[:size] for load in loaders for column in load().data.T[:4]]
    for means, sds in [
        ([0], [1]),
        ([-1, 1], [0.6, 0.6]),
        ([0, 0], [1, 0.1]),
        ([-6, 0, 0, 0, 5], [0.3, 1, 1, 1, 0.5]),
    ]:
        picks = rng.integers(len(means), size=(2, size))
        columns += list(rng.normal(np.take(means, picks), np.take(sds, picks)))
    tables = [column[:, None] for column in columns]
    z = np.array([standardized(table, Scaling.of(table[:60], ["y"]), 0) for table in tables])

    @jax.jit
    def score(z, medians):
        mcmc = MCMC(nl.CRMGibbs(default_model), num_warmup=100, num_samples=500, progress_bar=False)
        mcmc.run(KEY, z[:60], 1.0, 0.0, medians)
        density = nl.posterior_density(
            default_model, mcmc.get_samples(), z[60:], z[:60], 1.0, 0.0, medians
        )
        return jax.numpy.log(density.mean(0)).mean()

    grid = {(v, k) for v in (0.1, 0.25, 0.5) for k in (0.03, 0.1, 0.3)} | {MEDIANS}
    scores = {medians: np.array([score(row, np.array(medians)) for row in z]) for medians in grid}
    best, worst = (pick(scores, key=lambda medians: scores[medians].mean()) for pick in (max, min))
    gains = [with_error(scores[medians] - scores[MEDIANS]) for medians in (best, worst)]
    yield Row(
        f"Held-out log density on {len(z)} other data sets, over that of the default hyperprior "
        f"medians {MEDIANS}",
        f"best of {len(grid)}, {best}: {gains[0]}; worst: {gains[1]}",
    )


def hickories(_):
    from forest import model

    trees = nl.datasets.lansing().query("species == 'hickory'")[["x", "y"]].to_numpy()
    train, test = np.split(np.random.default_rng(0).permutation(trees), [len(trees) // 2])
    arguments, mcmc = (
        (train, np.zeros(2), np.ones(2), 2 * len(train) ** 0.5),
        MCMC(nl.CRMGibbs(model), num_warmup=500, num_samples=1000, progress_bar=False),
    )
    mcmc.run(KEY, *arguments)
    ours = (
        nl.posterior_intensity(model, mcmc.get_samples(), test, *arguments).mean(0)
        / mcmc.get_samples()["total"].mean()
    )
    kernel = stats.gaussian_kde(train.T)
    smoothed = kernel(test.T) / kernel.integrate_box([0, 0], [1, 1])
    yield Row(
        "Half of the hickories: log density of the other half, over a constant",
        f"{with_error(np.log(ours))} a tree; `gaussian_kde` on the square "
        f"{with_error(np.log(smoothed))}",
    )


def coverage(_):
    from species import model, new_species

    reuse_compilations()
    present, bands = nl.datasets.bci().to_numpy() > 0, []
    mcmc = MCMC(
        NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False, jit_model_args=True
    )
    for seed in range(20):
        plots = np.random.default_rng(seed).permutation(present)[:20]
        mcmc.run(jax.random.key(seed), plots)
        bands.append(
            nl.credible_band(
                plots.any(0).sum() + new_species(KEY, mcmc.get_samples(), 20, 30)[:, -1]
            )
        )
    low, high = np.transpose(bands)
    result = (
        f"covers 225 in {np.sum((low <= 225) & (high >= 225))} of 20; lies above it in "
        f"{np.sum(low > 225)}; mean interval {low.mean():.0f} to {high.mean():.0f}"
    )
    yield Row("95% interval for the species of 50 plots, from 20 random plots", result)
