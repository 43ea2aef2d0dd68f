"""What `fit_mixture` returns."""

import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpyro import handlers

from numpyro_levy._arrays import Numeric, thinned
from numpyro_levy._checks import count, parameter
from numpyro_levy.core.draws import IF_ABSENT
from numpyro_levy.files.frames import as_frame, to_pandas
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.export import Axes
from numpyro_levy.fits.fit import CHECKED_DRAWS, Fit
from numpyro_levy.fits.storage import Stored
from numpyro_levy.fits.table import contrasts, pictures
from numpyro_levy.fits.table.agreement import clustering_doubt, predictions
from numpyro_levy.fits.table.data import Encoding, Table
from numpyro_levy.fits.table.draws import SHARED, SHIFTS, components_of
from numpyro_levy.fits.table.model import default_model
from numpyro_levy.fits.table.questions import Question, log_densities
from numpyro_levy.infer.diagnostics import Draws, as_records, label_free
from numpyro_levy.infer.runner import Run
from numpyro_levy.mixtures.components import Components
from numpyro_levy.mixtures.partitions import by_size, coclustering
from numpyro_levy.mixtures.reported import draw_labels, overlaps, reported_clustering
from numpyro_levy.preprocess.columns import Column, decode_rows, like, modelled

if TYPE_CHECKING:
    import pandas as pd


# The clustering is searched on this many observations, and extended from them to the others.
MAX_SEARCHED = 5000
# Answers that average over the posterior use this many draws.
AVERAGED_DRAWS = 200
# For those, an atom is left out if it expects fewer than this many of the observations.
LEAST_EXPECTED = 1e-3
# Large tables get fewer draws, down to LEAST_DRAWS, so that rows times draws stay near this.
ROW_DRAWS, LEAST_DRAWS = 10**6 // 2, 16
STRANGE_ROWS = 5
# The check looks at this many rows and columns, and minds a misfit of this many standard deviations.
CHECKED_ROWS, CHECKED_COLUMNS, LEAST_MISFIT = 1000, 20, 0.3


def _bound_model(own: dict[str, Any], *args: Any, **kwargs: Any) -> None:
    """The default model with a fit's own settings as its defaults, for draws of any format."""
    layout, given = own["layout"], list(own)[: max(len(args) - 3, 0)]
    # In format 1 the clusters were round with a tightness of 2, and up to format 2 nothing was shifted.
    absent = {"tightness": 2.0, "shift_scale": 1.0, SHIFTS: np.zeros(layout.shifts_shape or ())}

    def with_old_value(site: dict[str, Any]) -> dict[str, Any]:
        if site["name"] == SHARED:
            return {IF_ABSENT: site["fn"].variance_scale * np.eye(layout.num_numbers)}
        return {IF_ABSENT: absent[site["name"]]} if site["name"] in absent else {}

    defaults = {name: x for name, x in own.items() if name not in given}
    handlers.infer_config(default_model, with_old_value)(*args, **defaults | kwargs)


class MixtureFit(Fit):
    """The result of :func:`fit_mixture`, in the units of the data.

    New rows in a DataFrame are read by column name, and in an array by the position of the modelled
    columns. A missing cell and a category that the fit has not seen are integrated out. A row with
    no group, or an unknown one, belongs to a new group.

    ``model``, ``samples`` and ``standardized`` are the fit on the standardised scale, for the
    functions that take a model and its draws. With groups, pass ``group_index`` after the data.
    """

    _kind, _function = "mixture", "fit_mixture"
    _words = {
        "g_num_clusters": "the number of clusters",
        "g0_num_clusters": "the number of clusters",
        "cluster_variance": "the clusters' width",
        "precision_scale": "the clusters' overlap",
        "tightness": "the likeness of the clusters' shapes",
        "evenness": "the evenness of the categories",
        "shift_scale": "the categories' effect on the numbers",
        "group_mass": "the likeness of the groups",
    }
    _answers = "the densities, predictions or filled gaps"

    def __init__(self, run: Run, table: Table) -> None:
        super().__init__(run, table)
        self._encoding, self._columns = table.encoding, modelled(table.encoding.columns)
        self.standardized, self.group_index = (
            table.encoding.model_input(),
            table.encoding.group_index(),
        )

    def _call(self) -> tuple[Any, tuple]:
        own = {
            "layout": self._encoding.layout,
            "mass": self._data.mass,
            "discount": self._data.discount,
        }
        return functools.partial(_bound_model, own), (
            self.standardized,
            self.group_index,
            None,
            *own.values(),
        )

    def __repr__(self) -> str:
        notes = "".join(f'\n  "{c.name}": {c.note}' for c in self._encoding.columns if c.note)
        size, draws = len(self._encoding.frame), len(self.num_clusters)
        return f"<MixtureFit of {size:,} observations, {draws:,} draws{notes}>"

    def _contents(self) -> dict[str, Any]:
        return self._encoding.contents() | {
            "mass": self._data.mass,
            "discount": self._data.discount,
        }

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        contents = stored.contents
        return cls(
            stored.run, Table(Encoding.restore(contents), contents["mass"], contents["discount"])
        )

    @classmethod
    def _adopt(cls, stored: Stored) -> Self | None:
        """In format 1 the scaling follows from the data. The mass and the discount are unused."""
        if not {"cluster_variance", "precision_scale", "g_atoms"} <= set(stored.run.draws):
            return None
        frame = as_frame(stored.groups()["observed_data"]["y"].values)
        return cls(
            stored.run,
            Table(Encoding.of(frame, dict.fromkeys(frame.columns, "number"), missing=()), 1.0, 0.0),
        )

    def _axes(self) -> Axes:
        if (column := self._encoding.group_column) is None:
            return self._encoding.axes({})
        dims = {"g_log_jumps": ["group", "g0_jump"], "g_total_mass": ["group"]}
        return self._encoding.axes(dims, group=column.levels)

    def _observed(self) -> Draws:
        return {"y": self._encoding.observed()}

    def _log_likelihood(self) -> Draws:
        # A fitted row has a cluster of its own to lie in, so the lightest atoms add nothing to it.
        return {"y": self._log_density(self._encoding.frame, len(self.num_clusters))}

    def _new_rows(self, samples: Draws, groups: np.ndarray) -> np.ndarray:
        """Draws by rows by columns, on the model's scale."""
        rng, blank = np.random.default_rng(0), np.full((len(groups), len(self._columns)), np.nan)
        components = components_of(self._encoding.layout, samples, LEAST_EXPECTED / len(groups))
        each = (components.take(slice(k, k + 1)) for k in range(len(components.log_weights)))
        return np.array([own.fill(rng, blank, groups) for own in each])

    def _replicates(self, samples: Draws) -> Draws:
        return {
            "y": self._encoding.as_observed(
                self._new_rows(samples, self._encoding.training_rows()[1])
            )
        }

    def _statistics(self) -> list[Statistic]:
        """Answers rest on each column's bulk and tails, or on its commonest level."""
        rows, groups = (thinned(x, CHECKED_ROWS) for x in self._encoding.training_rows())
        some = {name: thinned(x, CHECKED_DRAWS) for name, x in self.samples.items()}
        tables, found = np.concatenate([rows[None], self._new_rows(some, groups)]), []
        for place, column in thinned(list(enumerate(self._columns)), CHECKED_COLUMNS):
            is_seen = ~np.isnan(rows[:, place])
            if not is_seen.any():
                continue
            cells, cure = (
                tables[:, is_seen, place],
                f'Give "{column.name}" another type with types=.',
            )
            if column.is_numeric:
                for level in (0.1, 0.5, 0.9):
                    x, name = (
                        np.quantile(cells, level, axis=1),
                        f'the {level:.0%} point of "{column.name}"',
                    )
                    on_scale = Statistic.among(name, x[0], x[1:], LEAST_MISFIT, cure)
                    own = column.unstandardize(np.array([x[0], on_scale.expected]))
                    # A count's quantile jumps by 1 at the smallest change of a share.
                    step = 1.0 * (column.kind == "count")
                    least = step if abs(x[0] - on_scale.expected) > LEAST_MISFIT else np.inf
                    found.append(on_scale._replace(observed=own[0], expected=own[1], least=least))
            else:
                x = np.mean(cells == np.bincount(cells[0].astype(int)).argmax(), axis=1)
                found.append(
                    Statistic.among(
                        f'the commonest share of "{column.name}"', x[0], x[1:], 0.1, cure
                    )
                )
        return found

    def _rows(self) -> Draws:
        hidden = {SHARED, SHIFTS, *(["g_total_mass"] if self._encoding.layout.num_groups else [])}
        return label_free({name: x for name, x in self._run.draws.items() if name not in hidden})

    def _judged_rows(self) -> Draws:
        return predictions(self._encoding, self._run.draws)

    def _in_words(self, row: str) -> str:
        return row

    @functools.cached_property
    def _clustering_doubt(self) -> str | None:
        return clustering_doubt(self._encoding, self._run.draws)

    def _further_doubt(self) -> str | None:
        return (
            self._clustering_doubt
            and f"{self._clustering_doubt} Read the labels as one of several."
        )

    def _reading(self) -> list[Any]:
        return [f"{len(self._encoding.frame):,} rows, with these columns:", self.columns]

    def _story(self) -> list[Any]:
        return [
            f"The rows fall into {self.labels.max() + 1} cluster(s). A stability near 1 means that all "
            "chains and draws keep the cluster's rows together, and apart from the others.",
            self.describe(),
            "The strangest rows, by how far their log density lies below a typical row's:",
            self.strangest(STRANGE_ROWS),
        ]

    def _named_columns(self) -> list[Any]:
        return self._encoding.named_columns

    def _results_by_row(self) -> tuple[Any, dict[str, Any]]:
        return self.impute(), {"cluster": self.labels}

    def _results_for(self, table: "pd.DataFrame") -> tuple[Any, dict[str, Any]]:
        table = self._encoding.completed(table)
        return self.impute(rows=table), {
            "cluster": self.classify(table).to_numpy()[:, :-1].argmax(1)
        }

    @property
    def columns(self) -> "pd.DataFrame":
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
        some = {name: thinned(value, draws) for name, value in self.samples.items()}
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
        question, levels = self._only_column(), np.asarray(parameter("levels", levels, high=1.0))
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
        import pandas as pd

        question, index = self._ask(column, given, is_averaged=True), getattr(given, "index", None)
        spec, index = question.column, index if isinstance(index, pd.Index) else None
        if not spec.is_numeric:
            chances = question.chances().mean(0)
            if interval is not None:
                return pd.DataFrame(chances, index, list(spec.levels))
            median = (chances.cumsum(1) < 0.5).sum(1)
            return spec.decode(median if spec.kind == "ordinal" else chances.argmax(1))
        mean = spec.present(question.means(question.chances()).mean(0))
        if interval is None:
            return mean
        tail = (1 - parameter("interval", interval, high=1.0)) / 2
        low, high = spec.present(question.quantiles(np.array([tail, 1 - tail]), pooled=True)[0].T)
        return pd.DataFrame({"mean": mean, "low": low, "high": high}, index)

    def _best_guess(self, column: Column, given: "pd.DataFrame") -> np.ndarray:
        """The prediction as a cell of the column. A point mass that is more likely than not wins."""
        if not column.is_numeric:
            return self.predict(column.name, given)
        question = self._ask(column.name, given, is_averaged=True)
        numbers = question.means(chances := question.chances()).mean(0)
        for mass, chance in zip(column.masses, chances.mean(0).T[1:], strict=True):
            numbers = np.where(chance > 0.5, mass, numbers)
        return column.as_cells(numbers)

    def impute(self, num_imputations: int | None = None, *, seed: int = 0, rows: Any = None) -> Any:
        """The table, or the new `rows`, with the gaps filled by :meth:`predict` in the columns' types.

        With `num_imputations`, a list of that many tables, each with its gaps drawn jointly from
        the posterior predictive law, for multiple imputation (Rubin 1987).
        """
        frame = self._encoding.frame if rows is None else self._with_all_columns(rows)
        own = self._encoding.shown
        gaps = {c.name: is_gap for c in own if (is_gap := frame[c.name].isna().to_numpy()).any()}
        if num_imputations is None:
            guesses = {
                c.name: self._best_guess(c, frame[gaps[c.name]]) for c in own if c.name in gaps
            }
            return self._with_gaps_filled(frame, guesses)
        rng, (cells, groups), tables = np.random.default_rng(seed), self._read(frame), []
        has_gaps, components = np.isnan(cells).any(1), self._components(len(self.num_clusters))
        size = count("num_imputations", num_imputations)
        for draw in rng.integers(len(self.num_clusters), size=size):
            one = components.take(slice(draw, draw + 1))
            drawn = decode_rows(
                self._encoding.columns, one.fill(rng, cells[has_gaps], groups[has_gaps])
            )
            filling = {name: drawn[name][is_gap[has_gaps]] for name, is_gap in gaps.items()}
            tables.append(self._with_gaps_filled(frame, filling))
        return tables

    def _with_all_columns(self, rows: Any) -> "pd.DataFrame":
        """New rows under the fit's own names. A modelled column that they lack is all gaps."""
        table, names = self._encoding.as_table(rows), self._encoding.frame.columns
        given = to_pandas(rows)
        original = dict(zip(table.columns, getattr(given, "columns", table.columns), strict=True))
        original |= {str(name): name for name in names}
        table = table.set_axis([original[name] for name in table.columns], axis=1).copy()
        for column in self._columns:
            if column.name not in list(table.columns):
                table[column.name] = np.nan
        return table

    def _with_gaps_filled(self, frame: "pd.DataFrame", values: dict[Any, np.ndarray]) -> Any:
        frame = frame.copy()
        for name, filling in values.items():
            cells, is_gap = frame[name].astype(object), frame[name].isna().to_numpy()
            original = self._encoding.frame[name] if is_gap.all() else frame[name]
            if hasattr(original, "cat"):  # New rows may lack some of the levels.
                new = [x for x in dict.fromkeys(filling) if x not in original.cat.categories]
                original = original.cat.add_categories(new)
            filling = like(filling, original)
            cells.iloc[np.flatnonzero(is_gap)] = filling.astype(object).to_numpy()
            frame[name] = cells.astype(filling.dtype)
        return frame

    def sample(self, num_rows: int, *, seed: int = 0, group: Any = None) -> "pd.DataFrame":
        """New rows of the modelled columns from the posterior predictive law, for a new or a given group."""
        rng, components = np.random.default_rng(seed), self._components(AVERAGED_DRAWS)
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
        """For new points, the chance of each cluster of `labels`, and last of a new cluster."""
        return self._probabilities(*self._read(points))

    def coclustering(self) -> np.ndarray:
        """The n by n matrix of the chances that two observations share a cluster."""
        if len(self.standardized) > MAX_SEARCHED:
            raise ValueError(
                f"The fit has {len(self.standardized):,} observations, and the matrix is built for at "
                f"most {MAX_SEARCHED:,}. Use coclustering on the cluster_labels of a subset."
            )
        return coclustering(draw_labels(self._components(2 * AVERAGED_DRAWS), *self._searched))

    def describe_clusters(self) -> "pd.DataFrame":
        """A row for each cluster of `labels`: its size, its means, and its commonest categories."""
        return pictures.describe_clusters(self._encoding, self.labels)

    def classify(self, rows: Any) -> "pd.DataFrame":
        """New rows by clusters: the chance of each cluster of `labels`, and last of a ``"new"`` one.

        The columns may come in any order. A missing one and an unseen level count as gaps.
        """
        import pandas as pd

        table = self._encoding.completed(rows)
        chances = self._probabilities(*self._read(table))
        return pd.DataFrame(
            chances, table.index, pd.Index([*range(chances.shape[1] - 1), "new"], name="cluster")
        )

    def strangest(self, n: int = 10, rows: Any = None) -> "pd.DataFrame":
        """The `n` fitted or new rows of least density, each with the cells that the rest makes unlikely.

        ``surprise`` is how far a row's log density lies below a typical row's.
        """
        table = self._encoding.completed(self._encoding.frame if rows is None else rows)
        return contrasts.strangest(
            self._encoding, self._components(LEAST_DRAWS), table, count("n", n)
        )

    def describe(self) -> "pd.DataFrame":
        """Each cluster of `labels`: its size, its stability, and what sets it apart from the rest.

        The stability is its mean Jaccard overlap with the nearest cluster in the draws of all chains.
        """
        import pandas as pd

        columns, clusters = pictures.in_table_order(self._encoding), np.unique(self.labels)
        drawn = np.asarray(draw_labels(self._components(2 * LEAST_DRAWS), *self._searched))
        table = {
            "size": np.bincount(self.labels)[clusters],
            "stability": contrasts.stability(self._searched_labels, drawn)[clusters],
            "set apart by": [
                contrasts.what_sets_apart(columns, self.labels == k) for k in clusters
            ],
        }
        return pd.DataFrame(table, pd.Index(clusters, name="cluster"))

    def summary(self) -> "pd.DataFrame":
        """R-hat and effective sample sizes of the quantities that have no labels, then the clusters.

        A cluster's rows hold its share of the table, each number's mean and sd within it, and the
        share of each category's commonest level.
        """
        import pandas as pd

        rows = as_records(self._rows())
        return pd.DataFrame(rows | pictures.cluster_rows(self._encoding, self.labels)).T

    def plot(self, ax: Any = None) -> Any:
        """One number's density over its histogram, or two numbers' contours over the clustered points.

        Any other table is shown as a profile of each cluster across the columns.
        """

        def density(points: np.ndarray, draws: int) -> np.ndarray:
            return np.exp(self._log_density(points, draws))

        return pictures.plot_fit(self._encoding, density, lambda: self.labels, ax)
