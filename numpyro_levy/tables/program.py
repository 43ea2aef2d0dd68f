"""The compiled chain of the default model, which the command also keeps on disk."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import numpyro
from jax import Array, lax
from jax.experimental import serialize_executable

from numpyro_levy._files import whole_or_nothing
from numpyro_levy._native import COMPILE_SOONER, RUN_ONCE
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.crm_gibbs import CRMGibbs
from numpyro_levy.infer.model import Model
from numpyro_levy.infer.planning import make_plan
from numpyro_levy.mixtures.gibbs.block import SLOT_BLOCK
from numpyro_levy.mixtures.gibbs.split_merge import MANY_UNITS
from numpyro_levy.tables.model import Layout, default_model

# One call of the compiled program returns this many draws, and moves the progress bar.
SEGMENT = 25
DIGEST_SIZE = hashlib.sha256().digest_size

# The folder of whole programs. JAX's own cache spares the compiler, but not the seconds of tracing.
# Like that cache it holds machine code, so only the command sets it, to the user's private folder.
folder: Path | None = None


class Recipe(NamedTuple):
    """All that a program depends on, but for the number of rows."""

    layout: Layout
    mass: float
    discount: float
    max_clusters: int
    num_warmup: int
    dtype: Any

    def model(self) -> Callable[..., None]:
        # The default measure needs fewer spare atoms than a sweep holds anyway, so nothing is matched.
        is_default = (self.mass, self.discount, self.layout.num_groups) == (1, 0, 0)
        return functools.partial(
            default_model,
            layout=self.layout,
            mass=self.mass,
            discount=self.discount,
            truncation=SLOT_BLOCK if is_default else None,
        )


class Program(NamedTuple):
    """A chain's state passes between the two as a list of arrays."""

    start: Any
    advance: Any


def _compile(recipe: Recipe, data: tuple) -> Program:
    kernel, plans = CRMGibbs(recipe.model()), []
    # A hierarchy's sweep is costly enough as it is, and the others get several on small tables.
    sweeps = 1 if recipe.layout.num_groups else None
    options = Options(max_clusters=recipe.max_clusters, sweeps=sweeps, checks=False)
    # As traced arrays, the values cannot shape the plan, so it serves every table of this size.
    jax.eval_shape(
        lambda data: plans.append(make_plan(Model(kernel.model, data, {}), options)), data
    )
    plan = plans[0].with_warmup(recipe.num_warmup)

    structures = []

    def start(seed: Array, chain: Array, data: tuple) -> list[Array]:
        key = jax.random.fold_in(jax.random.PRNGKey(seed), chain)
        leaves, structure = jax.tree.flatten(kernel.start(plan, key, {}, data, {}))
        structures.append(structure)
        return leaves

    def advance(leaves: list[Array], data: tuple, count: Array, stride: Array) -> tuple:
        def step(index: Array, carry: tuple) -> tuple:
            state, (draws, overflows) = kernel.sample(carry[0], data, {}), carry[1:]
            place = index // stride
            draws = {name: draws[name].at[place].set(value) for name, value in state.z.items()}
            return state, draws, overflows.at[place].max(state.overflow)

        state = jax.tree.unflatten(structures[0], leaves)
        blank = {name: jnp.zeros((SEGMENT, *x.shape), x.dtype) for name, x in state.z.items()}
        state, *found = lax.fori_loop(
            0, count * stride, step, (state, blank, jnp.zeros(SEGMENT, bool))
        )
        return jax.tree.leaves(state), *found

    zero, is_small = np.int32(0), len(data[0]) < MANY_UNITS
    sooner = COMPILE_SOONER if is_small and jax.default_backend() == "cpu" else {}
    once = RUN_ONCE if is_small else None
    first = jax.jit(start, compiler_options=once).lower(np.uint32(0), zero, data)
    # The start compiles in the background while the sweep is being traced.
    with ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(first.compile)
        second = jax.jit(advance).lower(first.out_info, data, zero, zero).compile(sooner)
        return Program(compiling.result(), second)


def _file_name(recipe: Recipe, num_rows: int) -> str:
    """A digest of all that the machine code depends on."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    facts = (
        recipe,
        num_rows,
        [(str(path), path.stat().st_mtime_ns) for path in sources],
        (jax.__version__, jaxlib.version.__version__, numpyro.__version__),
        (platform.node(), platform.machine(), platform.python_version(), str(jax.devices())),
        sorted(
            item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "NUMPYRO_"))
        ),
    )
    return f"fit-{hashlib.sha256(repr(facts).encode()).hexdigest()}"


def _load(path: Path) -> Program | None:
    whole = path.read_bytes()
    digest, content = whole[:DIGEST_SIZE], whole[DIGEST_SIZE:]
    if digest != hashlib.sha256(content).digest():
        return None
    # JAX connects to LAPACK only when it first lowers a call to it.
    jax.jit(lax.linalg.cholesky).lower(np.eye(2))
    load = functools.partial(
        serialize_executable.deserialize_and_load, execution_devices=jax.devices()[:1]
    )
    with ThreadPoolExecutor() as pool:
        return Program(*pool.map(lambda part: load(*part), pickle.loads(content)))


def _save(program: Program, path: Path) -> None:
    content = pickle.dumps([serialize_executable.serialize(part) for part in program])
    with whole_or_nothing(path) as partial:
        Path(partial).write_bytes(hashlib.sha256(content).digest() + content)


def program_for(recipe: Recipe, data: tuple) -> Program:
    if folder is None:
        return _compile(recipe, data)
    path = folder / _file_name(recipe, len(data[0]))
    # A file that is absent, damaged or for another processor only means compiling again.
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        if kept := _load(path):
            return kept
    program = _compile(recipe, data)
    with contextlib.suppress(OSError, ValueError):
        _save(program, path)
    return program
