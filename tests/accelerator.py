"""What a program would do on a GPU or a TPU, found out on a CPU."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

LOOPS = ("while", "scan", "cond")


@contextlib.contextmanager
def as_on_a_gpu():
    """The policy's choices and the branches of a GPU. Programs traced before or since must not mix."""
    jax.clear_caches()
    with (
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch("jax.lax.platform_dependent", lambda *args, default, **_: default(*args)),
    ):
        yield
    jax.clear_caches()


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params, is_leaf=lambda x: hasattr(x, "eqns")):
            yield from equations(inner) if hasattr(inner, "eqns") else ()


def _scan_sizes(params):
    """The numbers of constants and of carried values. Newer releases of JAX give them as trees."""
    if "ft_in" in params:
        return tuple(map(len, params["ft_in"].unpack()[:2]))
    return params["num_consts"], params["num_carry"]


def _loop(equation, args):
    """Its results, and the steps that it and the loops inside it took."""
    kind, params = equation.primitive.name, equation.params
    if kind == "cond":
        branches = [lambda *x, b=b: _counted(b, x) for b in params["branches"]]
        results, steps = lax.switch(args[0], branches, *args[1:])
        # A choice by platform, such as that in `jnp.diagonal`, is made before the program runs.
        return results, steps + (params.get("branches_platforms") is None)
    if kind == "scan":
        num_fixed, size = _scan_sizes(params)
        fixed = args[:num_fixed]

        def row(carry, inputs):
            results, steps = _counted(params["jaxpr"], [*fixed, *carry, *inputs])
            return results[:size], (results[size:], steps)

        start, rows = args[len(fixed) :][:size], args[len(fixed) + size :]
        last, (rows, steps) = lax.scan(row, start, rows, params["length"], params["reverse"])
        rounds = -(-params["length"] // (int(params["unroll"]) or params["length"]))
        return [*last, *rows], steps.sum() + (rounds > 1) * rounds
    of_test, rest = args[: params["cond_nconsts"]], args[params["cond_nconsts"] :]
    of_body, start = rest[: params["body_nconsts"]], rest[params["body_nconsts"] :]

    def goes_on(state):
        return jaxpr_as_fun(params["cond_jaxpr"])(*of_test, *state[0])[0]

    def body(state):
        (new, steps), flags = _counted(params["body_jaxpr"], [*of_body, *state[0]]), goes_on(state)
        pairs = zip(new, state[0], strict=True)
        kept = [
            jnp.where(flags.reshape(flags.shape + (1,) * (a.ndim - flags.ndim)), a, b)
            for a, b in pairs
        ]
        return kept, state[1] + steps + 1

    return lax.while_loop(lambda state: goes_on(state).any(), body, (start, jnp.int32(0)))


def _counted(program, args):
    jaxpr, total = program.jaxpr, jnp.int32(0)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *args], strict=True))

    def read(variables):
        return [x.val if hasattr(x, "val") else values[x] for x in variables]

    for equation in jaxpr.eqns:
        inputs, steps = read(equation.invars), 0
        inner = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
        if equation.primitive.name in LOOPS:
            results, steps = _loop(equation, inputs)
        elif hasattr(inner, "consts") and any(x.primitive.name in LOOPS for x in equations(inner)):
            results, steps = _counted(inner, inputs)
        else:
            results = jax.core.eval_jaxpr(
                jaxpr.replace(
                    constvars=[],
                    invars=(
                        own := list({x: None for x in equation.invars if not hasattr(x, "val")})
                    ),
                    outvars=equation.outvars,
                    eqns=[equation],
                    debug_info=jaxpr.debug_info.with_unknown_names(),
                ),
                [],
                *read(own),
            )
        values |= dict(zip(equation.outvars, results, strict=True))
        total += steps
    return read(jaxpr.outvars), total


def serial_steps(function, *args):
    """The turns of loops and the branches in one call. On a GPU each waits for the one before."""
    program = jax.make_jaxpr(function)(*args)
    return int(jax.jit(lambda leaves: _counted(program, leaves)[1])(jax.tree.leaves(args)))
