"""The mark that asks XLA to compile a call as one routine, wherever that is possible."""

from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir


def _is_split_among_devices(axes: Any) -> bool:
    """Inside `pmap` or a full `shard_map`, each device runs alone, so the program is not."""
    if hasattr(axes, "manual_axes"):
        return not set(axes.mesh.axis_names) <= set(axes.manual_axes)
    return getattr(axes, "num_devices", 1) > 1


def _lower(context: Any, result: Any) -> Any:
    # XLA may put traffic between devices inside the routine, and then cannot compile it.
    if _is_split_among_devices(context.module_context.axis_context):
        return [result]
    return mlir.lower_fun(
        lambda x: set_xla_metadata(x, xla_cpu_small_call="true", inlineable="false"),
        multiple_results=False,
    )(context, result)


# It takes a primitive, because a program's devices are unknown until it is lowered.
_hint = Primitive("native_hint")
_hint.def_impl(lambda result: result)
_hint.def_abstract_eval(lambda result: result)
ad.primitive_jvps[_hint] = lambda values, tangents: (_hint.bind(*values), *tangents)
mlir.register_lowering(_hint, _lower, cacheable=False)


def hinted(results: Any) -> Any:
    """The results of a jitted call, with that call marked."""
    return jax.tree.map(_hint.bind, results)
