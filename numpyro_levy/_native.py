"""Sequential loops at the speed of compiled C."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def native_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA's CPU back end to compile `function` into one machine-code routine.

    By default every operation in a loop body is dispatched on its own, which costs more than
    the arithmetic of a small body. The attributes are hints: the result does not depend on them.
    Under `vmap` the CPU runs the routine once per element, and other platforms vectorise it.

    `function` takes arrays only as positional arguments, is not differentiated, and must not
    sort, scatter or call LAPACK, which such a routine cannot hold.
    """
    jitted = jax.jit(function)

    @jax.custom_batching.sequential_vmap
    def on_cpu(*args: Any) -> Any:
        return set_xla_metadata(jitted(*args), xla_cpu_small_call="true", inlineable="false")

    @jax.jit
    @functools.wraps(function)
    def dispatch(*args: Any) -> Any:
        return jax.lax.platform_dependent(*args, cpu=on_cpu, default=jitted)

    return dispatch


def read(tree: Any, index: Any, axis: int = 0) -> Any:
    """One slice of every leaf, without the gather and the wrap-around of `x[index]`."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, axis, False, allow_negative_indices=False),
        tree,
    )


def write(array: jax.Array, index: Any, value: jax.Array, axis: int = 0) -> jax.Array:
    """The array with one slice replaced, without the scatter of `x.at[index].set`."""
    return jax.lax.dynamic_update_index_in_dim(
        array, value, index, axis, allow_negative_indices=False
    )
