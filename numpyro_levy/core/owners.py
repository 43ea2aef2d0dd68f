"""A proof, from a function's operations, of which unit each element of its result reads.

Every value is followed as its *owners*, an array of its own shape. An operation that only moves
elements is applied to the owners too, so indexing by data, as in ``theta[subject]``, is followed
exactly. An operation that is not known to keep elements apart mixes them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from numpyro_levy._arrays import PyTree, array_module, concretely_if_possible, is_traced

# In place of a unit: an element that reads none, and one that may read several.
NONE, SEVERAL = -1, -2

ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil "  # noqa: SIM905
    "clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor "
    "ge gt igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg "
    "not or polygamma pow regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt "
    "square stop_gradient sub tan tanh xor".split()
)
MOVING = frozenset(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack".split()  # noqa: SIM905
)
CUMULATIVE = frozenset(("cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum"))
CALLS = frozenset(("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"))


class _Value(NamedTuple):
    # None if it reads no unit.
    owners: Any = None
    # It computes the value itself, if that rests on data alone. Only indices are ever asked for.
    compute: Callable[[], Any] | None = None


Visit = Callable[[Any, list[_Value]], None]


def _known(array: Any) -> _Value:
    return _Value(compute=lambda: array)


def _join(first: Any, second: Any) -> Any:
    if first is second:
        return first
    xp = array_module(first, second)
    keeps_first = (second == NONE) | (first == second)
    return xp.where(first == NONE, second, xp.where(keeps_first, first, SEVERAL))


def _join_along(owners: Any, axes: Any, keepdims: bool = False) -> Any:
    xp, axes = array_module(owners), tuple(axes)
    highest = xp.max(owners, axes, keepdims=keepdims, initial=NONE)
    used = xp.where(owners == NONE, 2**30, owners)
    lowest = xp.min(used, axes, keepdims=keepdims, initial=2**30)
    return xp.where(lowest >= highest, highest, SEVERAL)


def _bind(equation: Any, operands: list[Any], **changed: Any) -> list[Any]:
    with concretely_if_possible(operands):
        found = equation.primitive.bind(*operands, **equation.params | changed)
    found = found if equation.primitive.multiple_results else [found]
    return [x if is_traced(x) else np.asarray(x) for x in found]


def _gathered(equation: Any, operand: _Value, index: _Value) -> Any:
    numbers = equation.params["dimension_numbers"]
    if operand.owners is None:
        xp = array_module(index.owners)
        return xp.expand_dims(_join_along(index.owners, [-1]), numbers.offset_dims)
    if index.compute is None:
        return np.int32(SEVERAL)
    clipped = jax.lax.GatherScatterMode.CLIP
    return _bind(equation, [operand.owners, index.compute()], mode=clipped, fill_value=None)[0]


def _multiplied(equation: Any, owners: list[Any]) -> Any:
    summed, batch = equation.params["dimension_numbers"]
    sides = []
    for own, inner, shared in zip(owners, summed, batch, strict=True):
        free = [axis for axis in range(own.ndim) if axis not in (*inner, *shared)]
        ordered = own.transpose(*shared, *free, *inner)
        sides.append(_join_along(ordered, range(own.ndim - len(inner), own.ndim)))
    left, right = sides
    num_batch = len(batch[0])
    on_the_right = tuple(range(left.ndim, left.ndim + right.ndim - num_batch))
    left_free = tuple(range(num_batch, left.ndim))
    xp = array_module(sides)
    return _join(xp.expand_dims(left, on_the_right), xp.expand_dims(right, left_free))


def _result_owners(equation: Any, operands: list[_Value]) -> list[Any]:
    """For each result, an array that broadcasts to its shape."""
    name, params = equation.primitive.name, equation.params
    if name in ELEMENTWISE:
        return [functools.reduce(_join, (x.owners for x in operands if x.owners is not None))]
    if name == "gather":
        return [_gathered(equation, *operands)]
    owners = [
        np.full(variable.aval.shape, NONE, np.int32) if x.owners is None else x.owners
        for variable, x in zip(equation.invars, operands, strict=True)
    ]
    if name in MOVING:
        return _bind(equation, owners)
    if name == "dynamic_slice" and all(x.compute for x in operands[1:]):
        return _bind(equation, [owners[0], *(x.compute() for x in operands[1:] if x.compute)])
    if "axes" in params and name.startswith(("reduce_", "arg")):
        return [_join_along(owners[0], params["axes"])]
    if name in CUMULATIVE:
        return [_join_along(owners[0], [params["axis"]], keepdims=True)]
    if name == "dot_general":
        return [_multiplied(equation, owners)]
    if name == "cholesky":
        return [_join_along(owners[0], [-2, -1], keepdims=True)]
    if name == "triangular_solve":
        solved = _join_along(owners[1], [-2 if params["left_side"] else -1], keepdims=True)
        return [_join(solved, _join_along(owners[0], [-2, -1], keepdims=True))]
    everything = (_join_along(own, range(own.ndim)) for own in owners)
    return [functools.reduce(_join, everything)] * len(equation.outvars)


def _apply(equation: Any, operands: list[_Value], visit: Visit) -> list[_Value]:
    if equation.primitive.name in CALLS:
        inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        return _follow(inner, operands, visit)
    visit(equation, operands)
    if any(x.owners is not None for x in operands):
        found = zip(_result_owners(equation, operands), equation.outvars, strict=True)
        return [_Value(_in_shape(owners, variable.aval.shape)) for owners, variable in found]
    if not all(x.compute for x in operands):
        return [_Value()] * len(equation.outvars)

    @functools.cache
    def results() -> list[Any]:
        return _bind(equation, [x.compute() for x in operands if x.compute])

    places = range(len(equation.outvars))
    return [_Value(compute=functools.partial(lambda i: results()[i], i)) for i in places]


def _in_shape(owners: Any, shape: tuple[int, ...]) -> Any:
    if owners.shape == shape and owners.dtype == np.int32:
        return owners
    return array_module(owners).broadcast_to(owners, shape).astype(np.int32)


def _follow(closed: Any, inputs: list[_Value], visit: Visit = lambda *_: None) -> list[_Value]:
    program = getattr(closed, "jaxpr", closed)
    values = dict(zip(program.invars, inputs, strict=True))
    values |= zip(program.constvars, map(_known, getattr(closed, "consts", ())), strict=True)

    def read(variables: Any) -> list[_Value]:
        return [_known(x.val) if isinstance(x, Literal) else values[x] for x in variables]

    for equation in program.eqns:
        values |= zip(equation.outvars, _apply(equation, read(equation.invars), visit), strict=True)
    return read(program.outvars)


def find_owners(function: Callable[..., Array], units: PyTree, *latents: PyTree) -> Any:
    """For each element of ``function(units, *latents)``, the unit that it reads, NONE or SEVERAL.

    The units lie along the first axis of each leaf. The answer holds for any values of the units and
    the latents. It is a NumPy array, unless an index rests on traced data.
    """

    def numbered(leaf: Any) -> _Value:
        places = np.arange(len(leaf), dtype=np.int32)
        return _Value(np.broadcast_to(places, leaf.shape[::-1]).T)

    program = jax.make_jaxpr(function)(units, *latents)
    inputs = [*map(numbered, jax.tree.leaves(units)), *(_Value() for _ in jax.tree.leaves(latents))]
    (found,) = _follow(program, inputs)
    shape = program.out_avals[0].shape
    return np.full(shape, NONE, np.int32) if found.owners is None else found.owners


def index_past_the_end(function: Callable[..., Any], latents: PyTree) -> tuple[int, int] | None:
    """An index from the data that plain indexing of a latent value would clamp, and its axis's size."""
    found = []

    def visit(equation: Any, operands: list[_Value]) -> None:
        is_plain = equation.params.get("mode") == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
        if equation.primitive.name != "gather" or not is_plain or operands[0].compute:
            return
        if not operands[1].compute or is_traced(index := operands[1].compute()):
            return
        for place, axis in enumerate(equation.params["dimension_numbers"].start_index_map):
            size = equation.invars[0].aval.shape[axis]
            largest = np.max(index[..., place], initial=0)
            if largest >= size:
                found.append((int(largest), size))

    inputs = [_Value() for _ in jax.tree.leaves(latents)]
    _follow(jax.make_jaxpr(function)(latents), inputs, visit)
    return next(iter(found), None)


def is_elementwise(function: Callable[[Array], Array], value: Array) -> bool:
    """Whether `function`, whose result has the shape of `value`, provably keeps the elements apart."""
    flat = np.zeros(value.size, value.dtype)
    found = find_owners(lambda x: function(x.reshape(value.shape)).reshape(-1), flat)
    return not is_traced(found) and bool(np.all((found == np.arange(value.size)) | (found == NONE)))
