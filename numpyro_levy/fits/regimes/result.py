"""What `fit_regimes` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import logsumexp

from numpyro_levy._arrays import HIGHEST, as_float, take, thinned
from numpyro_levy._checks import count
from numpyro_levy._compiled import run_compiled
from numpyro_levy.core.draws import map_draws, run_at
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.intervals import tail_of
from numpyro_levy.fits.regimes.data import Series
from numpyro_levy.fits.regimes.model import Stray, regime_model
from numpyro_levy.fits.regimes.ordering import later_times, times_of_steps
from numpyro_levy.fits.regimes.scaling import lagged
from numpyro_levy.fits.table.model import Layout
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run
from numpyro_levy.preprocess.columns import decode_rows
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import split
from numpyro_levy.sequences.hmm import steps_at
from numpyro_levy.sequences.segmentation import Segmentation, aligned, segmentation
from numpyro_levy.sequences.steps import Steps
from numpyro_levy.sequences.timeline import number_sequences
from numpyro_levy.special.sums import cross_counts

# A forecast simulates about this many futures.
FUTURES = 2000
# New rows are labelled under as many draws as make about this many steps.
LABELLED_STEPS = 10**6
# Unused atoms that a prediction lists one by one.
SPARE_STATES = 4
PER_STEP = ("path", "is_outlier")


class RegimeFit(Fit):
    """The result of :func:`fit_regimes`. Regime 0 is the commonest.

    ``labels``, ``probabilities``, ``change``, ``transition_matrix`` and ``dwell_times`` are those of
    :func:`segmentation`. They follow the table's rows. ``samples["path"]`` holds each draw's own states in
    the order of time, missing steps included, and ``columns`` says how each column was read.
    ``plot`` shows the first columns in time, with the regimes' means and the forecast.
    """

    def __init__(self, family: Family, run: Run, series: Series) -> None:
        super().__init__(family, run, series)
        self._series = series
        self.columns = series.encoding.describe()

    def spells(self) -> pd.DataFrame:
        """A row for each unbroken stay: its ``regime``, its ``start`` and ``end``, and its ``steps``.

        The ends are times if the fit has them, and else steps. Both belong to the spell. With several
        sequences there is a column ``sequence`` too.
        """
        names = self._series.names
        ids = number_sequences(self._series.names)
        order = np.argsort(ids, stable=True)
        times = times_of_steps(self._series.rows, len(ids))
        labels = self._segmentation.labels[order]
        starts = np.flatnonzero(np.diff(labels, prepend=-1) | np.diff(ids[order], prepend=-1))
        ends = np.r_[starts[1:], len(order)]
        table = {"sequence": names[order[starts]]} if ids.max() else {}
        table |= {
            "regime": labels[starts],
            "start": times.array[order[starts]],
            "end": times.array[order[ends - 1]],
        }
        return pd.DataFrame(table | {"steps": ends - starts}).rename_axis("spell")

    def _regimes_of_states(self) -> np.ndarray:
        """Draws by compact states by regimes. A state that holds no fitted step is new."""
        paths = self.samples["path"]
        named = aligned(paths).astype(int)
        ranks = np.take_along_axis(self._compact[1], paths.astype(int), 1)
        shape = (self._compact[0]["g0_log_jumps"].shape[1], named.max() + 2)
        counts = np.array(
            [cross_counts(*pair, shape) for pair in zip(ranks, named, strict=True)], float
        )
        counts[..., -1] = ~counts.any(2)
        return counts / counts.sum(2, keepdims=True)

    def _chances(self, table: Any, sequences: Any, time: Any, online: bool) -> np.ndarray:
        """For each row: the probabilities of the regimes and of a new one, then of a change and of an
        outlier.
        """
        series = self._series
        frame, names, steps = series.arranged(table, sequences, time)
        known = series.encoding.encode(frame)[0]
        fit = self._with_gaps() if self._needs_gaps(known) else self
        data = series.data(known, known, names, series.layout)
        layout = fit._series.layout

        def at_draw(_: Array, draw: Draws) -> Array:
            states, change, stray = fit._steps(draw, data, layout).chances(online)
            return jnp.column_stack(
                [jnp.matmul(states, draw["regimes"], precision=HIGHEST), change, stray]
            )

        draws = fit._compact[0] | {"regimes": self._regimes_of_states()}
        some = {
            name: thinned(x, np.clip(LABELLED_STEPS // len(known), 10, 100))
            for name, x in draws.items()
        }
        return np.mean(map_draws(at_draw, some, known.size), 0, float)[steps]

    def classify(
        self, rows: Any, sequences: Any = None, time: Any = None, *, online: bool = False
    ) -> pd.DataFrame:
        """New rows by regimes: the probability of each, and last of a ``"new"`` one.

        The rows begin sequences of their own, so for a continuation pass some earlier rows too. With
        `online`, a row's probabilities use no later row. A missing column counts as gaps.
        """
        is_table = isinstance(rows, pd.DataFrame) and rows.index.nlevels == 1
        rows = self._series.encoding.completed(rows) if is_table else rows
        chances = self._chances(rows, sequences, time, bool(online))[:, :-2]
        names = pd.Index([*range(chances.shape[1] - 1), "new"], name="regime")
        return pd.DataFrame(chances, rows.index if hasattr(rows, "iloc") else None, names)

    @functools.cached_property
    def _segmentation(self) -> Segmentation:
        return segmentation(self.samples["path"], self._series.names)

    @property
    def labels(self) -> np.ndarray:
        return self._segmentation.labels[self._series.steps]

    @property
    def probabilities(self) -> np.ndarray:
        return self._segmentation.probabilities[self._series.steps]

    @property
    def change(self) -> np.ndarray:
        return self._segmentation.change[self._series.steps]

    @property
    def transition_matrix(self) -> np.ndarray:
        return self._segmentation.transition_matrix

    @property
    def dwell_times(self) -> np.ndarray:
        return self._segmentation.dwell_times

    @property
    def outlier_chances(self) -> np.ndarray:
        """Each step's probability of following no regime."""
        return self._outlier_chances[self._series.steps]

    @property
    def _outlier_chances(self) -> np.ndarray:
        return self.samples.get("is_outlier", 0 * self.samples["path"]).mean(0)

    def describe_regimes(self) -> pd.DataFrame:
        """Each regime's steps and mean stay, and its columns' means and spreads or commonest levels."""
        found = {
            "steps": pd.Series(np.bincount(self.labels)),
            "dwell time": pd.Series(self.dwell_times[: self.labels.max() + 1]),
        }
        is_usual = self.outlier_chances < 0.5
        frame = self._series.encoding.frame.iloc[self._series.steps]
        for column in self._series.encoding.shown:
            cells = column.numbers(frame[column.name]) if column.is_numeric else frame[column.name]
            groups = pd.Series(np.asarray(cells)).where(is_usual).groupby(self.labels)
            if column.is_numeric:
                means = column.present(groups.mean()) if column.circle else groups.mean()
                found |= {f"{column.name} mean": means, f"{column.name} sd": groups.std()}
            else:
                found[f"{column.name} mode"] = groups.agg(lambda x: next(iter(x.mode()), None))
        return pd.DataFrame(found).rename_axis("regime")

    def describe(self) -> pd.DataFrame:
        """The same as :meth:`describe_regimes`."""
        return self.describe_regimes()

    @functools.cached_property
    def _compact(self) -> tuple[Draws, np.ndarray]:
        """The parameters with the lightest unused atoms left to the remainder, and each slot's rank."""
        draws = {name: x for name, x in self.samples.items() if name not in PER_STEP}
        root = draws["g0_log_jumps"]
        index = np.arange(len(self.samples["path"]))[:, None]
        priority = np.maximum(root[:, :-1], -1e4)
        priority[index, self.samples["path"]] = np.inf
        size = min(draws["g0_num_clusters"].max() + SPARE_STATES, priority.shape[1])
        order = np.argsort(-priority, axis=1)

        def lumped(log_jumps: np.ndarray) -> np.ndarray:
            places = np.pad(order, ((0, 0), (0, 1)), constant_values=order.shape[1])
            ranked = np.take_along_axis(log_jumps, places[:, None], 2)
            return np.dstack([ranked[..., :size], logsumexp(ranked[..., size:], axis=2)])

        return draws | {
            "g0_log_jumps": lumped(root[:, None])[:, 0],
            "g0_atoms": draws["g0_atoms"][index, order[:, :size]],
            "rows_log_jumps": lumped(draws["rows_log_jumps"][index, order[:, :size]]),
        }, np.argsort(order, axis=1)

    def _map(
        self, function: Callable[..., Any], extra: Draws, work: int, seed: int = 0
    ) -> np.ndarray:
        """function(key, draw) at each draw of the parameters, with the entries of `extra`."""
        return np.asarray(map_draws(function, self._compact[0] | extra, work, seed))

    def _steps(self, draw: Draws, data: tuple, layout: Layout) -> Steps:
        data = (*data, self._series.scaling.correlation, layout)
        return steps_at(run_at(regime_model, draw, data, {})[1]["y"])

    def _scores(self, table: Any, names: np.ndarray) -> np.ndarray:
        series = self._series
        points, log_weights = self._series.points(table)
        known = series.encoding.encode(table)[0]
        layout = series.layout
        if self._needs_gaps(known):
            return self._with_gaps()._scores(table, names)
        each = [series.data(rows, known, names, layout) for rows in points]
        _, x, ids, has_past = each[0]
        is_possible = log_weights[0] > -np.inf
        stretch = ~np.isnan(known[:, : layout.num_numbers]) @ np.log(series.scaling.spread)
        stacked = np.stack([data[0] for data in each])
        weights = np.where(is_possible & has_past, log_weights - stretch, -np.log(len(points)))

        def at_draw(_: Array, draw: Draws) -> Array:
            def fits(inputs: tuple[Array, ...]) -> Array:
                z, log_weight = inputs
                found = self._steps(draw, (z, x, ids, has_past), layout).terms()[0]
                return found + log_weight[:, None]

            steps = self._steps(draw, each[0], layout)
            log_fits = jax.nn.logsumexp(lax.map(fits, (stacked, weights)), axis=0)
            return steps.log_prob(log_fits, steps.process.log_moves)

        found = np.array(self._map(at_draw, {}, known.size * len(points)), float)
        # A sequence's first steps have no past to follow, so they get a wide distribution.
        levels = (np.column_stack([series.levels(p), p[:, layout.num_numbers :]]) for p in points)
        stacked = np.stack(list(levels))
        wide = (
            np.asarray(run_compiled(Stray(layout, stacked.shape[-1:], 1.0).log_prob, stacked))
            if series.lags
            else 0.0
        )
        wide = logsumexp(wide + log_weights, axis=0)
        return np.where(is_possible, np.where(has_past, found, wide), -np.inf)

    def _needs_gaps(self, rows: np.ndarray) -> bool:
        is_partial = np.isnan(rows).any(1) & ~np.isnan(rows).all(1)
        return is_partial.any() and not self._series.layout.is_product

    def _with_gaps(self) -> "RegimeFit":
        """The same fit on a base that takes gaps, whose atoms are the same numbers in one vector."""
        atoms = self._run.draws["g0_atoms"]
        series = self._series
        draws = self._run.draws | {"g0_atoms": atoms.reshape(*atoms.shape[:3], -1)}
        gap = np.full_like(series.encoding.standardized[:1], np.nan)
        encoding = dataclasses.replace(series.encoding, standardized=gap)
        return RegimeFit(
            self._family,
            self._run._replace(draws=draws),
            dataclasses.replace(series, encoding=encoding),
        )

    def log_density(self, table: Any, sequences: Any = None, time: Any = None) -> np.ndarray:
        """Draws by rows: each row's log density given those before it in its sequence.

        It is in the table's own units, and a count or a category contributes its probability. To score
        a continuation, pass the earlier rows too. A sequence's first `lags` rows get a wide Cauchy
        distribution.
        """
        frame, names, steps = self._series.arranged(table, sequences, time)
        return self._scores(frame, names)[:, steps]

    def _steps_of(self, sequence: Any) -> np.ndarray:
        names = self._series.names
        own = np.flatnonzero(
            names == (names[self._series.steps[-1]] if sequence is None else sequence)
        )
        if not len(own):
            raise ValueError(
                f"sequence = {sequence!r}: name one that was fitted, such as {names[0]!r}."
            )
        return own

    def _futures(self, steps: int, sequence: Any, seed: int) -> np.ndarray:
        """Futures by steps by columns, on the standard scale."""
        series, scaling = self._series, self._series.scaling
        own = self._steps_of(sequence)
        known = series.encoding.encode(series.encoding.frame.iloc[own])[0]
        memory = series.memory(np.concatenate([known, known[-1:]]))
        last = lagged(memory, np.zeros(len(memory), int), series.lags)[0][-1]
        data = take(series.training_data(), slice(2))
        size = len(scaling.scale)

        def at_draw(key: Array, draw: Draws) -> Array:
            process = self._steps(draw, data, series.layout).process

            def step(carry: tuple[Array, Array], keys: Array) -> tuple[tuple, Array]:
                state = choose_rows(keys[0], process.log_moves[carry[0]])
                x = scaling.covariates(carry[1])
                row = process.emit(keys[1], state, x if series.lags else None).reshape(-1)
                level = scaling.expected(x) + scaling.spread * row[:size]
                row = row.at[:size].set(level)
                seen = jnp.where(((row > 0)[:, None] & series.mass_of_numbers).any(0), 0.0, level)
                return (state, jnp.append(seen, carry[1])[: len(last)]), row

            start: tuple = (draw["last state"].astype(jnp.int32), as_float(last))
            keys = split(key, (-(-FUTURES // len(self.samples["path"])), steps, 2))
            return jax.vmap(lambda keys: lax.scan(step, start, keys)[1])(keys)

        states = np.take_along_axis(self._compact[1], self.samples["path"][:, own[-1:]], 1)
        found = self._map(at_draw, {"last state": states[:, 0]}, steps, seed)
        found = found.reshape(-1, *found.shape[2:]).astype(float)
        found[..., :size] = scaling.centre + scaling.scale * found[..., :size]
        return found

    def forecast(
        self, steps: int, *, sequence: Any = None, interval: float = 0.9, seed: int = 0
    ) -> pd.DataFrame:
        """The next steps of a sequence, by default that of the last row. Outliers are left out.

        For each number there is the median and, as ``{name}_low`` and ``{name}_high``, the ends of the
        central predictive `interval`. For each category there is the likeliest level. A fit with
        times also has a column ``time``.
        """
        steps = count("steps", steps)
        tail = tail_of(interval)
        futures = self._futures(steps, sequence, seed)
        found = {}
        cells = decode_rows(self._series.encoding.columns, futures.reshape(-1, futures.shape[-1]))
        for column in self._series.encoding.shown:
            values = cells[column.name].reshape(-1, steps)
            if not column.is_numeric:
                found[column.name] = pd.DataFrame(values).mode().iloc[0].to_numpy()
                continue
            places = (np.array([0.5, tail, 1 - tail]) * (len(values) - 1)).round().astype(int)
            names = (column.name, f"{column.name}_low", f"{column.name}_high")
            keys = column.numbers(values.ravel()).reshape(values.shape) if column.circle else values
            ranked = np.take_along_axis(values, np.argsort(keys, axis=0), 0)
            found |= dict(zip(names, ranked[places], strict=True))
        if "time" in self._series.rows and "time" not in found:
            times = times_of_steps(self._series.rows, len(self._series.names))
            found["time"] = later_times(times[self._steps_of(sequence)], steps)
        return pd.DataFrame(found, pd.RangeIndex(1, steps + 1, name="step"))
