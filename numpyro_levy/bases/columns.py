"""How a product of bases lays out its columns, and the distribution of one row."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

from numpyro_levy._arrays import Numeric, PyTree, Shape, as_float
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.bases.gaps import fill_normal, log_prob_of_seen
from numpyro_levy.distributions.law import Law
from numpyro_levy.random.bits import fold_in, split


class PartRun(NamedTuple):
    """Neighbouring parts of one kind. They are stacked, and compiled once for all of them."""

    length: int
    cell_shape: Shape
    atom_shape: Shape
    latent_shape: Shape
    cell_support: Any


def split_runs(values: Array, runs: Sequence[PartRun], field: str) -> list[Array]:
    """The last axis cut into the runs, each with its parts on a new first axis."""
    shapes = [(run.length, *getattr(run, field)) for run in runs]
    pieces = jnp.split(values, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=-1)
    return [
        jnp.moveaxis(piece.reshape(*values.shape[:-1], *shape), values.ndim - 1, 0)
        for piece, shape in zip(pieces, shapes, strict=True)
    ]


def join_runs(pieces: Sequence[Array], batch_shape: Shape) -> Array:
    """The inverse of `split_runs`."""
    moved = (jnp.moveaxis(as_float(piece), 0, len(batch_shape)) for piece in pieces)
    flat = [x.reshape(*batch_shape, math.prod(x.shape[len(batch_shape) :])) for x in moved]
    return jnp.concatenate(flat, axis=-1)


def seen_cells(cells: Array, rank: int) -> tuple[Array, Array]:
    """Which observations of one part are complete, and the cells with 0 in their missing values."""
    return ~jnp.isnan(cells).any(tuple(range(-rank, 0))), jnp.nan_to_num(cells, nan=0.0)


class CellSupport(NamedTuple):
    """The values that one cell can take, in a form that compares by value."""

    is_count: bool
    largest: float

    @classmethod
    def of(cls, law: Distribution, part: Distribution) -> "CellSupport":
        largest = getattr(part, "total_count", None) or getattr(
            law.support, "upper_bound", math.inf
        )
        return cls(law.support.is_discrete, float(largest))

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        return ((cells >= 0) & (cells <= self.largest) & (cells % 1 == 0)) | (not self.is_count)

    def __str__(self) -> str:
        return f"the whole numbers from 0 to {self.largest:g}"


class _RowSupport(constraints.ParameterFreeConstraint):
    """Numbers, or NaN for a missing cell."""

    event_dim = 1

    def __call__(self, value: Array) -> Array:
        return ~jnp.isinf(value).any(-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)


class RowLaw(Law):
    """The distribution of a row given an atom, or with the atom integrated out if that is None."""

    pytree_data_fields = ("base", "atom")
    support = _RowSupport()

    def __init__(self, base: Any, atom: Array | None) -> None:
        self.base, self.atom = base, atom
        super().__init__((), (base.num_columns,), validate_args=False)

    def _each(self, function: Callable[..., Array], inputs: Sequence[PyTree]) -> list[Array]:
        runs = self.base.runs
        atoms = (
            [None] * len(runs) if self.atom is None else split_runs(self.atom, runs, "atom_shape")
        )

        def one(part: ConjugateBase, atom: Array | None, given: PyTree) -> Array:
            return function(part.predictive() if atom is None else part.kernel(atom), given)

        return [jax.vmap(one)(*args) for args in zip(self.base.stacks, atoms, inputs, strict=True)]

    def _log_prob(
        self, value: Numeric, of_vectors: Callable[[Distribution, Array], Array]
    ) -> Array:
        def of_part(law: Distribution, cells: Array) -> Array:
            if law.event_dim:
                return of_vectors(law, cells)
            seen, filled = seen_cells(cells, 0)
            return jnp.where(seen, law.log_prob(filled), 0.0)

        pieces = split_runs(as_float(value), self.base.runs, "cell_shape")
        return jnp.concatenate(self._each(of_part, pieces)).sum(0)

    def log_prob_with_gaps(self, value: Numeric) -> Array:
        """`log_prob` with a factorisation for every row, whether or not it has missing values."""

        def of_vectors(law: Distribution, cells: Array) -> Array:
            return jnp.vectorize(lambda row: log_prob_of_seen(law, row), signature="(d)->()")(cells)

        return self._log_prob(value, of_vectors)

    def log_prob(self, value: Numeric) -> Array:
        return self.log_prob_of_moved(value, value)

    def log_prob_of_moved(self, value: Numeric, given: Numeric) -> Array:
        """The missing values are sought in `given`. Under `vmap`, a test of moved cells would take
        both branches.
        """

        def complete() -> Array:
            return self._log_prob(value, lambda law, cells: law.log_prob(jnp.nan_to_num(cells)))

        if not self.base.imputes:
            return complete()
        has_gaps = (jnp.isnan(as_float(given)) & self.base.is_imputed_column).any()
        return lax.cond(has_gaps, lambda: self.log_prob_with_gaps(value), complete)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        keys = [split(fold_in(key, i), run.length) for i, run in enumerate(self.base.runs)]
        return join_runs(
            self._each(lambda law, key: law.sample(key, sample_shape), keys), sample_shape
        )

    @property
    def mean(self) -> Array:
        return join_runs(self._each(lambda law, _: law.mean, [None] * len(self.base.runs)), ())

    @property
    def variance(self) -> Array:
        return join_runs(self._each(lambda law, _: law.variance, [None] * len(self.base.runs)), ())

    def fill(self, key: Array, row: Array) -> Array:
        def of_part(law: Distribution, given: tuple[Array, Array]) -> Array:
            return fill_normal(given[0], law, given[1]) if law.event_dim else given[1]

        keys = [split(fold_in(key, i), run.length) for i, run in enumerate(self.base.runs)]
        pieces = split_runs(row, self.base.runs, "cell_shape")
        return join_runs(self._each(of_part, list(zip(keys, pieces, strict=True))), ())
