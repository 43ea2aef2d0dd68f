"""The moves of a mixture whose weights follow covariates (Griffin and Leisen 2018).

They target the measure as a gradient sampler sees it: the largest jumps, of which the last is the
smallest, and a remainder. Each row's total weight T is taken apart by a latent U ~ Exponential(T),
after which the atoms are independent.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.ops.provenance import eval_provenance

from numpyro_levy._arrays import PyTree, as_float, flatten_rows, take
from numpyro_levy.clustering.labels import AllAtOnce
from numpyro_levy.clustering.start import nearest_seeds
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.random_measure import log_factor_of, row_factors
from numpyro_levy.core.request import Request
from numpyro_levy.core.usage import Load
from numpyro_levy.distributions.exchangeable_jumps import ExchangeableJumps
from numpyro_levy.infer import policy
from numpyro_levy.infer.atom_moves import refill_atoms, slice_atoms
from numpyro_levy.infer.block import Context, Declined, Info, Move, Options, Terms, changed_share
from numpyro_levy.infer.measure_block import MeasureBlock, claim_measure
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.reading import Reading, UnsupportedModel
from numpyro_levy.infer.slots import SIZEABLE
from numpyro_levy.measures import CompoundPoissonProcess
from numpyro_levy.mixtures.observed import CENSORED_TOLERANCE, ObservedMixture, read_likelihood
from numpyro_levy.mixtures.rows import KernelRows
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.random.slice import slice_step
from numpyro_levy.special.quadrature import LOG_ZERO
from numpyro_levy.special.sums import cluster_sizes, cluster_sums

# Covariates leave work for more atoms than the prior expects, and each costs a pass over the rows.
SPARE_ATOMS, MAX_LEVEL = 8, 256
NUM_SEEDS = 8
POOL_BATCHES = 16


class Reweighted(NamedTuple):
    # Each row's atom, or the number of atoms for the remainder, or -1 if it is masked.
    labels: Array
    atoms: PyTree
    log_jumps: Array
    log_remainder: Array

    @property
    def sizes(self) -> Array:
        return cluster_sizes(self.labels, len(self.log_jumps))

    @property
    def num_in_rest(self) -> Array:
        return jnp.sum(self.labels == len(self.log_jumps))


class _Given(NamedTuple):
    """What the moves hold fixed."""

    request: Request
    rows: KernelRows
    keep: bool
    # The points of the base over which the remainder is spread.
    pool: PyTree

    @classmethod
    def of(cls, request: Request, parts: list[ObservedMixture]) -> Self:
        # XLA would spend seconds on folding the points and constant rows, and print alarms meanwhile.
        pool = lax.optimization_barrier(request.base.pool())
        return cls(request, KernelRows(parts), request.keep, pool)

    def factors(self, atoms: PyTree) -> Array:
        """Atoms by rows."""

        def of_part(part: ObservedMixture) -> Array:
            found = row_factors(log_factor_of(part.mixture.g), atoms)  # type: ignore[arg-type]
            return flatten_rows(found, 1, part.shape).T

        return jnp.concatenate(list(map(of_part, self.rows.parts)), axis=1)

    def _over_pool(self, logs_of: Callable[[PyTree], Array]) -> Array:
        """Each row's log mean. On many rows the points come a few at a time, to save memory."""
        num_rows = sum(part.num_units for part in self.rows.parts)
        count = POOL_BATCHES if policy.streams(4 * num_rows) else 1
        batches = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), self.pool)
        means = lax.map(lambda points: jax.nn.logmeanexp(logs_of(points), axis=0), batches)
        return jax.nn.logmeanexp(means, axis=0)

    def mean_factors(self) -> Array:
        """Each row's log factor on the remainder."""
        return self._over_pool(self.factors)

    def log_remainder(self, log_least: Array) -> Array:
        return (
            self.request.levy.log_dropped_cumulant(1, log_least)
            if self.keep
            else as_float(-jnp.inf)
        )

    def log_jump_prior(self, log_jumps: Array) -> Array:
        return ExchangeableJumps(self.request.levy, len(log_jumps), False).log_prob(log_jumps)

    def log_memberships(self, state: Reweighted) -> tuple[Array, Array]:
        """Atoms and then the remainder, by rows: the log joint densities. And each row's log total."""
        weights = state.log_jumps[:, None] + self.factors(state.atoms)
        joint = weights + self.rows.log_kernel(state.atoms)
        if self.keep:
            in_rest = self._over_pool(lambda x: self.factors(x) + self.rows.log_kernel(x))
            weights = jnp.vstack([weights, state.log_remainder + self.mean_factors()])
            joint = jnp.vstack([joint, state.log_remainder + in_rest])
        return joint, jax.nn.logsumexp(weights, axis=0)


def _parts_of(base: AtomLaw, names: tuple[str, ...], atoms: PyTree) -> tuple[AtomLaw, PyTree]:
    law = AtomLaw({name: base.parts[name] for name in names})
    return law, law.build(lambda name, _: AtomLaw.part_of(atoms, name))


def _replaced(atoms: PyTree, some: PyTree) -> PyTree:
    return atoms | some if isinstance(atoms, dict) else some


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReweightedBlock(MeasureBlock):
    num_rows: int
    # The parts of an atom on which its factor depends, and one that has a conjugate draw.
    weighing_parts: tuple[str, ...]
    conjugate_part: str | None

    def given(self, snapshot: Snapshot) -> _Given:
        parts = [ObservedMixture(snapshot.sites[name]) for name in self.likelihoods]
        return _Given.of(snapshot.requests[self.name], parts)

    def data(self, state: Reweighted, context: Context) -> _Given:
        return self.given(context.snapshot)

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        return ~jnp.array([part.is_valid() for part in self.given(snapshot).rows.parts]).all()

    def _log_likelihood(self, given: _Given, state: Reweighted) -> Array:
        joint, log_totals = given.log_memberships(state)
        present = given.rows.present
        each = jax.nn.logsumexp(joint, axis=0) - log_totals
        total = jnp.sum(each if present is None else jnp.where(present, each, 0.0))
        return total + sum(part.log_jacobian for part in given.rows.parts)

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        g = self.measure_at(snapshot, values)
        state = Reweighted(jnp.zeros(0), g.stored_atoms, g.log_jumps, g.log_remainder)
        given = self.given(snapshot)
        return self.atom_terms(given.request.base, state.atoms) | {
            self.likelihoods: self._log_likelihood(given, state)
        }

    def marginal(self, state: Reweighted, now: Snapshot) -> Callable[[Snapshot], Array]:
        """With the labels summed out. The remainder follows the measure's parameters."""

        def log_marginal(snapshot: Snapshot) -> Array:
            given = self.given(snapshot)
            moved = state._replace(log_remainder=given.log_remainder(state.log_jumps[-1]))
            log_prior = given.log_jump_prior(state.log_jumps)
            log_prior += jnp.sum(given.request.base.log_prob(state.atoms))
            return log_prior + self._log_likelihood(given, moved)

        return log_marginal

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        return {"levy": snapshot.requests[self.name].levy}

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        level = self.truncation or options.max_clusters or 0
        levy = found["levy"]
        if not level:
            level = self.matched_level(levy, levy)
            if self.rule is not None and levy is not None:
                needed = self.rule.for_load([levy], Load(self.num_rows))
                level = int(min(max(level, needed) + SPARE_ATOMS, MAX_LEVEL))
        message = (
            f'CRMGibbs ran out of atoms for "{self.name}" (it has {level}), so the draws are not from '
            f"the posterior. Give crm a truncation of {2 * level}, and a discount of 0 or more."
        )
        return dataclasses.replace(self, num_slots=max(level, 2), overflow_message=message)

    def start(self, key: Array, snapshot: Snapshot) -> Reweighted:
        given = self.given(snapshot)
        size = self.num_slots
        atom_key, label_key = split(key)
        atoms = jax.tree.map(as_float, given.request.base.sample(atom_key, (size,)))
        # The factors of some atoms stand for the covariates, which only the user's function knows.
        features = jnp.column_stack([given.rows.features(), given.factors(atoms)[:2].T])
        count = min(NUM_SEEDS, size // 2)
        present = given.rows.present
        labels = nearest_seeds(label_key, features, present, count)
        fits = cluster_sums(jnp.maximum(given.rows.log_kernel(atoms), -1e20).T, labels, size)
        atoms = take(atoms, jnp.where(np.arange(size) < count, fits.argmax(1), np.arange(size)))
        log_jumps = given.request.levy.log_inverse_tail(as_float(np.arange(1, size + 1)))
        labels = labels if present is None else jnp.where(present, labels, -1)
        return Reweighted(labels, atoms, log_jumps, given.log_remainder(log_jumps[-1]))

    def resume(self, state: Reweighted, given: _Given) -> Reweighted:
        return state._replace(labels=AllAtOnce().follow_mask(state.labels, given.rows.present))

    def resumptions(self) -> tuple[Move, ...]:
        return (Move("fresh_labels", self._labels),) if self.is_nested else ()

    def moves(self) -> tuple[Move, ...]:
        conjugate = (
            () if self.conjugate_part is None else (Move("conjugate_atoms", self._conjugate),)
        )
        sliced = (Move("sliced_atoms", self._sliced),) if self._other_parts else ()
        return (
            *conjugate,
            *sliced,
            Move("row_weights", self._weights),
            Move("jump_scale", self._scale),
        )

    def completions(self) -> tuple[Move, ...]:
        return (Move("blocked_labels", self._labels),)

    def count_clusters(self, state: Reweighted) -> Array:
        return super().count_clusters(state) + state.num_in_rest.astype(jnp.int32)

    @property
    def _other_parts(self) -> tuple[str, ...]:
        taken = (*self.weighing_parts, self.conjugate_part)
        return tuple(name for name in self.part_names if name not in taken)

    def _fits(self, given: _Given, state: Reweighted, atoms: PyTree) -> Array:
        """Each atom's log kernel at its own rows."""
        each = given.rows.log_assigned(atoms, jnp.clip(state.labels, 0, self.num_slots - 1))
        return cluster_sums(each, state.labels, self.num_slots)

    def _conjugate(self, key: Array, state: Reweighted, given: _Given) -> tuple[Reweighted, Info]:
        name = str(self.conjugate_part)
        base = given.request.base.parts[name]
        rows = jnp.concatenate(
            [base.as_rows(x.flat_y, x.flat_covariates) for x in given.rows.parts]
        )
        labels = jnp.where(state.labels < self.num_slots, state.labels, -1)
        drawn = base.sample_posterior(key, base.summarize(rows, labels, self.num_slots))
        return state._replace(
            atoms=_replaced(state.atoms, {name: drawn} if name else drawn)
        ), Info()

    def _sliced(self, key: Array, state: Reweighted, given: _Given) -> tuple[Reweighted, Info]:
        slice_key, refill_key = split(key)
        is_used = state.sizes > 0
        law, some = _parts_of(given.request.base, self._other_parts, state.atoms)
        some = slice_atoms(
            slice_key,
            law,
            some,
            is_used,
            lambda x: self._fits(given, state, _replaced(state.atoms, x)),
        )
        some = refill_atoms(refill_key, law, some, is_used)
        return state._replace(atoms=_replaced(state.atoms, some)), Info()

    def _weights(self, key: Array, state: Reweighted, given: _Given) -> tuple[Reweighted, Info]:
        """Each row's U, and given those, the weighing parts of every atom and all jumps but the last.

        An atom moves with its jump, so that it keeps its expected rows: jump · Σ U · factor.
        """
        latent_key, atom_key, jump_key = split(key, 3)
        levy = given.request.levy
        sizes = state.sizes
        log_weights = state.log_jumps[:, None] + given.factors(state.atoms)
        log_totals = jax.nn.logsumexp(log_weights, axis=0)
        if self.keep:
            log_totals = jnp.logaddexp(log_totals, state.log_remainder + given.mean_factors())
        log_u = jnp.log(-jnp.log(open_uniform(latent_key, log_totals.shape))) - log_totals
        log_u = jnp.where(state.labels < 0, LOG_ZERO, log_u)
        log_rates = jax.nn.logsumexp(log_weights + log_u, axis=1)
        is_last = np.arange(self.num_slots) == self.num_slots - 1
        log_least = state.log_jumps[-1]

        def placed(factors: Array) -> tuple[Array, Array]:
            """The log jumps that go with these factors, and the log exposure of a jump of 1."""
            shifted = jnp.minimum(factors + log_u + (state.log_jumps - log_rates)[:, None], 50.0)
            growth = jnp.log(jnp.exp(shifted).sum(1))
            log_exposures = log_rates - state.log_jumps + growth
            log_jumps = jnp.where(is_last, log_least, state.log_jumps - growth)
            return jnp.where(is_idle, state.log_jumps, log_jumps), log_exposures

        def of_jumps(log_jumps: Array, log_exposures: Array) -> Array:
            # Relative to the present jumps, so that float32 keeps the differences.
            each = levy.log_intensity(log_jumps) + sizes * (log_jumps - state.log_jumps)
            each -= jnp.exp(log_jumps + log_exposures) - jnp.exp(log_rates)
            return jnp.where(log_jumps >= log_least, each, -jnp.inf)

        def of_atoms(some: PyTree) -> Array:
            atoms = _replaced(state.atoms, some)
            factors = given.factors(atoms)
            own = jnp.take_along_axis(factors, jnp.clip(state.labels, 0, len(factors) - 1)[None], 0)
            found = of_jumps(*placed(factors)) + cluster_sums(own[0], state.labels, len(factors))
            return found + self._fits(given, state, atoms)

        is_idle = jnp.all(state.labels < 0)
        atoms = state.atoms
        if self.weighing_parts:
            law, some = _parts_of(given.request.base, self.weighing_parts, atoms)
            atoms = _replaced(
                atoms, slice_atoms(atom_key, law, some, jnp.ones(len(sizes), bool), of_atoms)
            )
        log_jumps, log_exposures = placed(given.factors(atoms))
        log_jumps = jnp.maximum(log_jumps, log_least)
        widths = 20 / jnp.sqrt(1 + sizes)
        log_jumps = slice_step(jump_key, lambda x: of_jumps(x, log_exposures), log_jumps, widths)
        return state._replace(atoms=atoms, log_jumps=log_jumps.at[-1].set(log_least)), Info()

    def _scale(self, key: Array, state: Reweighted, given: _Given) -> tuple[Reweighted, Info]:
        """With U integrated out: the scale of all jumps, the last jump, and the spread of the empty ones."""
        log_weights = state.log_jumps[:, None] + given.factors(state.atoms)
        mean_factors = given.mean_factors() if self.keep else 0.0
        log_totals = jnp.logaddexp(
            jax.nn.logsumexp(log_weights, 0), state.log_remainder + mean_factors
        )
        shares = jnp.exp(log_weights - log_totals)
        rest = mean_factors - log_totals
        sizes = state.sizes
        is_empty = sizes == 0
        is_last = np.arange(self.num_slots) == self.num_slots - 1

        def log_density(log_jumps: Array) -> Array:
            shift = jnp.where(is_empty, 0.0, log_jumps - state.log_jumps)[jnp.argmax(sizes)]
            changes = log_jumps - state.log_jumps - shift
            log_rest = given.log_remainder(log_jumps[-1])
            totals = (jnp.exp(changes)[:, None] * shares).sum(0) + jnp.exp(log_rest - shift + rest)
            total = (sizes * changes).sum() - jnp.where(
                state.labels < 0, 0.0, jnp.log(totals)
            ).sum()
            total += jnp.where(state.num_in_rest > 0, state.num_in_rest * (log_rest - shift), 0.0)
            total += given.log_jump_prior(log_jumps)
            return jnp.where(log_jumps[-1] <= log_jumps.min(), total, -jnp.inf)

        def move(log_jumps: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
            key, shifted, stretched, width = inputs
            pivot = jnp.where(is_empty, 0.0, log_jumps)[jnp.argmax(sizes)]

            def at(step: Array) -> Array:
                return (
                    log_jumps + shifted * step + stretched * (log_jumps - pivot) * jnp.expm1(step)
                )

            step = slice_step(
                key, lambda x: log_density(at(x)) + x * stretched.sum(), jnp.zeros(()), width
            )
            return at(step), None

        none = jnp.zeros(self.num_slots)
        kinds = (
            jnp.stack([none + 1, none + is_last, none]),
            jnp.stack([none, none, none + is_empty]),
        )
        log_jumps = lax.scan(
            move, state.log_jumps, (split(key, 3), *kinds, jnp.array([6, 6, 1.5]))
        )[0]
        return state._replace(
            log_jumps=log_jumps, log_remainder=given.log_remainder(log_jumps[-1])
        ), Info()

    def _labels(self, key: Array, state: Reweighted, given: _Given) -> tuple[Reweighted, Info]:
        state = state._replace(log_remainder=given.log_remainder(state.log_jumps[-1]))
        labels = choose_rows(key, given.log_memberships(state)[0])
        present = given.rows.present
        moved = state._replace(labels=labels if present is None else jnp.where(present, labels, -1))
        overflow = (moved.num_in_rest >= SIZEABLE) | jnp.isfinite(given.request.levy.tail(0.0))
        return moved, Info(changed_share(state.labels, moved.labels), overflow)


def offer_reweighted(name: str, reading: Reading, options: Options) -> ReweightedBlock:
    g = ObservedMixture(reading.sites[name]).mixture.g
    request = claim_measure(reading, g.root)
    own = list(request.site_laws)
    base = request.base
    names = reading.children(own)
    parts = [read_likelihood(reading, other, [g.name, g.root], own) for other in names]
    if name not in names or any(log_factor_of(part.mixture.g) is None for part in parts):
        raise Declined("the moves need one crm, reweighted once, whose remainder is spread evenly")
    if request.is_finite or isinstance(request.levy, CompoundPoissonProcess):
        raise Declined("the moves of a reweighted measure need infinitely many jumps")
    if any(part.units is not None for part in parts):
        raise Declined("the moves of a reweighted measure take no subjects")
    if options.split_merge:
        raise UnsupportedModel(
            f'split_merge = True: the reweighted "{name}" has no such move. Leave it out.'
        )
    if moving := sorted(
        reading.sources(lambda x: {"": [ObservedMixture(x.sites[n]).present for n in names]})[""]
    ):
        raise Declined(f"the masks of the rows depend on {moving}")

    given = _Given.of(request, parts)
    atoms = {part: jnp.ones((1, *law.event_shape)) for part, law in base.parts.items()}
    sources = eval_provenance(
        lambda **x: given.factors(base.build(lambda part, _: x[part])), **atoms
    )
    conjugate = {None if part.censoring else part.mixture.conjugate_part for part in parts}
    conjugate_part = conjugate.pop() if len(conjugate) == 1 else None
    fields = ReweightedBlock.fields_of(request, reading, names)
    fields["vouched"] = (request.jump_site,)
    return ReweightedBlock(
        **fields,
        reason=f"only the reweighted mixture at {names} depends on the measure",
        check_tolerance=CENSORED_TOLERANCE * any(part.censoring is not None for part in parts),
        num_rows=sum(part.num_units for part in parts),
        weighing_parts=tuple(sorted(sources)),
        conjugate_part=None if conjugate_part in sources else conjugate_part,
        sweeps=options.sweeps or 1,
    )
