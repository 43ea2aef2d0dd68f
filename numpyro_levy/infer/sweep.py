"""Step 4, sweep: run a plan's moves in order."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from numpyro_levy._arrays import Numeric, PyTree, as_float
from numpyro_levy._messages import warn
from numpyro_levy.core.foresight import stand_in
from numpyro_levy.infer.alignment import Alignment
from numpyro_levy.infer.block import Block, Context, Move
from numpyro_levy.infer.general import GeneralState
from numpyro_levy.infer.hamiltonian import FIRST_STEP_SIZE, adapted_step_size, hamiltonian_step
from numpyro_levy.infer.model import Model, Snapshot, Values
from numpyro_levy.infer.plan import Plan
from numpyro_levy.infer.start import InitStrategy, first_valid, starting_snapshot
from numpyro_levy.random.bits import fold_in, split

Keys = Iterator[Array]
Phase = Callable[[Block], tuple[Move, ...]]


class Chain(NamedTuple):
    # Each block's own state, by its name.
    blocks: dict[str, PyTree]
    general: GeneralState
    forward: Values
    # What each move did in the last sweep, and which blocks ran out of capacity in this step.
    info: Values
    overflows: Values
    # The step size of each block's Hamiltonian move, if it has one.
    step_sizes: Values
    alignment: Alignment | None

    def at(self, coordinates: Values) -> "Chain":
        return self._replace(general=self.general._replace(coordinates=coordinates))


class Sweeper(NamedTuple):
    plan: Plan
    model: Model
    num_warmup: Numeric = 0

    def start(self, key: Array, strategy: InitStrategy | None, given: Values) -> Chain:
        plan = self.plan
        point_key, block_key = split(key)
        general = plan.general.sites

        def attempt(key: Array, tries: Array) -> tuple[Values, Array]:
            snapshot = starting_snapshot(self.model, key, general, strategy, given, tries)
            coordinates = snapshot.unconstrained(general) | snapshot.coordinates
            return coordinates, snapshot.log_density(plan.covered)

        like = {name: jnp.zeros(shape) for name, shape in plan.general.shapes}
        coordinates = first_valid(point_key, attempt, like) if general else {}
        snapshot = self.model.run({}, coordinates, point_key, stand_in)
        info = plan.general.blank_info()
        for block in plan.blocks:
            info |= {f"{block.name}_{move.name}": jnp.zeros(()) for move in block.all_moves}
        info |= {f"{block.name}_hamiltonian": jnp.zeros(()) for block in plan.joint_blocks}
        wanted = getattr(strategy, "keywords", {}).get("values", {})  # those of `init_to_value`
        following = sum(block.num_following for block in plan.following_blocks)
        return Chain(
            {
                b.name: b.moved_to(b.start(fold_in(block_key, i), snapshot), wanted)
                for i, b in enumerate(plan.blocks)
            },
            plan.general.start(coordinates, snapshot),
            jax.tree.map(jnp.asarray, snapshot.values(plan.forward)),
            info,
            {block.name: jnp.array(False) for block in plan.blocks},
            {block.name: as_float(FIRST_STEP_SIZE) for block in plan.joint_blocks},
            Alignment.first(plan.general.size + following) if following else None,
        )

    def snapshot(
        self, chain: Chain, changes: Values | None = None, key: Array | None = None
    ) -> Snapshot:
        values = dict(chain.forward)
        for block in self.plan.blocks:
            values |= block.values(chain.blocks[block.name])
        return self.model.run(values | (changes or {}), chain.general.coordinates, key)

    def draws(self, chain: Chain) -> Values:
        general = self.plan.general.sites
        draws = chain.forward | (self.snapshot(chain).values(general) if general else {})
        for block in self.plan.blocks:
            draws |= block.draws(chain.blocks[block.name])
        return draws

    def step(self, key: Array, chain: Chain, iteration: Array, last_draws: Values) -> Chain:
        """All that happens between two stored draws. One key serves every iteration."""
        plan = self.plan
        uses = itertools.count()

        def keys(sweep: Array | int) -> Keys:
            return (fold_in(fold_in(key, iteration), use * plan.sweeps + sweep) for use in uses)

        def sweep(index: Array | int, chain: Chain) -> Chain:
            chain = self._run(keys(index), chain, iteration, lambda block: block.moves())
            chain = self._run_general(keys(index), chain, iteration * plan.sweeps + index)
            for block in plan.joint_blocks:
                chain = self._run_joint(keys(index), chain, iteration, block)
            return self._run(keys(index), chain, iteration, lambda block: block.completions())

        chain = chain._replace(overflows=jax.tree.map(jnp.zeros_like, chain.overflows))
        chain = self._resume(self._follow_other_blocks(chain, last_draws), iteration)
        chain = self._run(keys(0), chain, iteration, lambda block: block.resumptions())
        chain = sweep(0, chain) if plan.sweeps == 1 else lax.fori_loop(0, plan.sweeps, sweep, chain)
        chain = self._run(keys(0), chain, iteration, lambda block: block.conclusions())
        return self._draw_forward(keys(0), chain)

    def _log_target(
        self, chain: Chain, but: Block | None = None, now: Snapshot | None = None
    ) -> Callable[[Snapshot], Array]:
        """The density that the chain targets between a sweep's moves and its completions."""
        now = now or self.snapshot(chain)
        others = (block for block in self.plan.blocks if block is not but)
        marginals = [block.marginal(chain.blocks[block.name], now) for block in others]
        return lambda snapshot: sum(
            (marginal(snapshot) for marginal in marginals), snapshot.log_density(self.plan.covered)
        )

    def _resume(self, chain: Chain, iteration: Array) -> Chain:
        blocks = [block for block in self.plan.blocks if type(block).resume is not Block.resume]
        context = Context(self.snapshot(chain), iteration, lambda _: jnp.zeros(()))
        states = {block: chain.blocks[block.name] for block in blocks}
        resumed = {b.name: b.resume(state, b.data(state, context)) for b, state in states.items()}
        return chain._replace(blocks=chain.blocks | resumed)

    def _run(self, keys: Keys, chain: Chain, iteration: Array, phase: Phase) -> Chain:
        for block in self.plan.blocks:
            if moves := phase(block):
                chain = self._run_block(keys, chain, iteration, block, moves)
        return chain

    def _run_block(
        self, keys: Keys, chain: Chain, iteration: Array, block: Block, moves: tuple[Move, ...]
    ) -> Chain:
        def log_rest(values: Values) -> Array:
            return self._log_target(chain, but=block)(self.snapshot(chain, values))

        state = chain.blocks[block.name]
        info = {}
        overflow = chain.overflows[block.name]
        context = Context(self.snapshot(chain), iteration, log_rest, self.num_warmup)
        data = block.data(state, context)
        for move in moves:
            state, report = move.run(next(keys), state, data)
            info[f"{block.name}_{move.name}"] = as_float(report.rate)
            overflow |= report.overflow
        return chain._replace(
            blocks=chain.blocks | {block.name: state},
            info=chain.info | info,
            overflows=chain.overflows | {block.name: overflow},
        )

    def _run_general(self, keys: Keys, chain: Chain, sweep: Array) -> Chain:
        if not self.plan.general.size:
            return chain
        warmup = self.num_warmup * self.plan.sweeps
        run = partial(self.plan.general.run, next(keys), sweep=sweep, warmup=warmup)
        if chain.alignment is None:
            log_target = self._log_target(chain)
            general, info = run(chain.general, lambda x: log_target(self.snapshot(chain.at(x))))
            chain = chain._replace(general=general)
        else:
            chain, info = self._run_aligned(run, chain, chain.alignment)
            chain = self._learn_alignment(chain, sweep, sweep < warmup)
        if "nuts_diverging" in info:  # A draw diverged if any of its sweeps did.
            earlier = chain.info["nuts_diverging"] * (sweep % self.plan.sweeps > 0)
            info["nuts_diverging"] = jnp.maximum(info["nuts_diverging"], earlier)
        return chain._replace(info=chain.info | info)

    def _run_aligned(
        self, run: Callable[..., tuple[GeneralState, Values]], chain: Chain, alignment: Alignment
    ) -> tuple[Chain, Values]:
        """The general move along the learned directions."""
        now = self.snapshot(chain)
        point, unravel = ravel_pytree(chain.general.coordinates)
        # NUTS learns the variances of its coordinates, which therefore must stay the same.
        to_steps, to_point, to_shift = alignment.maps(len(point), self.plan.general.name == "slice")
        first = to_steps @ point

        def moved(coordinates: Values) -> tuple[Chain, Array]:
            steps = ravel_pytree(coordinates)[0] - first
            shift = to_shift @ steps
            states = dict(chain.blocks)
            log_jacobian = jnp.zeros(())
            for block in self.plan.following_blocks:
                own = shift[: block.num_following]
                shift = shift[block.num_following :]
                states[block.name], log_own = block.shifted(states[block.name], now, own)
                log_jacobian += log_own
            return chain.at(unravel(point + to_point @ steps))._replace(blocks=states), log_jacobian

        def log_density(coordinates: Values) -> Array:
            trial, log_jacobian = moved(coordinates)
            return self._log_target(trial, now=now)(self.snapshot(trial)) + log_jacobian

        general, info = run(chain.general._replace(coordinates=unravel(first)), log_density)
        chain = moved(general.coordinates)[0]
        return chain._replace(general=chain.general._replace(tuning=general.tuning)), info

    def _learn_alignment(self, chain: Chain, sweep: Array, is_adapting: Array) -> Chain:
        def learn(alignment: Alignment) -> Alignment:
            now = self.snapshot(chain)
            means = [b.mean_atom(chain.blocks[b.name], now) for b in self.plan.following_blocks]
            return alignment.having_seen(ravel_pytree((chain.general.coordinates, means))[0], sweep)

        return chain._replace(alignment=lax.cond(is_adapting, learn, lambda x: x, chain.alignment))

    def _run_joint(self, keys: Keys, chain: Chain, iteration: Array, block: Block) -> Chain:
        joint = block.joint(next(keys), chain.blocks[block.name], self.snapshot(chain))
        log_rest = self._log_target(chain, but=block)
        step_size = chain.step_sizes[block.name]

        def log_density(point: tuple[Values, PyTree]) -> Array:
            snapshot = self.snapshot(chain.at(point[0]))
            return log_rest(snapshot) + joint.log_density(snapshot, point[1])

        start = (chain.general.coordinates, joint.point)
        scales = (self.plan.general.scales(chain.general), joint.scales)
        try:
            end, chance = hamiltonian_step(next(keys), log_density, start, scales, step_size)
        except (ValueError, NotImplementedError) as error:
            warn(
                f'"{block.name}" goes without its Hamiltonian move and mixes more slowly, since the '
                f"model has no gradient: {error}"
            )
            return chain
        moved = chain.at(end[0])
        is_adapting = iteration < self.num_warmup
        step_size = jnp.where(is_adapting, adapted_step_size(step_size, chance), step_size)
        state = joint.restore(next(keys), self.snapshot(moved), end[1])
        return moved._replace(
            blocks=chain.blocks | {block.name: state},
            info=chain.info | {f"{block.name}_hamiltonian": chance},
            step_sizes=chain.step_sizes | {block.name: step_size},
        )

    def _follow_other_blocks(self, chain: Chain, last_draws: Values) -> Chain:
        """A value stays put while other blocks move its support, so its coordinates must change."""
        names = [name for name in self.plan.general.sites if name in self.plan.unsteady]
        if not names:
            return chain
        coordinates = self.model.run(last_draws).unconstrained(names)
        general = chain.general._replace(coordinates=chain.general.coordinates | coordinates)
        return chain._replace(general=general)

    def _draw_forward(self, keys: Keys, chain: Chain) -> Chain:
        if not chain.forward:
            return chain
        # The model draws them itself, since one may depend on another, or in a scan on itself.
        sites = self.snapshot(chain._replace(forward={}), key=next(keys)).sites
        drawn = {name: sites[name]["value"].astype(x.dtype) for name, x in chain.forward.items()}
        return chain._replace(forward=drawn)
