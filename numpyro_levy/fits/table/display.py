"""What a reader is shown of a table's fit."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import counted
from numpyro_levy.fits.family import Display, RowResults
from numpyro_levy.fits.table import pictures
from numpyro_levy.fits.table.result import MixtureFit

STRANGE_ROWS = 5


def data_summary(fit: MixtureFit) -> list[Any]:
    return [f"{counted(len(fit._encoding.frame), 'row')}, with these columns:", fit.columns]


def results(fit: MixtureFit) -> list[Any]:
    return [
        f"The rows fall into {counted(fit.labels.max() + 1, 'cluster')}. A cluster's stability is the "
        "overlap between its rows and those of the nearest cluster in other draws, from 0 to 1. Above "
        "0.85 it is much the same in every draw. Between 0.6 and 0.85 it has a firm core and an uncertain "
        "border. Below 0.6 it is often merged or split, and should not be read as a group of its own.",
        fit.describe(),
        "The strangest rows. A surprise of 3 means that a row is e³, or 20, times less likely than a "
        "typical one, because of the values that are named.",
        fit.strangest(STRANGE_ROWS),
    ]


def new_rows(fit: MixtureFit, table: pd.DataFrame) -> RowResults:
    table = fit._encoding.completed(table)
    clusters = fit.classify(table).to_numpy()[:, :-1].argmax(1)
    return RowResults({"cluster": clusters}, fit.impute(rows=table))


def plot_fit(fit: MixtureFit, ax: Any) -> Any:
    """One number's density over its histogram, or two numbers' contours over the clustered points.

    Any other table is shown as a profile of each cluster across the columns.
    """

    def density(points: np.ndarray, draws: int) -> np.ndarray:
        return np.exp(fit._log_density(points, draws))

    return pictures.plot_fit(fit._encoding, density, lambda: fit.labels, ax)


DISPLAY = Display(
    title="Clusters",
    method="The rows follow an infinite mixture, with a normalised generalised gamma prior on its "
    "weights that is by default a Dirichlet process. Within a cluster the transformed numbers are"
    " normal and the categories are independent, under conjugate priors. It is fitted by Gibbs "
    "sampling.",
    reference="Müller, Erkanli and West (1996), Bayesian curve fitting using multivariate normal mixtures",
    data_summary=data_summary,
    results=results,
    plot=plot_fit,
    fitted_rows=lambda fit: RowResults({"cluster": fit.labels}, fit.impute()),
    new_rows=new_rows,
    text_columns=lambda fit: fit._encoding.named_columns,
)
