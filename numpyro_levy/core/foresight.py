"""Running a model ahead of time, even from inside `jit`, to settle the sizes of arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from numpyro.distributions import ImproperUniform
from numpyro.infer import init_to_uniform
from numpyro.ops.provenance import eval_provenance

from numpyro_levy._arrays import PyTree, concretely, is_traced
from numpyro_levy._compiled import run_compiled
from numpyro_levy._native import RUN_ONCE
from numpyro_levy.core.request import Site, is_measure_site
from numpyro_levy.distributions.wrappers import unwrap


def stand_in(site: Site) -> Any:
    """A cheap value for a latent site that has no prior to draw from, or whose draw is costly."""
    if site["type"] != "sample" or site["value"] is not None:
        return None
    if is_measure_site(site):
        zeros = jnp.zeros(site["fn"].shape())
        is_jumps = site["name"].endswith("_log_jumps")
        return zeros - 1 if is_jumps else site["fn"].support.feasible_like(zeros)
    return init_to_uniform(site) if isinstance(unwrap(site["fn"]), ImproperUniform) else None


def is_unknown(array: Any) -> bool:
    """Whether its values are traced, or partly held by other processes."""
    return is_traced(array) or (isinstance(array, jax.Array) and not array.is_fully_addressable)


def foresee(function: Callable[[], PyTree]) -> tuple[PyTree, PyTree]:
    """The result of `function` as NumPy arrays, and for each whether it is the true value.

    Arrays that the function closes over, and whose values are unknown, are replaced by ones. A
    result that depends on any of them is marked False, and no choice may rest on it.
    """
    found: dict[str, Any] = {}

    def traced_leaves() -> list[Any]:
        leaves, found["structure"] = jax.tree.flatten(function())
        found["constants"] = [None if is_traced(leaf) else leaf for leaf in leaves]
        return [leaf for leaf in leaves if is_traced(leaf)]

    program = jax.make_jaxpr(traced_leaves)()
    inputs = {str(i): _placeholder(x) for i, x in enumerate(program.consts) if is_unknown(x)}
    unknown = set(inputs)
    inputs |= {str(i): x for i, x in enumerate(program.consts) if str(i) not in unknown}

    def evaluate(**inputs: Any) -> list[Any]:
        constants = [inputs[str(i)] for i in range(len(inputs))]
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, constants))()

    values: list[Any] = []
    sources: list[Any] = []
    if program.out_avals:
        with concretely():
            values = jax.device_get(run_compiled(lambda: evaluate(**inputs), options=RUN_ONCE))
        sources = eval_provenance(evaluate, **inputs) if unknown else [frozenset()] * len(values)
    computed = zip(values, (not unknown & names for names in sources), strict=True)
    pairs = [next(computed) if leaf is None else (leaf, True) for leaf in found["constants"]]
    return tuple(found["structure"].unflatten([pair[i] for pair in pairs]) for i in (0, 1))


def if_known(value: PyTree, known: PyTree) -> PyTree:
    """One part of what `foresee` returned, or None if any of it rests on a placeholder."""
    return value if all(jax.tree.leaves(known)) else None


def _placeholder(array: Any) -> Any:
    if not jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return np.ones(array.shape, array.dtype)
    with concretely():
        return jax.random.split(jax.random.key(0), array.shape)
