"""Data drawn from each default model: how often the 90% bands hold the truth, and check() objects."""

import warnings

import jax
import numpy as np
import pandas as pd
from numpyro import handlers
from scipy import stats
from timing import Row, with_error

import numpyro_levy as nl
from numpyro_levy.fits.species.data import Bins
from numpyro_levy.fits.species.model import abundance_model, log_masses

QUIET = {"progress_bar": False, "budget": 1}


def covers(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return np.mean((low <= truth) & (truth <= high))


def stick_weights(random, mass, size=60):
    sticks = random.beta(1, mass, size)
    weights = sticks * np.r_[1, np.cumprod(1 - sticks[:-1])]
    return weights / weights.sum()


def normal_atoms(random, size):
    """From the base of a table's model, with its hyperparameters at their medians."""
    sds = np.sqrt(0.25 / random.gamma(2.0, size=size))
    return random.normal(0, sds / np.sqrt(0.1)), sds


def mixture(random):
    weights, (means, sds) = stick_weights(random, 1.0), normal_atoms(random, 60)
    labels = random.choice(60, 1150, p=weights)
    y, new = np.split(random.normal(means[labels], sds[labels]), [150])
    fit, grid = (
        nl.fit_mixture(y, types={"y": "number"}, **QUIET),
        np.quantile(new, [0.1, 0.3, 0.5, 0.7, 0.9]),
    )
    return fit, {
        "the distribution function": covers(
            fit.cdf(grid), stats.norm.cdf(grid[:, None], means, sds) @ weights
        ),
        "new rows": covers(fit.sample(2000).to_numpy(), new),
    }


def survival(random):
    x, effects = random.normal(size=(205, 2)), random.normal(0, 0.7, 2)
    lives, ends = random.exponential(np.exp(-x @ effects)), random.exponential(2.0, 205)
    table = pd.DataFrame(
        {"t": np.minimum(lives, ends), "died": lives < ends, "a": x[:, 0], "b": x[:, 1]}
    )
    fit, times = (
        nl.fit_survival(table[:200], "t", "died", ["a", "b"], **QUIET),
        np.array([0.3, 1.0]),
    )
    curves = np.exp(-np.exp(x[200:] @ effects)[:, None] * times)
    return fit, {
        "coefficients": covers(fit.coefficients, effects),
        "curves": covers(fit.sample_survival(table[200:], times, 200), curves),
    }


def species(random):
    bins, sizes = Bins.of(np.array([1] * 200 + [1000])), np.zeros(1)
    while not (50 < sizes.sum() < 1000 and 20 < np.exp(bins.nodes[sizes > 0]).max() < 4000):
        prior = handlers.seed(abundance_model, int(random.integers(2**31)))
        drawn = {n: x["value"] for n, x in handlers.trace(prior).get_trace(bins, 20.0).items()}
        logs = np.log(drawn["mass"]) + log_masses(
            bins, drawn["discount"], drawn["rate"], drawn["bends"]
        )
        seen, counts = np.exp(np.asarray(logs, float) + bins.log_seen), np.exp(bins.nodes)
        sizes = random.poisson(np.nan_to_num(seen).clip(max=1e6))
    means = np.repeat(counts, sizes).clip(1e-9)
    found = stats.poisson.isf(random.random(len(means)) * -np.expm1(-means), means).clip(1)
    unseen = np.exp(np.asarray(logs, float) + bins.nodes - counts).sum()
    fit = nl.fit_species(found, **QUIET)
    return fit, {
        "new species": covers(
            fit.new_species(int(found.sum())), random.poisson(seen @ np.exp(-counts))
        ),
        "coverage": covers(fit.coverage(), means.sum() / (means.sum() + unseen)),
    }


def field(random):
    scale, atoms = 0.05 * random.lognormal(0, 0.5), random.uniform(-0.15, 1.15, 300)
    jumps = 150 * 1.3 / 15 * random.gamma(15) * stick_weights(random, 15.0, 300)
    points = random.normal(np.repeat(atoms, random.poisson(jumps)), scale)
    fit, grid = (
        nl.fit_field(points[abs(points - 0.5) < 0.5], (0.0, 1.0), **QUIET),
        np.linspace(0, 1, 20),
    )
    return fit, {
        "the intensity": covers(
            fit.sample_intensity(grid), stats.norm.pdf(grid[:, None], atoms, scale) @ jumps
        )
    }


def regimes(random):
    root, (means, sds) = stick_weights(random, 2.0), normal_atoms(random, 60)
    rows = random.gamma(3 * root + 20 * np.eye(60))
    moves = np.cumsum(rows / rows.sum(1, keepdims=True), 1)

    def path(states, steps):
        for _ in range(steps):
            states = (moves[states] < random.random((len(states), 1))).sum(1).clip(max=59)
            yield states

    past = np.concatenate(list(path(np.array([0]), 200)))
    futures = np.array(list(path(np.full(500, past[-1]), 5))).T
    y, new = (random.normal(means[x], sds[x]) for x in (past, futures))
    fit = nl.fit_regimes(y, types={"y": "number"}, **QUIET)
    band = fit.forecast(5)
    return fit, {
        "forecasts": np.mean((band.y_low.to_numpy() <= new) & (new <= band.y_high.to_numpy()))
    }


def topics(random):
    root, words = stick_weights(random, 1.0), random.dirichlet(np.full(200, 0.03), 60)
    shares = random.dirichlet(5 * root + 1e-9, 80)
    fit = nl.fit_topics(random.multinomial(60, shares @ words * (1 - 1e-9)), progress_bar=False)
    # Each true topic with a tenth of the words is matched to the nearest fitted one.
    large = np.flatnonzero(root > 0.1)
    nearest = (np.sqrt(words[large]) @ np.sqrt(fit.topics.to_numpy().T)).argmax(1)
    low, high = (fit.proportions(quantile=q).to_numpy()[:, nearest] for q in (0.05, 0.95))
    return fit, {"proportions": np.mean((low <= shares[:, large]) & (shares[:, large] <= high))}


def graph(random):
    discount = random.uniform(-0.5, 0.5)
    law = nl.SparseGraph(nl.GeneralizedGammaProcess(40.0, discount))
    drawn = law.sample(jax.random.key(int(random.integers(2**31))))
    fit = nl.fit_graph(drawn.edges, **QUIET)
    return fit, {
        name: covers(fit.samples[name], x) for name, x in (("discount", discount), ("rate", 1.0))
    }


def calibrated(trial, args):
    alarms, covered = [], []
    for seed in range(args.splits or 40):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit, shares = trial(np.random.default_rng(seed))
            alarms.append(fit.check().failed.any())
        covered.append(shares)
    bands = "; ".join(f"{name} {with_error(x, 2)}" for name, x in pd.DataFrame(covered).items())
    yield Row(f"90% bands, {trial.__name__}", f"{bands}; {sum(alarms)} alarms in {len(alarms)}")


def bands(args):
    for trial in (survival, mixture, regimes, topics, species):
        yield from calibrated(trial, args)


def more_bands(args):
    """Each of these fits compiles anew."""
    for trial in (graph, field):
        yield from calibrated(trial, args)
