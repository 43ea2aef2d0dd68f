"""Sparse factors: their imputations beside scikit-learn's, their starts, and their waits."""

import warnings

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, init_to_value
from sklearn import datasets
from sklearn.decomposition import FactorAnalysis
from sklearn.model_selection import cross_val_score
from timing import KEY, Row, peak_memory, timed_step
from whole_waits import COMMAND, waited

import numpyro_levy as nl
from numpyro_levy.fits.factors.alignment import is_shared
from numpyro_levy.fits.factors.model import factor_model
from numpyro_levy.fits.factors.result import standardized


def tables():
    """The priors were chosen on the first."""
    yield "bfi", nl.datasets.bfi().dropna().to_numpy(float)
    yield "wine", datasets.load_wine().data
    yield "breast cancer", datasets.load_breast_cancer().data
    yield "digits", datasets.load_digits().data[:600, np.std(datasets.load_digits().data, 0) > 1]


def by_factor_analysis(train, test):
    def score(size):
        return cross_val_score(FactorAnalysis(size, tol=0.1), train).mean()

    size = max(
        (k for k in (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30) if k < train.shape[1]), key=score
    )
    peer, filled = FactorAnalysis(size).fit(train), test.copy()
    for row, seen in zip(filled, ~np.isnan(test), strict=True):
        of_seen = peer.get_covariance()[:, seen]
        row[~seen] = (
            peer.mean_ + of_seen @ np.linalg.solve(of_seen[seen], (row - peer.mean_)[seen])
        )[~seen]
    return filled, size


def imputation(_):
    """Every fifth row is held out, and a fifth of its standardised cells are hidden."""
    warnings.simplefilter("ignore")
    for name, raw in tables():
        is_test = np.arange(len(raw)) % 5 == 4
        is_hidden = np.random.default_rng(0).random(raw[is_test].shape) < 0.2
        test, centre, scale = np.where(is_hidden, np.nan, raw[is_test]), raw.mean(0), raw.std(0)
        fit = nl.fit_factors(raw[~is_test], progress_bar=False)
        theirs, size = by_factor_analysis((raw[~is_test] - centre) / scale, (test - centre) / scale)
        squares = [
            (((x - raw[is_test]) / scale) ** 2)[is_hidden]
            for x in (fit.impute(test).to_numpy(), theirs * scale + centre)
        ]
        ours, peer = np.sqrt(np.mean(squares, 1))
        error = np.std(squares[0] - squares[1]) / is_hidden.sum() ** 0.5 / (ours + peer)
        result = (
            f"{ours:.3f} with {fit.loadings.shape[1]} factors; scikit-learn {peer:.3f} with {size}"
        )
        yield Row(f"Imputation error, {name}", f"{result}; the difference's error is {error:.3f}")


def planted(rows, columns):
    rng = np.random.default_rng(0)
    loadings = (
        (rng.random((columns, 8)) < 0.18)
        * rng.choice([-1, 1], (columns, 8))
        * rng.uniform(0.5, 1.2, (columns, 8))
    )
    y = rng.normal(size=(rows, 8)) @ loadings.T + rng.uniform(0.4, 1, columns) * rng.normal(
        size=(rows, columns)
    )
    return ((y - y.mean(0)) / y.std(0)).astype(np.float32), loadings / y.std(0)[:, None]


def starts(_):
    y, truth = planted(1000, 60)
    for size in (0, 30):
        z = (np.random.default_rng(0).random((60, 40)) < 0.3) * (np.arange(40) < size)
        kernel = nl.CRMGibbs(
            lambda y: factor_model(y, None, 40), init_strategy=init_to_value(values={"z": z})
        )
        mcmc = MCMC(
            kernel,
            num_warmup=500,
            num_samples=20,
            num_chains=4,
            chain_method="sequential",
            progress_bar=False,
        )
        mcmc.run(KEY, y)
        loadings = standardized(jax.device_get(mcmc.get_samples()))
        counts = is_shared(loadings, len(y)).sum(1).reshape(4, -1).mean(1)
        cosines = np.abs(
            truth.T @ loadings / (np.linalg.norm(loadings, axis=1)[:, None] + 1e-30)
        ).max(2)
        least = (cosines / np.linalg.norm(truth, axis=0)).min()
        yield Row(
            f"Eight planted factors, from {size}",
            f"four chains count {counts.round(1).tolist()}; cosines from {least:.3f}",
        )


def waits(_):
    yield from waited(
        [("`factors` on bfi", [*COMMAND, "factors", "bfi.csv"], False)],
        {"bfi.csv": pd.DataFrame(nl.datasets.bfi())},
    )
    for shape in ((10_000, 100), (100_000, 100), (200, 500), (200, 5000)):
        kernel = nl.CRMGibbs(lambda y: factor_model(y, None, 32), sweeps=1)
        seconds = timed_step(kernel, planted(*shape)[0], warmup=25, steps=5).seconds
        yield Row(
            f"A sweep of {shape[0]:,} by {shape[1]:,}",
            f"{1e9 * seconds / np.prod(shape):.0f} ns a cell; {peak_memory()}",
        )
