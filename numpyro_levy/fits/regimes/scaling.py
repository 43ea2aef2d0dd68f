"""The scale on which the default model sees a series' numbers and their lags."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# A lagged value is held within this many robust standard deviations, so an outlier has no long echo.
MAX_LAGGED = 20.0
# Directions in which the lagged values vary by less than this are not stretched further.
LEAST_LAGGED_VARIANCE = 1e-3


def _robust_scale(values: np.ndarray) -> np.ndarray:
    """A normal distribution's standard deviation, from the range of the central nine tenths."""
    if not len(values):
        return np.ones(values.shape[1])
    with warnings.catch_warnings(action="ignore"):  # A column may be all gaps.
        spread = np.ptp(np.nanquantile(values, [0.05, 0.95], axis=0), axis=0) / 3.29
    return np.where(spread > 1e-12, spread, 1.0)


def lagged(values: np.ndarray, ids: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's last values, latest first, and whether it has them all. A gap repeats the value before."""
    filled = pd.DataFrame(values).groupby(ids).ffill().fillna(0.0).groupby(ids)
    before = [filled.shift(lag).to_numpy() for lag in range(1, lags + 1)]
    found = np.concatenate([values[:, :0], *before], axis=1)
    return np.nan_to_num(found), filled.cumcount().to_numpy() >= lags


class Scaling(NamedTuple):
    """The model sees (level - intercept - covariates · slopes) / spread.

    A level is a robustly standardised number, and the covariates are the lagged levels, whitened.
    Those slopes are one autoregression's for all the data, so each regime's prior is centred on it.
    """

    centre: np.ndarray
    scale: np.ndarray
    whitener: np.ndarray
    slopes: np.ndarray
    intercept: np.ndarray
    spread: np.ndarray
    correlation: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, ids: np.ndarray, lags: int) -> "Scaling":
        with warnings.catch_warnings(action="ignore"):
            centre = np.nan_to_num(np.nanmedian(numbers, 0))
            scale = _robust_scale(numbers)
        levels = np.clip((numbers - centre) / scale, -MAX_LAGGED, MAX_LAGGED)
        size = len(scale)
        if not lags:
            no_slopes = (np.eye(0), np.zeros((0, size)), np.zeros(size))
            return cls(centre, scale, *no_slopes, np.ones(size), np.eye(size))
        x, has_past = lagged(levels, ids, lags)
        x, y = x[has_past], levels[has_past]
        variances, axes = np.linalg.eigh(x.T @ x / len(x))
        whitener = axes / np.sqrt(np.maximum(variances, 0) + LEAST_LAGGED_VARIANCE)
        x = np.column_stack([x @ whitener, np.ones(len(x))])
        fits = []
        for column in y.T:
            seen = x[~np.isnan(column)]
            precision = seen.T @ seen + np.eye(x.shape[1])
            fits.append(np.linalg.solve(precision, seen.T @ column[~np.isnan(column)]))
        fit = np.transpose(fits)
        limit = MAX_LAGGED * _robust_scale(y - x @ fit)
        residuals = np.nan_to_num(y - x @ fit).clip(-limit, limit)
        covariance = (residuals.T @ residuals + np.diag((limit / MAX_LAGGED) ** 2)) / (len(x) + 1)
        spread = np.sqrt(np.diag(covariance))
        return cls(
            centre,
            scale,
            whitener,
            fit[:-1],
            fit[-1],
            spread,
            covariance / np.outer(spread, spread),
        )

    def covariates(self, lagged_levels: Any) -> Any:
        return (lagged_levels.clip(-MAX_LAGGED, MAX_LAGGED)[..., None] * self.whitener).sum(-2)

    def expected(self, covariates: Any) -> Any:
        return self.intercept + (covariates[..., None] * self.slopes).sum(-2)
