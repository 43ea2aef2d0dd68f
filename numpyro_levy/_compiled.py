"""Compiling a closure once, however often it is made anew."""

import functools
import hashlib
import os
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from numpyro_levy import _cache
from numpyro_levy._arrays import has_tracer


class Opened(NamedTuple):
    """A function as evaluate(constants, *args)."""

    evaluate: Callable[..., Any]
    constants: list[Any]
    # The arrays that it still closes over, itself or in the functions that it calls.
    enclosed: list[Any]

    def digest(self, lowered: Any) -> tuple[str, ...]:
        """All that tells one program from another. Newer JAX leaves large arrays out of the text."""
        text = lowered.as_text()
        # The text says that Python is called back, but not which function, so it is never the same.
        if re.search(r"custom_call @\w*callback", text):
            text += uuid.uuid4().hex
        digest = hashlib.sha256(text.encode())
        for array in self.enclosed:
            is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
        return digest.hexdigest(), str(lowered.in_tree), str(lowered.out_tree)


def _inner_constants(program: Any) -> Iterator[Any]:
    for equation in program.eqns:
        for inner in jax.tree.leaves(list(equation.params.values()), lambda x: not _is_list(x)):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from getattr(inner, "consts", ())
                yield from _inner_constants(inner)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def opened(function: Callable[..., Any], *args: Any, least_size: int = 0) -> Opened:
    """The arrays of this size or more that the function closes over become its first argument."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    is_given = [x.size >= least_size for x in program.consts]

    def evaluate(constants: list[Any], *args: Any) -> Any:
        given = iter(constants)
        all_of = [
            next(given) if flag else x for x, flag in zip(program.consts, is_given, strict=True)
        ]
        found = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, all_of))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    given = [x for x in program.consts if x.size >= least_size]
    small = [x for x in program.consts if x.size < least_size]
    return Opened(evaluate, given, [*small, *_inner_constants(program)])


@functools.cache
def _first_process() -> int:
    return os.getpid()


def refuse_forked_process() -> None:
    """A fork copies none of JAX's threads, so its first program would wait for them for ever."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already made a fit, and JAX would hang in it. "
            'Start the workers with multiprocessing.get_context("spawn").'
        )


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        jax.local_devices(backend=chosen)[0]
        if chosen is None or isinstance(chosen, str)
        else chosen
    )


def run_compiled(function: Callable[..., Any], *args: Any, options: Any = None) -> Any:
    """function(*args) as one program.

    `jax.jit` knows a function by its identity, so it compiles every new closure again. Here the
    arrays that it closes over become arguments, and a program is known by its text.
    """
    structures: list[Any] = []

    def leaves() -> list[Any]:
        found, structure = jax.tree.flatten(function(*args))
        structures.append(structure)
        return found

    with jax.default_matmul_precision("highest"):
        evaluate, constants, _ = program = opened(leaves)
    if has_tracer(constants):
        return structures[0].unflatten(evaluate(constants))
    with jax.core.eval_context():
        lowered = jax.jit(evaluate, keep_unused=True).lower(constants)
        device = default_device()
        places = [x.sharding for x in constants if getattr(x, "committed", False)]
        name = _cache.name_for(program.digest(lowered), places, options, device=device)

        def run() -> Any:
            (compiled,) = _cache.kept(
                name, lambda: [lowered.compile(options)], None if places else device
            )
            return structures[0].unflatten(compiled(constants))

        try:
            return run()
        except jax.errors.JaxRuntimeError:
            _cache.forget(name)
            return run()
