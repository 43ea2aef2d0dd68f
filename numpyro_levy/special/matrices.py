"""Factorisations of small matrices that never call LAPACK on a CPU.

JAX spreads a batch of LAPACK calls over XLA's thread pool and blocks until they finish. Two such
batches at once can hold all the threads and wait for each other for ever. A loop over the columns
cannot, whatever the batch, the `vmap` or the number of threads. Accelerators use their own library.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from numpyro_levy._arrays import HIGHEST


def _entry(values: Array, index: Array, axis: int = -1) -> Array:
    return lax.dynamic_index_in_dim(values, index, values.ndim + axis, False)


def _cholesky_by_columns(matrices: Array) -> Array:
    places: Any = np.arange(matrices.shape[-1], dtype=np.uint32)

    def add_column(lower: Array, j: Array) -> tuple[Array, None]:
        column = _entry(matrices, j) - (lower * _entry(lower, j, -2)[..., None, :]).sum(-1)
        column = jnp.where(places >= j, column, 0) / jnp.sqrt(_entry(column, j))[..., None]
        return lax.dynamic_update_index_in_dim(lower, column, j, lower.ndim - 1), None

    return lax.scan(add_column, jnp.zeros_like(matrices), places)[0]


def _invert_by_rows(lowers: Array) -> Array:
    places: Any = np.arange(lowers.shape[-1], dtype=np.uint32)

    def add_row(inverse: Array, i: Array) -> tuple[Array, None]:
        weights = _entry(lowers, i, -2)
        row = ((places == i) - (weights[..., None] * inverse).sum(-2)) / _entry(weights, i)[
            ..., None
        ]
        return lax.dynamic_update_index_in_dim(inverse, row, i, inverse.ndim - 2), None

    return lax.scan(add_row, jnp.zeros_like(lowers), places)[0]


@jax.jit
def cholesky(matrices: Array) -> Array:
    """The lower factor of each symmetric matrix. It holds NaN unless that is positive definite."""
    return lax.platform_dependent(matrices, cpu=_cholesky_by_columns, default=jnp.linalg.cholesky)


@jax.jit
def invert_lower(lowers: Array) -> Array:
    def by_library(lowers: Array) -> Array:
        eye = jnp.broadcast_to(jnp.eye(lowers.shape[-1], dtype=lowers.dtype), lowers.shape)
        return lax.linalg.triangular_solve(lowers, eye, left_side=True, lower=True)

    return lax.platform_dependent(lowers, cpu=_invert_by_rows, default=by_library)


def divide_by_lower(matrices: Array, lowers: Array) -> Array:
    """M L⁻¹ for each matrix M and lower triangular L."""
    return jnp.matmul(matrices, invert_lower(lowers), precision=HIGHEST)


def invert_positive(matrices: Array) -> Array:
    whitener = invert_lower(cholesky(matrices))
    return jnp.matmul(whitener.mT, whitener, precision=HIGHEST)


@jax.jit
def solve(matrix: Array, vector: Array) -> Array:
    """A⁻¹ b for one square matrix, by Gauss-Jordan elimination with partial pivoting."""
    places: Any = np.arange(len(vector))

    def eliminate(rows: Array, j: Array) -> tuple[Array, None]:
        best = jnp.argmax(jnp.where(places >= j, jnp.abs(rows[:, j]), -1))
        pivot = rows[best] / rows[best, j]
        rows = rows.at[best].set(rows[j])
        return (rows - rows[:, j, None] * pivot).at[j].set(pivot), None

    return lax.scan(eliminate, jnp.column_stack([matrix, vector]), places)[0][:, -1]


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **options: Any
) -> Array:
    if options["unit_diagonal"]:
        a = jnp.where(np.eye(a.shape[-1], dtype=bool), 1, a)
    inverse = invert_lower(jnp.tril(a)) if lower else invert_lower(jnp.triu(a).mT).mT
    inverse = inverse.mT if transpose_a else inverse
    return jnp.matmul(*((inverse, b) if left_side else (b, inverse)), precision=HIGHEST)


_REPLACEMENTS: dict[str, Callable[..., Array]] = {
    "cholesky": cholesky,
    "triangular_solve": _triangular_solve,
}


def _calls_lapack(equation: Any) -> bool:
    if equation.primitive.name == "jit":
        return any(map(_calls_lapack, equation.params["jaxpr"].eqns))
    return equation.primitive.name in _REPLACEMENTS


def _evaluate(program: Any, arguments: list[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
    )

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        primitive = equation.primitive
        inputs = list(map(read, equation.invars))
        if not _calls_lapack(equation):
            params = primitive.get_bind_params(equation.params)
            functions, params = params if isinstance(params, tuple) else ((), params)  # JAX 0.8
            results = primitive.bind(*functions, *inputs, **params)
            results = results if primitive.multiple_results else [results]
        elif primitive.name == "jit":
            results = _evaluate(equation.params["jaxpr"], inputs)
        else:
            results = [_REPLACEMENTS[primitive.name](*inputs, **equation.params)]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def without_lapack(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with this file's Cholesky factors and triangular solves in place of JAX's.

    It serves for code that is not ours, such as NumPyro's multivariate normal in a user's kernel.
    """

    @functools.wraps(function)
    def replaced(*args: Any) -> Any:
        program, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(program, []))

    return replaced
