"""All the data on one measure, in the two forms that the moves take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import PyTree, as_float
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.conjugate import ConjugateBase
from numpyro_levy.mixtures.observed import ObservedMixture, all_present
from numpyro_levy.special.sums import cluster_sizes, cluster_sums


class ConjugateRows(NamedTuple):
    """Rows under the base's own kernel, which are nothing but arrays."""

    base: ConjugateBase
    rows: Array
    # Which units have data, or None if all do.
    present: Array | None = None
    # With subjects, each row's unit, or -1 if it is masked.
    units: Array | None = None

    @classmethod
    def of(cls, parts: list[ObservedMixture]) -> "ConjugateRows":
        base = parts[0].mixture.g.base.conjugate
        rows = _joined([base.as_rows(part.flat_y, part.flat_covariates) for part in parts])
        if all(part.units is None for part in parts):
            return cls(base, rows, all_present(parts))
        units, start = [], 0
        for part in parts:
            own = jnp.arange(part.num_units) if part.units is None else jnp.asarray(part.units)
            if part.units is None and part.present is not None:
                own = jnp.where(part.present, own, -1)
            units.append(jnp.where(own < 0, -1, own + start).astype(jnp.int32))
            start += part.num_units
        return cls(base, rows, all_present(parts), _joined(units))

    @property
    def num_units(self) -> int:
        return len(self.rows if self.present is None else self.present)

    def row_labels(self, labels: Array) -> Array:
        return labels if self.units is None else jnp.where(self.units < 0, -1, labels[self.units])

    def summarize(self, labels: Array, num_clusters: int) -> PyTree:
        return self.base.summarize(self.rows, self.row_labels(labels), num_clusters)

    def sum_by_unit(self, log_probs: Array) -> Array:
        """From atoms by rows, to atoms by units."""
        log_probs = jnp.where(jnp.isnan(log_probs), -jnp.inf, log_probs)
        if self.units is not None:
            return cluster_sums(log_probs.T, self.units, self.num_units).T
        return log_probs if self.present is None else jnp.where(self.present, log_probs, 0.0)

    def log_kernel(self, atoms: Array) -> Array:
        return self.sum_by_unit(jax.vmap(self.base.row_log_prob, (0, None))(atoms, self.rows))

    def features(self) -> Array:
        return _unit_means(self.rows, self.units, self.num_units)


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
        found, start = [], 0
        for part in self.parts:
            found.append(part.log_assigned(atoms, labels[start : start + part.num_units]))
            start += part.num_units
        return _joined(found)

    def features(self) -> Array:
        """Coordinates in which near units are likely to share a cluster."""
        found = [_unit_means(part.flat_y, part.units, part.num_units) for part in self.parts]
        width = max(x.shape[1] for x in found)
        return _joined([jnp.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in found])


class Problem(NamedTuple):
    """What the moves of a mixture hold fixed."""

    levy: Any
    base: AtomLaw
    rows: Any
    iteration: Any = 0
    # The sites that the rows came from, with the measure as the chain last left it.
    parts: Any = None
    # In a hierarchy, the groups' Lévy measure and each unit's group.
    group_levy: Any = None
    members: Any = None
    # The model's sites, for a block that adds moves of its own.
    sites: Any = None


def _joined(arrays: list[Array], axis: int = 0) -> Array:
    return arrays[0] if len(arrays) == 1 else jnp.concatenate(arrays, axis)


def _unit_means(rows: Array, units: Array | None, num_units: int) -> Array:
    rows = jnp.nan_to_num(as_float(rows).reshape(len(rows), -1), nan=0.0, posinf=0.0, neginf=0.0)
    if units is None:
        return rows
    sizes = cluster_sizes(jnp.asarray(units), num_units)
    return cluster_sums(rows, jnp.asarray(units), num_units) / jnp.maximum(sizes, 1)[:, None]
