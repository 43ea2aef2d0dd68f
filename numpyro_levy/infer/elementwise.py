"""A proof, from a function's operations, that each element of its result reads only its own input.

Every value is followed as *places*: for each long axis of the input, the axis on which it now lies.
An operation that is not known to keep elements apart mixes them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

# None stands for a value that does not depend on the input.
Places = tuple[int, ...] | None
MIXED: Places = (-1,)

ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil "  # noqa: SIM905
    "clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor "
    "ge gt igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg "
    "not or pow regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt square "
    "stop_gradient sub tan tanh xor".split()
)
CALLS = frozenset(("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"))


def _joined(found: list[Places]) -> Places:
    distinct = {places for places in found if places is not None}
    return MIXED if len(distinct) > 1 else next(iter(distinct), None)


def _reshaped(axis: int, before: tuple[int, ...], after: tuple[int, ...]) -> int:
    """The axis of the same length that has as many elements in front of it."""
    wanted = (np.prod(before[:axis]), before[axis])
    return next((k for k, n in enumerate(after) if (np.prod(after[:k]), n) == wanted), -1)


def _gathered(equation: Any, which: int, axis: int) -> int:
    numbers, shape = equation.params["dimension_numbers"], equation.invars[which].aval.shape
    batch = [k for k in range(equation.outvars[0].aval.ndim) if k not in numbers.offset_dims]
    if which == 1:
        return batch[axis] if axis < len(batch) else -1
    if axis in numbers.operand_batching_dims:
        return batch[numbers.start_indices_batching_dims[numbers.operand_batching_dims.index(axis)]]
    if axis in numbers.start_index_map or equation.params["slice_sizes"][axis] != shape[axis]:
        return -1
    gone = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    return numbers.offset_dims[axis - sum(k < axis for k in gone)]


def _multiplied(equation: Any, which: int, axis: int) -> int:
    summed, batch = equation.params["dimension_numbers"]
    free = [
        (side, k)
        for side in (0, 1)
        for k in range(equation.invars[side].aval.ndim)
        if k not in (*summed[side], *batch[side])
    ]
    order = [*((which, k) for k in batch[which]), *free]
    return order.index((which, axis)) if (which, axis) in order else -1


def _moved(equation: Any, which: int, axis: int) -> int:
    """Where an axis of one of the operands lies in the result, or -1 if its elements meet."""
    name, params = equation.primitive.name, equation.params
    before, after = equation.invars[which].aval.shape, equation.outvars[0].aval.shape
    if name in ELEMENTWISE:
        return axis
    if name == "broadcast_in_dim":
        return params["broadcast_dimensions"][axis]
    if name == "transpose":
        return params["permutation"].index(axis)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return _reshaped(axis, before, after)
    if name.startswith("reduce_") and "axes" in params:
        return -1 if axis in params["axes"] else axis - sum(k < axis for k in params["axes"])
    if name in ("slice", "concatenate", "split"):
        return axis if before[axis] == after[axis] else -1
    if name == "stack":
        return axis + (axis >= params["axis"])
    rule = {"gather": _gathered, "dot_general": _multiplied}.get(name)
    return rule(equation, which, axis) if rule else -1


def _follow(program: Any, inputs: list[Places]) -> list[Places]:
    known = dict(zip(program.invars, inputs, strict=True))

    def read(variables: Any) -> list[Places]:
        return [None if isinstance(x, Literal) else known.get(x) for x in variables]

    def after(equation: Any, which: int, places: Places) -> Places:
        if places is None or places == MIXED:
            return places
        found = tuple(_moved(equation, which, axis) for axis in places)
        return MIXED if -1 in found else found

    for equation in program.eqns:
        operands = read(equation.invars)
        if not any(operands):
            continue
        if equation.primitive.name in CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _follow(getattr(inner, "jaxpr", inner), operands)
        else:
            each = [after(equation, which, places) for which, places in enumerate(operands)]
            results = [_joined(each)] * len(equation.outvars)
        known |= zip(equation.outvars, results, strict=True)
    return read(program.outvars)


def is_elementwise(function: Callable[[Array], Array], value: Array) -> bool:
    """Whether `function`, whose result has the shape of `value`, provably keeps the elements apart."""
    own = tuple(axis for axis, size in enumerate(jnp.shape(value)) if size > 1)
    return _follow(jax.make_jaxpr(function)(value).jaxpr, [own])[0] in (own, None)
