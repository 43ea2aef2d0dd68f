"""The block of a field whose data are areas, cut cells or several sites, or whose atoms have scales."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import as_float, select
from numpyro_levy.distributions.wrappers import unmask
from numpyro_levy.fields import turns
from numpyro_levy.fields.areas import AreaCounts
from numpyro_levy.fields.poisson_field import CellCounts, PoissonField, field_of
from numpyro_levy.fields.responses import observations_of
from numpyro_levy.fields.turns import FieldData, Sources
from numpyro_levy.infer.block import Context, Declined, Move, Options, Terms
from numpyro_levy.infer.measure_block import MeasureBlock, claim_measure
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.random.bits import split


@dataclasses.dataclass(frozen=True, kw_only=True)
class TurnBlock(MeasureBlock):
    """It holds the same largest jumps as NUTS would."""

    chooses_level: bool = False
    # Whether a site of the general move enters the kernel, or the points that hold the remainder.
    kernel_moves: bool

    def read(self, snapshot: Snapshot) -> FieldData:
        sites = [observations_of(snapshot.sites[name]) for name in self.likelihoods]
        return FieldData(snapshot.requests[self.name], sites)

    def data(self, state: Sources, context: Context) -> FieldData:
        return self.read(context.snapshot)

    def _summaries(self, data: FieldData, atoms: Any, log_jumps: Array) -> list[Any]:
        """For each site: of the atoms, and of a remainder of 1."""
        parts = [(data.locations(atoms), jnp.exp(log_jumps))]
        if self.keep:
            pool = data.locations(data.request.base.pool())
            parts.append((pool, jnp.full(len(pool), 1 / len(pool))))
        return [[site.summary(*part) for part in parts] for site in data.sites]

    @staticmethod
    def _log_prob(data: FieldData, summaries: list[Any], log_remainder: Any) -> Any:
        def whole(of_atoms: Array, of_pool: Any = None) -> Array:
            return of_atoms if of_pool is None else of_atoms + jnp.exp(log_remainder) * of_pool

        pairs = zip(data.sites, summaries, strict=True)
        return sum(site.log_prob(jax.tree.map(whole, *parts)) for site, parts in pairs)

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        data = self.read(snapshot)
        g = self.measure_at(snapshot, values)
        summaries = self._summaries(data, g.stored_atoms, g.log_jumps)
        return {self.likelihoods: self._log_prob(data, summaries, g.log_rest)}

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        sites = (snapshot.sites[name] for name in self.likelihoods)
        each = (
            unmask(site["fn"])[0].support(jnp.nan_to_num(as_float(site["value"]), posinf=jnp.inf))
            for site in sites
        )
        return ~jnp.stack([x.all() for x in each]).all()

    def marginal(self, state: Sources, now: Snapshot) -> Callable[[Snapshot], Array]:
        known = None if self.kernel_moves else self._summaries(self.read(now), *state[:2])

        def log_marginal(snapshot: Snapshot) -> Array:
            data = self.read(snapshot)
            summaries = known or self._summaries(data, *state[:2])
            request = data.request
            prior = (
                turns.log_jump_prior(request, state.log_jumps)
                + request.base.log_prob(state.atoms).sum()
            )
            return prior + self._log_prob(
                data, summaries, turns.log_remainder(request, state.log_jumps)
            )

        return log_marginal

    def start(self, key: Array, snapshot: Snapshot) -> Sources:
        """The atoms lie among the data, with the jumps that the prior expects."""
        data = self.read(snapshot)
        base_key, anchor_key = split(key)
        request = data.request
        level = request.law.event_shape[0] - self.keep
        atoms = turns.as_tree(request.base.sample(base_key, (level,)))
        near = turns.placed(atoms, turns.anchors(anchor_key, data, level))
        log_jumps = as_float(request.levy.log_inverse_tail(np.arange(1.0, level + 1)))
        return Sources(
            select(request.base.contains(near), near, atoms),
            log_jumps,
            turns.log_remainder(request, log_jumps),
        )

    def draws(self, state: Sources) -> Values:
        values = self.values(state)
        return values | {f"{self.name}_total_mass": jnp.exp(values[f"{self.name}_log_jumps"]).sum()}

    def moves(self) -> tuple[Move, ...]:
        return Move("atom_turns", turns.atom_turns), Move("stretches", turns.stretches)

    def completions(self) -> tuple[Move, ...]:
        return (Move("remainder", turns.remainder),) * self.keep


def offer_turns(name: str, reading: Reading, options: Options) -> TurnBlock:
    request = claim_measure(reading, field_of(reading.sites[name]).g.name)  # type: ignore[union-attr]
    if request.parent is not None or request.located or request.is_finite:
        raise Declined("its atoms take turns only under a homogeneous measure with infinitely many")
    observed = reading.children(list(request.site_laws))
    for site in (reading.sites[x] for x in observed):
        law, present = unmask(site["fn"])
        field = field_of(site)
        is_areas = type(law) is AreaCounts
        if type(field) is not PoissonField or not (
            is_areas or (type(law) in (PoissonField, CellCounts) and present is None)
        ):
            raise Declined(f'"{site["name"]}" depends on the measure, and is no plain field')
        is_single = np.ndim(site["value"]) == len(law.shape()) or hasattr(site["value"], "columns")
        if (
            not site["is_observed"]
            or is_scaled(site)
            or site["fn"].shape() != law.shape()
            or not is_single
        ):
            raise Declined(f'"{site["name"]}" is latent, scaled or repeated')
        if type(law) is PoissonField:
            law.is_valid(site["value"])

    def inputs(snapshot: Snapshot) -> dict[str, Any]:
        sites = [observations_of(snapshot.sites[x]) for x in observed]
        kernels = [(x.field.scale, x.field.low, x.field.high, x.places()[0]) for x in sites]
        base = snapshot.requests[request.prefix].base if request.keep else None
        return {"kernel": (kernels, base), "data": snapshot.values(observed)}

    moved_by = reading.sources(inputs)
    if moved_by["data"] - reading.foreign:
        raise Declined(f'the data of "{name}" depend on {sorted(moved_by["data"])}')
    return TurnBlock(
        **TurnBlock.fields_of(request, reading, observed),
        reason=f"only Poisson fields depend on the measure: {observed}",
        sweeps=options.sweeps or 1,
        kernel_moves=bool(moved_by["kernel"] - reading.foreign),
    )
