"""What `fit_factors` returns."""

import functools
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy.files.frames import literal
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.export import Axes
from numpyro_levy.fits.factors.alignment import Alignment, align, is_shared
from numpyro_levy.fits.factors.data import Margin, Measurements
from numpyro_levy.fits.factors.model import LEAST_NOISE, factor_model
from numpyro_levy.fits.factors.rows import Draw, Given, given_rows
from numpyro_levy.fits.fit import Fit, bands
from numpyro_levy.fits.storage import Stored
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run
from numpyro_levy.preprocess.columns import like
from numpyro_levy.preprocess.roles import emptied

if TYPE_CHECKING:
    import pandas as pd

# An answer about rows averages over this many draws: the most that the work, in cells, allows.
AVERAGED_DRAWS, AVERAGING_WORK = (8, 100), 2 * 10**6
CELLS_AT_A_TIME, MAX_POINTWISE_WORK = 200_000, 10**8
CHECKED_ROWS, CHECKED_COLUMNS, CHECKED_TABLES = 2000, 60, 20
# The cosine between a chain's own loadings of a factor and those of all chains.
LEAST_AGREEMENT = 0.95
MAX_DRAWN_COLUMNS, MAX_NAMED_COLUMNS = 60, 5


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
    could, and is listed if over half of the draws have it.
    """

    _kind, _function = "factors", "fit_factors"
    _answers = "the loadings"

    def __init__(self, run: Run, data: Measurements) -> None:
        super().__init__(run, data)
        self._table = data

    def _call(self) -> tuple[Any, tuple]:
        return factor_model, (self._table.y, self._table.cutpoints, self.samples["z"].shape[-1])

    def _contents(self) -> dict[str, Any]:
        table = self._table
        frame = emptied(table.frame, [name for name in table.frame if name not in table.names])
        return {"frame": frame, "margins": [list(x) for x in table.margins], "codes": table.codes}

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        margins = [Margin(*x) for x in stored.contents["margins"]]
        codes = stored.contents.get("codes", {})
        return cls(stored.run, Measurements(stored.contents["frame"], margins, codes))

    def _axes(self) -> Axes:
        dims: dict[str, list[Any]] = {
            name: ["column", "feature"] for name in ("z", "values", "means", "noise")
        }
        dims |= {
            "y": ["observation", "column"],
            "scores": ["observation", "feature"],
        }
        return Axes(dims, {"column": self._table.names, "observation": self._table.frame.index})

    def _rows(self) -> Draws:
        return self._headline

    @functools.cached_property
    def _headline(self) -> Draws:
        return headline(self._run.draws, len(self._table.frame))

    def _judged_rows(self) -> Draws:
        """Each listed factor's share of the variance, and its chief loadings."""
        (places, signs), found = self._alignment, {}
        for factor, own in self.loadings.items():
            found[f"the share of factor {factor}"] = self.variance_explained[:, factor]
            for column in np.argsort(-own.abs().to_numpy())[:MAX_NAMED_COLUMNS]:
                drawn = self._loadings[np.arange(len(places)), column, places[:, factor]]
                if np.ptp(drawn):
                    name = f"the loading of {own.index[column]} on factor {factor}"
                    found[name] = drawn * signs[:, factor]
        return {name: x.reshape(self._run.overflow.shape) for name, x in found.items()}

    def _in_words(self, row: str) -> str:
        return row

    def _further_doubt(self) -> str | None:
        """Factors with few zeros can be turned into each other, and a chain may keep to one view."""
        chains, whole = (
            np.arange(self._run.overflow.size).reshape(self._run.overflow.shape),
            self.loadings.to_numpy(),
        )
        cosines = []
        for own in chains:
            mean = Alignment(*(x[own] for x in self._alignment)).mean(self._loadings[own])
            cosines.append(
                (mean * whole).sum(0)
                / (np.linalg.norm(mean, axis=0) * np.linalg.norm(whole, axis=0) + 1e-30)
            )
        unsure = np.flatnonzero(np.min(cosines, 0) < LEAST_AGREEMENT).tolist()
        return (
            f"The chains draw the factor(s) {unsure} differently, so do not interpret those."
            if unsure
            else None
        )

    @staticmethod
    def _draws(samples: Draws, places: Any) -> Iterator[Draw]:
        for i in places:
            loadings = np.nan_to_num(samples["z"][i] * samples["values"][i].astype(float))
            yield Draw(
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

    def _observed(self) -> Draws:
        return {"y": self._table.numbers(self._table.frame)}

    def _pointwise_group(self) -> dict[str, Any]:
        is_affordable = self._table.y.size * self._run.overflow.size <= MAX_POINTWISE_WORK
        return super()._pointwise_group() if is_affordable else {}

    def _log_likelihood(self) -> Draws:
        """Of each whole row, on the scale of the columns' normal variables."""
        logs = np.zeros((self._run.overflow.size, len(self._table.y)), np.float32)
        for rows, draw, found in self._given(self._table.y, np.arange(len(logs))):
            logs[draw, rows] = found.log_likelihood
        return {"y": logs}

    def _new_rows(self, draw: Draw, size: int, rng: np.random.Generator) -> np.ndarray:
        shared = rng.normal(size=(size, draw.loadings.shape[1])) @ draw.loadings.T
        latent = draw.means + shared + draw.noise * rng.normal(size=shared.shape)
        return np.column_stack(
            [m.decode(x) for m, x in zip(self._table.margins, latent.T, strict=True)]
        )

    def _replicates(self, samples: Draws) -> Draws:
        rng, draws = np.random.default_rng(0), self._draws(samples, range(len(samples["z"])))
        return {"y": np.array([self._new_rows(draw, len(self._table.y), rng) for draw in draws])}

    def _statistics(self) -> list[Statistic]:
        """The factors stand for the columns' correlations, so none of those should be left over."""
        import pandas as pd

        y, rng = thinned(self._table.y, CHECKED_ROWS), np.random.default_rng(0)
        some = np.argsort(np.isnan(y).sum(0), kind="stable")[:CHECKED_COLUMNS]
        draws = self._draws(
            self.samples, thinned(np.arange(self._run.overflow.size), CHECKED_TABLES)
        )
        tables = [y] + [self._table.encode(self._new_rows(draw, len(y), rng)) for draw in draws]
        found = np.array(
            [
                pd.DataFrame(np.where(np.isnan(y), np.nan, x)[:, some]).corr(min_periods=10)
                for x in tables
            ]
        )
        found = np.nan_to_num(found)
        gaps = np.abs(found - found[1:].mean(0)).max((1, 2))
        cure = "Look for outliers, or for groups of rows with fit_mixture."
        return [
            Statistic.among(
                "the largest correlation left over",
                gaps[0],
                gaps[1:],
                max(0.15, gaps[1:].mean()),
                cure,
            )
        ]

    @functools.cached_property
    def _loadings(self) -> np.ndarray:
        return standardized(self.samples)

    @functools.cached_property
    def _alignment(self) -> Alignment:
        return align(self._loadings, is_shared(self._loadings, len(self._table.frame)))

    def _by_factor(self, values: np.ndarray, index: Any) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(values, index).rename_axis(columns="factor")

    @property
    def num_factors(self) -> np.ndarray:
        """Draws of the number of factors."""
        return self._headline["number of factors"].ravel()

    @functools.cached_property
    def loadings(self) -> "pd.DataFrame":
        """Columns by factors: the posterior mean of each loading, given that the factor is there."""
        return self._by_factor(self._alignment.mean(self._loadings), self._table.names)

    @property
    def zero_probabilities(self) -> "pd.DataFrame":
        """Columns by factors: the chance that each loading is exactly 0."""
        unsigned = self._alignment._replace(signs=np.abs(self._alignment.signs))
        return self._by_factor(1 - unsigned.mean(self.samples["z"]), self._table.names)

    @property
    def variance_explained(self) -> np.ndarray:
        """Draws by factors of the share of the total variance. It is 0 where a factor is absent."""
        shares = (self._loadings**2).mean(1)
        return np.take_along_axis(shares, self._alignment.places, 1) * np.abs(self._alignment.signs)

    def _scores(self, y: np.ndarray, index: Any) -> "pd.DataFrame":
        total, places = np.zeros((len(y), self.loadings.shape[1])), self._averaged
        for rows, draw, found in self._given(y, places):
            total[rows] += self._alignment.arranged(draw, found.scores)
        return self._by_factor(
            total / np.maximum(np.abs(self._alignment.signs[places]).sum(0), 1), index
        )

    @functools.cached_property
    def scores(self) -> "pd.DataFrame":
        """Rows by factors: the posterior mean of each fitted row's scores."""
        return self._scores(self._table.y, self._table.frame.index)

    def transform(self, rows: Any) -> "pd.DataFrame":
        """The scores of new rows. Their columns may come in any order, and may have gaps."""
        table = self._table.aligned(rows)
        return self._scores(self._table.encode(self._table.numbers(table)), table.index)

    def impute(self, rows: Any = None) -> "pd.DataFrame":
        """The table, or new rows, with each gap at its posterior mean.

        A number is not rounded. A category takes the level that is nearest to the mean.
        """
        table = (self._table.frame if rows is None else self._table.aligned(rows)).copy()
        numbers = self._table.numbers(table)
        incomplete, places = np.flatnonzero(np.isnan(numbers).any(1)), self._averaged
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

    def describe(self) -> "pd.DataFrame":
        """Each factor's share of the variance with a 95% interval, its chance, and its chief columns."""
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

    def _reading(self) -> list[Any]:
        table, kinds = self._table, Counter(margin.kind for margin in self._table.margins)
        aside = list(table.frame.columns.difference(table.names, sort=False))
        return [
            f"{len(table.frame):,} rows, with {np.isnan(table.y).sum():,} gaps. The columns' kinds are: "
            + ", ".join(f"{size:,} {kind}" for kind, size in kinds.items())
            + "."
            + f" These were set aside: {', '.join(map(str, aside[:20]))}." * bool(aside)
        ]

    def _story(self) -> list[Any]:
        low, middle, high = np.quantile(self.num_factors, [0.025, 0.5, 0.975], method="nearest")
        if not middle:
            return [
                f"The columns share no factor, with chance {np.mean(self.num_factors == 0):.2f}."
            ]
        share = np.median(self.variance_explained.sum(1))
        return [
            f"There are {middle} factor(s) (95%: {low} to {high}). Most draws share these "
            f"{self.loadings.shape[1]}, which explain "
            f"{share:.0%} of the variance.",
            self.describe(),
        ]

    def _results_by_row(self) -> tuple[Any, dict[str, Any]]:
        return self.impute(), dict(self.scores.round(4).add_prefix("factor_").items())

    def _results_for(self, table: "pd.DataFrame") -> tuple[Any, dict[str, Any]]:
        table = self._table.aligned(table)
        return self.impute(table), dict(
            self.transform(table).round(4).add_prefix("factor_").items()
        )

    def plot(self, ax: Any = None) -> Any:
        """A map of the loadings, with each column beside its main factor. One that is likely 0 is blank."""
        import matplotlib.pyplot as plt

        values = self.loadings.where(self.zero_probabilities < 0.5).to_numpy()
        sizes = np.pad(np.abs(np.nan_to_num(values)), ((0, 0), (0, 1)), constant_values=1e-9)
        order = np.lexsort((-sizes.max(1), sizes.argmax(1)))
        size = (
            3.5 + 0.4 * min(max(values.shape[1], 4), 30),
            1.2 + 0.19 * np.clip(len(order), 10, MAX_DRAWN_COLUMNS),
        )
        ax = ax or plt.subplots(figsize=size, layout="constrained")[1]
        if not values.shape[1]:
            ax.text(0.5, 0.5, "no factors", ha="center")
            ax.set_axis_off()
            return ax
        image = ax.imshow(
            values[order], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest"
        )
        ticks = thinned(np.arange(len(order)), MAX_DRAWN_COLUMNS)
        ax.set_yticks(ticks, [literal(self._table.names[i]) for i in order[ticks]], fontsize=8)
        ax.set(xticks=thinned(np.arange(values.shape[1]), 30), xlabel="factor")
        ax.figure.colorbar(image, ax=ax, label="loading", shrink=0.6)
        return ax
