"""The block of a measure and its draws: a mixture whose kernel is the rest of the model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import PyTree, flatten_rows, is_traced, take
from numpyro_levy.clustering.atoms import SlicedAtoms, num_following
from numpyro_levy.clustering.block import ClusteringBlock
from numpyro_levy.clustering.labels import AllAtOnce, ReversibleJumps
from numpyro_levy.clustering.start import from_seeds
from numpyro_levy.clustering.state import Problem, State
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.draw import DrawnAtom, drawn_atom, draws_among
from numpyro_levy.core.random_measure import ReweightedMeasure
from numpyro_levy.core.request import is_measure_site
from numpyro_levy.core.units import Draw, Units, log_elements, site_values
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import (
    Context,
    Declined,
    Info,
    Move,
    Options,
    Terms,
    changed_share,
    offers,
)
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.mixtures.hierarchy import claim_hierarchy, groups_of, weights_for
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import fold_in
from numpyro_levy.random.slice import sweep_coordinates
from numpyro_levy.special.matrices import without_lapack

# A chain starts with each unit near the best of this many points of the base.
STARTING_POINTS = 32


class DrawnRows(NamedTuple):
    """The units, as the moves of a mixture take their rows."""

    units: Units
    base: AtomLaw
    present: None = None

    @property
    def num_units(self) -> int:
        return self.units.size

    def log_kernel(self, atoms: PyTree) -> Array:
        return self.units.log_kernel(atoms)

    def log_assigned(self, atoms: PyTree, labels: Array) -> Array:
        return self.units.log_each(take(atoms, labels))

    def features(self) -> Array:
        points = self.base.pool(STARTING_POINTS)
        return self.base.unconstrain(points)[self.log_kernel(points).argmax(0)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class DrawBlock(ClusteringBlock):
    """The sites that read the draws stay outside it, so other draws and other moves may share them."""

    draws_made: tuple[Draw, ...]
    readers: tuple[str, ...]
    group_names: tuple[str, ...]

    def units(self, snapshot: Snapshot) -> Units:
        def log_terms(by_unit: PyTree, latents: Values) -> Array:
            sites = snapshot.model.run(latents | site_values(self.draws_made, by_unit)).sites
            own = [log_elements(sites[name]).ravel() for name in self.readers]
            return jnp.concatenate([jnp.zeros(0), *own])

        base = snapshot.requests[self.name].base
        like = base.build(lambda _, part: jnp.zeros((self.num_units, *part.event_shape)))
        latents = snapshot.values([*snapshot.latents(), *snapshot.model.foreign])
        units = Units.of(log_terms, like, latents)
        return units._replace(log_terms=without_lapack(units.log_terms))

    def members(self, snapshot: Snapshot) -> Array:
        found = []
        for draw in self.draws_made:
            g = drawn_atom(snapshot.sites[draw.sites[0][1]]).g  # type: ignore[union-attr]
            found.append(flatten_rows(g.member_indices(), len(g.batch_shape), draw.shape))
        return jnp.concatenate(found)

    def problem(self, snapshot: Snapshot) -> Problem:
        request = snapshot.requests[self.name]
        rows = DrawnRows(self.units(snapshot), request.base)
        return Problem(
            request.levy,
            request.base,
            rows,
            rows,
            self.capacity,
            snapshot.sites,
            groups=tuple(groups_of(snapshot, name) for name in self.group_names),
            members=lambda _: self.members(snapshot),
        )

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        """The readers' terms are the model's own. They are listed so that a NaN in them is found."""
        now = snapshot.model.run(snapshot.values(snapshot.latents()) | values)
        return self.log_prior(snapshot, values) | {self.readers: now.log_prob(self.readers)}

    @property
    def checked(self) -> tuple[str, ...]:
        return (*super().checked, *self.readers)

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        """Traced indices can tie units together that the plan had to take as independent."""
        return ~jnp.asarray(self.units(snapshot).are_independent)

    def values(self, state: State) -> Values:
        by_unit = take(state.atoms.values, state.labels)
        return super().values(state) | site_values(self.draws_made, by_unit)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _InTurn(AllAtOnce):
    """Each label given the others and the measure, from the model's whole density."""

    def moves(self, weights: Any) -> tuple[Move, ...]:
        return ()

    def completions(self, weights: Any) -> tuple[Move, ...]:
        return ()

    def relabel(
        self, key: Array, state: State, problem: Problem, weights: Any
    ) -> tuple[State, Info]:
        active = lax.top_k(state.weights.root.log_jumps, problem.capacity.num_active)[1]

        def update(unit: Array, labels: Array) -> Array:
            def log_joint(slot: Array) -> Array:
                return problem.context(state.atoms.values, labels.at[unit].set(slot))

            log_masses = weights.log_masses(state, problem, active, unit[None])[:, 0]
            drawn = active[
                choose_rows(fold_in(key, unit), log_masses + jax.vmap(log_joint)(active))
            ]
            is_movable = jnp.any(active == labels[unit])
            return labels.at[unit].set(jnp.where(is_movable, drawn, labels[unit]))

        moved = state._replace(labels=lax.fori_loop(0, len(state.labels), update, state.labels))
        is_full = jnp.sum(moved.sizes > 0) > min(problem.capacity.room, len(active) - 1)
        return moved, Info(changed_share(state.labels, moved.labels), is_full)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _AtomsInTurn(SlicedAtoms):
    def moves(self) -> tuple[Move, ...]:
        return (Move("atoms_in_turn", _atoms_in_turn),)


def _atoms_in_turn(key: Array, state: State, problem: Problem) -> tuple[State, Info]:
    """Each occupied atom given the others, by slice sampling."""
    base = problem.base
    widths = 2 * problem.base.spread()
    occupied = jnp.argsort(state.sizes == 0)

    def update(rank: Array, atoms: PyTree) -> PyTree:
        slot = occupied[rank]

        def placed(row: Array) -> tuple[PyTree, Array]:
            atom, log_prior = base.constrain(row[None])
            return jax.tree.map(lambda old, new: old.at[slot].set(new[0]), atoms, atom), log_prior[
                0
            ]

        def log_density(row: Array) -> Array:
            trial, log_prior = placed(row)
            return log_prior + problem.context(trial, state.labels)

        row = base.unconstrain(take(atoms, slot[None]))[0]
        return placed(sweep_coordinates(fold_in(key, rank), log_density, row, widths))[0]

    atoms = lax.fori_loop(0, jnp.sum(state.sizes > 0), update, state.atoms.values)
    return state.with_atoms(atoms), Info()


@dataclasses.dataclass(frozen=True, kw_only=True)
class DependentDrawBlock(DrawBlock):
    """For units that depend on each other. Its problem's context is the density of all else."""

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        return jnp.array(False)

    def data(self, state: State, context: Context) -> Problem:
        def log_rest(atoms: PyTree, labels: Array) -> Array:
            found = context.log_rest(site_values(self.draws_made, take(atoms, labels)))
            return jnp.where(found > -1e30, found, -1e30)

        return super().data(state, context)._replace(context=without_lapack(log_rest))

    def moves(self) -> tuple[Move, ...]:
        """The labels move here, since `log_rest` holds only until other blocks complete their state."""

        def relabel(key: Array, state: State, problem: Problem) -> tuple[State, Info]:
            return _InTurn().relabel(key, state, problem, self.weights)

        return (*self.completions(), Move("labels_in_turn", relabel), *super().moves())


def _reads_units_apart(block: DrawBlock, reading: Reading) -> bool:
    """Whether the readers' own densities tell all, with each term reading one unit."""
    for name in block.readers:
        site = reading.sites[name]
        is_anothers = name in reading.taken or is_measure_site(site) or drawn_atom(site)
        # A latent site's support may move with the draw, and its value with that.
        if is_anothers or (name in reading.latents and is_traced(site["fn"].support)):
            return False
    verdict = block.units(reading.snapshot).are_independent
    return is_traced(verdict) or bool(verdict)


def offer_draws(name: str, reading: Reading, options: Options) -> DrawBlock:
    g = drawn_atom(reading.sites[name]).g  # type: ignore[union-attr]
    if isinstance(g, ReweightedMeasure) or not g.shares_atoms or reading.foreign:
        raise Declined(
            "the moves of a draw need one measure or a hierarchy, with no reweighting, and cannot be "
            "a block of Gibbs"
        )
    root, *groups = measures = claim_hierarchy(reading, g.name)
    own = [site for measure in measures for site in measure.site_laws]
    names = reading.children(own)
    for other in names:
        site = reading.sites[other]
        law = drawn_atom(site)
        if law is None or law.g.name != g.name:
            raise Declined(f'"{other}" also depends on {own}, and is no draw from "{g.name}"')
        law.check_site(site)
        if is_scaled(site) or site.get("_control_flow_done"):
            raise Declined(f'"{other}" is scaled, or is drawn inside scan')
    if any(part.support.is_discrete for part in root.base.parts.values()):
        raise Declined(f'the base of "{root.prefix}" is discrete')

    calls = draws_among({other: reading.sites[other] for other in names})
    draws = tuple(Draw.of(parts, reading.sites) for parts in calls.values())
    num_units = sum(draw.size for draw in draws)
    further = (*(group.jump_site for group in groups), *names)
    readers = tuple(reading.children(names))
    fields: dict[str, Any] = DrawBlock.fields_of(root, reading, [], further) | {
        "vouched": (root.jump_site, *names),
        "is_open": True,
        "draws_made": draws,
        "readers": readers,
        "group_names": tuple(group.prefix for group in groups),
        "num_units": num_units,
        "is_finite": root.is_finite and root.keep,
        "weights": weights_for(root, groups, reading, options),
        "first_labels": from_seeds,
        "num_following": num_following(root.base),
    }
    block = DrawBlock(
        **fields,
        reason=f"each term of {list(readers)} reads one unit of {list(calls)} at most",
        atoms=SlicedAtoms(data_move=False),
        labels=AllAtOnce(streams=not policy.on_accelerator()),
        splits=ReversibleJumps() if num_units > 1 and options.split_merge is not False else None,
        sweeps=options.sweeps_for(num_units),
        choices=("all labels move at once",),
    )
    inputs = reading.sources(lambda x: {"layout": block.members(x), "law": _laws(block, x)})
    if moving := sorted(inputs["layout"] | inputs["law"] & set(names)):
        raise Declined(f"the groups or the measure of the units depend on {moving}")
    if _reads_units_apart(block, reading):
        return block
    return DependentDrawBlock(
        **fields,
        reason=f"the units of {list(calls)} act on {list(readers)} together",
        atoms=_AtomsInTurn(data_move=False),
        labels=_InTurn(),
        splits=None,
        sweeps=options.sweeps or 1,
        choices=("the units depend on each other, so their labels move in turn",),
    )


def _laws(block: DrawBlock, snapshot: Snapshot) -> list[Any]:
    requests = [snapshot.requests[name] for name in (block.name, *block.group_names)]
    return [(request.levy, request.base) for request in requests]


@offers.register(DrawnAtom)
def _(law: DrawnAtom) -> tuple[Callable[..., Any], ...]:
    return (offer_draws,)
