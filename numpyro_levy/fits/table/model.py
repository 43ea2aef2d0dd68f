"""The default model of a table. To change it, copy this file and give `default_model` to `fit_model`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpyro
from numpyro.distributions import LogNormal

import numpyro_levy as nl

# Of the cluster variance and the precision scale. The "prior" benchmark finds none better.
MEDIANS = (0.25, 0.1)
# Without a floor, duplicated points would drive the clusters' variance to zero.
MIN_VARIANCE = 1e-4
# A full covariance costs the cube of the number of columns. Past this many it is diagonal.
MAX_FULL = 40
# Only this many categories shift the numbers: those with the fewest levels.
MAX_SHIFTING = 12


class Layout(NamedTuple):
    """All that the model needs to know of a table, besides its values."""

    num_numbers: int
    num_levels: tuple[int, ...] = ()
    has_gaps: bool = False
    num_groups: int = 0

    @property
    def shifts_shape(self) -> tuple[int, int, int] | None:
        """Categories by levels by numbers, if the categories shift the numbers."""
        levels = self.num_levels[:MAX_SHIFTING]
        is_shifted = levels and 0 < self.num_numbers <= MAX_FULL
        return (len(levels), max(levels), self.num_numbers) if is_shifted else None

    @property
    def is_full(self) -> bool:
        return 1 < self.num_numbers <= MAX_FULL

    @property
    def is_product(self) -> bool:
        return bool(self.num_levels) or self.has_gaps or self.num_numbers > MAX_FULL

    @property
    def atom_size(self) -> int:
        per_number = self.num_numbers + 1 if self.is_full else 2
        return self.num_numbers * per_number + sum(self.num_levels)

    @property
    def measure(self) -> str:
        """The name of the `crm` that owns the atoms."""
        return "g0" if self.num_groups else "g"

    def number_bases(self, medians: Sequence[float] = MEDIANS) -> list[Any]:
        if not self.num_numbers:
            return []
        variance = numpyro.sample("cluster_variance", LogNormal(np.log(medians[0]), 1.0))
        overlap = numpyro.sample("precision_scale", LogNormal(np.log(medians[1]), 1.0))
        if not self.is_full:
            return [
                nl.NormalInverseGamma(0.0, overlap, 2.0, MIN_VARIANCE + variance)
            ] * self.num_numbers
        tightness = numpyro.sample("tightness", LogNormal(np.log(10.0), 1.5))
        shared = nl.SharedCovariance(self.num_numbers, variance, tightness)
        return [shared.base(numpyro.sample("cluster_covariance", shared), overlap)]

    def category_bases(self) -> list[Any]:
        if not self.num_levels:
            return []
        evenness = numpyro.sample("evenness", LogNormal(np.log(0.5), 1.0))
        return [nl.DirichletCategoricalBase(evenness * np.ones(size)) for size in self.num_levels]

    def base(self, medians: Sequence[float] = MEDIANS) -> Any:
        """The base of one row, with its hyperparameters as latent sites."""
        parts = self.number_bases(medians) + self.category_bases()
        return nl.ProductBase(parts) if self.is_product else parts[0]


@nl.moment_match(tolerance=0.01)
def default_model(
    z: Any,
    group: Any = None,
    present: Any = None,
    layout: Layout | None = None,
    mass: float = 1.0,
    discount: float = 0.0,
    medians: Sequence[float] = MEDIANS,
    truncation: int | None = None,
) -> None:
    """A mixture for standardised numbers and coded categories.

    The clusters' covariances scatter around a shared matrix. That matrix is learned, and so is the
    tightness with which they follow it. Each level of a category shifts the numbers of its rows.
    """
    layout = Layout(*layout) if layout else Layout(math.prod(z.shape[1:]))
    base = layout.base(medians)
    if layout.shifts_shape:
        scale = numpyro.sample("shift_scale", LogNormal(np.log(0.1), 1.5))
        shifts = nl.CategoryShifts(scale, layout.shifts_shape)
        z = shifts.removed(numpyro.sample("shifts", shifts), z)
    g = nl.crm(layout.measure, nl.GeneralizedGammaProcess(mass, discount), base, truncation)
    if layout.num_groups:
        similarity = numpyro.sample("group_mass", LogNormal(np.log(5.0), 1.5))
        with numpyro.plate("group", layout.num_groups):
            g = nl.crm("g", nl.GammaProcess(similarity), g)[group]
    law = nl.InfiniteMixture(g)
    with numpyro.plate("observation", len(z)):
        numpyro.sample("y", law if present is None else law.mask(present), obs=z)
