"""Step 4, sweep: run a plan's moves in order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.random import fold_in, split

from numpyro_levy._arrays import PyTree, as_float
from numpyro_levy.core.foresight import stand_in
from numpyro_levy.infer.block import Block, Context, Move
from numpyro_levy.infer.general import GeneralState
from numpyro_levy.infer.model import Model, Snapshot, Values
from numpyro_levy.infer.plan import Plan
from numpyro_levy.infer.start import InitStrategy, first_valid, starting_snapshot

Phase = Callable[[Block], tuple[Move, ...]]


class Chain(NamedTuple):
    # Each block's own state, by its name.
    blocks: dict[str, PyTree]
    general: GeneralState
    forward: Values
    # What each move did in the last sweep, and which blocks ran out of room in this step.
    info: Values
    overflows: Values


class Sweeper(NamedTuple):
    plan: Plan
    model: Model

    def start(self, key: Array, strategy: InitStrategy | None, given: Values) -> Chain:
        plan, (point_key, block_key) = self.plan, split(key)
        general = plan.general.sites

        def attempt(key: Array) -> tuple[Values, Array]:
            snapshot = starting_snapshot(self.model, key, general, strategy, given)
            coordinates = snapshot.unconstrained(general) | snapshot.coordinates
            return coordinates, snapshot.log_density(plan.covered)

        like = {name: jnp.zeros(shape) for name, shape in plan.general.shapes}
        coordinates = first_valid(point_key, attempt, like) if general else {}
        snapshot = self.model.run({}, coordinates, point_key, stand_in)
        info = plan.general.blank_info()
        for block in plan.blocks:
            moves = (*block.resumptions(), *block.moves(), *block.completions())
            info |= {f"{block.name}_{move.name}": jnp.zeros(()) for move in moves}
        return Chain(
            {b.name: b.start(fold_in(block_key, i), snapshot) for i, b in enumerate(plan.blocks)},
            plan.general.start(coordinates, snapshot),
            jax.tree.map(jnp.asarray, snapshot.values(plan.forward)),
            info,
            {block.name: jnp.array(False) for block in plan.blocks},
        )

    def snapshot(self, chain: Chain, changes: Values | None = None) -> Snapshot:
        values = dict(chain.forward)
        for block in self.plan.blocks:
            values |= block.values(chain.blocks[block.name])
        return self.model.run(values | (changes or {}), chain.general.coordinates)

    def draws(self, chain: Chain) -> Values:
        general = self.plan.general.sites
        draws = chain.forward | (self.snapshot(chain).values(general) if general else {})
        for block in self.plan.blocks:
            draws |= block.draws(chain.blocks[block.name])
        return draws

    def step(self, key: Array, chain: Chain, iteration: Array, last_draws: Values) -> Chain:
        """All that happens between two stored draws."""
        plan, (resume_key, sweep_key, forward_key) = self.plan, split(key, 3)
        chain = chain._replace(overflows=jax.tree.map(jnp.zeros_like, chain.overflows))
        chain = self._follow_other_blocks(chain, last_draws)
        chain = self._run(resume_key, chain, iteration, lambda block: block.resumptions())

        def sweep(index: Array | int, chain: Chain) -> Chain:
            move_key, general_key, completion_key = split(fold_in(sweep_key, index), 3)
            chain = self._run(move_key, chain, iteration, lambda block: block.moves())
            chain = self._run_general(general_key, chain, iteration * plan.sweeps + index)
            return self._run(completion_key, chain, iteration, lambda block: block.completions())

        chain = sweep(0, chain) if plan.sweeps == 1 else lax.fori_loop(0, plan.sweeps, sweep, chain)
        return self._draw_forward(forward_key, chain)

    def _log_target(self, chain: Chain, but: Block | None = None) -> Callable[[Snapshot], Array]:
        """The density that the chain targets between a sweep's moves and its completions."""
        now = self.snapshot(chain)
        others = (block for block in self.plan.blocks if block is not but)
        marginals = [block.marginal(chain.blocks[block.name], now) for block in others]
        return lambda snapshot: sum(
            (marginal(snapshot) for marginal in marginals), snapshot.log_density(self.plan.covered)
        )

    def _run(self, key: Array, chain: Chain, iteration: Array, phase: Phase) -> Chain:
        for index, block in enumerate(self.plan.blocks):
            if moves := phase(block):
                chain = self._run_block(fold_in(key, index), chain, iteration, block, moves)
        return chain

    def _run_block(
        self, key: Array, chain: Chain, iteration: Array, block: Block, moves: tuple[Move, ...]
    ) -> Chain:
        def log_rest(values: Values) -> Array:
            return self._log_target(chain, but=block)(self.snapshot(chain, values))

        state, info, overflow = chain.blocks[block.name], {}, chain.overflows[block.name]
        data = block.data(state, Context(self.snapshot(chain), iteration, log_rest))
        for move, move_key in zip(moves, split(key, len(moves)), strict=True):
            state, report = move.run(move_key, state, data)
            info[f"{block.name}_{move.name}"] = as_float(report.rate)
            overflow |= report.overflow
        return chain._replace(
            blocks=chain.blocks | {block.name: state},
            info=chain.info | info,
            overflows=chain.overflows | {block.name: overflow},
        )

    def _run_general(self, key: Array, chain: Chain, sweep: Array) -> Chain:
        if not self.plan.general.size:
            return chain
        log_target = self._log_target(chain)

        def log_density(coordinates: Values) -> Array:
            moved = chain._replace(general=chain.general._replace(coordinates=coordinates))
            return log_target(self.snapshot(moved))

        general, info = self.plan.general.run(key, chain.general, log_density, sweep)
        return chain._replace(general=general, info=chain.info | info)

    def _follow_other_blocks(self, chain: Chain, last_draws: Values) -> Chain:
        """A value stays put while other blocks move its support, so its coordinates must change."""
        names = [name for name in self.plan.general.sites if name in self.plan.unsteady]
        if not names:
            return chain
        coordinates = self.model.run(last_draws).unconstrained(names)
        general = chain.general._replace(coordinates=chain.general.coordinates | coordinates)
        return chain._replace(general=general)

    def _draw_forward(self, key: Array, chain: Chain) -> Chain:
        if not chain.forward:
            return chain
        sites, drawn = self.snapshot(chain).sites, {}
        for (name, last), site_key in zip(
            chain.forward.items(), split(key, len(chain.forward)), strict=True
        ):
            shape = sites[name]["kwargs"]["sample_shape"]
            drawn[name] = sites[name]["fn"].sample(site_key, shape).astype(last.dtype)
        return chain._replace(forward=drawn)
