"""What a reader is shown of a fit of species."""

from typing import Any

import numpy as np
from scipy import special

from numpyro_levy import plot
from numpyro_levy.fits.family import Display
from numpyro_levy.fits.species.result import SpeciesFit


def data_summary(fit: SpeciesFit) -> list[Any]:
    size, unit = fit.sampled
    return [f"{fit.num_seen:,} species were seen in {size:,} {unit}."]


def results(fit: SpeciesFit) -> list[Any]:
    return [
        f"The pool of species is finite with probability {np.isfinite(fit.pool_size()).mean():.2f}. Each "
        "row has its median and its 95% interval.",
        fit.describe(),
        "The coverage is the share of all individuals, or presences, that belong to the species seen. "
        "A Hill number is the number of equally common species that would have the same Shannon (1) or "
        "Simpson (2) diversity.",
    ]


def plot_accumulation(fit: SpeciesFit, ax: Any) -> Any:
    """The species in ever more of the survey, and the forecast for three times as much."""
    size, unit = fit.sampled
    more = np.linspace(0, 2 * size, 101).round()
    less = np.linspace(1, size, 100).round()
    ax = plot.band(size + more, fit.num_seen + fit.new_species(more), ax=ax)
    each = fit._seen if fit._seen.ndim == 1 else fit._seen.sum(0)
    # The hypergeometric probability of missing a species, which is 0 once too few others are left.
    left = size - each - less[:, None] + 1.0
    log_missed = special.betaln(each, size - each + 1.0) - special.betaln(each, np.maximum(left, 1))
    rarefied = np.where(left > 0, -np.expm1(log_missed), 1.0).sum(1)
    ax.plot(less, rarefied, color="0.15", label="observed, mean over orders")
    ax.set(xlabel=unit, ylabel="species")
    ax.legend(frameon=False)
    return ax


DISPLAY = Display(
    title="Species",
    method="Presences follow an Indian buffet process with an effort for each site, and abundances are "
    "Poisson counts of a generalised gamma process. The prior's parameters are learned by Markov "
    "chain Monte Carlo.",
    reference="Ghilotti, Camerlenghi and Rigon (2024), arXiv 2408.15806",
    data_summary=data_summary,
    results=results,
    plot=plot_accumulation,
)
