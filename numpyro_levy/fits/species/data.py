"""A survey of species: a table of presences, or abundances counted in bins."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from numpyro_levy._arrays import Numeric, as_column
from numpyro_levy._checks import finite_data, parameter, require
from numpyro_levy._messages import option
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.species.model import abundance_model, presence_model
from numpyro_levy.preprocess.missing import complete_rows, with_missing
from numpyro_levy.preprocess.surveys import from_long_form, has_species_in_rows, is_long_form

# Counts above this are known only by their bin, each so many times as wide as the last.
MAX_EXACT, BIN_GROWTH = 40, 1.3
# The step between the log abundances of the quadrature.
NODE_STEP = 0.1


class Bins(NamedTuple):
    """Abundances counted in bins, and the nodes over which their distribution is summed."""

    # Each bin's least count, and its number of species.
    edges: np.ndarray
    species: np.ndarray
    # The nodes' log expected counts and log widths, the log probability of being seen at each, and then
    # the probability of each bin.
    nodes: np.ndarray
    log_widths: np.ndarray
    log_seen: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray) -> "Bins":
        from scipy.stats import poisson  # It is slow to import.

        # The sizes go by powers of 100, so that similar surveys share a program.
        top = 100.0 ** np.ceil(np.log(2 * counts.max() + 100) / np.log(100))
        growing = MAX_EXACT * BIN_GROWTH ** np.arange(np.log(top / MAX_EXACT) / np.log(BIN_GROWTH))
        edges = np.r_[1:MAX_EXACT, np.round(growing)]
        # Far to the left the steps grow, to reach the end of tails as slow as e^(0.01 x).
        steps = np.arange(-10.5, np.log(top) + 1, NODE_STEP)
        nodes = steps - np.exp(-4 - steps)
        widths = NODE_STEP * (1 + np.exp(-4 - steps))
        above = poisson.sf(np.r_[edges, np.inf][:, None] - 1, np.exp(np.maximum(nodes, -30)))
        below = poisson.cdf(np.r_[edges, np.inf][:, None] - 1, np.exp(np.maximum(nodes, -30)))
        chances = np.where(above[:-1] < 0.5, -np.diff(above, axis=0), np.diff(below, axis=0))
        # Probabilities are kept relative to that of being seen, which can be too small for a float.
        species = np.bincount(np.searchsorted(edges, counts, "right") - 1, minlength=len(edges))
        log_seen = nodes + np.log(special.exprel(-np.exp(nodes)))
        return cls(edges, species, nodes, np.log(widths), log_seen, chances / above[0])


def _looks_transposed(present: np.ndarray) -> bool:
    """Species differ far more in their number of sites than sites do in their number of species."""
    by_row, by_column = present.mean(1), present.mean(0)
    is_large = min(present.shape) >= 5
    return bool(is_large and by_row.std() > 2 * by_column.std() and by_column.min() > by_row.min())


class Survey(NamedTuple):
    counts: np.ndarray
    effort: np.ndarray | None
    # The names of the sites and of the species, if the table had them.
    names: tuple = (None, None)

    @classmethod
    def of(
        cls, counts: Any, effort: Numeric, species_in_rows: bool | None, missing: Any = None
    ) -> "Survey":
        counts = to_pandas(counts)
        if missing is not None and hasattr(counts, "columns"):
            counts = with_missing(counts, missing, ())
            is_complete = complete_rows(counts, counts.columns)
            if effort is not None and len(effort) == len(counts):
                effort = np.asarray(effort)[is_complete]
            counts = counts[is_complete]
        if species_in_rows is not False and has_species_in_rows(counts):
            first = counts.columns[0]
            is_named = counts[first].dtype.kind not in "biuf"
            counts = counts.set_index(first) if is_named else counts
            species_in_rows = True
        if not species_in_rows and is_long_form(counts):
            counts, effort = from_long_form(counts, effort)
            species_in_rows = False
        counts = np.transpose(counts) if species_in_rows else counts
        names = tuple(
            list(getattr(counts, x)) if hasattr(counts, "columns") else None
            for x in ("index", "columns")
        )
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
                raise ValueError(
                    f"effort has shape {effort.shape}: give one for each site of a table."
                )
            effort = effort / np.exp(np.log(effort).mean())
        if counts.ndim == 1:
            require(
                counts % 1 == 0, "counts", counts, "abundances are whole numbers of individuals."
            )
        elif species_in_rows is None and _looks_transposed(present := counts[:, counts.any(0)] > 0):
            raise ValueError(
                f"The table would be {present.shape[1]} species at {len(present)} sites, but its rows vary "
                f"as species do. If they are species, pass {option('species_in_rows', True)}. If they are "
                f"sites, pass {option('species_in_rows', False)}."
            )
        return cls(counts, effort, names)

    @property
    def seen(self) -> np.ndarray:
        """The abundances, or the presences, of the species that were seen."""
        counts = self.counts
        return counts[counts > 0] if counts.ndim == 1 else counts[:, counts.any(0)] > 0

    def call(self) -> tuple[Callable[..., None], tuple]:
        if self.counts.ndim == 1:
            return abundance_model, (Bins.of(self.seen), self.seen.mean())
        return presence_model, (self.seen, self.effort)
