"""What a reader is shown of a fit of factors."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._arrays import thinned
from numpyro_levy._messages import counted
from numpyro_levy.files.frames import literal
from numpyro_levy.fits.factors.result import FactorFit
from numpyro_levy.fits.family import Display, RowResults

MAX_DRAWN_COLUMNS, MAX_LISTED_COLUMNS = 60, 50
TREATMENTS = {
    "number": "Used as they are",
    "skewed": "Transformed to normal scores, since they are skewed",
    "ordinal": "Treated as ordered levels of a normal variable",
}


def data_summary(fit: FactorFit) -> list[Any]:
    table = fit._table
    groups = {
        about: [m.name for m in table.margins if m.kind == kind]
        for kind, about in TREATMENTS.items()
    }
    groups["Left out"] = list(table.frame.columns.difference(table.names, sort=False))
    parts = [
        f"{counted(len(table.frame), 'row')}, with {counted(np.isnan(table.y).sum(), 'missing value')}."
    ]
    for about, names in groups.items():
        listed = ", ".join(map(str, names[:MAX_LISTED_COLUMNS]))
        if len(names) > MAX_LISTED_COLUMNS:
            listed += f" and {len(names) - MAX_LISTED_COLUMNS:,} more"
        if names:
            parts.append(f"{about}: {listed}.")
    return parts


def results(fit: FactorFit) -> list[Any]:
    low, middle, high = np.quantile(fit.num_factors, [0.025, 0.5, 0.975], method="nearest")
    if not middle:
        return [
            f"The columns share no factor, with probability {np.mean(fit.num_factors == 0):.2f}."
        ]
    share = np.median(fit.variance_explained.sum(1))
    loadings = fit.loadings.add_prefix("factor ").assign(communality=(fit.loadings**2).sum(axis=1))
    return [
        f"The columns share {counted(middle, 'factor')} (95%: {low} to {high}). The table lists each factor "
        f"that is more probable than not. Together they explain {share:.0%} of the variance.",
        fit.describe().rename(columns={"chance": "probability", "loadings": "largest loadings"}),
        "A loading is the correlation of a column with a factor. The communality is the share of the "
        "column's variance that these factors explain.",
        (loadings.round(2) + 0.0).map("{:.2f}".format),
    ]


def _with_scores(scores: pd.DataFrame, filled: pd.DataFrame) -> RowResults:
    return RowResults(dict(scores.round(4).add_prefix("factor_").items()), filled)


def new_rows(fit: FactorFit, table: pd.DataFrame) -> RowResults:
    table = fit._table.aligned(table)
    return _with_scores(fit.transform(table), fit.impute(table))


def plot_loadings(fit: FactorFit, ax: Any) -> Any:
    """A map of the loadings, with each column beside its main factor. One that is likely 0 is blank."""
    import matplotlib.pyplot as plt

    values = fit.loadings.where(fit.zero_probabilities < 0.5).to_numpy()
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
    ax.set_yticks(ticks, [literal(fit._table.names[i]) for i in order[ticks]], fontsize=8)
    ax.set(xticks=thinned(np.arange(values.shape[1]), 30), xlabel="factor")
    ax.figure.colorbar(image, ax=ax, label="loading", shrink=0.6)
    return ax


DISPLAY = Display(
    title="Factors",
    method="Each column is an increasing function of a normal variable, which is linear in independent "
    "factors. An Indian buffet process prior decides which loadings are not 0. It is fitted by "
    "Gibbs sampling, with births and deaths of factors.",
    reference="Knowles and Ghahramani (2011), Nonparametric Bayesian sparse factor models",
    data_summary=data_summary,
    results=results,
    plot=plot_loadings,
    fitted_rows=lambda fit: _with_scores(fit.scores, fit.impute()),
    new_rows=new_rows,
)
