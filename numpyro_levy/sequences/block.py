"""The block of a root measure, its transitions and the sequences on them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import PyTree
from numpyro_levy.clustering.atoms import ConjugateAtoms, SlicedAtoms
from numpyro_levy.clustering.block import ClusteringBlock
from numpyro_levy.clustering.crowded_start import ManyOr
from numpyro_levy.clustering.hierarchy import HierarchicalWeights, Tier
from numpyro_levy.clustering.rows import ConjugateRows, refuse_offset
from numpyro_levy.clustering.start import Start, from_seeds
from numpyro_levy.clustering.state import Groups, Problem, State
from numpyro_levy.core.recorder import summarized_law
from numpyro_levy.core.request import Request
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Declined, Info, Move, Options, Terms, offers
from numpyro_levy.infer.measure_block import claim_measure
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading, UnsupportedModel
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.sequences.hmm import InfiniteHMM, steps_at
from numpyro_levy.sequences.labels import AlongChains, Latent, PathSplits, StepData, from_stretches
from numpyro_levy.sequences.steps import KernelSteps, Steps
from numpyro_levy.sequences.timeline import Timeline
from numpyro_levy.sequences.transitions import log_moves

# Each slot is a row and a column of the transition matrix, so there are fewer than a mixture has.
NUM_STATES = 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class SequenceBlock(ClusteringBlock):
    """Hierarchical weights in which a step's group is the state before it."""

    weights: HierarchicalWeights
    # Under a Pitman-Yor process, the site of the rows' masses.
    mass_site: str | None
    least_room: int = NUM_STATES

    def num_movable(self) -> int:
        return self.least_room

    def parts(self, sites: dict[str, Any]) -> list[Steps]:
        return [steps_at(sites[name]) for name in self.likelihoods]

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        return ~jnp.array([part.is_valid() for part in self.parts(snapshot.sites)]).all()

    def problem(self, snapshot: Snapshot) -> Problem:
        request = snapshot.requests[self.name]
        parts = self.parts(snapshot.sites)
        process = parts[0].process
        timeline = Timeline.joined([part.timeline for part in parts])
        rows: Any = KernelSteps(parts, jnp.concatenate([part.present for part in parts]))
        if isinstance(self.atoms, ConjugateAtoms):
            joined = [process.conjugate.as_rows(part.y, part.process.covariates) for part in parts]
            rows = ConjugateRows(process.conjugate, jnp.concatenate(joined), rows.present)
        levy = snapshot.requests[self.weights.tiers[0].name].levy
        return Problem(
            request.levy,
            request.base,
            rows,
            rows,
            self.capacity,
            snapshot.sites,
            groups=(Groups(levy, None, process.self_share),),
            members=timeline.before,
            context=StepData(timeline, parts[0].outliers),
        )

    def seen_from(self, problem: Problem, state: State) -> Problem:
        problem = super().seen_from(problem, state)
        is_outlier, masses = state.latent
        if is_outlier is not None:
            rows = problem.rows._replace(present=problem.rows.present & ~is_outlier)
            problem = problem._replace(rows=rows)
        return problem if masses is None else _with_masses(problem, masses)

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        snapshot = self.with_shared(snapshot, values)
        problem = self.problem(snapshot)
        g = self.measure_at(snapshot, values)
        log_root, log_rows = (
            values[f"{x}_log_jumps"] for x in (self.name, self.weights.tiers[0].name)
        )
        terms = self.atom_terms(problem.base, g.stored_atoms)
        if self.mass_site:
            problem = _with_masses(problem, values[self.mass_site])
            law = snapshot.sites[self.mass_site]["fn"]
            terms[self.mass_site] = law.log_prob(values[self.mass_site]).sum()
        terms |= self.weights.log_prior(problem, log_root, values)
        moves = log_moves(log_root, log_rows, problem.groups[0].self_share)
        for name, part in zip(self.likelihoods, self.parts(snapshot.sites), strict=True):
            terms[name] = part.log_prob(part.log_fits(g.stored_atoms, moves.shape[1]), moves).sum()
        return terms

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        problem = self.problem(snapshot)
        if self.mass_site:  # The rows' masses belong to the chain, so their prior stands in.
            problem = _with_masses(problem, snapshot.sites[self.mass_site]["fn"].mean[0])
        return self.inspect_problem(problem)

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        block = super().settle(found, options)
        (tier,) = block.weights.tiers
        tiers = (tier._replace(shape=(block.num_slots,)),)
        return dataclasses.replace(block, weights=dataclasses.replace(block.weights, tiers=tiers))

    def start_on(self, key: Array, shared: Values, problem: Problem) -> State:
        is_outlier = None if problem.context.outliers is None else jnp.zeros(self.num_units, bool)
        masses = None
        if self.mass_site:
            masses = jnp.full(self.num_slots, problem.sites[self.mass_site]["fn"].mean[0])
        return super().start_on(key, shared, problem)._replace(latent=Latent(is_outlier, masses))

    def values(self, state: State) -> Values:
        return super().values(state) | (
            {self.mass_site: state.latent.masses} if self.mass_site else {}
        )

    def completions(self) -> tuple[Move, ...]:
        masses = self.bind(Move("row_masses", self._masses)) if self.mass_site else ()
        return (*masses, *super().completions())

    def _masses(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """Each row's mass given its tables and its U. An unused row's is drawn from the prior."""
        prior = problem.sites[str(self.mass_site)]["fn"]
        level = state.weights.levels[0]
        levy = problem.groups[0].levy
        tables = level.tables.sum(1)
        exposure = levy.with_scales(1.0, levy.rate).laplace_exponent_at_log(level.log_u)
        rate = prior.rate + jnp.where(tables > 0, exposure, 0.0)
        masses = jnp.maximum(jnp.exp(log_gamma(key, prior.concentration + tables)) / rate, 1e-30)
        return state._replace(latent=state.latent._replace(masses=masses)), Info()

    def marginal(self, state: State, now: Snapshot) -> Callable[[Snapshot], Array]:
        log_clustering = super().marginal(state, now)
        is_outlier, masses = state.latent
        is_used = state.weights.levels[0].tables.sum(1) > 0

        def log_marginal(snapshot: Snapshot) -> Array:
            total = log_clustering(snapshot)
            if self.mass_site:
                each = snapshot.sites[self.mass_site]["fn"].log_prob(masses)
                total += jnp.where(is_used, each, 0.0).sum()
            if is_outlier is not None:
                log_usual, log_stray = self.problem(snapshot).context.outliers.log_terms()
                total += jnp.where(is_outlier, log_stray, log_usual).sum()
            return total

        return log_marginal


def _with_masses(problem: Problem, masses: Array) -> Problem:
    (groups,) = problem.groups
    levy = groups.levy.with_scales(masses, groups.levy.rate)
    return problem._replace(groups=(groups._replace(levy=levy),))


def offer_sequences(name: str, reading: Reading, options: Options) -> SequenceBlock:
    process = steps_at(reading.sites[name]).process
    for site in map(reading.sites.__getitem__, reading.forward):
        if site["name"].endswith("_unobserved") and (law := summarized_law(site)):
            law.check_site(site)
    root, rows = (claim_measure(reading, x) for x in (process.g.name, process.rows_name))
    if root.parent is not None or not isinstance(root.levy, GeneralizedGammaProcess):
        raise Declined("the moves of a hidden Markov model need a generalised gamma root")
    if reading.foreign:
        raise Declined("the moves of a hidden Markov model cannot be a block of Gibbs")
    masses = f"{rows.prefix}_mass"
    mass_site = masses if masses in reading.latents and np.ndim(rows.levy.mass) else None
    further = (rows.jump_site, *([mass_site] if mass_site else []))
    names = reading.children([*root.site_laws, *further])
    parts = [_read_steps(reading, other, rows.prefix) for other in names]
    if name not in names:
        raise Declined(f'"{name}" does not depend on the sites of its measure')
    if len(parts) > 1 and any(part.process.strays for part in parts):
        raise Declined("with outliers, the moves need all sequences at one site")

    size = sum(len(part.y) for part in parts)
    atoms = _atoms(parts, root, reading, options)
    shared = tuple(name for name, _ in atoms.shared)
    tier = Tier(rows.prefix, rows.law.batch_shape, rows.keep, rows.law.is_gamma)
    splits = None
    choices = ["whole paths move at once"]
    if isinstance(atoms, ConjugateAtoms) and options.split_merge is not False and size > 1:
        splits = PathSplits(policy.scan_period(size))
        choices.append(f"a split or a merge is tried once in {splits.period} draw(s)")
    elif options.split_merge and size > 1:
        raise UnsupportedModel(
            f'split_merge = True needs a conjugate base with its own kernel at "{name}". Leave it out.'
        )
    first_labels: Start = from_seeds if process.covariates is None else from_stretches
    if isinstance(atoms, ConjugateAtoms) and size >= policy.LEAST_CROWDED:
        first_labels = ManyOr(first_labels)
    fields = SequenceBlock.fields_of(root, reading, names, (*further, *shared))
    fields["vouched"] = (root.jump_site, *shared)
    return SequenceBlock(
        **fields,
        reason=f"only the sequences at {names} depend on the measure and its transitions",
        weights=HierarchicalWeights(on_one_cpu=options.on_one_cpu, tiers=(tier,), keep=root.keep),
        atoms=atoms,
        labels=AlongChains(streams=policy.streams(sum(part.y.size for part in parts))),
        splits=splits,
        first_labels=first_labels,
        num_units=size,
        is_finite=root.is_finite and root.keep,
        mass_site=mass_site,
        sweeps=options.sweeps or 1,
        choices=tuple(choices),
    )


offers.register(InfiniteHMM, lambda _: (offer_sequences,))


def _read_steps(reading: Reading, name: str, rows: str) -> Steps:
    site = reading.sites[name]
    if not isinstance(summarized_law(site), InfiniteHMM):
        raise Declined(f'"{name}" also depends on the measure, and is no InfiniteHMM')
    steps = steps_at(site)
    if is_scaled(site) or steps.process.rows_name != rows or steps.process.is_continued:
        raise Declined(f'"{name}" is scaled, has other transitions, or continues other data')
    steps.is_valid()
    if steps.process.conjugate is not None:
        refuse_offset(name, steps.given, len(steps.y))
    return steps


def _atoms(parts: list[Steps], root: Request, reading: Reading, options: Options) -> SlicedAtoms:
    is_conjugate = all(part.process.conjugate is not None for part in parts)
    pool = root.base.build(lambda _, part: jnp.ones((1, *part.event_shape)))

    def inputs(snapshot: Snapshot) -> dict[str, Any]:
        found = [steps_at(snapshot.sites[part.name]) for part in parts]
        return {
            "data": [
                (x.y, x.process.covariates) if is_conjugate else x.log_kernel(pool) for x in found
            ],
            "layout": [(x.process.present, x.timeline) for x in found],
        }

    sources = reading.sources(inputs)
    if moving := sorted(sources["layout"]):
        raise Declined(f"the masks or the sequences of the steps depend on {moving}")
    if not is_conjugate:
        return SlicedAtoms(data_move=bool(sources["data"]))
    size = sum(len(part.y) for part in parts)
    return ConjugateAtoms.of(reading, options, root, size, sources["data"])
