"""What a reader is shown of a survival fit."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy import plot
from numpyro_levy._messages import counted, readable
from numpyro_levy.files.frames import literal
from numpyro_levy.fits.family import Display, RowResults
from numpyro_levy.fits.intervals import bands
from numpyro_levy.fits.survival.result import SurvivalFit
from numpyro_levy.preprocess.design import columns_of
from numpyro_levy.preprocess.missing import as_new_rows, complete_rows

MAX_RATIOS = 30
# New subjects get their survival at about this many round times.
NUM_TIMES = 4


def data_summary(fit: SurvivalFit) -> list[Any]:
    num_events = np.sum(fit._lifetimes.causes >= 0)
    levels = fit._design.levels.items()
    return [
        f"{counted(len(fit._x), 'subject')}, of whom {num_events:,} had an event. The others are censored.",
        *(f'The reference level of "{name}" is {own[0]}.' for name, own in levels if own),
    ]


def _members(fit: SurvivalFit, by: Any) -> list[np.ndarray]:
    """For each typical subject, which of the fitted ones are in its group."""
    subjects, by = fit.typical_subjects(by)
    table = fit._study.table
    return (
        [np.ones(len(table), bool)]
        if by is None
        else [np.asarray(table[by] == x) for x in subjects[by]]
    )


def _first_below_half(times: np.ndarray, survival: np.ndarray) -> float:
    return np.min(times, where=survival <= 0.5, initial=np.inf)


def _medians(fit: SurvivalFit, by: Any) -> pd.DataFrame:
    subjects, names = fit._typical(by)
    members = _members(fit, by)
    medians = fit.life_quantile(subjects, 0.5)
    medians[medians > np.array(fit._follow_up(subjects))] = np.inf
    table = bands(dict(zip(names, medians.T, strict=True)))
    if all(estimates := [fit._estimate(rows) for rows in members]):
        table["Kaplan–Meier"] = [_first_below_half(*x) for x in estimates if x]
    table = table.map(lambda x: "not reached" if np.isinf(x) else readable(x))
    table.insert(0, "events", [np.sum(fit._lifetimes.causes[rows] >= 0) for rows in members])
    table.insert(0, "subjects", [rows.sum() for rows in members])
    return table


def results(fit: SurvivalFit, by: Any = None) -> list[Any]:
    parts = ["Each row has its median and its 95% interval.", fit._described(by)]
    about = "The median time until an event, with its 95% interval."
    if fit._draws.size:
        parts[0] = (
            "A hazard ratio above 1 means earlier events. It compares a level with its reference, or a "
            f"number with one that is 1 less, with the other covariates held fixed. {parts[0]}"
        )
        about += (
            " The model's figures and curves are for a typical subject, with the mean or the commonest "
            "value of each other covariate. Kaplan–Meier's are not adjusted, and so may differ."
        )
    return [*parts, about, _medians(fit, by)]


def _round_times(fit: SurvivalFit, size: int) -> np.ndarray:
    from matplotlib.ticker import MaxNLocator

    times = np.asarray(MaxNLocator(size, steps=[1, 2, 5, 10]).tick_values(0, fit._last_time))
    return times[times <= fit._last_time]


def new_rows(fit: SurvivalFit, table: pd.DataFrame) -> RowResults:
    """An incomplete row gets empty cells, and so does a median that lies past the last time."""
    study = fit._study
    needed = [x for x in (*study.covariates, study.strata) if x is not None]
    table = as_new_rows(table, study.table[study.covariates], study.missing)
    is_complete = complete_rows(columns_of(table, needed), needed)
    times = _round_times(fit, NUM_TIMES)[1:]
    curves = fit.mean_survival(table[is_complete], np.r_[times, fit._grid])
    medians = np.array([_first_below_half(fit._grid, x) for x in curves[:, len(times) :]])
    added = {f"survival_at_{t:g}": x for t, x in zip(times, curves.T, strict=False)}
    added["median_survival"] = np.where(np.isinf(medians), np.nan, medians)
    found = pd.DataFrame(added, np.flatnonzero(is_complete)).round(4).reindex(range(len(table)))
    return RowResults(dict(found.items()))


def _draw_curves(fit: SurvivalFit, ax: Any, by: Any) -> None:
    subjects, names = fit._typical(by)
    ax.set_xlabel(literal(fit._study.time_name))
    if len(fit.causes) > 1:
        for cause in fit.causes:
            curves = fit.sample_incidence(subjects, fit._grid, cause).swapaxes(0, 1)
            for name, own in zip(names, curves, strict=True):
                plot.band(fit._grid, own, label=literal(f"{cause}, {name}"), ax=ax)
        ax.set_ylabel("cumulative incidence")
        return
    curves = fit.sample_survival(subjects, fit._grid).swapaxes(0, 1)
    label: str | None = "Kaplan–Meier"
    for name, own, rows in zip(names, curves, _members(fit, by), strict=True):
        plot.survival(fit._grid, own, label=literal(name), ax=ax)
        if estimate := fit._estimate(rows):
            style = {"color": ax.lines[-1].get_color(), "linestyle": ":", "linewidth": 1.2}
            ax.step(
                np.r_[0, estimate[0]], np.r_[1, estimate[1]], where="post", label=label, **style
            )
            label = None
    ax.legend(frameon=False)


def numbers_at_risk(fit: SurvivalFit, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    entry = fit._lifetimes.entry[rows, None]
    return np.sum((entry <= times) & (fit._reach[rows, None] >= times), axis=0)


def _draw_at_risk(fit: SurvivalFit, ax: Any, by: Any, times: np.ndarray) -> None:
    names = fit._typical(by)[1]
    for height, rows in enumerate(_members(fit, by)):
        for at, number in zip(times, numbers_at_risk(fit, rows, times), strict=True):
            ax.text(at, height, f"{number:,}", ha="center", va="center")
    ax.set_yticks(range(len(names)), map(literal, names) if len(names) > 1 else ["all"])
    ax.set(ylim=(len(names) - 0.5, -0.5), xticks=[], frame_on=False)
    ax.tick_params(left=False)
    ax.set_title("number at risk", loc="left", fontsize="medium")


def _draw_forest(ratios: pd.DataFrame, ax: Any) -> None:
    heights = np.arange(len(ratios))
    ax.axvline(1, color="0.6", linewidth=1)
    ax.hlines(heights, ratios.low, ratios.high, color="0.15")
    ax.plot(ratios["median"], heights, "s", color="0.15", markersize=5)
    ax.set_yticks(heights, map(literal, ratios.index))
    ax.set(
        xscale="log", xlabel="hazard ratio, with its 95% interval", ylim=(len(ratios) - 0.5, -0.5)
    )
    low, high = ax.get_xlim()
    ticks = [float(f"{x:.2g}") for x in np.geomspace(low, high, 7)[1:-1]]
    ticks = [x for x in ticks if abs(np.log(x)) > np.log(high / low) / 12]
    ax.set_xticks([*ticks, 1], map(readable, [*ticks, 1]))
    ax.minorticks_off()


def plot_fit(fit: SurvivalFit, ax: Any, by: Any = None) -> Any:
    import matplotlib.pyplot as plt

    if ax is not None:
        _draw_curves(fit, ax, by)
        return ax
    ratios = bands(fit._hazard_ratios())[:MAX_RATIOS]
    heights = [3.6, 0.25 * len(_members(fit, by))]
    if len(ratios):
        heights.append(0.3 + 0.25 * len(ratios))
    size = (8, sum(heights) + 0.6 * len(heights))
    curves, at_risk, *forest = plt.subplots(
        len(heights), figsize=size, height_ratios=heights, layout="constrained"
    )[1]
    _draw_curves(fit, curves, by)
    times = _round_times(fit, 7)
    curves.set_xticks(times)
    _draw_at_risk(fit, at_risk, by, times)
    at_risk.set_xlim(curves.get_xlim())
    if forest:
        _draw_forest(ratios, forest[0])
    return curves


def text_columns(fit: SurvivalFit) -> list[Any]:
    return [name for name, column in fit._study.table.items() if isinstance(column.iloc[0], str)]


DISPLAY = Display(
    title="Survival",
    method="This is a proportional hazards model, with a gamma process prior on each baseline hazard and"
    " wide normal priors on the standardised coefficients. Exact times enter through Cox's "
    "partial likelihood with Efron's rule for ties, and intervals through the full likelihood. "
    "Coefficients are drawn by Markov chain Monte Carlo.",
    reference="Kalbfleisch (1978), Non-parametric Bayesian analysis of survival time data",
    data_summary=data_summary,
    results=results,
    plot=plot_fit,
    new_rows=new_rows,
    text_columns=text_columns,
)
