"""The call that fits a survey of species, and its checks."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from numpyro_levy._arrays import Numeric, as_column
from numpyro_levy._checks import finite_data, parameter, require
from numpyro_levy.fits.frames import to_pandas
from numpyro_levy.fits.species.model import Bins, abundance_model, presence_model
from numpyro_levy.fits.species.result import LEAST_CHANCE, SpeciesFit
from numpyro_levy.infer.diagnostics import disagreement
from numpyro_levy.infer.programs import Closed, Recipe
from numpyro_levy.infer.runner import Effort, run_chains

__all__ = ["SpeciesFit", "fit_species"]


def _looks_transposed(present: np.ndarray) -> bool:
    """Species differ far more in their number of sites than sites do in their number of species."""
    by_row, by_column = present.mean(1), present.mean(0)
    is_large = min(present.shape) >= 5
    return bool(is_large and by_row.std() > 2 * by_column.std() and by_column.min() > by_row.min())


def fit_species(
    counts: Numeric,
    effort: Numeric = None,
    *,
    num_samples: int = 500,
    seed: int = 0,
    species_in_rows: bool | None = None,
    budget: int | None = None,
    progress_bar: bool | None = None,
) -> SpeciesFit:
    """Fit a table of sites by species, or a vector with each species' abundance.

    A table is read as presences under an :class:`IndianBuffet`, in which each site has an effort of
    its own. `effort` gives known efforts, such as areas, around which those are learned. A vector
    holds Poisson counts of a :class:`GeneralizedGammaProcess`. In both a learned smooth factor bends
    the Lévy measure, so that lognormal, log-series, Zipf and even communities all fit. A negative
    discount means a finite pool of species. A fit that misses its own counts of rare species warns.
    There are 2 chains. Reference: Ghilotti, Camerlenghi and Rigon (2024), arXiv 2408.15806.

    :param species_in_rows: true for a table of species by sites. False silences the warning that a
        table looks like one.

    >>> fit = nl.fit_species([40, 22, 9, 5, 3, 2, 1, 1, 1], num_samples=100)
    >>> fit.num_seen, fit.new_species([10, 100]).shape
    (9, (200, 2))
    """
    length = Effort(2, 300, 500).overruled(num_samples=num_samples, budget=budget)
    return fit_with(presence_model, counts, effort, species_in_rows, length, seed, progress_bar)


def fit_with(
    table_model: Callable[..., None],
    counts: Any,
    effort: Numeric,
    species_in_rows: bool | None,
    length: Effort,
    seed: int,
    progress_bar: bool | None = None,
) -> SpeciesFit:
    """`fit_species`, with a model of tables that has the arguments and sites of `presence_model`."""
    counts = to_pandas(counts)
    counts = np.transpose(counts) if species_in_rows else counts
    counts = np.asarray(finite_data("counts", as_column(counts)))
    require(counts >= 0, "counts", counts, "counts cannot be negative.")
    counts = counts[0] if counts.ndim == 2 and len(counts) == 1 else counts
    if counts.ndim not in (1, 2) or not counts.any():
        raise ValueError(
            f"counts has shape {counts.shape} and sum {counts.sum()}: give a table of sites by "
            "species, or a vector of abundances, with at least one species seen."
        )
    if effort is not None:
        effort = np.asarray(parameter("effort", as_column(effort)))
        if counts.ndim == 1 or effort.shape != counts.shape[:1]:
            raise ValueError(f"effort has shape {effort.shape}: give one for each site of a table.")
        effort = effort / np.exp(np.log(effort).mean())
    if counts.ndim == 1:
        require(counts % 1 == 0, "counts", counts, "abundances are whole numbers of individuals.")
    if counts.ndim == 1:
        seen = counts[counts > 0]
        recipe, data = Recipe(abundance_model), (Bins.of(seen), seen.mean())
    else:
        present = counts[:, counts.any(0)] > 0
        if species_in_rows is None and _looks_transposed(present):
            warnings.warn(
                f"The table is read as {present.shape[1]} species at {len(present)} sites, but its "
                "rows vary as species do. If they are species, pass species_in_rows=True.",
                stacklevel=3,
            )
        recipe, data = Recipe(Closed(table_model, present, effort)), ()  # type: ignore[assignment]
    fit = SpeciesFit(
        run_chains(recipe, data, length, seed, _disagreement, progress_bar), counts, effort
    )
    if len(failed := (check := fit.check())[check.chance < LEAST_CHANCE]):
        times, (found, expected, _) = failed.index[0], failed.iloc[0]
        warnings.warn(
            f"The fit expects {expected:.0f} species that were seen {times} time(s), and the data have "
            f"{found:.0f}, so do not trust its forecasts. If rare species were filtered out, put "
            "them back.",
            stacklevel=3,
        )
    return fit


def _disagreement(draws: dict[str, np.ndarray]) -> str | None:
    # The mass spans many orders of magnitude, and follows from the other sites.
    return disagreement({name: x for name, x in draws.items() if name != "mass"})
