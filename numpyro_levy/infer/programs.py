"""A default model's chain as two compiled programs, which are kept in memory and on disk."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
import time
from collections import OrderedDict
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
from numpyro_levy._native import COMPILE_SOONER
from numpyro_levy.core.draws import HANDLER_LOCK
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.crm_gibbs import CRMGibbs, CRMGibbsState
from numpyro_levy.infer.model import Model, Values
from numpyro_levy.infer.planning import make_plan

MAX_IN_MEMORY = 8
# The folder's files are deleted past this many bytes, the longest unused first.
MAX_ON_DISK = 2**29
DIGEST_SIZE = hashlib.sha256().digest_size

# The folder of whole programs. JAX's own cache spares the compiler, but not the seconds of tracing.
# Like that cache it holds machine code, so only the command sets it, to the user's private folder.
folder: Path | None = None


class Closed:
    """A model together with arguments that must stay concrete, compared by their values."""

    def __init__(self, model: Callable[..., None], *args: Any) -> None:
        self.model, self.args = model, args
        self.__module__ = model.__module__
        self.__qualname__ = (
            f"{getattr(model, '__qualname__', '')} {hashlib.sha256(pickle.dumps(args)).hexdigest()}"
        )

    def __call__(self) -> None:
        self.model(*self.args)

    def __hash__(self) -> int:
        return hash((self.model, self.__qualname__))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Closed)
            and vars(other)["__qualname__"] == self.__qualname__
            and other.model is self.model
        )


class Recipe(NamedTuple):
    """All that a program depends on, but for the shapes of the data."""

    # It is called as model(*data, **dict(settings)).
    model: Callable[..., None]
    settings: tuple[tuple[str, Any], ...] = ()
    options: Options = Options()
    # What is kept of each draw: by default the latent sites and the deterministic ones.
    keep: Callable[[CRMGibbsState, tuple], Values] | None = None
    # One call of the program returns up to this many draws.
    segment: int = 25
    num_warmup: int = 0

    def bound_model(self) -> Callable[..., None]:
        return functools.partial(self.model, **dict(self.settings))

    def with_room(self, max_clusters: int | None) -> "Recipe":
        return self._replace(options=self.options._replace(max_clusters=max_clusters))


class Program(NamedTuple):
    """A chain's state passes between the two as a list of arrays."""

    start: Any
    advance: Any


def _compile(recipe: Recipe, data: tuple) -> Program:
    kernel, plans, structures = CRMGibbs(recipe.bound_model()), list[Any](), list[Any]()
    # The default models are checked by the package's tests, so a fit spares that compilation.
    options = recipe.options._replace(checks=False, on_one_cpu=not policy.on_accelerator())

    def start(seed: Array, chain: Array, data: tuple) -> list[Array]:
        key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), chain)
        plan = plans[0].with_warmup(recipe.num_warmup)
        leaves, structure = jax.tree.flatten(kernel.start(plan, key, {}, data, {}))
        structures.append(structure)
        return leaves

    def keep(state: CRMGibbsState, data: tuple) -> Values:
        if recipe.keep:
            return recipe.keep(state, data)
        return kernel.with_deterministic_sites(state.plan, state.z, data, {})

    def advance(leaves: list[Array], data: tuple, count: Array, stride: Array) -> tuple:
        def sweep(_: Array, carry: tuple[CRMGibbsState, Array]) -> tuple[CRMGibbsState, Array]:
            state = kernel.sample(carry[0], data, {})
            return state, carry[1] | state.overflow

        def draw(place: Array, carry: tuple) -> tuple:
            state, overflow = lax.fori_loop(0, stride, sweep, (carry[0], jnp.array(False)))
            found = (keep(state, data), overflow)
            return state, jax.tree.map(lambda kept, x: kept.at[place].set(x), carry[1], found)

        state = jax.tree.unflatten(structures[0], leaves)
        shapes = jax.eval_shape(lambda: (keep(state, data), jnp.array(False)))
        blank = jax.tree.map(lambda x: jnp.zeros((recipe.segment, *x.shape), x.dtype), shapes)
        state, found = lax.fori_loop(0, count, draw, (state, blank))
        return jax.tree.leaves(state), found

    zero, sooner = np.int32(0), {} if policy.on_accelerator() else COMPILE_SOONER
    with ThreadPoolExecutor(1) as pool:
        with HANDLER_LOCK:
            # As traced arrays, the values cannot shape the plan, so it serves all data of this size.
            jax.eval_shape(
                lambda data: plans.append(make_plan(Model(kernel.model, data, {}), options)), data
            )
            first = jax.jit(start).lower(np.uint32(0), zero, data)
            # The start compiles in the background while the sweep is being traced.
            compiling = pool.submit(first.compile, sooner)
            second = jax.jit(advance).lower(first.out_info, data, zero, zero)
        is_small = (
            sum(leaf.size for leaf in jax.tree.leaves((data, first.out_info)))
            < policy.MAX_QUICKLY_COMPILED
        )
        advancing = second.compile(sooner if is_small else {})
        return Program(compiling.result(), advancing)


def _processor() -> str:
    """XLA runs a program that was made for other instructions, and does not refuse it."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return repr(sorted({x for x in lines if x.startswith(("flags", "Features", "model name"))}))
    return f"{platform.node()} {platform.processor()}"


def _describe(part: Any) -> Any:
    """A function by its name, since its address changes from one run to the next."""
    return f"{part.__module__}.{part.__qualname__}" if callable(part) else part


def file_name(key: tuple) -> str:
    """A digest of all that the machine code depends on."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    device = jax.devices()[0]
    facts = (
        [*map(_describe, key[0]), *key[1:]],
        [hashlib.sha256(path.read_bytes()).hexdigest() for path in sources],
        (jax.__version__, jaxlib.version.__version__, numpyro.__version__, np.__version__),
        (platform.machine(), platform.python_version(), _processor()),
        (device.platform, device.device_kind, device.client.platform_version),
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
    os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
    load = functools.partial(
        serialize_executable.deserialize_and_load, execution_devices=jax.devices()[:1]
    )
    with ThreadPoolExecutor() as pool:
        return Program(*pool.map(lambda part: load(*part), pickle.loads(content)))


def _save(program: Program, path: Path) -> None:
    content = pickle.dumps([serialize_executable.serialize(part) for part in program])
    with whole_or_nothing(path) as partial:
        Path(partial).write_bytes(hashlib.sha256(content).digest() + content)


def trim(cache: Path) -> None:
    """Keep the folder within MAX_ON_DISK. It also holds the files of JAX's own cache."""
    total = 0
    with contextlib.suppress(OSError):
        files = [(path.stat(), path) for path in cache.iterdir() if path.is_file()]
        for about, path in sorted(files, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            if (total := total + about.st_size) > MAX_ON_DISK:
                path.unlink()


def _from_disk(key: tuple, data: tuple) -> Program:
    recipe = key[0]
    if folder is None or not recipe.model.__module__.startswith("numpyro_levy."):
        return _compile(recipe, data)
    path = folder / file_name(key)
    # A file that is absent or damaged only means compiling again.
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        if kept := _load(path):
            return kept
    program = _compile(recipe, data)
    with contextlib.suppress(OSError, ValueError):
        _save(program, path)
    return program


_IN_MEMORY: OrderedDict[tuple, Program] = OrderedDict()
_MEMORY_LOCK = threading.Lock()


def _key(recipe: Recipe, data: tuple) -> tuple:
    leaves, structure = jax.tree.flatten(data)
    shapes = tuple((leaf.shape, str(leaf.dtype)) for leaf in leaves)
    return recipe, shapes, str(structure), str(jnp.result_type(float)), jax.default_backend()


def program_for(recipe: Recipe, data: tuple) -> Program:
    key = _key(recipe, data)
    program = _IN_MEMORY.get(key) or _from_disk(key, data)
    with _MEMORY_LOCK:
        _IN_MEMORY[key] = program
        _IN_MEMORY.move_to_end(key)
        if len(_IN_MEMORY) > MAX_IN_MEMORY:
            _IN_MEMORY.popitem(last=False)
    return program


def latent_sites(state: CRMGibbsState, data: tuple) -> Values:
    """What a recipe keeps if its model has no deterministic sites worth another run of it."""
    return state.z
