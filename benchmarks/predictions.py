"""How well the models predict data that they have not seen."""

import warnings

import jax
import numpy as np
from numpyro.infer import MCMC
from scipy import stats
from timing import KEY, Row, with_error

import numpyro_levy as nl
from numpyro_levy.fits.table.model import MEDIANS, default_model
from numpyro_levy.preprocess.rounding import rounding_widths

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


def _covered(draws, new):
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], method="inverted_cdf")
    return [low <= new <= high, abs(middle - new)]


def coverage(args):
    warnings.simplefilter("ignore")
    for name, size in {"sipoo": 9, "mite": 20, "bci": 20}.items():
        present, found = getattr(nl.datasets, name)().to_numpy() > 0, []
        more, total = len(present) - size, present.any(0).sum()
        for seed in range(args.splits or 100):
            sites = np.random.default_rng(seed).permutation(present)[:size]
            new = total - sites.any(0).sum()
            draws = nl.fit_species(sites, seed=seed, num_samples=150, budget=1).new_species(more)
            found.append([*_covered(draws, new), abs(chao(sites, more) - new)])
        covered, ours, theirs = np.transpose(found)
        yield Row(
            f"New species in {name}, from {size} of {len(present)} sites",
            f"95% intervals cover {covered.sum():.0f} of {len(covered)}; absolute error "
            f"{with_error(ours, 1)}, Chao's {with_error(theirs, 1)}",
        )


def communities(args):
    """The new species in a second sample as large as the first, among 600."""
    warnings.simplefilter("ignore")
    shapes = {
        "lognormal": lambda random: random.lognormal(3.0, 2.8, 600),
        "log-series": lambda random: random.gamma(0.15, 100.0, 600),
        "Zipf": lambda _: 600 / np.arange(1, 601) ** 1.1,
        "even": lambda _: np.full(600, 2.0),
    }
    for name, shape in shapes.items():
        found = []
        for seed in range(args.splits or 100):
            random = np.random.default_rng(seed)
            first, second = random.poisson(shape(random), (2, 600))
            draws = nl.fit_species(first[first > 0], seed=seed, budget=1).new_species(first.sum())
            found.append(_covered(draws, np.sum((first == 0) & (second > 0))))
        covered, error = np.transpose(found)
        result = f"95% intervals cover {covered.sum():.0f} of {len(covered)}"
        yield Row(f"New species, {name}", f"{result}; absolute error {with_error(error, 1)}")
