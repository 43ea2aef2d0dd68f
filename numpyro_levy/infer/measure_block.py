"""What the blocks share that hold a `crm` in slots: claiming it, sizing it and storing it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import PyTree
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.level_rule import LevelRule
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.core.request import Request
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.infer.block import Block, Declined, Terms
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading, UnsupportedModel
from numpyro_levy.infer.slots import Slots
from numpyro_levy.measures import LevyMeasure

# The level when the Lévy measure is traced. With the remainder kept, it affects only the mixing.
TRACED_LEVEL = 64


def claim_measure(reading: Reading, name: str) -> Request:
    """The measure's request, if its sites are latent and have just the distributions that `crm` gave them."""
    if name not in reading.snapshot.requests:
        raise Declined(f'the measure "{name}" is not drawn in this model')
    request = reading.snapshot.requests[name]
    if request.has_fixed_parts:
        raise Declined(f'crm("{name}") has a drift or fixed atoms')
    for site_name, law in request.site_laws.items():
        site = reading.latents.get(site_name)
        if site is None:
            raise Declined(f'"{site_name}" is conditioned, replaced, or owned by another block')
        if is_scaled(site) or unwrap(site["fn"]) is not unwrap(law):
            raise Declined(f'a handler has changed the law of "{site_name}"')
    # Another block would judge the slots by the distribution of the largest jumps, which is not theirs.
    if foreign := sorted(reading.parents[request.jump_site] & reading.foreign):
        raise Declined(f"the Lévy measure depends on {foreign}, which another block samples")
    return request


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeasureBlock(Block):
    """Its name is the measure's, and its state holds the measure as :class:`Slots`."""

    keep: bool
    part_names: tuple[str, ...]
    truncation: int | None
    rule: LevelRule | None
    # Whether it runs inside `numpyro.infer.Gibbs`.
    is_nested: bool
    # The sizes that `settle` chooses: clusters, slots in all, slots whose labels can move, and
    # empty slots that get a jump.
    room: int = 0
    num_slots: int = 0
    num_active: int = 0
    num_filled: int = 0

    @staticmethod
    def fields_of(
        request: Request, reading: Reading, likelihoods: list[str], further: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        """`further` names the sites that the block draws besides the measure's own."""
        own = (*sorted(request.site_laws, key=lambda name: name != request.jump_site), *further)
        return {
            "name": request.prefix,
            "sites": own,
            "vouched": own,
            "terms": (*own, *likelihoods),
            "keep": request.keep,
            "part_names": tuple(request.base.parts),
            "truncation": request.truncation,
            "rule": None if request.truncation else request.require_matcher().rule,
            "is_nested": bool(reading.foreign),
        }

    @property
    def likelihoods(self) -> tuple[str, ...]:
        return tuple(name for name in self.terms if name not in self.sites)

    def matched_level(
        self, prior: LevyMeasure | None, tilted: LevyMeasure | None, located: bool = False
    ) -> int:
        """The level matched on the posterior measure. A prior that cannot be matched is refused."""
        if self.rule is None:
            return self.truncation or 0
        if prior is not None and tilted is not None:
            self.rule.for_moments([prior], self.keep, located)
            return self.rule.for_moments([tilted], self.keep, located)
        if self.keep:
            return TRACED_LEVEL
        raise UnsupportedModel(
            f'The parameters of crm("{self.name}") are traced, and with remainder="drop" its level '
            "affects the result. Give it a truncation, or keep the remainder."
        )

    def describe_overflow(self, room: int, num_active: int | None) -> str:
        active = f", {num_active} of them movable at a time" if num_active else ""
        return (
            f'CRMGibbs ran out of room for the clusters of "{self.name}" (it has {room} in '
            f"all{active}), so the draws are not from the posterior. Run again with a larger "
            f"max_clusters, such as CRMGibbs(model, max_clusters={2 * room})."
        )

    def measure_at(self, snapshot: Snapshot, values: Values) -> RandomMeasure:
        """The measure that these values of its sites stand for."""
        base = snapshot.requests[self.name].base
        atoms = base.build(lambda part, _: values[AtomLaw.site_name(self.name, part)])
        return RandomMeasure(self.name, base, atoms, *self.split_jumps(values, self.name))

    def atom_terms(self, base: AtomLaw, atoms: PyTree) -> Terms:
        names = tuple(AtomLaw.site_name(self.name, part) for part in self.part_names)
        return {names: jnp.sum(base.log_prob(atoms))}

    def split_jumps(self, values: Values, name: str) -> tuple[Array, Array | None]:
        value = values[f"{name}_log_jumps"]
        return (value[..., :-1], value[..., -1]) if self.keep else (value, None)

    def slots(self, state: PyTree) -> Slots:
        return state

    def values(self, state: PyTree) -> Values:
        state = self.slots(state)
        rest = [state.log_remainder[..., None]] if self.keep else []
        atoms: dict[str, PyTree] = {
            AtomLaw.site_name(self.name, part): AtomLaw.part_of(state.atoms, part)
            for part in self.part_names
        }
        return atoms | {f"{self.name}_log_jumps": jnp.concatenate([state.log_jumps, *rest], -1)}

    def count_clusters(self, state: PyTree) -> Array:
        return jnp.sum(state.sizes > 0, dtype=jnp.int32)

    def draws(self, state: PyTree) -> Values:
        values = self.values(state)
        log_total = jax.nn.logsumexp(values[f"{self.name}_log_jumps"], axis=-1)
        return values | {
            f"{self.name}_total_mass": jnp.exp(log_total),
            f"{self.name}_num_clusters": self.count_clusters(state),
        }
