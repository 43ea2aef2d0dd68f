"""What `fit_factors` returns."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.factors.alignment import Matching, align, is_shared
from numpyro_levy.fits.factors.data import Measurements
from numpyro_levy.fits.factors.model import LEAST_NOISE
from numpyro_levy.fits.factors.rows import FactorDraw, Given, given_rows
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.intervals import bands
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run
from numpyro_levy.preprocess.columns import like

# An answer about rows averages over this many draws: the most that the work, in cells, allows.
AVERAGED_DRAWS, AVERAGING_WORK = (8, 100), 2 * 10**6
CELLS_AT_A_TIME = 200_000
MAX_NAMED_COLUMNS = 5


def standardized(samples: Draws) -> np.ndarray:
    """Each loading over its column's standard deviation, which makes it a correlation."""
    loadings = samples["z"] * samples["values"]
    variances = (loadings**2).sum(-1) + (LEAST_NOISE + samples["noise"]) ** 2
    loadings /= np.sqrt(variances)[..., None]
    return loadings


def headline(draws: Draws, num_rows: int) -> Draws:
    """Chains by draws of the quantities that no rotation or order changes."""
    counts, strengths = [], []
    for chain in range(len(draws["z"])):
        loadings = standardized({name: x[chain] for name, x in draws.items()})
        counts.append(is_shared(loadings, num_rows).sum(-1))
        squares = ((loadings.mT @ loadings) ** 2).sum((1, 2)) - ((loadings**2).sum(2) ** 2).sum(1)
        strengths.append(
            np.sqrt(np.maximum(squares, 0) / loadings.shape[1] / (loadings.shape[1] - 1))
        )
    rows = {"number of factors": np.array(counts), "typical correlation": np.array(strengths)}
    return rows if np.median(counts) else {"number of factors": np.array(counts)}


class FactorFit(Fit):
    """The result of :func:`fit_factors`. Factors are numbered from 0, from the largest down.

    Each column is a function of a normal variable, and a loading is that variable's correlation with a
    factor. The factors are independent. One counts if it correlates the columns by more than chance
    could, and is listed if over half of the draws have it. ``plot`` is a map of the loadings.
    """

    def __init__(self, family: Family, run: Run, data: Measurements) -> None:
        super().__init__(family, run, data)
        self._table = data

    @functools.cached_property
    def _headline(self) -> Draws:
        return headline(self._run.draws, len(self._table.frame))

    @staticmethod
    def _draws(samples: Draws, places: Any) -> Iterator[FactorDraw]:
        for i in places:
            loadings = np.nan_to_num(samples["z"][i] * samples["values"][i].astype(float))
            yield FactorDraw(
                samples["means"][i].astype(float),
                loadings,
                LEAST_NOISE + samples["noise"][i].astype(float),
            )

    def _given(self, y: np.ndarray, places: np.ndarray) -> Iterator[tuple[slice, int, Given]]:
        """For some of the rows at a time, each of these draws' view of them."""
        step = max(CELLS_AT_A_TIME // y.shape[1], 1)
        for start in range(0, len(y), step):
            rows = slice(start, start + step)
            each = given_rows(y[rows], self._table.cutpoints, self._draws(self.samples, places))
            for draw, found in zip(places, each, strict=True):
                yield rows, draw, found

    @property
    def _averaged(self) -> np.ndarray:
        size = np.clip(AVERAGING_WORK // self._table.y.size, *AVERAGED_DRAWS)
        return thinned(np.arange(self._run.overflow.size), size)

    def _new_rows(self, draw: FactorDraw, size: int, rng: np.random.Generator) -> np.ndarray:
        shared = rng.normal(size=(size, draw.loadings.shape[1])) @ draw.loadings.T
        latent = draw.means + shared + draw.noise * rng.normal(size=shared.shape)
        return np.column_stack(
            [m.decode(x) for m, x in zip(self._table.margins, latent.T, strict=True)]
        )

    @functools.cached_property
    def _loadings(self) -> np.ndarray:
        return standardized(self.samples)

    @functools.cached_property
    def _alignment(self) -> Matching:
        return align(self._loadings, is_shared(self._loadings, len(self._table.frame)))

    def _by_factor(self, values: np.ndarray, index: Any) -> pd.DataFrame:
        return pd.DataFrame(values, index).rename_axis(columns="factor")

    @property
    def num_factors(self) -> np.ndarray:
        """Draws of the number of factors."""
        return self._headline["number of factors"].ravel()

    @functools.cached_property
    def loadings(self) -> pd.DataFrame:
        """Columns by factors: the posterior mean of each loading, given that the factor is there."""
        return self._by_factor(self._alignment.mean(self._loadings), self._table.names)

    @property
    def zero_probabilities(self) -> pd.DataFrame:
        """Columns by factors: the probability that each loading is exactly 0."""
        unsigned = self._alignment._replace(signs=np.abs(self._alignment.signs))
        return self._by_factor(1 - unsigned.mean(self.samples["z"]), self._table.names)

    @property
    def variance_explained(self) -> np.ndarray:
        """Draws by factors of the share of the total variance. It is 0 where a factor is absent."""
        shares = (self._loadings**2).mean(1)
        return np.take_along_axis(shares, self._alignment.places, 1) * np.abs(self._alignment.signs)

    def _scores(self, y: np.ndarray, index: Any) -> pd.DataFrame:
        total = np.zeros((len(y), self.loadings.shape[1]))
        places = self._averaged
        for rows, draw, found in self._given(y, places):
            total[rows] += self._alignment.arranged(draw, found.scores)
        return self._by_factor(
            total / np.maximum(np.abs(self._alignment.signs[places]).sum(0), 1), index
        )

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        """Rows by factors: the posterior mean of each fitted row's scores."""
        return self._scores(self._table.y, self._table.frame.index)

    def transform(self, rows: Any) -> pd.DataFrame:
        """The scores of new rows. Their columns may come in any order, and may have missing values."""
        table = self._table.aligned(rows)
        return self._scores(self._table.encode(self._table.numbers(table)), table.index)

    def impute(self, rows: Any = None) -> pd.DataFrame:
        """The table, or new rows, with each missing value at its posterior mean.

        A number is not rounded. A category takes the level that is nearest to the mean.
        """
        table = (self._table.frame if rows is None else self._table.aligned(rows)).copy()
        numbers = self._table.numbers(table)
        incomplete = np.flatnonzero(np.isnan(numbers).any(1))
        places = self._averaged
        y = self._table.encode(numbers[incomplete])
        means = np.zeros(y.shape)
        for some, _, found in self._given(y, places):
            for column in np.flatnonzero((gaps := np.isnan(y[some])).any(0)):
                at = (gaps[:, column], column)
                means[some][at] += self._table.margins[column].mean(
                    found.centres[at], found.spreads[at]
                )
        numbers[incomplete] = np.where(np.isnan(y), means / len(places), numbers[incomplete])
        for margin, filled, has_gaps in zip(
            self._table.margins, numbers.T, np.isnan(y).any(0), strict=True
        ):
            if has_gaps and margin.levels:
                cells = np.array(margin.levels, object)[np.round(filled).astype(int)]
                table[margin.name] = like(cells, self._table.frame[margin.name]).array
            elif has_gaps:
                table[margin.name] = filled
        return table

    def describe(self) -> pd.DataFrame:
        """Each factor's share of the variance with a 95% interval, its probability, and its chief columns."""
        is_there = self._alignment.signs != 0
        table = bands({k: x[is_there[:, k]] for k, x in enumerate(self.variance_explained.T)})
        chief = (
            own[own.abs().sort_values(ascending=False).index[:MAX_NAMED_COLUMNS]]
            for _, own in self.loadings.items()
        )
        names = [
            ", ".join(f"{n} {x:+.2f}" for n, x in own.items() if abs(x) > own.abs().max() / 4)
            for own in chief
        ]
        table = table.rename(columns={"median": "share of variance"}).rename_axis("factor")
        return table.assign(chance=is_there.mean(0), loadings=names)
