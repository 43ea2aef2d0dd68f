"""A field's fit in ArviZ's terms."""

from typing import Any

from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.family import Export
from numpyro_levy.fits.field.result import FieldFit
from numpyro_levy.infer.diagnostics import Draws


def axes(fit: FieldFit) -> Axes:
    dims: dict[str, list[Any]] = {
        "points": ["observation", "coordinate"],
        "g_atoms": ["g_atom", "coordinate"],
        "g_atoms_location": ["g_atom", "coordinate"],
        "effects": ["covariate"],
    }
    return Axes(dims, {"coordinate": fit._pattern.names, "covariate": fit.coefficients.columns})


def replicates(fit: FieldFit, samples: Draws) -> Draws:
    return {name: fit._chart.back(x) for name, x in fit._simulator.replicates(samples).items()}


EXPORT = Export(
    axes, lambda fit: {"points": fit._chart.back(fit._pattern.points)}, replicates=replicates
)
