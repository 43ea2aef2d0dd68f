"""The working precision, and the way out of a JAX trace."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Anything that converts to an array: JAX's own ArrayLike leaves out lists and pandas objects.
Numeric = Any
PyTree = Any
Shape = tuple[int, ...]
FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# Accelerators round the operands of a matrix product unless they are told not to.
HIGHEST = jax.lax.Precision.HIGHEST


def compiled(function: FunctionT) -> FunctionT:
    """`jax.jit` that keeps the signature, so that a subclass can override the method."""
    return cast(FunctionT, jax.jit(function))


def at_full_precision(function: FunctionT) -> FunctionT:
    """The function with a user's own matrix products unrounded, as ours are."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(FunctionT, precise)


def as_float(value: Numeric) -> Array:
    """The value as an array of JAX's current default floating type."""
    return jnp.asarray(value if is_traced(value) else as_array(value), jnp.result_type(float))


def as_array(value: Numeric) -> Any:
    """JAX arrays as they are and anything else through NumPy, so that it stays concrete.

    Masked entries become NaN, where NumPy would uncover the values beneath.
    """
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        return np.ma.filled(value.astype(float), np.nan)
    if hasattr(value, "iloc") and np.asarray(value).dtype == object:
        with suppress(TypeError, ValueError):  # pandas' nullable numbers become floats and NaN
            if all(kind.kind in "biuf" for kind in np.atleast_1d(value.dtypes)):
                return value.to_numpy(float, na_value=np.nan)
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def in_working_precision(value: Numeric) -> Any:
    """As `as_array`, in the type that JAX would give it.

    JAX 0.12 remembers a NumPy array's converted type, even once the precision has been switched.
    """
    value = as_array(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        return value.astype(jax.dtypes.canonicalize_dtype(value.dtype))
    return value


def float_info() -> Any:
    return jnp.finfo(jnp.result_type(float))


def by_precision(single: Any, double: Any) -> Any:
    """Choose a constant, such as a number of terms, for the current floating type."""
    return double if float_info().bits == 64 else single


def has_tracer(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    """Whether only JAX can reach the values, as it also is when other processes hold part of them."""
    return any(
        isinstance(leaf, jax.core.Tracer)
        or (
            isinstance(leaf, jax.Array)
            and not leaf.is_fully_addressable
            and not leaf.is_fully_replicated
        )
        for leaf in jax.tree.leaves(tree)
    )


@contextmanager
def concretely() -> Iterator[None]:
    """Compute now, even inside `jit`: shapes and checks cannot wait for run time."""
    with jax.core.eval_context():
        yield


@contextmanager
def concretely_in_float64() -> Iterator[None]:
    """On the host, since an accelerator may emulate float64, and take minutes to compile it."""
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS has left the CPU out.
        host = None
    with concretely(), jax.enable_x64(True), jax.default_device(host):
        yield


def concretely_if_possible(inputs: PyTree) -> AbstractContextManager:
    """Compute once, now, what would otherwise be computed again at every step of a sampler."""
    return nullcontext() if is_traced(inputs) else concretely()


def to_float64(tree: PyTree) -> PyTree:
    """Concrete leaves as NumPy arrays, the floating ones in double precision."""

    def widen(leaf: Numeric) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(np.float64) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(widen, tree)


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if is_traced(index) else leaf)[index], tree)


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` on every leaf, with the condition's axes as the leading ones."""

    def choose(first: Array, second: Array) -> Array:
        trailing = max(jnp.ndim(first), jnp.ndim(second)) - jnp.ndim(condition)
        return jnp.where(
            jnp.reshape(condition, jnp.shape(condition) + (1,) * trailing), first, second
        )

    return jax.tree.map(choose, if_true, if_false)


def split_arrays(tree: PyTree) -> tuple[list[Any], Callable[[list[Any]], PyTree]]:
    """The leaves that can be arguments of a jitted function, and the way back to the tree."""
    leaves, structure = jax.tree.flatten(tree)
    is_array = [isinstance(leaf, jax.Array) for leaf in leaves]

    def rebuild(arrays: list[Any]) -> PyTree:
        supply = iter(arrays)
        return jax.tree.unflatten(
            structure,
            [next(supply) if flag else leaf for leaf, flag in zip(leaves, is_array, strict=True)],
        )

    return [leaf for leaf, flag in zip(leaves, is_array, strict=True) if flag], rebuild


def as_column(value: Numeric) -> Any:
    """As `as_array`, where a vector is wanted: a table of one column is that column."""
    is_table = hasattr(value, "columns") and np.shape(value)[1:] == (1,)
    return as_array(value)[:, 0] if is_table else as_array(value)


def array_module(*trees: PyTree) -> Any:
    """NumPy for concrete values, which it keeps concrete inside `jit`, and otherwise JAX."""
    return jnp if is_traced(trees) else np


def thinned(draws: Numeric, size: int) -> Numeric:
    """At most `size` evenly spaced draws."""
    return draws[:: max(-(-len(draws) // size), 1)]


def flatten_rows(tree: PyTree, rank: int, shape: Shape) -> PyTree:
    """Every leaf with its first `rank` axes broadcast to `shape`, and those joined into one."""

    def flatten(leaf: Array) -> Array:
        if rank == 1 and leaf.shape[:1] == shape:  # Sharded rows stay untouched.
            return leaf
        rest = leaf.shape[rank:]
        return (
            array_module(leaf).broadcast_to(leaf, (*shape, *rest)).reshape(math.prod(shape), *rest)
        )

    return jax.tree.map(flatten, tree)
