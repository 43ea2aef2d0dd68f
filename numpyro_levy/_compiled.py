"""Compiling a closure once, however often it is made anew."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from numpyro_levy._arrays import has_tracer

MAX_KEPT = 64

_PROGRAMS: OrderedDict[tuple, Any] = OrderedDict()
_LOCK = threading.Lock()


def run_compiled(function: Callable[..., Any], *args: Any, options: Any = None) -> Any:
    """function(*args) as one program.

    `jax.jit` knows a function by its identity, so it compiles every new closure again. Here the
    arrays that it closes over become arguments, and a program is known by its text.
    """
    with jax.default_matmul_precision("highest"):
        program, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()

    def evaluate(constants: list[Any]) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, constants))()

    constants, structure = list(program.consts), jax.tree.structure(shapes)
    if has_tracer(constants):
        return jax.tree.unflatten(structure, evaluate(constants))
    with jax.core.eval_context():
        lowered = jax.jit(evaluate).lower(constants)
        places = [getattr(x, "sharding", None) for x in constants if getattr(x, "committed", False)]
        digest = hashlib.sha256(lowered.as_text().encode()).digest()
        key = (digest, str(lowered.in_avals), *places, jax.config.jax_default_device)  # type: ignore[attr-defined]
        compiled = _PROGRAMS.get(key) or lowered.compile(options)
        with _LOCK:
            _PROGRAMS[key] = compiled
            _PROGRAMS.move_to_end(key)
            if len(_PROGRAMS) > MAX_KEPT:
                _PROGRAMS.popitem(last=False)
        return jax.tree.unflatten(structure, compiled(constants))
