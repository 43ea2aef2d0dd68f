"""`fit_mixture` on public tables, beside what a user would pick instead."""

import io
import tempfile
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from timing import Row, run_r, with_error

import numpyro_levy as nl

# The default prior and the rule for reporting clusters were chosen without these.
NOT_TUNED_ON = ("penguins", "hemophilia", "fish", "athletes")
# Each table's R package, its name there, its measurements and its labels.
FROM_R = {
    "thyroid": ("mclust", "thyroid", "d[-1]", "d[[1]]"),
    "diabetes": ("mclust", "diabetes", "d[-1]", "d[[1]]"),
    "banknote": ("mclust", "banknote", "d[-1]", "d[[1]]"),
    "cats": ("MASS", "cats", "d[-1]", "d[[1]]"),
    "pima": ("MASS", "Pima.tr", "d[-8]", "d[[8]]"),
    "synth": ("MASS", "synth.tr", "d[-3]", "d[[3]]"),
    "glass": ("mlbench", "Glass", "d[-10]", "d[[10]]"),
    "penguins": ("palmerpenguins", "penguins", "d[3:6]", "d[[1]]"),
    "hemophilia": ("rrcov", "hemophilia", "d[1:2]", "d[[3]]"),
    "salmon": ("rrcov", "salmon", "d[2:3]", "d[[4]]"),
    "fish": ("rrcov", "fish", "d[1:6]", "d[[7]]"),
    "athletes": ("sn", "ais", "d[3:13]", "d[[1]]"),
}


def labelled_tables():
    for name, load in {"iris": datasets.load_iris, "wine": datasets.load_wine}.items():
        yield name, *load(return_X_y=True)
    crabs = nl.datasets.crabs()
    yield "crabs", crabs.iloc[:, -5:].to_numpy(), (crabs.iloc[:, 0] + crabs.iloc[:, 1]).to_numpy()
    for name, (package, table, x, labels) in FROM_R.items():
        program = f"data({table}); d <- {table}; write.csv(cbind({x}, {labels}), row.names = FALSE)"
        if text := run_r(package, program):
            frame = pd.read_csv(io.StringIO(text)).dropna()
            yield name, frame.iloc[:, :-1].to_numpy(float), frame.iloc[:, -1].to_numpy()


def split(size, seed):
    """The rows to fit, and the fifth that is held out."""
    return np.split(np.random.default_rng(seed).permutation(size), [size - size // 5])


def log_mean(logs):
    return (logsumexp(logs, 0) - np.log(len(logs))).mean()


def mclust(train, test):
    """Its labels, and its mean log density on the test rows."""
    with tempfile.NamedTemporaryFile(suffix=".txt") as file:
        np.savetxt(file.name, np.r_[train, test])
        text = run_r(
            "mclust",
            f"x <- as.matrix(read.table('{file.name}')); rows <- 1:{len(train)}; "
            "m <- Mclust(x[rows, ], verbose = FALSE); cat(m$classification, mean(dens("
            "data = x[-rows, ], modelName = m$modelName, parameters = m$parameters, logarithm = TRUE)))",
        )
    found = np.array(text.split(), float) if text else np.full(len(train) + 1, np.nan)
    return found[:-1], found[-1]


def labelled(args):
    scores = {}
    for name, x, labels in labelled_tables():
        found = []
        for seed in range(args.splits or 3):
            train, test = split(len(x), seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = nl.fit_mixture(x[train], seed)
            theirs, density = mclust(x[train], x[test])
            found.append(
                [
                    adjusted_rand_score(labels[train], fit.labels),
                    np.nan if np.isnan(density) else adjusted_rand_score(labels[train], theirs),
                    log_mean(fit.log_density(x[test])) - density,
                    sum("not converged" in str(warning.message) for warning in caught),
                ]
            )
        scores[name] = np.array(found)
        yield Row(name, describe(scores[name]))
    others = [found for name, found in scores.items() if name in NOT_TUNED_ON]
    for name, tables in {
        "all tables": list(scores.values()),
        "tables not tuned on": others,
    }.items():
        if tables:
            yield Row(name, describe(np.mean(tables, 0) * [1, 1, 1, len(tables)]))


def describe(found):
    ours, theirs, gain, doubts = found.T
    return (
        f"Rand index {with_error(ours, 2)}, mclust {with_error(theirs, 2)}, ahead by "
        f"{with_error(ours - theirs)}; held-out log density "
        f"ahead by {with_error(gain, 2)}; {doubts.sum():.0f} doubts"
    )


def votes(args):
    from stepmix.stepmix import StepMix

    table, found = nl.datasets.votes().iloc[:, 1:], []
    codes = table.apply(lambda column: pd.factorize(column)[0]).replace(-1, np.nan).to_numpy()
    for seed in range(args.splits or 5):
        train, test = split(len(table), seed)
        options = {
            "measurement": "binary_nan",
            "random_state": seed,
            "verbose": 0,
            "progress_bar": 0,
        }
        peers = [StepMix(size, n_init=3, **options).fit(codes[train]) for size in range(2, 9)]
        best = min(peers, key=lambda peer: peer.bic(codes[train]))
        ours = log_mean(nl.fit_mixture(table.iloc[train], seed).log_density(table.iloc[test]))
        found.append([ours, ours - best.score(codes[test])])
    ours, gain = np.transpose(found)
    yield Row(
        "Votes, held-out log likelihood", f"{with_error(ours)}; over StepMix {with_error(gain)}"
    )


def air(args):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    table, found = nl.datasets.airquality().iloc[:, :4].astype(float), []
    for seed in range(args.splits or 10):
        hidden = (np.random.default_rng(seed).uniform(size=table.shape) < 0.1) & table.notna()
        gappy = table.mask(hidden)
        fit = nl.fit_mixture(gappy, seed)
        peer = IterativeImputer(max_iter=50).fit_transform(gappy / gappy.std()) * gappy.std().values
        errors = [
            ((filled - table) / table.std()).values[hidden] for filled in (fit.impute(), peer)
        ]
        inside = []
        for name in table:
            band, truth = (
                fit.predict(name, gappy[hidden[name]], interval=0.9),
                table[name][hidden[name]],
            )
            inside += list(truth.between(band.low, band.high))
        found.append([*np.sqrt(np.mean(np.square(errors), 1)), np.mean(inside)])
    ours, theirs, covered = np.transpose(found)
    yield Row(
        "Air quality with a tenth of the cells hidden: root mean square error in sds",
        f"{with_error(ours)}; less that of `IterativeImputer` {with_error(ours - theirs)}; "
        f"90% intervals cover {with_error(covered)}",
    )


def motorcycle(args):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    table, found = nl.datasets.mcycle(), []
    x, y = table.to_numpy().T
    for seed in range(args.splits or 10):
        train, test = split(len(table), seed)
        fit = nl.fit_mixture(table.iloc[train], seed)
        densities = fit.conditional_density(table.columns[1], y[test], table.iloc[test, :1])
        kernel = 1.0 * kernels.RBF(5.0) + kernels.WhiteKernel(0.2)
        peer = GaussianProcessRegressor(kernel, normalize_y=True).fit(x[train, None], y[train])
        theirs = stats.norm.logpdf(y[test], *peer.predict(x[test, None], return_std=True))
        found.append(np.log(densities.mean(0).diagonal()).mean() - theirs.mean())
    yield Row(
        "Motorcycle, held-out conditional log density over a Gaussian process", with_error(found)
    )
