"""The default model of a table."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import LogNormal, Normal

from numpyro_levy._arrays import Numeric, as_float
from numpyro_levy.bases import (
    DirichletCategoricalBase,
    NormalInverseGamma,
    NormalInverseWishart,
    ProductBase,
)
from numpyro_levy.clustering.atoms import SHARED_SITE
from numpyro_levy.core.crm import crm
from numpyro_levy.core.draws import IF_ABSENT
from numpyro_levy.core.moment_match import moment_match
from numpyro_levy.distributions.vectors import WishartMatrix
from numpyro_levy.fits.table.shared import (
    MIN_VARIANCE,
    SHARED,
    SHIFTS,
    CategoryShifts,
    SharedCovariance,
    shift_of_rows,
    variance_floor,
)
from numpyro_levy.measures import GammaProcess, GeneralizedGammaProcess
from numpyro_levy.mixtures.mixture import InfiniteMixture

# Of the cluster variance and the precision scale. The "prior" benchmark finds none better.
MEDIANS = (0.25, 0.1)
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


def _number_bases(layout: Layout, medians: Numeric) -> list[Any]:
    size = layout.num_numbers
    variance = numpyro.sample("cluster_variance", LogNormal(np.log(medians[0]), 1.0))
    overlap = numpyro.sample("precision_scale", LogNormal(np.log(medians[1]), 1.0))
    if not layout.is_full:
        return [NormalInverseGamma(0.0, overlap, 2.0, MIN_VARIANCE + variance)] * size
    # Draws of format 1 have neither site. Their clusters were round, with a tightness of 2.
    round_, freedom = variance * np.eye(size), size + 2.0
    tightness = numpyro.sample("tightness", LogNormal(np.log(10.0), 1.5), infer={IF_ABSENT: 2.0})
    prior = WishartMatrix(
        freedom, scale_tril=jnp.sqrt(variance / freedom) * np.eye(size), validate_args=False
    )
    shared = numpyro.sample(
        SHARED, prior, infer={IF_ABSENT: round_, SHARED_SITE: SharedCovariance()}
    )
    scale_matrix = tightness * (shared + variance_floor(tightness) * np.eye(size))
    return [NormalInverseWishart(np.zeros(size), overlap, size + 1 + tightness, scale_matrix)]


def category_bases(layout: Layout) -> list[Any]:
    if not layout.num_levels:
        return []
    evenness = numpyro.sample("evenness", LogNormal(np.log(0.5), 1.0))
    return [DirichletCategoricalBase(evenness * np.ones(size)) for size in layout.num_levels]


def table_base(layout: Layout, medians: Numeric = MEDIANS) -> Any:
    """The base of one row, with its hyperparameters as latent sites."""
    parts = (_number_bases(layout, medians) if layout.num_numbers else []) + category_bases(layout)
    return ProductBase(parts) if layout.is_product else parts[0]


def _without_shifts(z: Numeric, shape: tuple[int, int, int]) -> Numeric:
    # Draws of format 2 have neither site, and their categories shift nothing.
    scale = numpyro.sample("shift_scale", LogNormal(np.log(0.1), 1.5), infer={IF_ABSENT: 1.0})
    about = {IF_ABSENT: np.zeros(shape), SHARED_SITE: CategoryShifts()}
    shifts = numpyro.sample(SHIFTS, Normal(0.0, scale).expand(shape).to_event(3), infer=about)
    z, (count, _, size) = as_float(z), shape
    return z.at[:, :size].add(-shift_of_rows(shifts, z[:, size : size + count]))


@moment_match(tolerance=0.01)
def default_model(
    z: Numeric,
    group: Numeric = None,
    present: Numeric = None,
    *,
    layout: Layout | None = None,
    mass: float = 1.0,
    discount: float = 0.0,
    medians: Numeric = MEDIANS,
    truncation: int | None = None,
) -> None:
    """A mixture for standardised numbers and coded categories.

    The clusters' covariances scatter around a shared matrix. That matrix is learned, and so is the
    tightness with which they follow it. Each level of a category shifts the numbers of its rows.
    """
    layout = layout or Layout(math.prod(z.shape[1:]))
    base = table_base(layout, medians)
    if layout.shifts_shape:
        z = _without_shifts(z, layout.shifts_shape)
    g = crm(layout.measure, GeneralizedGammaProcess(mass, discount), base, truncation)
    if layout.num_groups:
        similarity = numpyro.sample("group_mass", LogNormal(np.log(5.0), 1.5))
        with numpyro.plate("group", layout.num_groups):
            g = crm("g", GammaProcess(similarity), g)[group]
    law = InfiniteMixture(g)
    with numpyro.plate("observation", len(z)):
        numpyro.sample("y", law if present is None else law.mask(present), obs=z)
