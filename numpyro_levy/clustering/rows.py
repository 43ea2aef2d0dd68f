"""The data on one measure, as the moves take them."""

import warnings
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import PyTree, as_float, float_info, is_traced
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.special.sums import cluster_sizes, cluster_sums

# The rounding error of a running mean may reach this share of the data's spread.
MAX_DRIFT = 0.01


class ConjugateRows(NamedTuple):
    """Rows under the base's own kernel, which are nothing but arrays."""

    base: ConjugateBase
    rows: Array
    # Which units have data, or None if all do.
    present: Array | None = None
    # With subjects, each row's unit, or -1 if it is masked.
    units: Array | None = None

    @property
    def num_units(self) -> int:
        return len(self.rows if self.present is None else self.present)

    def row_labels(self, labels: Array) -> Array:
        """Each row's cluster, or -1 if it has no data."""
        if self.units is not None:
            return jnp.where(self.units < 0, -1, labels[self.units])
        return labels if self.present is None else jnp.where(self.present, labels, -1)

    def summarize(self, labels: Array, num_clusters: int) -> PyTree:
        return self.base.summarize(self.rows, self.row_labels(labels), num_clusters)

    def log_evidence(self, labels: Array, num_clusters: int) -> Array:
        """The rows' density given the partition, up to a constant that holds wherever they move."""
        carriers = jnp.where(self.row_labels(labels) >= 0, self.base.log_carrier(self.rows), 0.0)
        return self.base.log_evidence(self.summarize(labels, num_clusters)).sum() + carriers.sum()

    def sum_by_unit(self, log_probs: Array) -> Array:
        """From atoms by rows, to atoms by units."""
        log_probs = jnp.where(jnp.isnan(log_probs), -jnp.inf, log_probs)
        if self.units is not None:
            return cluster_sums(log_probs.T, self.units, self.num_units).T
        return log_probs if self.present is None else jnp.where(self.present, log_probs, 0.0)

    def log_kernel(self, atoms: Array) -> Array:
        return self.sum_by_unit(jax.vmap(self.base.row_log_prob, (0, None))(atoms, self.rows))

    def features(self) -> Array:
        return unit_means(self.rows, self.units, self.num_units)


class Rows(Protocol):
    """What the moves ask of the data under any kernel."""

    @property
    def present(self) -> Array | None: ...

    @property
    def num_units(self) -> int: ...

    def log_kernel(self, atoms: PyTree) -> Array:
        """Atoms by units."""
        ...

    def features(self) -> Array:
        """Coordinates in which near units are likely to share a cluster."""
        ...


def unit_means(rows: Array, units: Array | None, num_units: int) -> Array:
    rows = jnp.nan_to_num(as_float(rows).reshape(len(rows), -1), nan=0.0, posinf=0.0, neginf=0.0)
    if units is None:
        return rows
    sizes = cluster_sizes(jnp.asarray(units), num_units)
    return cluster_sums(rows, jnp.asarray(units), num_units) / jnp.maximum(sizes, 1)[:, None]


def refuse_offset(name: str, values: Any, num_rows: int) -> None:
    """A cluster's running mean gathers a rounding error with each row, which can swamp its spread."""
    if values is None or is_traced(values) or np.asarray(values).dtype.kind != "f":
        return
    columns = np.asarray(values, float).reshape(num_rows, -1)
    with warnings.catch_warnings(action="ignore"):  # A column may be all gaps.
        centres = np.abs(np.nanmedian(columns, 0))
        spreads = np.nanstd(columns, 0)
    is_lost = (float_info().eps * centres * num_rows**0.5 > MAX_DRIFT * spreads) & (spreads > 0)
    if is_lost.any():
        place = is_lost.argmax()
        raise ValueError(
            f'At "{name}", values near {centres[place]:.6g} with a spread of {spreads[place]:.3g} '
            f"leave float{float_info().bits} too few digits, so false clusters would appear. Subtract "
            "that offset from the data and from the base, or call numpyro.enable_x64()."
        )
