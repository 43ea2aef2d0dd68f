"""The sites of a mixture, joined into the rows that the moves take."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import PyTree
from numpyro_levy.clustering.rows import ConjugateRows, unit_means
from numpyro_levy.mixtures.observed import ObservedMixture, all_present


def _joined(arrays: list[Array], axis: int = 0) -> Array:
    return arrays[0] if len(arrays) == 1 else jnp.concatenate(arrays, axis)


def conjugate_rows(parts: list[ObservedMixture]) -> ConjugateRows:
    base = parts[0].mixture.g.base.conjugate
    rows = _joined([base.as_rows(part.flat_y, part.flat_covariates) for part in parts])
    if all(part.units is None for part in parts):
        return ConjugateRows(base, rows, all_present(parts))
    units = []
    start = 0
    for part in parts:
        own = jnp.arange(part.num_units) if part.units is None else jnp.asarray(part.units)
        if part.units is None and part.present is not None:
            own = jnp.where(part.present, own, -1)
        units.append(jnp.where(own < 0, -1, own + start).astype(jnp.int32))
        start += part.num_units
    return ConjugateRows(base, rows, all_present(parts), _joined(units))


class KernelRows(NamedTuple):
    """Rows under any kernel, from one site or several."""

    parts: list[ObservedMixture]

    @property
    def present(self) -> Array | None:
        return all_present(self.parts)

    @property
    def num_units(self) -> int:
        return sum(part.num_units for part in self.parts)

    def log_kernel(self, atoms: PyTree) -> Array:
        """Atoms by units."""
        return _joined([part.log_kernel(atoms) for part in self.parts], axis=1)

    def log_assigned(self, atoms: PyTree, labels: Array) -> Array:
        """Each unit under its own atom."""
        found = []
        start = 0
        for part in self.parts:
            found.append(part.log_assigned(atoms, labels[start : start + part.num_units]))
            start += part.num_units
        return _joined(found)

    def features(self) -> Array:
        """Coordinates in which near units are likely to share a cluster."""
        found = [unit_means(part.flat_y, part.units, part.num_units) for part in self.parts]
        width = max(x.shape[1] for x in found)
        return _joined([jnp.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in found])
