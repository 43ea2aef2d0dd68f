"""Compiling a closure once, however often it is made anew."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from numpyro_levy import _cache
from numpyro_levy._arrays import has_tracer


def opened(function: Callable[..., Any], *args: Any, least_size: int = 0) -> tuple[Any, list[Any]]:
    """The function as f(constants, *args), with the arrays of this size or more that it closes over."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    is_given = [x.size >= least_size for x in program.consts]

    def evaluate(constants: list[Any], *args: Any) -> Any:
        given = iter(constants)
        all_of = [
            next(given) if flag else x for x, flag in zip(program.consts, is_given, strict=True)
        ]
        found = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, all_of))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return evaluate, [x for x, flag in zip(program.consts, is_given, strict=True) if flag]


def text_digest(lowered: Any) -> tuple[str, ...]:
    digest = hashlib.sha256(lowered.as_text().encode()).hexdigest()
    return digest, str(lowered.in_avals), str(lowered.out_tree)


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
        evaluate, constants = opened(leaves)
    if has_tracer(constants):
        return structures[0].unflatten(evaluate(constants))
    with jax.core.eval_context():
        lowered, device = jax.jit(evaluate).lower(constants), default_device()
        places = [x.sharding for x in constants if getattr(x, "committed", False)]
        name = _cache.name_for(text_digest(lowered), places, options, device=device)

        def run() -> Any:
            (program,) = _cache.kept(
                name, lambda: [lowered.compile(options)], None if places else device
            )
            return structures[0].unflatten(program(constants))

        try:
            return run()
        except jax.errors.JaxRuntimeError:
            _cache.forget(name)
            return run()
