"""How well the models predict data that they have not seen."""

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro_levy.features.species import new_species_by_site, presence_model
from scipy import stats
from timing import KEY, Row, with_error

import numpyro_levy as nl
from numpyro_levy.fits.rounding import rounding_widths
from numpyro_levy.fits.table.model import MEDIANS, default_model

SPLITS = 10


def held_out(_):
    from sklearn.mixture import BayesianGaussianMixture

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
            ours = nl.fit_mixture(train).density(test).mean(0)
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
    spread = [x + rounding_widths(x) * rng.uniform(-0.5, 0.5, size) for x in columns]
    z = np.array([(x - x[:60].mean()) / x[:60].std() for x in spread])

    @jax.jit
    def score(z, medians):
        mcmc = MCMC(nl.CRMGibbs(default_model), num_warmup=100, num_samples=500, progress_bar=False)
        mcmc.run(KEY, z[:60], medians=medians)
        density = nl.posterior_density(
            default_model, mcmc.get_samples(), z[60:], z[:60], medians=medians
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


def chao(present, more):
    """Chao and others' (2014) extrapolation of incidence data."""
    size, times = len(present), present.sum(0)
    once, twice = np.sum(times == 1), np.sum(times == 2)
    unseen = (size - 1) / size * (once**2 / (2 * twice) if twice else once * (once - 1) / 2)
    return unseen * (1 - (1 - once / max(once + size * unseen, 1)) ** more)


def coverage(args):
    """`fit_species`' model. Unseen species stay as empty columns, so one program serves all splits."""
    for name, size in {"bci": 20, "mite": 20, "sipoo": 9}.items():
        present, found = getattr(nl.datasets, name)().to_numpy() > 0, []
        more, total = len(present) - size, present.any(0).sum()

        @jax.jit
        def forecast(key, sites, more=more):
            kernel = NUTS(presence_model, init_strategy=init_to_median)
            mcmc = MCMC(kernel, num_warmup=150, num_samples=300, progress_bar=False)
            mcmc.run(key, sites)
            keys = jax.random.split(jax.random.fold_in(key, 1), 300)
            paths = jax.vmap(lambda key, draw: new_species_by_site(key, draw, more))
            return paths(keys, mcmc.get_samples())[:, -1]

        for seed in range(args.splits or 100):
            sites = np.random.default_rng(seed).permutation(present)[:size]
            new, draws = (
                total - sites.any(0).sum(),
                np.asarray(forecast(jax.random.key(seed), sites)),
            )
            low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], method="inverted_cdf")
            found.append([low <= new <= high, abs(middle - new), abs(chao(sites, more) - new)])
        covered, ours, theirs = np.transpose(found)
        yield Row(
            f"New species in {name}, from {size} of {len(present)} sites",
            f"95% intervals cover {covered.sum():.0f} of {len(covered)}; absolute error "
            f"{with_error(ours, 1)}, Chao's {with_error(theirs, 1)}",
        )
