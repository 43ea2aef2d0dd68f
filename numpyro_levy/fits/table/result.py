"""What `fit_mixture` returns."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._arrays import Numeric
from numpyro_levy._checks import count, parameter
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.intervals import tail_of
from numpyro_levy.fits.table import contrasts, pictures
from numpyro_levy.fits.table.agreement import clustering_doubt
from numpyro_levy.fits.table.data import Table
from numpyro_levy.fits.table.draws import components_of
from numpyro_levy.fits.table.questions import Question, log_densities
from numpyro_levy.infer.diagnostics import Draws, as_records
from numpyro_levy.infer.runner import Run
from numpyro_levy.mixtures.components import Components
from numpyro_levy.mixtures.partitions import by_size, coclustering
from numpyro_levy.mixtures.reported import draw_labels, overlaps, reported_clustering
from numpyro_levy.preprocess.columns import Column, decode_rows, like, modelled

# The clustering is searched on this many observations, and extended from them to the others.
MAX_SEARCHED = 5000
# Answers that average over the posterior use this many draws.
AVERAGED_DRAWS = 200
# For those, an atom is left out if it expects fewer than this many of the observations.
LEAST_EXPECTED = 1e-3
# Large tables get fewer draws, down to LEAST_DRAWS, so that rows times draws stay near this.
ROW_DRAWS, LEAST_DRAWS = 10**6 // 2, 16


class MixtureFit(Fit):
    """The result of :func:`fit_mixture`, in the units of the data.

    New rows in a DataFrame are read by column name, and in an array by the position of the modelled
    columns. A missing cell and a category that the fit has not seen are integrated out. A row with
    no group, or an unknown one, belongs to a new group. ``plot`` shows the density of one or two
    numbers, and otherwise each cluster's profile across the columns.

    ``model``, ``samples`` and ``standardized`` are the fit on the standardised scale, for the
    functions that take a model and its draws. With groups, pass ``group_index`` after the data.
    """

    def __init__(self, family: Family, run: Run, table: Table) -> None:
        super().__init__(family, run, table)
        self._encoding = table.encoding
        self._columns = modelled(table.encoding.columns)
        self.standardized = table.encoding.model_input()
        self.group_index = table.encoding.group_index()

    def __repr__(self) -> str:
        notes = "".join(f'\n  "{c.name}": {c.note}' for c in self._encoding.columns if c.note)
        size = len(self._encoding.frame)
        draws = len(self.num_clusters)
        return f"<MixtureFit of {size:,} observations, {draws:,} draws{notes}>"

    def _new_rows(self, samples: Draws, groups: np.ndarray) -> np.ndarray:
        """Draws by rows by columns, on the model's scale."""
        rng = np.random.default_rng(0)
        blank = np.full((len(groups), len(self._columns)), np.nan)
        components = components_of(self._encoding.layout, samples, LEAST_EXPECTED / len(groups))
        each = (components.take(slice(k, k + 1)) for k in range(len(components.log_weights)))
        return np.array([own.fill(rng, blank, groups) for own in each])

    @functools.cached_property
    def _clustering_doubt(self) -> str | None:
        return clustering_doubt(self._encoding, self._run.draws)

    @property
    def columns(self) -> pd.DataFrame:
        """Each column's type, its number of missing cells, and what was done to it."""
        return self._encoding.describe()

    @functools.cached_property
    def settled(self) -> dict[str, bool]:
        """Whether the chains agree on the "predictions", and whether on the "clustering"."""
        return {
            "predictions": all(x.has_converged for x in self._diagnoses.values()),
            "clustering": self._clustering_doubt is None,
        }

    @property
    def num_clusters(self) -> np.ndarray:
        """The number of occupied clusters in each draw, the tiny ones included."""
        return np.asarray(self.samples[f"{self._encoding.layout.measure}_num_clusters"])

    def _components(self, draws: int | None = None) -> Components:
        """All draws with all their atoms, or some draws with the atoms that matter."""
        if draws is None:
            return components_of(self._encoding.layout, self.samples)
        some = self._thinned(draws)
        return components_of(self._encoding.layout, some, LEAST_EXPECTED / len(self.standardized))

    @property
    def _averaged(self) -> int:
        """It goes by the fitted table, so that no row's answer depends on the others in its call."""
        return int(np.clip(ROW_DRAWS // len(self.standardized), LEAST_DRAWS, AVERAGED_DRAWS))

    def _read(self, points: Any, optional: bool = False) -> tuple[np.ndarray, np.ndarray]:
        return self._encoding.encode(points, optional)

    def _ask(self, name: Any, given: Any, is_averaged: bool = False) -> Question:
        names = [column.name for column in self._columns]
        if name not in names:
            raise ValueError(
                f"column = {name!r}: the modelled columns are {list(dict.fromkeys(names))}."
            )
        rows = self._read(given, optional=True)
        draws = self._averaged if is_averaged else len(self.num_clusters)
        return Question.of(self._components(draws), self._columns, names.index(name), rows)

    def _log_density(self, grid: Numeric, draws: int | None) -> np.ndarray:
        given = self._read(grid)
        return log_densities(
            self._components(draws), self._columns, self._encoding.numbers(grid), given
        )

    def log_density(self, grid: Numeric) -> np.ndarray:
        """The log density of each row's seen cells: draws by rows. It stays finite far from the data.

        A count, a category and a point mass contribute their probabilities.
        """
        return self._log_density(grid, None)

    def density(self, grid: Numeric) -> np.ndarray:
        """The density at the grid's points: draws by points."""
        return np.exp(self.log_density(grid))

    def _only_column(self) -> Question:
        own = self._encoding.shown
        if len(own) > 1 or not own[0].is_numeric:
            raise ValueError(
                f"The fit has the columns {[column.name for column in own]}: distribution "
                "functions and quantiles are for univariate mixtures. Use predict with an interval."
            )
        return self._ask(own[0].name, [np.nan])

    def cdf(self, grid: Numeric) -> np.ndarray:
        """The distribution function of univariate data: draws by points."""
        question = self._only_column()._replace(components=self._components())
        return question.distribution(self._encoding.numbers(grid)[0])[:, 0]

    def quantiles(self, levels: Numeric) -> np.ndarray:
        """Quantiles of univariate data: draws by levels."""
        question = self._only_column()
        levels = np.asarray(parameter("levels", levels, high=1.0))
        found = question.quantiles(levels.ravel(), pooled=False)
        return question.column.present(found.reshape(len(found), *levels.shape))

    def conditional_density(self, column: Any, grid: Numeric, given: Any) -> np.ndarray:
        """The column's density on the grid, given each row's other cells: draws by rows by grid.

        For a category, the grid lists levels and the result is their probabilities. `given` may
        leave columns out. Reference: Müller, Erkanli and West (1996).
        """
        question = self._ask(column, given)
        if question.column.is_numeric:
            return question.densities(question.column.numbers(np.ravel(grid)))
        points = question.column.encode(np.ravel(np.asarray(grid, object)))
        chances = question.chances()[..., np.nan_to_num(points).astype(int)]
        return np.where(np.isnan(points), 0.0, chances)

    def predict(self, column: Any, given: Any, *, interval: float | None = None) -> Any:
        """For each row of `given`, the column's mean, its likeliest category or its median grade.

        With `interval`, such as 0.9, the result is a DataFrame. For a number it has the mean and
        the ends of that central predictive interval, and for a category each level's probability.
        """
        question = self._ask(column, given, is_averaged=True)
        index = getattr(given, "index", None)
        spec = question.column
        index = index if isinstance(index, pd.Index) else None
        if not spec.is_numeric:
            chances = question.chances().mean(0)
            if interval is not None:
                return pd.DataFrame(chances, index, list(spec.levels))
            median = (chances.cumsum(1) < 0.5).sum(1)
            return spec.decode(median if spec.kind == "ordinal" else chances.argmax(1))
        mean = spec.present(question.means(question.chances()).mean(0))
        if interval is None:
            return mean
        tail = tail_of(interval)
        low, high = spec.present(question.quantiles(np.array([tail, 1 - tail]), pooled=True)[0].T)
        return pd.DataFrame({"mean": mean, "low": low, "high": high}, index)

    def _best_guess(self, column: Column, given: pd.DataFrame) -> np.ndarray:
        """The prediction as a cell of the column. A point mass that is more likely than not wins."""
        if not column.is_numeric:
            return self.predict(column.name, given)
        question = self._ask(column.name, given, is_averaged=True)
        numbers = question.means(chances := question.chances()).mean(0)
        for mass, chance in zip(column.masses, chances.mean(0).T[1:], strict=True):
            numbers = np.where(chance > 0.5, mass, numbers)
        return column.as_cells(numbers)

    def impute(self, num_imputations: int | None = None, *, seed: int = 0, rows: Any = None) -> Any:
        """The table, or the new `rows`, with the missing values filled by :meth:`predict` in the
        columns' types.

        With `num_imputations`, a list of that many tables, each with its missing values drawn jointly from
        the posterior predictive distribution, for multiple imputation (Rubin 1987).
        """
        frame = self._encoding.frame if rows is None else self._with_all_columns(rows)
        own = self._encoding.shown
        gaps = {c.name: is_gap for c in own if (is_gap := frame[c.name].isna().to_numpy()).any()}
        if num_imputations is None:
            guesses = {
                c.name: self._best_guess(c, frame[gaps[c.name]]) for c in own if c.name in gaps
            }
            return self._with_gaps_filled(frame, guesses)
        rng = np.random.default_rng(seed)
        cells, groups = self._read(frame)
        tables = []
        has_gaps = np.isnan(cells).any(1)
        components = self._components(len(self.num_clusters))
        size = count("num_imputations", num_imputations)
        for draw in rng.integers(len(self.num_clusters), size=size):
            one = components.take(slice(draw, draw + 1))
            drawn = decode_rows(
                self._encoding.columns, one.fill(rng, cells[has_gaps], groups[has_gaps])
            )
            filling = {name: drawn[name][is_gap[has_gaps]] for name, is_gap in gaps.items()}
            tables.append(self._with_gaps_filled(frame, filling))
        return tables

    def _with_all_columns(self, rows: Any) -> pd.DataFrame:
        """New rows under the fit's own names. A modelled column that they lack is all missing values."""
        table = self._encoding.as_table(rows)
        names = self._encoding.frame.columns
        given = to_pandas(rows)
        original = dict(zip(table.columns, getattr(given, "columns", table.columns), strict=True))
        original |= {str(name): name for name in names}
        table = table.set_axis([original[name] for name in table.columns], axis=1).copy()
        for column in self._columns:
            if column.name not in list(table.columns):
                table[column.name] = np.nan
        return table

    def _with_gaps_filled(self, frame: pd.DataFrame, values: dict[Any, np.ndarray]) -> Any:
        frame = frame.copy()
        for name, filling in values.items():
            cells = frame[name].astype(object)
            is_gap = frame[name].isna().to_numpy()
            original = self._encoding.frame[name] if is_gap.all() else frame[name]
            if hasattr(original, "cat"):  # New rows may lack some of the levels.
                new = [x for x in dict.fromkeys(filling) if x not in original.cat.categories]
                original = original.cat.add_categories(new)
            filling = like(filling, original)
            cells.iloc[np.flatnonzero(is_gap)] = filling.astype(object).to_numpy()
            frame[name] = cells.astype(filling.dtype)
        return frame

    def sample(self, num_rows: int, *, seed: int = 0, group: Any = None) -> pd.DataFrame:
        """New rows of the modelled columns from the posterior predictive distribution, for a new or a
        given group.
        """
        rng = np.random.default_rng(seed)
        components = self._components(AVERAGED_DRAWS)
        rows = np.full((count("num_rows", num_rows, 0), len(self._columns)), np.nan)
        groups = self._encoding.group_codes(np.full(len(rows), group, object))
        draws = rng.integers(len(components.log_weights), size=len(rows))
        for draw in np.unique(draws):
            own = draws == draw
            rows[own] = components.take(slice(draw, draw + 1)).fill(rng, rows[own], groups[own])
        return self._encoding.decode(rows)

    @functools.cached_property
    def _searched(self) -> tuple[np.ndarray, np.ndarray]:
        rows, groups = self._encoding.training_rows()
        if len(rows) <= MAX_SEARCHED:
            return rows, groups
        chosen = np.random.default_rng(0).choice(len(rows), MAX_SEARCHED, replace=False)
        return rows[chosen], groups[chosen]

    @functools.cached_property
    def _searched_labels(self) -> np.ndarray:
        draws = min(ROW_DRAWS // len(self._searched[0]), AVERAGED_DRAWS)
        found = reported_clustering(self._components(draws), self._searched)
        if len(self.standardized) > MAX_SEARCHED:
            return found
        # Rounded values were spread at random, which must not part rows that are identical.
        rows, groups = self._read(self._encoding.frame)
        cells = np.column_stack([np.nan_to_num(rows, nan=np.inf), groups])
        twins = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        votes = np.zeros((twins.max() + 1, found.max() + 1), int)
        np.add.at(votes, (twins, found), 1)
        return by_size(votes.argmax(1)[twins])

    def _probabilities(self, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """A row takes a component, and then the cluster of a random observation in it."""
        components = self._components(self._averaged)
        shares = overlaps(
            components, draw_labels(components, *self._searched), self._searched_labels
        )
        shares /= np.maximum(shares.sum(2, keepdims=True), 1)
        known = np.zeros((len(rows), shares.shape[2]))
        for draws, index, piece in components.pieces(rows):
            known[index] += np.tensordot(
                piece.memberships(rows[index], groups[index]), shares[draws], ((0, 1), (0, 1))
            )
        known /= len(shares)
        return np.column_stack([known, np.maximum(1 - known.sum(1), 0)])

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """One clustering, in which cluster 0 is the largest.

        It has the least expected variation of information, or Binder's loss if that leaves one cluster.
        A small cluster that does not pay for its parameters is then shared among its neighbours.
        :func:`best_clustering` keeps those.
        """
        if len(self.standardized) <= MAX_SEARCHED:
            return self._searched_labels
        return self._probabilities(*self._read(self._encoding.frame))[:, :-1].argmax(1)

    def cluster_probabilities(self, points: Numeric) -> np.ndarray:
        """For new points, the probability of each cluster of `labels`, and last of a new cluster."""
        return self._probabilities(*self._read(points))

    def coclustering(self) -> np.ndarray:
        """The n by n matrix of the probabilities that two observations share a cluster."""
        if len(self.standardized) > MAX_SEARCHED:
            raise ValueError(
                f"The fit has {len(self.standardized):,} observations, and the matrix is built for at "
                f"most {MAX_SEARCHED:,}. Use coclustering on the cluster_labels of a subset."
            )
        return coclustering(draw_labels(self._components(2 * AVERAGED_DRAWS), *self._searched))

    def describe_clusters(self) -> pd.DataFrame:
        """A row for each cluster of `labels`: its size, its means, and its commonest categories."""
        return pictures.describe_clusters(self._encoding, self.labels)

    def classify(self, rows: Any) -> pd.DataFrame:
        """New rows by clusters: the probability of each cluster of `labels`, and last of a ``"new"`` one.

        The columns may come in any order. A missing one and an unseen level count as missing values.
        """
        table = self._encoding.completed(rows)
        chances = self._probabilities(*self._read(table))
        return pd.DataFrame(
            chances, table.index, pd.Index([*range(chances.shape[1] - 1), "new"], name="cluster")
        )

    def strangest(self, n: int = 10, rows: Any = None) -> pd.DataFrame:
        """The `n` fitted or new rows of least density, each with the cells that the rest makes unlikely.

        ``surprise`` is how far a row's log density lies below a typical row's.
        """
        table = self._encoding.completed(self._encoding.frame if rows is None else rows)
        return contrasts.strangest(
            self._encoding, self._components(LEAST_DRAWS), table, count("n", n)
        )

    def describe(self) -> pd.DataFrame:
        """Each cluster of `labels`: its size, its stability, and what sets it apart from the rest.

        The stability is its mean Jaccard overlap with the nearest cluster in the draws of all chains.
        """
        columns = pictures.in_table_order(self._encoding)
        clusters = np.unique(self.labels)
        drawn = np.asarray(draw_labels(self._components(2 * LEAST_DRAWS), *self._searched))
        table = {
            "size": np.bincount(self.labels)[clusters],
            "stability": contrasts.stability(self._searched_labels, drawn)[clusters],
            "set apart by": [
                contrasts.what_sets_apart(columns, self.labels == k) for k in clusters
            ],
        }
        return pd.DataFrame(table, pd.Index(clusters, name="cluster"))

    def summary(self) -> pd.DataFrame:
        """R-hat and effective sample sizes of the quantities that have no labels, then the clusters.

        A cluster's rows hold its share of the table, each number's mean and sd within it, and the
        share of each category's commonest level.
        """
        rows = as_records(self._family.checks.parameters(self))
        return pd.DataFrame(rows | pictures.cluster_rows(self._encoding, self.labels)).T
