"""A plan: which move takes which site, and why."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from numpyro_levy._messages import counted
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Block
from numpyro_levy.infer.general import GeneralMove
from numpyro_levy.infer.model import Model


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """It travels in the chain's state, so a compiled step is never reused for another plan."""

    blocks: tuple[Block, ...]
    general: GeneralMove
    # The latent sites on which no data depend, drawn as the model draws them after each step.
    forward: tuple[str, ...]
    # The specialised moves that were declined: the site that offered each, and the reason.
    declined: tuple[tuple[str, str], ...]
    levels: tuple[int | None, ...] | None
    sweeps: int = 1
    # The general sites whose distribution depends on what another block of `numpyro.infer.Gibbs` moves.
    unsteady: tuple[str, ...] = ()
    # Whether traced data kept the check from running ahead, so that the chain must run it.
    checks_at_start: bool = False
    num_warmup: int = 0
    # The sites of `draw` whose labels are summed out.
    summed: tuple[str, ...] = ()

    @property
    def covered(self) -> frozenset[str]:
        """The sites whose density is not the general move's to evaluate."""
        return frozenset(self.forward).union(*(block.terms for block in self.blocks))

    @property
    def joint_blocks(self) -> tuple[Block, ...]:
        """The blocks that also move together with the sliced sites."""
        is_sliced = self.general.size and self.general.name == "slice"
        return tuple(block for block in self.blocks if block.moves_jointly and is_sliced)

    @property
    def following_blocks(self) -> tuple[Block, ...]:
        """The blocks whose atoms the general move carries along."""
        is_learnable = 0 < self.general.size <= policy.MAX_ALIGNED
        return tuple(block for block in self.blocks if block.num_following and is_learnable)

    @property
    def compact_blocks(self) -> tuple[Any, ...]:
        """The blocks whose draws need expanding."""
        return tuple(block for block in self.blocks if hasattr(block, "expand"))

    def applied_to(self, function: Callable[..., Any], args: tuple, kwargs: dict) -> Model:
        return Model(function, args, kwargs, self.levels, bool(self.summed))

    def with_warmup(self, num_warmup: int) -> "Plan":
        return dataclasses.replace(self, num_warmup=num_warmup)

    def __repr__(self) -> str:
        lines = []
        for block in self.blocks:
            lines += [
                f"{', '.join(block.sites)}: {block.method} Gibbs",
                f"    moves: {', '.join(f'{block.name}_{move.name}' for move in block.all_moves)}",
                f"    why: {block.reason}",
                *(f"    chosen: {choice}" for choice in block.choices),
            ]
        if self.general.sites:
            method = "slice sampling" if self.general.name == "slice" else "NUTS"
            joint = [f"{block.name}_hamiltonian" for block in self.joint_blocks]
            lines += [
                f"{', '.join(self.general.sites)}: {method}",
                f"    moves: {', '.join([self.general.name, *joint])}",
                f"    why: {counted(self.general.size, 'continuous scalar')} with no specialised move",
            ]
        if self.summed:
            lines += [
                f"{', '.join(self.summed)}: summed out",
                "    why: the measure has no moves of its own, so its truncation matters",
            ]
        if self.forward:
            lines += [
                f"{', '.join(self.forward)}: forward draw",
                "    why: no data depend on it",
            ]
        for reason in dict.fromkeys(reason for _, reason in self.declined):
            names = dict.fromkeys(f'"{name}"' for name, own in self.declined if own == reason)
            lines.append(f"declined for {', '.join(names)}: {reason}")
        return "\n".join(lines) or "The model has no latent site."
