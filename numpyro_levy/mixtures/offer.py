"""Which models the moves of a mixture account for, and which parts suit them."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import Delta

from numpyro_levy._arrays import Shape
from numpyro_levy._messages import counted, warn
from numpyro_levy.bases import DirichletCategoricalBase
from numpyro_levy.clustering import start
from numpyro_levy.clustering.atoms import ConjugateAtoms, SlicedAtoms, num_following
from numpyro_levy.clustering.crowded_start import ManyOr
from numpyro_levy.clustering.documents import DocumentWeights
from numpyro_levy.clustering.labels import (
    AllAtOnce,
    OneAtATime,
    ReversibleJumps,
    ScanSplits,
    SequentialSplits,
)
from numpyro_levy.clustering.shared import CovarianceMove, ShiftsMove
from numpyro_levy.clustering.words import WordAtoms, WordByWord, from_random_topics
from numpyro_levy.core.random_measure import ReweightedMeasure
from numpyro_levy.core.request import Request
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Declined, Options, offers
from numpyro_levy.infer.model import Snapshot
from numpyro_levy.infer.reading import Reading, UnsupportedModel
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.mixtures.block import CompactBlock, MixtureBlock
from numpyro_levy.mixtures.hierarchy import claim_hierarchy, weights_for
from numpyro_levy.mixtures.mixture import InfiniteMixture
from numpyro_levy.mixtures.nested import NestedBlock, choosing_site
from numpyro_levy.mixtures.observed import (
    CENSORED_TOLERANCE,
    ObservedMixture,
    mixture_of,
    read_likelihood,
)
from numpyro_levy.mixtures.plate import PlateBlock
from numpyro_levy.mixtures.reweighted import offer_reweighted


class _Mixture(NamedTuple):
    """What the reading shows of one measure and the mixtures on it."""

    root: Request
    # The measures below the root, from the top down.
    groups: list[Request]
    parts: list[ObservedMixture]
    plate_shape: Shape

    @property
    def is_conjugate(self) -> bool:
        return all(part.is_conjugate for part in self.parts)

    @property
    def is_tilted_gamma(self) -> bool:
        return isinstance(self.root.levy, GeneralizedGammaProcess)

    @property
    def num_rows(self) -> int:
        return sum(math.prod(part.shape) for part in self.parts)

    @property
    def num_units(self) -> int:
        """In one member of a plate, on average."""
        return -(-sum(part.num_units for part in self.parts) // math.prod(self.plate_shape))

    @property
    def has_plain_rows(self) -> bool:
        """Whether atoms and jumps integrate out, and every row is its own unit."""
        has_subjects = any(part.units is not None for part in self.parts)
        return self.is_conjugate and self.is_tilted_gamma and not has_subjects

    @property
    def has_urn(self) -> bool:
        """Whether the rows can be assigned in turn: with no groups, or one level of equal gamma ones."""
        is_simple = all(g.law.is_gamma and not g.levy.batch_shape for g in self.groups)
        return self.has_plain_rows and is_simple and len(self.groups) <= 1

    @property
    def tracker_size(self) -> int:
        return sum(
            x.size for x in jax.tree.leaves(jax.eval_shape(self.root.base.conjugate.tracker))
        )


def offer_mixture(name: str, reading: Reading, options: Options) -> MixtureBlock:
    mixture = _read(name, reading)
    root, groups, parts, plate_shape = mixture
    if reading.foreign and not mixture.is_tilted_gamma:
        raise Declined("as a block of Gibbs, the moves need a generalised gamma measure")
    names = [part.name for part in parts]
    choice = choosing_site(reading, parts) if groups else None
    if choice:  # Its move draws all labels at once.
        options = options._replace(method="conditional")
    atoms = _atoms(mixture, reading, options, choice)
    seating = _seating(mixture, options, bool(atoms.shared))
    if _is_corpus(mixture, options) and not atoms.data_move:
        atoms = WordAtoms(**vars(atoms))
        seating = _word_seating(mixture, options)
    kind = "a conjugate base" if mixture.is_conjugate else "a kernel that is not conjugate"
    further = (
        *(group.jump_site for group in groups),
        *(name for name, _ in atoms.shared),
        *filter(None, [choice]),
    )
    fields: dict[str, Any] = MixtureBlock.fields_of(root, reading, names, further) | {
        "reason": f"only the mixture at {names} depends on the measure, with {kind}",
        "check_tolerance": CENSORED_TOLERANCE * any(part.censoring is not None for part in parts),
        "unit_counts": tuple(part.num_units for part in parts),
        "num_units": sum(part.num_units for part in parts),
        "num_rows": mixture.num_rows,
        "group_names": tuple(group.prefix for group in groups),
        "atoms": atoms,
        "is_finite": root.is_finite and root.keep,
        "vouched": (root.jump_site, *(name for name, _ in atoms.shared)),
        "weights": weights_for(root, groups, reading, options),
        **seating,
    }
    if atoms.data_move and not mixture.is_conjugate:
        fields["num_following"] = num_following(root.base)
    if choice and not plate_shape:
        return NestedBlock.offered(reading, choice, fields)
    if not plate_shape and options.compact and isinstance(atoms, WordAtoms):
        fields["weights"] = DocumentWeights(**vars(fields["weights"]))
        return CompactBlock(**fields)
    if not plate_shape:
        return MixtureBlock(**fields)
    is_plain = mixture.has_plain_rows and not (atoms.gap_window or atoms.shared or groups)
    if len(plate_shape) > 1 or reading.foreign or not is_plain:
        raise Declined(
            "in a plate, the moves need one plate, a generalised gamma measure, a conjugate base "
            "and complete rows without subjects, and cannot be a block of Gibbs"
        )
    return PlateBlock(**fields, num_members=plate_shape[0])


@offers.register(InfiniteMixture)
def _(mixture: InfiniteMixture) -> tuple[Callable[..., Any], ...]:
    return (offer_reweighted if isinstance(mixture.g, ReweightedMeasure) else offer_mixture,)


def _is_point_mass(mixture: InfiniteMixture) -> bool:
    atom = mixture.g.base.build(lambda _, part: jnp.ones(part.event_shape))
    return isinstance(unwrap(mixture.kernel(atom)), Delta)


def _read(name: str, reading: Reading) -> _Mixture:
    g = ObservedMixture(reading.sites[name]).mixture.g
    if name in reading.latents and _is_point_mass(ObservedMixture(reading.sites[name]).mixture):
        raise UnsupportedModel(
            f'"{name}" is a mixture of point masses, which no move of its value can leave. Write '
            f'nl.draw("{name}", g) in its place.'
        )
    for site in map(reading.sites.get, reading.forward):
        if site and site["name"].endswith("_unobserved") and (law := mixture_of(site)) is not None:
            law.check_site(site)
    measures = claim_hierarchy(reading, g.name)
    own = [site for measure in measures for site in measure.site_laws]
    likelihoods = reading.children(own)
    parts = [read_likelihood(reading, other, [g.name], own) for other in likelihoods]
    root, *groups = measures
    if name not in likelihoods:
        raise Declined(f'"{name}" does not depend on the sites of its measure')
    return _Mixture(root, groups, parts, jnp.shape(reading.sites[root.jump_site]["value"])[:-1])


def _atoms(
    mixture: _Mixture, reading: Reading, options: Options, choice: str | None
) -> SlicedAtoms:
    counts = {part.name: part.num_units for part in mixture.parts}
    root = mixture.root

    def inputs(snapshot: Snapshot) -> dict[str, Any]:
        found = [ObservedMixture(snapshot.sites[name], count) for name, count in counts.items()]
        return {
            "data": [
                (part.y, part.flat_covariates) if mixture.is_conjugate else part.log_kernel(pool)
                for part in found
            ],
            "layout": [(part.present, part.units) for part in found],
            "members": [part.members for part in found],
        }

    pool = root.base.build(lambda _, part: jnp.ones((1, *part.event_shape)))
    has_others = len(reading.latents) + len(reading.foreign) > len(root.site_laws)
    sources = reading.sources(inputs) if has_others else defaultdict(frozenset)
    if moving := sorted(sources["layout"] | sources["members"] - {choice}):
        raise Declined(f"the masks, groups or subjects of the rows depend on {moving}")
    if choice in sources["data"]:
        raise Declined(f'"{choice}" chooses the measure, and enters the data or the kernel too')
    if not mixture.is_conjugate:
        return SlicedAtoms(data_move=bool(sources["data"]))
    has_own_rows = all(part.units is None for part in mixture.parts)
    kinds = (CovarianceMove, ShiftsMove) if has_own_rows else (CovarianceMove,)
    return ConjugateAtoms.of(reading, options, root, mixture.num_rows, sources["data"], kinds)


def _is_corpus(mixture: _Mixture, options: Options) -> bool:
    base = mixture.root.base.conjugate
    # Only the words' own moves store compact draws, so they are taken on any device.
    suits = options.on_one_cpu or options.compact
    return (
        isinstance(base, DirichletCategoricalBase)
        and (base.event_shape[0] >= policy.MIN_VOCABULARY or options.compact)
        and bool(mixture.groups and mixture.has_urn and mixture.root.keep)
        and (options.method == "collapsed" or (options.method == "auto" and suits))
        and not options.split_merge
    )


def _word_seating(mixture: _Mixture, options: Options) -> dict[str, Any]:
    passes = options.sweeps_for(mixture.num_units)
    room = policy.topic_room(mixture.num_units)
    stored = (options.max_clusters or room) * mixture.root.base.conjugate.event_shape[0]
    if stored > policy.MAX_DENSE_TOPICS and not options.compact:
        warn(
            f'Each draw of "{mixture.root.prefix}" holds {stored:,} numbers, most of them in empty '
            "slots. Pass compact=True to CRMGibbs, and a draw holds each word's topic instead."
        )
    return {
        "method": "collapsed",
        "labels": WordByWord(passes=passes, room=room),
        "splits": None,
        "first_labels": from_random_topics,
        "choices": (f"words are seated on tables of counts, {counted(passes, 'time')} a draw",),
    }


def _seating(mixture: _Mixture, options: Options, has_shared_sites: bool) -> dict[str, Any]:
    """The labels, the splits and the start."""
    n, first = mixture.num_units, mixture.parts[0].mixture
    sizes = (options.on_one_cpu, n, mixture.tracker_size if mixture.has_plain_rows else 0)
    is_wanted = options.method == "collapsed" or (
        options.method == "auto" and policy.seats_in_turn(*sizes)
    )
    is_small_and_scalar = n <= policy.MAX_WITHOUT_SPLITS and not (
        first.event_shape or first.covariates is not None or mixture.groups
    )
    splits: Any = None
    if mixture.has_urn and is_wanted:
        # A sweep is one pass if the weights' distributions are to move in between, as those of groups are.
        sweeps = 1
        passes = options.sweeps_for(n)
        if mixture.groups:
            sweeps = options.sweeps or policy.sweeps_in_groups(n)
            passes = 1
        labels: AllAtOnce = OneAtATime(passes=passes)
        method = "collapsed"
        choices = [f"rows are seated in turn, {counted(sweeps * passes, 'time')} a draw"]
        if options.split_merge or not is_small_and_scalar:
            splits = SequentialSplits(passes)
    else:
        num_values = mixture.num_rows * math.prod(first.event_shape)
        labels = AllAtOnce(streams=policy.streams(num_values, mixture.is_conjugate))
        method = "conditional"
        sweeps = options.sweeps_for(n)
        choices = ["all labels move at once" + (", a cluster at a time" if labels.streams else "")]
        splits = ScanSplits(policy.scan_period(n)) if mixture.is_conjugate else ReversibleJumps()
    if options.split_merge is False or n == 1:
        splits = None
    if isinstance(splits, ScanSplits) and splits.period > 1:
        choices.append(f"a split or a merge is tried once in {splits.period} draws")

    if mixture.groups and mixture.is_conjugate and first.support.is_discrete:
        first_labels: start.Start = start.from_groups
    elif mixture.has_plain_rows and not mixture.plate_shape and policy.has_pilot(*sizes):
        first_labels = start.from_pilot
        choices.append(f"the chain starts from a fit to {policy.PILOT_ROWS:,} rows")
    elif mixture.is_conjugate and not (mixture.groups or has_shared_sites or n >= policy.MANY_ROWS):
        first_labels = start.from_one_cluster
    else:  # From one cluster, a shared covariance would learn the whole table's shape and keep it.
        first_labels = start.from_seeds
    if mixture.is_conjugate and not mixture.plate_shape and n >= policy.LEAST_CROWDED:
        first_labels = first_labels if first.support.is_discrete else ManyOr(first_labels)
    return {
        "method": method,
        "sweeps": sweeps,
        "labels": labels,
        "splits": splits,
        "first_labels": first_labels,
        "choices": tuple(choices),
    }
