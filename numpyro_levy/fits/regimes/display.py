"""What a reader is shown of a fit of regimes."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import counted, readable
from numpyro_levy.files.frames import literal
from numpyro_levy.fits.family import Display, RowResults
from numpyro_levy.fits.intervals import bands
from numpyro_levy.fits.regimes.ordering import times_of_steps
from numpyro_levy.fits.regimes.result import RegimeFit
from numpyro_levy.fits.table.pictures import label_angles
from numpyro_levy.preprocess.columns import Column
from numpyro_levy.sequences.segmentation import aligned
from numpyro_levy.sequences.timeline import number_sequences

MAX_PANELS, FORECAST_STEPS, TOLD_CHANGES = 4, 5, 30
# A change's probability is summed over the steps within this many of its likeliest one.
CHANGE_REACH = 3


def data_summary(fit: RegimeFit) -> list[Any]:
    series = fit._series
    rows = counted(len(series.steps), "row")
    sequences = counted(len(set(series.names)), "sequence")
    missing = counted(len(series.names) - len(series.steps), "missing step")
    return [f"{rows} in {sequences}, with {missing}.", fit.columns]


def _step_length(fit: RegimeFit) -> tuple[float, str]:
    """How long a step takes, and in what unit."""
    series = fit._series
    if "time" not in series.rows:
        return 1.0, "steps"
    step = times_of_steps(series.rows, len(series.names)).groupby(series.names).diff().median()
    if not isinstance(step, pd.Timedelta):
        return step, f'units of "{series.time_column or "time"}"'
    days = step / pd.Timedelta(days=1)
    units = {"years": 365.25, "months": 30.44, "days": 1.0, "hours": 1 / 24, "minutes": 1 / 1440}
    unit, size = next((x for x in units.items() if days > 0.9 * x[1]), ("seconds", 1 / 86_400))
    return float(f"{days / size:.2g}"), unit


def durations(fit: RegimeFit) -> pd.DataFrame:
    """In steps, the mean stay 1 / P(leaving), under Jeffreys' prior given each draw's counts."""
    ids = number_sequences(fit._series.names)
    order = np.argsort(ids, stable=True)
    paths = aligned(fit.samples["path"])[:, order]
    follows = np.diff(ids[order]) == 0
    random = np.random.default_rng(0)
    stays = {}
    for regime in range(fit.labels.max() + 1):
        is_from = (paths[:, :-1] == regime) & follows
        left = np.sum(is_from & (paths[:, 1:] != regime), axis=1)
        stayed = is_from.sum(1) - left
        drawn = 1 / random.beta(left + 0.5, stayed + 0.5, (20, len(left)))
        # A regime that is never left may last for ever.
        stays[regime] = np.where(left > 0, drawn, np.inf).ravel()
    return bands(stays)


def _regimes(fit: RegimeFit) -> pd.DataFrame:
    length, unit = _step_length(fit)
    stays = [
        "not seen to end"
        if np.isinf(middle)
        else f"{readable(middle)} ({readable(low)} to {readable(high)})"
        for middle, low, high in length * durations(fit).to_numpy()
    ]
    table = fit.describe().drop(columns="dwell time")
    table.insert(1, f"mean duration in {unit} (95%)", stays)
    return table


def changes(fit: RegimeFit) -> pd.DataFrame:
    """A row for each change of `labels`."""
    ids = number_sequences(fit._series.names)
    order = np.argsort(ids, stable=True)
    paths = fit.samples["path"][:, order]
    follows = np.diff(ids[order]) == 0
    is_change = np.pad((np.diff(paths) != 0) & follows, ((0, 0), (1, 0)))
    spells = fit.spells()
    starts = spells.steps.cumsum() - spells.steps
    table = pd.DataFrame(
        {"from regime": spells.regime.shift(fill_value=0), "to regime": spells.regime}
    )
    table["probability"] = is_change[:, starts].mean(0)
    table[f"within {CHANGE_REACH} steps"] = [
        is_change[:, max(x - CHANGE_REACH, 0) : x + CHANGE_REACH + 1].any(1).mean() for x in starts
    ]
    if "sequence" in spells:
        table.insert(0, "sequence", spells.sequence)
    table.index = pd.Index(spells.start, name=_time_name(fit))
    return table[np.r_[False, follows][starts]]


def _time_name(fit: RegimeFit) -> Any:
    return (fit._series.time_column or "time") if "time" in fit._series.rows else "step"


def results(fit: RegimeFit) -> list[Any]:
    listed = changes(fit)
    parts = [
        f"The series has {counted(fit.labels.max() + 1, 'regime')} and {counted(len(listed), 'change')}. "
        f"The last row is in regime {fit.labels[-1]}, with probability {fit.probabilities[-1].max():.2f}.",
        _regimes(fit),
    ]
    if len(listed):
        which = (
            "Each change"
            if len(listed) <= TOLD_CHANGES
            else f"The last {TOLD_CHANGES} changes, each"
        )
        parts += [
            f"{which} with its probability at that step, and near it:",
            listed[-TOLD_CHANGES:],
        ]
    forecast = fit.forecast(FORECAST_STEPS)
    if "time" in forecast:
        forecast = forecast.set_index("time").rename_axis(_time_name(fit))
    ends = {
        f"{c.name}_{end}": f"{c.name}, {end}"
        for c in fit._series.encoding.shown
        for end in ("low", "high")
    }
    return [*parts, "The forecast, with its 90% interval:", forecast.rename(columns=ends)]


def _as_columns(labels: np.ndarray, change: np.ndarray, outlier: np.ndarray) -> RowResults:
    change, outlier = (x.astype(float).round(3) for x in (change, outlier))
    return RowResults({"regime": labels, "change": change, "outlier": outlier})


def new_rows(fit: RegimeFit, table: pd.DataFrame) -> RowResults:
    chances = fit._chances(fit._series.encoding.completed(table), None, None, online=False)
    return _as_columns(chances[:, :-3].argmax(1), *chances[:, -2:].T)


def text_columns(fit: RegimeFit) -> list[Any]:
    series = fit._series
    names = series.encoding.named_columns
    return [*names, series.name_column] if isinstance(series.names[0], str) else names


def _draw_series(
    ax: Any, x: np.ndarray, y: np.ndarray, labels: np.ndarray, is_outlier: np.ndarray
) -> None:
    import matplotlib

    colours = matplotlib.colormaps["tab20"]
    ax.plot(x, y, color="0.85", linewidth=0.5, zorder=0)
    for regime in range(labels.max() + 1):
        own = (labels == regime) & ~is_outlier
        colour = colours((2 * regime + regime // 10) % 20)
        ax.plot(x[own], y[own], ".", color=colour, markersize=4, label=f"regime {regime}")
    if is_outlier.any():
        ax.plot(x[is_outlier], y[is_outlier], "kx", markersize=4, label="outlier")


def _draw_forecast(
    fit: RegimeFit, ax: Any, column: Column, forecast: pd.DataFrame, has_times: bool
) -> None:
    x = forecast["time"] if has_times else len(fit._series.names) - 1 + forecast.index
    middle, low, high = (
        column.numbers(forecast[name])
        for name in (column.name, f"{column.name}_low", f"{column.name}_high")
    )
    ax.fill_between(x, low, high, color="0.5", alpha=0.3, linewidth=0, label="forecast, 90%")
    ax.plot(x, middle, "--", color="0.2", linewidth=1)


def plot_fit(fit: RegimeFit, ax: Any) -> Any:
    import matplotlib.pyplot as plt

    series = fit._series
    columns = series.encoding.shown[: 1 if ax else MAX_PANELS]
    ids = number_sequences(series.names)
    order = np.argsort(ids, stable=True)
    if ax is None:
        size = (9, 1.8 + 1.8 * len(columns))
        ax = plt.subplots(len(columns), figsize=size, sharex=True, layout="constrained")[1]
    panels = np.atleast_1d(ax)
    # Several sequences lie end to end, where their times would overlap.
    has_times = "time" in series.rows and not ids.max()
    x = times_of_steps(series.rows if has_times else {}, len(ids)).to_numpy()
    labels = fit._segmentation.labels[order]
    is_outlier = fit._outlier_chances[order] > 0.5
    forecast = fit.forecast(FORECAST_STEPS, sequence=series.names[order[-1]])
    for panel, column in zip(panels, columns, strict=True):
        cells = series.encoding.frame[column.name]
        y = (column.numbers(cells) if column.is_numeric else column.encode(cells))[order]
        _draw_series(panel, x, y, labels, is_outlier)
        if column.is_numeric:
            means = pd.Series(y).mask(is_outlier).groupby(labels).transform("mean")
            panel.step(x, means, where="mid", color="0.2", linewidth=0.8, label="regime's mean")
            _draw_forecast(fit, panel, column, forecast, has_times)
        else:
            panel.set_yticks(range(len(column.levels)), list(map(literal, column.levels)))
        label_angles(column, panel.yaxis)
        for start in np.flatnonzero(np.diff(ids[order]))[:100]:
            panel.axvline(start + 0.5, color="black", linewidth=0.6)
        panel.set_ylabel(literal(column.name))
    panels[-1].set_xlabel(literal(_time_name(fit)) if has_times else "step")
    panels[0].legend(
        ncols=6, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, markerscale=2
    )
    return panels[0]


DISPLAY = Display(
    title="Regimes",
    method="This is a sticky hidden Markov model with a hierarchical Dirichlet process prior on its "
    "transitions, so the number of regimes is learned. It is fitted by blocked Gibbs sampling.",
    reference="Fox, Sudderth, Jordan and Willsky (2011), Bayesian nonparametric inference of switching "
    "dynamic linear models",
    data_summary=data_summary,
    results=results,
    plot=plot_fit,
    fitted_rows=lambda fit: _as_columns(fit.labels, fit.change, fit.outlier_chances),
    new_rows=new_rows,
    text_columns=text_columns,
)
