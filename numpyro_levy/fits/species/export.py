"""A fit of species in ArviZ's terms."""

from typing import Any

import numpy as np

from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.family import Export
from numpyro_levy.fits.species.model import KNOTS
from numpyro_levy.fits.species.result import SpeciesFit
from numpyro_levy.infer.diagnostics import Draws


def axes(fit: SpeciesFit) -> Axes:
    dims: dict[str, list[Any]] = {"counts": ["bin"], "present": ["species", "site"]}
    dims |= {
        "bends": ["knot"],
        "standard_bends": ["knot"],
        "effort": ["site"],
        "standard_effort": ["site"],
    }
    if fit._counts.ndim == 1:
        return Axes(dims, {"knot": KNOTS, "bin": fit.model_args[0].edges})
    sites, species = fit._data.names
    species = [
        x
        for x, is_seen in zip(species or (), np.ravel(fit._counts.any(0)), strict=False)
        if is_seen
    ]
    return Axes(dims, {"knot": KNOTS, "site": sites or (), "species": species})


def observed(fit: SpeciesFit) -> Draws:
    return (
        {"counts": fit.model_args[0].species}
        if fit._counts.ndim == 1
        else {"present": fit._seen.T.astype(np.int8)}
    )


EXPORT = Export(axes, observed)
