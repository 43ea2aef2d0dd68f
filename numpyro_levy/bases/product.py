"""The conjugate base of tables whose columns have several types."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from numpyro_levy._arrays import Numeric, PyTree, Shape, array_module, as_float, select
from numpyro_levy._checks import require
from numpyro_levy.bases.columns import (
    CellSupport,
    PartRun,
    RowLaw,
    join_runs,
    seen_cells,
    split_runs,
)
from numpyro_levy.bases.conjugate import ConjugateBase, log_prob_without
from numpyro_levy.bases.normal_inverse_gamma import NormalInverseGamma
from numpyro_levy.distributions.latent import LatentDistribution
from numpyro_levy.random.bits import fold_in, split
from numpyro_levy.special.sums import summarize_columns


@jax.tree_util.register_pytree_node_class
class _Trackers:
    def __init__(self, stacks: list[Any], runs: tuple[PartRun, ...]) -> None:
        self.stacks, self.runs = stacks, runs

    def tree_flatten(self) -> tuple:
        return self.stacks, self.runs

    @classmethod
    def tree_unflatten(cls, runs: tuple[PartRun, ...], stacks: Sequence[Any]) -> "_Trackers":
        return cls(list(stacks), runs)

    def _each(self, function: Callable[..., Any], row: Array) -> list[Any]:
        return [
            jax.vmap(lambda tracker, cells: function(tracker, *seen_cells(cells, cells.ndim)))(
                *pair
            )
            for pair in zip(self.stacks, split_runs(row, self.runs, "cell_shape"), strict=True)
        ]

    def log_prob(self, y: Array) -> Array:
        terms = self._each(lambda part, seen, cells: jnp.where(seen, part.log_prob(cells), 0.0), y)
        return jnp.concatenate(terms).sum()

    def log_prob_without(self, y: Array) -> Array:
        terms = self._each(lambda part, seen, x: jnp.where(seen, log_prob_without(part, x), 0.0), y)
        return jnp.concatenate(terms).sum()

    def observe(self, y: Array, sign: int) -> "_Trackers":
        stacks = self._each(lambda part, seen, x: select(seen, part.observe(x, sign), part), y)
        return _Trackers(stacks, self.runs)


class _AtomSupport:
    def __init__(self, base: "ProductBase") -> None:
        self.base = base

    def __call__(self, value: Array) -> Array:
        inside = self.base.over_parts(lambda part, atom: part.support(atom), value, "atom_shape")
        return jnp.concatenate(inside).all(0)


class ProductBase(LatentDistribution, ConjugateBase):
    """Independent conjugate bases for the columns of a table: kernel(row) = ∏_j kernel_j(row_j).

    The parts take the columns in order: one each, or d for a :class:`NormalInverseWishart`.
    Categories are coded 0, 1, 2 and so on. NaN marks a missing cell, which the density integrates
    out. An atom is one vector that joins the parts' flattened atoms, and :meth:`split` takes it
    apart. Reference: Dunson and Xing (2009), Nonparametric Bayes modeling of multivariate
    categorical data.

    >>> base = nl.ProductBase([nl.GammaPoissonBase(2.0, 1.0), nl.DirichletCategoricalBase([1, 3])])
    >>> round(float(jnp.exp(base.predictive().log_prob(jnp.array([jnp.nan, 1.0])))), 3)
    0.75
    """

    takes_missing = True
    pytree_data_fields = ("stacks",)
    pytree_aux_fields = ("runs",)

    def __init__(self, parts: Sequence[ConjugateBase]) -> None:
        if not isinstance(parts, Sequence) or not parts:
            raise TypeError(f"parts = {parts!r}: give a list of conjugate bases.")
        for index, part in enumerate(parts):
            is_plain = isinstance(part, ConjugateBase) and not isinstance(part, ProductBase)
            if not is_plain or part.takes_covariates or part.batch_shape:
                raise TypeError(
                    f"parts[{index}] = {type(part).__name__}: give conjugate bases with no batch "
                    "shape and no covariates, such as NormalInverseGamma."
                )
        self.stacks, runs = [], []
        for _, alike in itertools.groupby(parts, _kind):
            members = list(alike)
            self.stacks.append(jax.tree.map(_stack, *members))
            runs.append(_describe(members[0], len(members)))
        self.runs = tuple(runs)
        super().__init__((), (self._total("atom_shape"),))

    def _total(self, field: str) -> int:
        return sum(run.length * math.prod(getattr(run, field)) for run in self.runs)

    @property
    def num_columns(self) -> int:
        return self._total("cell_shape")

    @property
    def latent_size(self) -> int:
        return self._total("latent_shape")

    @property
    def imputes(self) -> bool:  # type: ignore[override]
        return any(run.cell_shape for run in self.runs)

    @property
    def is_imputed_column(self) -> np.ndarray:
        widths = [run.length * math.prod(run.cell_shape) for run in self.runs]
        return np.repeat([bool(run.cell_shape) for run in self.runs], widths)

    @property
    def value_constraint(self) -> Any:
        return _AtomSupport(self)

    def split(self, atoms: Numeric) -> list[Array]:
        """The atoms of each part, with the leading axes of `atoms`."""
        return [
            part for run in split_runs(as_float(atoms), self.runs, "atom_shape") for part in run
        ]

    def over_parts(self, function: Callable[..., Any], values: Array, field: str) -> list[Any]:
        """function(part, its share of the last axis of `values`), stacked within each run."""
        pairs = zip(self.stacks, split_runs(values, self.runs, field), strict=True)
        return [jax.vmap(function)(stack, piece) for stack, piece in pairs]

    def _keys(self, key: Array) -> list[Array]:
        return [split(fold_in(key, index), run.length) for index, run in enumerate(self.runs)]

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        draw = jax.vmap(lambda part, key: part.sample(key, sample_shape))
        return join_runs(list(map(draw, self.stacks, self._keys(key))), sample_shape)

    def log_prob(self, value: Numeric) -> Array:
        terms = self.over_parts(lambda part, x: part.log_prob(x), as_float(value), "atom_shape")
        return jnp.concatenate(terms).sum(0)

    def from_latent(self, x: Array) -> Array:
        atoms = self.over_parts(lambda part, x: biject_to(part.support)(x), x, "latent_shape")
        return join_runs(atoms, x.shape[:-1])

    def to_latent(self, value: Array) -> Array:
        x = self.over_parts(
            lambda part, atom: biject_to(part.support).inv(atom), value, "atom_shape"
        )
        return join_runs(x, value.shape[:-1])

    def log_jacobian(self, x: Array, value: Array) -> Array:
        def of_part(part: ConjugateBase, x: Array) -> Array:
            transform = biject_to(part.support)
            return transform.log_abs_det_jacobian(x, transform(x))

        return jnp.concatenate(self.over_parts(of_part, x, "latent_shape")).sum(0)

    def kernel(self, atom: Array) -> RowLaw:
        return RowLaw(self, atom)

    def predictive(self) -> RowLaw:
        return RowLaw(self, None)

    def check_cells(self, name: str, table: Any) -> Any:
        """Raise for a cell that its column's kernel cannot give, or if traced, say if all are good."""
        xp = array_module(table)
        end = 0
        all_inside = True
        for run in self.runs:
            start = end
            end = end + run.length * math.prod(run.cell_shape)
            if run.cell_shape:
                continue
            others = [(0, 0)] * (table.ndim - 1) + [(start, table.shape[-1] - end)]
            inside = xp.pad(run.cell_support(table[..., start:end]), others, constant_values=True)
            inside |= xp.isnan(table)
            cure = f"it lies outside its column's support, {run.cell_support}. Use NaN for a gap."
            require(inside, name, table, cure)
            all_inside &= inside.all()
        return all_inside

    def row_log_prob(self, atom: Array, rows: Array) -> Array:
        # The missing values of vectors have been filled by then, as in all the methods below.
        def of_part(part: ConjugateBase, atom: Array, cells: Array) -> Array:
            seen, filled = seen_cells(cells, cells.ndim - 1)
            return jnp.where(seen, part.row_log_prob(atom, filled), 0.0)

        atoms = split_runs(atom, self.runs, "atom_shape")
        pieces = split_runs(rows, self.runs, "cell_shape")
        terms = map(jax.vmap(of_part), self.stacks, atoms, pieces)
        return jnp.asarray(sum(term.sum(0) for term in terms))

    def summarize(self, rows: Array, labels: Array, num_clusters: int) -> list[PyTree]:
        def of_part(part: ConjugateBase, cells: Array) -> PyTree:
            seen, filled = seen_cells(cells, cells.ndim - 1)
            return part.summarize(filled, jnp.where(seen, labels, -1), num_clusters)

        def of_run(stack: ConjugateBase, cells: Array) -> PyTree:
            if type(stack) is NormalInverseGamma:
                return summarize_columns(as_float(cells).T, labels, num_clusters)
            return jax.vmap(of_part, out_axes=1)(stack, cells)

        return list(map(of_run, self.stacks, split_runs(rows, self.runs, "cell_shape")))

    def log_evidence(self, clusters: list[PyTree]) -> Array:
        of_run = jax.vmap(lambda part, summary: part.log_evidence(summary), (0, 1))
        return jnp.concatenate(list(map(of_run, self.stacks, clusters))).sum(0)

    def sample_posterior(self, key: Array, clusters: list[PyTree]) -> Array:
        draw = jax.vmap(lambda part, key, summary: part.sample_posterior(key, summary), (0, 0, 1))
        atoms = list(map(draw, self.stacks, self._keys(key), clusters))
        return join_runs(atoms, atoms[0].shape[1:2])

    def log_carrier(self, rows: Array) -> Array:
        def of_part(part: ConjugateBase, cells: Array) -> Array:
            seen, filled = seen_cells(cells, cells.ndim - 1)
            return jnp.where(seen, part.log_carrier(filled), 0.0)

        terms = map(jax.vmap(of_part), self.stacks, split_runs(rows, self.runs, "cell_shape"))
        return jnp.asarray(sum(term.sum(0) for term in terms))

    def tracker(self) -> _Trackers:
        return _Trackers([jax.vmap(lambda part: part.tracker())(x) for x in self.stacks], self.runs)

    def trackers(self, clusters: list[PyTree]) -> _Trackers:
        of_run = jax.vmap(lambda part, summary: part.trackers(summary), (0, 1), 1)
        return _Trackers(list(map(of_run, self.stacks, clusters)), self.runs)

    def log_marginal(self, rows: Array, labels: Array, num_clusters: int) -> Array:
        has_gaps = [
            jnp.isnan(piece).any()
            for piece, run in zip(split_runs(rows, self.runs, "cell_shape"), self.runs, strict=True)
            if run.cell_shape
        ]
        # Several rows with missing values in a vector have no joint density in closed form.
        return jnp.where(
            jnp.array(has_gaps).any(), jnp.nan, super().log_marginal(rows, labels, num_clusters)
        )


def _kind(part: ConjugateBase) -> tuple:
    leaves, structure = jax.tree.flatten(part)
    return structure, [jnp.shape(leaf) for leaf in leaves]


def _stack(*leaves: Numeric) -> Any:
    is_constant = not any(isinstance(leaf, jax.Array) for leaf in leaves)
    return np.stack(leaves) if is_constant else jnp.stack([as_float(leaf) for leaf in leaves])


def _describe(part: ConjugateBase, count: int) -> PartRun:
    found = []

    def inspect() -> None:
        law = part.predictive()
        latent_shape = biject_to(part.support).inverse_shape(part.event_shape)
        found.append(
            PartRun(
                count, law.event_shape, part.event_shape, latent_shape, CellSupport.of(law, part)
            )
        )

    jax.eval_shape(inspect)
    return found[0]
