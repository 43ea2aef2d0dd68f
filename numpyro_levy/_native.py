"""Hints to XLA: sequential loops at the speed of compiled C, and quicker compilation."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import split_arrays
from numpyro_levy._native_hint import hinted

# XLA hands a sum over 4,096 terms or more to a library, which such a routine cannot call.
MAX_NATIVE_SUM = 4000
# An unsigned index needs half the bounds checks.
Index: Any = np.uint32

# The hints and the options below rest on undocumented XLA, and can fail by aborting the process. So
# they are used only on the releases of JAX that the package is tested on.
TESTED_RELEASES = ((0, 8), (0, 10), (0, 11), (0, 12))


def uses_hints() -> bool:
    is_tested = jax.__version_info__[:2] in TESTED_RELEASES
    return is_tested and os.environ.get("NUMPYRO_LEVY_NATIVE_LOOPS") != "0"


# Options for programs on small arrays, which they compile sooner and do not slow. XLA would also
# split a long formula among threads, and waking those takes ten times as long as the formula.
COMPILE_SOON: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# XLA's older code generator, which is gone from JAX 0.11, saves a third of the compilation. But it
# has no vector instructions for logarithms, so a sweep that is full of them takes twice as long.
COMPILE_SOONER = COMPILE_SOON | (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
# If it also runs only once, optimising it at all takes longer than it saves.
RUN_ONCE = COMPILE_SOONER | {"xla_backend_optimization_level": 0}
if not uses_hints():
    COMPILE_SOON = COMPILE_SOONER = RUN_ONCE = {}


def stored(values: Array) -> Array:
    """The same values, which XLA now computes once. It repeats a sum in each reader, but no quotient."""
    return values / jnp.where(jnp.isnan(values), 2, 1).astype(values.dtype)


def natively(function: Callable[..., Any], *args: Any, longest_sum: float = 0) -> Any:
    """function(*args), which XLA's CPU back end is asked to compile into one machine-code routine.

    By default every operation is dispatched on its own, which costs more than the arithmetic on
    small arrays, and many operations at once wake threads that then spin. The attributes are hints:
    the result does not depend on them, and NUMPYRO_LEVY_NATIVE_LOOPS=0 leaves them out. Under
    `vmap` the CPU runs the routine once per element, and other platforms vectorise it.

    `function` closes over no traced array and is not differentiated. It must not sort, scatter or
    call LAPACK. It runs in the ordinary way if its `longest_sum` has too many terms, or if the
    program is split among devices.
    """
    # XLA aborts on a parameter that the routine does not use, and on a lone large result. So the
    # routine also returns its arrays, constants go in by closure, and a barrier hides the rest.
    arrays, rebuild = split_arrays(args)
    jitted = jax.jit(lambda arrays: (function(*rebuild(arrays)), arrays))
    if longest_sum > MAX_NATIVE_SUM or not uses_hints():
        return jitted(arrays)[0]

    @jax.custom_batching.sequential_vmap
    def on_cpu(arrays: list[Any]) -> Any:
        return hinted(jitted(jax.lax.optimization_barrier(arrays)))

    return jax.lax.platform_dependent(arrays, cpu=on_cpu, default=jitted)[0]


def read(tree: Any, index: Any, axis: int = 0) -> Any:
    """One slice of every leaf, without the gather and the wrap-around of `x[index]`."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, axis, False, allow_negative_indices=False),
        tree,
    )


def write(array: Array, index: Any, value: Array, axis: int = 0) -> Array:
    """The array with one slice replaced, without the scatter of `x.at[index].set`."""
    return jax.lax.dynamic_update_index_in_dim(
        array, value, index, axis, allow_negative_indices=False
    )


def when(condition: Array, row: Array, step: Callable[[Array, Any], Any], state: Any) -> Any:
    """step(row, state) if the condition holds, as a loop that runs once or never.

    A loop updates the state in place, where `cond` would copy it. XLA moves whatever does not
    depend on the step's own arguments out of the loop, and then always computes it.
    """
    return jax.lax.fori_loop(row, row + condition.astype(row.dtype), step, state)


def sum_by_label(values: Array, labels: Array, size: int) -> Array:
    """The sum of the values with each label, without the scatter of `segment_sum`. -1 is left out."""

    def add(i: Array, sums: Array) -> Array:
        value, label = read((values, labels), i)
        return write(sums, label, read(sums, label) + jnp.where(label >= 0, value, 0))

    start = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return jax.lax.fori_loop(Index(0), Index(len(labels)), add, start)


def count_labels(labels: Array, size: int) -> Array:
    return sum_by_label(jnp.ones(len(labels)), labels, size)


def vector_times(vector: Array, matrix: Any) -> Array:
    """The product, in pieces that are small enough for a native routine."""
    rows = max(MAX_NATIVE_SUM // len(matrix), 1)
    pieces = (slice(start, start + rows) for start in range(0, len(matrix), rows))
    return functools.reduce(jnp.add, ((vector[x, None] * matrix[x]).sum(0) for x in pieces))


def search(weights: Array, uniform: Array) -> Array:
    """An index in proportion to the weights. The running sum is a product, for vector instructions."""
    running = vector_times(weights, np.triu(np.ones((len(weights),) * 2, weights.dtype)))
    return (running < uniform * running[-1]).sum(dtype=Index)
