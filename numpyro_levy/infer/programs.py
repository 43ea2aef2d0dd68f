"""A model's chain as two compiled programs: one starts it, and the other takes it some draws further."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax

from numpyro_levy import _cache
from numpyro_levy._compiled import Opened, opened
from numpyro_levy._native import COMPILE_SOON, COMPILE_SOONER, RUN_ONCE
from numpyro_levy.core.draws import HANDLER_LOCK
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.crm_gibbs import CRMGibbs, CRMGibbsState, on_one_cpu
from numpyro_levy.infer.model import Model, Values
from numpyro_levy.infer.plan import Plan
from numpyro_levy.infer.planning import make_plan
from numpyro_levy.random.bits import fold_in

# One call returns up to this many draws, and fewer if they hold more than this many numbers.
MAX_SEGMENT, SEGMENT_NUMBERS = 100, 2**19


class Recipe(NamedTuple):
    """All that a program depends on, but for the shapes of the data."""

    # It is called as model(*data, **dict(settings)).
    model: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...] = ()
    # The ready models are checked by the package's tests, so a fit spares that compilation.
    options: Options = Options(checks=False)
    # What is stored of a draw's sites, given the chain's state too.
    keep: Callable[[Values, CRMGibbsState], Values] | None = None
    # Whether the model runs again at each draw, for its deterministic sites.
    replays: bool = True
    # The setting that is the capacity for clusters, if the model's own text holds it.
    room_setting: str | None = None
    # Whether the model closes over data, so that its name does not tell its program.
    is_closed: bool = False

    def with_room(self, room: int | None) -> "Recipe":
        if self.room_setting:
            return self._replace(settings=(*self.settings, (self.room_setting, room)))
        return self._replace(options=self.options._replace(max_clusters=room))


class Program(NamedTuple):
    """A chain's state passes between the two as a list of plain arrays."""

    # start(seed, chain) gives a state, and whether its log density is finite.
    start: Callable[..., Any]
    # advance(state, count, stride, num_warmup) gives a state, and `count` draws with their statistics.
    advance: Callable[..., Any]
    segment: int
    bytes_per_draw: int
    state_shapes: list[Any]
    name: str


def _plan_for(recipe: Recipe, data: tuple) -> Plan:
    model = functools.partial(recipe.model, **dict(recipe.settings))
    options = recipe.options._replace(on_one_cpu=on_one_cpu(data))
    found = list[Plan]()

    def plan(data: tuple) -> None:
        found.append(make_plan(Model(model, data, {}), options))

    with jax.default_matmul_precision("highest"):
        # As traced arrays, a ready model's data cannot shape the plan, so it serves all of their size.
        plan(data) if recipe.is_closed else jax.eval_shape(plan, data)
    return found[0]


def _functions(recipe: Recipe, plan: Plan) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The second may be traced only after the first."""
    kernel = CRMGibbs(functools.partial(recipe.model, **dict(recipe.settings)))
    structures = list[Any]()

    def flat(state: CRMGibbsState) -> list[Array]:
        leaves, structure = jax.tree.flatten(
            state._replace(rng_key=jax.random.key_data(state.rng_key))
        )
        structures.append(structure)
        return leaves

    def start(data: tuple, seed: Array, chain: Array) -> tuple[list[Array], Array]:
        key = fold_in(jax.random.key(seed, impl="threefry2x32"), chain)
        state = kernel.start(plan, key, {}, data, {})
        faults = [jnp.isnan(x).any() for x in state.chain.general.coordinates.values()]
        faults += [alarm.raised for alarm in state.alarms.values()]
        return flat(state), ~jnp.array(faults, bool).any()

    @jax.jit
    def record(state: CRMGibbsState, data: tuple, flags: Values) -> tuple[Values, Values]:
        sites = state.z
        if recipe.replays:
            sites = kernel.with_deterministic_sites(state.plan, sites, data, {})
        if state.plan.general.name == "nuts":
            flags = flags | {"energy": state.energy}
        return recipe.keep(sites, state) if recipe.keep else sites, flags

    def advance(
        data: tuple, leaves: list[Array], count: Array, stride: Array, warmup: Array
    ) -> tuple:
        state = jax.tree.unflatten(structures[0], leaves)
        state = state._replace(rng_key=jax.random.wrap_key_data(state.rng_key, impl="threefry2x32"))
        names = ["overflow", "diverging"] if state.plan.general.name == "nuts" else ["overflow"]
        calm = {name: jnp.array(False) for name in names}

        def sweep(_: Array, carry: tuple[CRMGibbsState, Values]) -> tuple[CRMGibbsState, Values]:
            state = kernel.sample(carry[0], data, {}, warmup)
            return state, {name: flag | getattr(state, name) for name, flag in carry[1].items()}

        def draw(place: Array, carry: tuple) -> tuple:
            state, flags = lax.fori_loop(0, stride, sweep, (carry[0], calm))
            new = record(state, data, flags)
            return state, jax.tree.map(lambda kept, x: kept.at[place].set(x), carry[1], new)

        shapes = jax.eval_shape(record, state, data, calm)
        size = np.clip(
            SEGMENT_NUMBERS // sum(x.size for x in jax.tree.leaves(shapes)), 1, MAX_SEGMENT
        )
        blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
        state, drawn = lax.fori_loop(0, count, draw, (state, blank))
        return flat(state), drawn

    return start, advance


class Compiler:
    """It traces a model once, for however many devices."""

    def __init__(self, recipe: Recipe, data: tuple) -> None:
        self.recipe, self.data = recipe, data
        self.is_sharded = any(len(x.sharding.device_set) > 1 for x in jax.tree.leaves(data))

    @functools.cached_property
    def _plan(self) -> Plan:
        return _plan_for(self.recipe, self.data)

    @functools.cached_property
    def _both(self) -> tuple[Callable[..., Any], ...]:
        return _functions(self.recipe, self._plan)

    def _opened(self, which: int, *args: Any) -> Opened:
        # All arrays that a model closes over become arguments, so no program holds a user's data.
        least = 0 if self.recipe.is_closed else 2**62
        with HANDLER_LOCK:
            return opened(self._both[which], self.data, *args, least_size=least)

    @functools.cached_property
    def _start(self) -> Opened:
        return self._opened(0, np.uint32(0), np.int32(0))

    @functools.cached_property
    def _advance(self) -> Opened:
        state = jax.eval_shape(*self._start[:2], self.data, np.uint32(0), np.int32(0))[0]
        return self._opened(1, state, *np.zeros(3, np.int32))

    def _key(self) -> tuple:
        """A ready model is known by its name, which spares the seconds of tracing."""
        leaves, structure = jax.tree.flatten(self.data)
        named = [f"{x.__module__}.{x.__qualname__}" if callable(x) else x for x in self.recipe]
        shapes = [(leaf.shape, str(leaf.dtype)) for leaf in leaves]
        versions = (_cache.source_digest(), numpyro.__version__, str(jnp.result_type(float)))
        return named, shapes, str(structure), versions

    def program(self, device: Any) -> Program:
        def placed(tree: Any) -> Any:
            return tree if self.is_sharded else jax.device_put(tree, device)

        data = placed(self.data)
        sooner = {} if policy.on_accelerator() else COMPILE_SOONER
        constants: list[Any] = [[], []]

        def start_options() -> dict[str, Any]:
            """Only a block's start can have long loops, and only on large data."""
            size = sum(x.size for x in jax.tree.leaves((constants[0], data)))
            is_brief = not self._plan.blocks or size < policy.MANY_ROWS
            return RUN_ONCE if sooner and is_brief else sooner

        def lower_start() -> Any:
            constants[0] = placed(self._start.constants)
            return jax.jit(self._start.evaluate, keep_unused=True).lower(
                constants[0], data, *placed((np.uint32(0), np.int32(0)))
            )

        def lower_advance(first: Any) -> Any:
            constants[1] = placed(self._advance.constants)
            state = first.out_info[0]
            options = dict[str, Any]()
            if self.is_sharded:  # The state must come back as it went in.
                places = first.compile(start_options()).output_shardings[0]
                state = jax.tree.map(
                    lambda x, at: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=at), state, places
                )
                options["out_shardings"] = (places, None)
            sizes = placed(tuple(np.zeros(3, np.int32)))
            return jax.jit(self._advance.evaluate, keep_unused=True, **options).lower(
                constants[1], data, state, *sizes
            )

        def compile_both(first: Any, get_second: Callable[[], Any]) -> list[Any]:
            # The start compiles while the sweep is being traced.
            with ThreadPoolExecutor(1) as pool:
                compiling = pool.submit(first.compile, start_options())
                second = get_second()
                size = sum(x.size for x in jax.tree.leaves((constants[1], data)))
                state_size = sum(x.size for x in jax.tree.leaves(first.out_info))
                options = sooner
                if size + state_size >= policy.MAX_QUICKLY_COMPILED:
                    options = {}
                elif sooner and policy.vectorises(size, [x.method for x in self._plan.blocks]):
                    options = COMPILE_SOON
                advancing = second.compile(options)
                return [compiling.result(), advancing]

        def from_scratch() -> list[Any]:
            return compile_both(first := lower_start(), lambda: lower_advance(first))

        key = self._key() if not self.recipe.is_closed else ()
        compile_all = from_scratch
        if self.recipe.is_closed:  # Its text is always a safe key.
            second = lower_advance(first := lower_start())
            key = (self._start.digest(first), self._advance.digest(second))
            compile_all = functools.partial(compile_both, first, lambda: second)  # type: ignore[assignment]
        name = _cache.name_for(key, device=device)
        start, advance = _cache.kept(name, compile_all, None if self.is_sharded else device)
        state_shapes, (sites, flags) = advance.out_info
        return Program(
            functools.partial(start, constants[0], data),
            functools.partial(advance, constants[1], data),
            len(flags["overflow"]),
            sum(x.size * x.dtype.itemsize // x.shape[0] for x in sites.values()),
            state_shapes,
            name,
        )
