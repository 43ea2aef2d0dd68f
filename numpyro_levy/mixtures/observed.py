"""A mixture together with its data, as found inside the wrappers of a model's site."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import (
    Distribution,
    IntervalCensoredDistribution,
    LeftCensoredDistribution,
    RightCensoredDistribution,
    TransformedDistribution,
)
from numpyro.distributions.transforms import ComposeTransform

from numpyro_levy._arrays import (
    PyTree,
    array_module,
    as_column,
    as_float,
    concretely_if_possible,
    flatten_rows,
    in_working_precision,
    is_traced,
    take,
)
from numpyro_levy._checks import finite_data, first_offender
from numpyro_levy.clustering.rows import refuse_offset
from numpyro_levy.core.owners import find_owners
from numpyro_levy.core.recorder import Summarized, summarized_law, without_blanket_mask
from numpyro_levy.core.request import Site
from numpyro_levy.distributions.wrappers import ExpandedWithCdf, log_prob_within, unmask, unwrap
from numpyro_levy.infer.block import Declined
from numpyro_levy.infer.model import is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import key_from_digits
from numpyro_levy.special.matrices import without_lapack
from numpyro_levy.special.sums import cluster_sizes, cluster_sums, log_weighted_sum

CENSORED = (LeftCensoredDistribution, RightCensoredDistribution, IntervalCensoredDistribution)
# NumPyro's censored distributions subtract a mixture's cdf from 1, which leaves few digits in the tails.
CENSORED_TOLERANCE = 0.05


class MixtureLaw(Summarized):
    """What `InfiniteMixture` needs of this file, which therefore need not import it."""

    def check_site(self, site: Site) -> None:
        if self.subjects is not None and site["name"].endswith("_unobserved"):
            raise ValueError(
                f'obs_mask at "{site["name"].removesuffix("_unobserved")}" would give the missing '
                "rows of a subject another atom than its seen ones. Mask those rows out with "
                "mixture.mask(seen), and predict them from the subject's cluster_labels."
            )
        with suppress(Declined):  # An unknown wrapper may give the data any meaning.
            ObservedMixture(without_blanket_mask(site)).check()

    def summaries(self, sites: list[Site]) -> dict[str, Array]:
        return summarize_sites(sites)

    def count_units(self, site: Site) -> int:
        return ObservedMixture(without_blanket_mask(site)).num_units

    def count_clusters(self, key: Array, sites: list[Site]) -> Array:
        return draw_num_clusters(key, list(map(ObservedMixture, sites)))

    def labels(self, key: Array, site: Site) -> Array:
        data = ObservedMixture(site)
        found, size = draw_labels(key, [data])
        if self.g.shares_atoms:
            return found
        # Independent measures have atoms of their own, so their labels must differ.
        past = found + (self.g.num_members - 1) * size
        return jnp.where(found < 0, -1, jnp.where(found < size, data.members * size + found, past))

    def batchable(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of the kernel, fit to be mapped over atoms. A user's own may factorise matrices."""
        return without_lapack(function) if self.event_shape and not self.is_conjugate else function


def mixture_of(site: Site) -> Any:
    """The `InfiniteMixture` inside the site's law, or None."""
    law = summarized_law(site)
    return law if isinstance(law, MixtureLaw) else None


def _has_own_density(mixture: MixtureLaw) -> bool:
    """Whether a subclass of `InfiniteMixture` has replaced its `log_prob`."""
    definer = next(kind for kind in type(mixture).__mro__ if "log_prob" in vars(kind))
    return MixtureLaw not in definer.__bases__


class ObservedMixture(AttributeTree):
    """The data as *units* along one axis: rows, or subjects. Each unit takes one atom.

    It understands plates, masks, transforms of one row at a time, and censoring. Under those the
    density is still a sum over the atoms. For any other wrapper it raises `Declined`.
    """

    def __init__(self, site: Site, num_subjects: int | None = None) -> None:
        mixture = mixture_of(site | {"type": "sample"})
        if mixture is None or _has_own_density(mixture):
            raise Declined(f'"{site["name"]}" is not a plain InfiniteMixture')
        self.name = site["name"]
        self.mixture = mixture.outside_scan()
        value = site["value"] if site["fn"].event_shape else as_column(site["value"])
        self._peel(site["fn"], in_working_precision(value))
        self.num_units = num_subjects or mixture.num_subjects or math.prod(self.shape)

    def _peel(self, law: Distribution, value: Any) -> None:
        mixture = self.mixture
        self.censoring = None
        is_interval = isinstance(_censoring_in(law), IntervalCensoredDistribution)
        row_dim = mixture.event_dim + is_interval
        if not is_interval:
            mixture.shape_of(value)
        value = array_module(value).broadcast_to(
            value, np.broadcast_shapes(value.shape, law.shape())
        )
        shape = value.shape[: value.ndim - row_dim]
        present = mixture.present
        self.given = value
        self.log_jacobian = as_float(0.0)
        self.is_transformed = False
        while True:
            law, mask = unmask(law)
            if mask is not None:
                mask = mask.reshape(mask.shape + (1,) * (law.event_dim - row_dim))
                present = mask if present is None else present & mask
            if present is not None:
                with suppress(NotImplementedError):
                    harmless = law.support.feasible_like(value)
                    rows = present.reshape(present.shape + (1,) * row_dim)
                    value = jnp.where(rows, value, jnp.asarray(harmless, value.dtype))
            if type(law) is not TransformedDistribution or is_interval:
                break
            value = self._pull_back(law, value, present)
            law = law.base_dist
        # Under censoring a transform stays part of the kernel, since a bound has no Jacobian.
        self.censored_transforms: list[Any] = []
        if type(law) in CENSORED and mixture.subjects is None:
            self.censoring = law
            law = unwrap(law.base_dist)
            if type(law) is TransformedDistribution and not mixture.event_shape:
                self.censored_transforms = law.transforms
                law = unwrap(law.base_dist)
        if not isinstance(law, MixtureLaw):
            raise Declined(f'"{self.name}" wraps its mixture in a {type(law).__name__}')
        self.y = value
        self.flags = {
            name: jnp.broadcast_to(getattr(self.censoring, name), shape)
            for name in (self.censoring.arg_constraints if self.censoring else ())
        }
        self.row_dim = row_dim
        self.row_present = None if present is None else flatten_rows(present, present.ndim, shape)

    def _pull_back(self, law: TransformedDistribution, value: Array, present: Any) -> Array:
        self.is_transformed = True
        for transform in reversed(law.transforms):
            rank = self.mixture.event_dim - transform.domain.event_dim
            source = transform.inv(value)
            if rank < 0 or source.shape != value.shape or self.mixture.subjects is not None:
                raise Declined(f'"{self.name}" has a {type(transform).__name__} that joins rows')
            terms = jnp.sum(transform.log_abs_det_jacobian(source, value), tuple(range(-rank, 0)))
            terms = jnp.broadcast_to(terms, value.shape[: value.ndim - self.mixture.event_dim])
            self.log_jacobian -= jnp.sum(terms if present is None else jnp.where(present, terms, 0))
            value = source
        return value

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape of the rows."""
        return self.y.shape[: self.y.ndim - self.row_dim]

    @property
    def is_conjugate(self) -> bool:
        return self.mixture.is_conjugate and self.censoring is None

    @property
    def flat_y(self) -> Any:
        return flatten_rows(self.y, len(self.shape), self.shape)

    @property
    def flat_covariates(self) -> Any:
        return flatten_rows(self.mixture.covariates, 1, self.shape)

    @property
    def units(self) -> Array | None:
        """Each row's unit, or -1 if it is masked. None means that every row is its own unit."""
        subjects = self.mixture.subjects
        if subjects is None or self.row_present is None:
            return subjects
        return jnp.where(self.row_present, subjects, -1)

    @property
    def present(self) -> Array | None:
        """Which units have any data, or None if all do."""
        if self.units is None:
            return self.row_present
        return cluster_sizes(jnp.asarray(self.units), self.num_units) > 0

    def by_unit(self, values: Array) -> Array:
        """From one entry for each row, along the first axis, to the entry of each unit's last row."""
        subjects = self.mixture.subjects
        if subjects is None:
            return values
        rows = jax.ops.segment_max(jnp.arange(len(subjects)), subjects, self.num_units)
        return jnp.asarray(values)[jnp.maximum(rows, 0)]

    @property
    def members(self) -> Array:
        """Which member of the measure's plate each unit belongs to."""
        g = self.mixture.g
        return self.by_unit(flatten_rows(g.member_indices(), len(g.batch_shape), self.shape))

    def _excused(self, y: Any) -> Any:
        """The cells that need not be finite."""
        xp = array_module(y, self.row_present)
        excused = xp.zeros((), bool)
        if self.row_present is not None:
            excused = ~xp.asarray(self.row_present).reshape(self.shape + (1,) * self.row_dim)
        if isinstance(self.censoring, IntervalCensoredDistribution):
            excused = excused | xp.isinf(y)  # An open end may be infinite.
        if self.mixture.takes_missing and y.dtype.kind == "f":
            excused = excused | xp.isnan(y)
        return excused

    def check(self) -> None:
        """Raise if the data cannot have come from the kernel. Traced data pass."""
        if not is_traced((self.given, self.row_present)):
            self.is_valid()

    def is_valid(self) -> Any:
        """Whether the data can have come from the kernel. If not, concrete data raise an error."""
        data = (self.given, self.row_present)
        xp = array_module(data)
        y = xp.asarray(self.given)
        skipped = self._excused(y)
        # Text and dates cannot be mixed with a 0, and must reach `finite_data` for its error.
        cells = y if xp is np and not skipped.any() else xp.where(skipped, 0, y)
        is_finite = xp.isfinite(finite_data(self.name, cells)).all()
        if self.is_transformed or self.censored_transforms or self.row_dim > self.mixture.event_dim:
            return is_finite
        if self.mixture.takes_missing:
            table = xp.where(skipped, np.nan, y)
            return is_finite & self.mixture.g.base.conjugate.check_cells(self.name, table)
        with concretely_if_possible(data):
            inside = xp.asarray(self.mixture.support(y))
        inside = inside.reshape(inside.shape + (1,) * self.row_dim) | skipped
        if not is_traced(inside) and not inside.all():
            raise ValueError(
                f"{first_offender(self.name, y, ~inside)} lies outside the kernel's support, "
                f"{self.mixture.support}. Correct the data or choose another kernel."
            )
        return is_finite & inside.all()

    def _log_prob(self, law: Distribution, data: tuple[Array, dict[str, Array]]) -> Array:
        y, flags = data
        if self.censoring is not None:
            censored = copy.copy(self.censoring)
            if self.censored_transforms:
                law = transformed(law, self.censored_transforms)
            vars(censored).update(flags, base_dist=law)
            law = censored
        log_prob = (law.log_prob if self.censoring else partial(log_prob_within, law))(
            jnp.asarray(y)
        )
        # Prior atoms can be so extreme that a kernel gives NaN. They explain nothing.
        return jnp.where(jnp.isnan(log_prob), -jnp.inf, log_prob)

    def _sum_by_unit(self, log_probs: Array) -> Array:
        """From atoms by rows, to atoms by units."""
        if len(self.shape) != 1:
            log_probs = log_probs.reshape(len(log_probs), math.prod(self.shape))
        if self.units is not None:
            return cluster_sums(log_probs.T, jnp.asarray(self.units), self.num_units).T
        return log_probs if self.present is None else jnp.where(self.present, log_probs, 0.0)

    def log_kernel(self, atoms: PyTree) -> Array:
        """Atoms by units."""
        data = (self.y, self.flags)
        num_rows = math.prod(self.shape)
        terms = self.mixture.over_atoms(lambda law: self._log_prob(law, data), atoms, num_rows)
        return self._sum_by_unit(terms)

    def log_assigned(self, atoms: PyTree, labels: Array) -> Array:
        """Each unit under its own atom."""
        if self.mixture.closure_shape or self.censored_transforms:
            return self._log_assigned_in_closure(atoms, labels)

        def row(atom: PyTree, covariates: Any, data: tuple) -> Array:
            return self._log_prob(self.mixture.row_kernel(atom, covariates), data).reshape(())

        subjects = self.mixture.subjects
        each = jax.vmap(self.mixture.batchable(row))
        own = take(atoms, labels if subjects is None else labels[subjects])
        data = flatten_rows((self.y, self.flags), len(self.shape), self.shape)
        return self._sum_by_unit(each(own, self.flat_covariates, data)[None])[0]

    def _log_assigned_in_closure(self, atoms: PyTree, labels: Array) -> Array:
        """The kernel is called once, on atoms with the rows on a last axis, if it keeps those apart."""

        def log_rows(by_row: PyTree) -> Array:
            if self.mixture.closure_shape:
                law = self.mixture.kernel(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), by_row))
            else:
                law = jax.vmap(self.mixture.row_kernel)(by_row, self.flat_covariates)
            return self._log_prob(law, (self.y, self.flags))

        subjects = self.mixture.subjects
        by_row = take(atoms, labels if subjects is None else labels[subjects])
        try:
            owners = find_owners(log_rows, by_row)
        except (TypeError, ValueError, IndexError, AssertionError):  # as X @ atom + … may raise
            return self._log_assigned_by_slot(atoms, labels)
        if is_traced(owners) or not np.array_equal(owners, np.arange(math.prod(self.shape))):
            return self._log_assigned_by_slot(atoms, labels)
        return self._sum_by_unit(log_rows(by_row)[None])[0]

    def _log_assigned_by_slot(self, atoms: PyTree, labels: Array) -> Array:
        """A kernel that closes over all rows scores them all, so only occupied slots are visited."""
        num_slots = len(jax.tree.leaves(atoms)[0])

        def visit(found: Array, inputs: tuple) -> tuple[Array, None]:
            slot, size, atom = inputs

            def score() -> Array:
                scores = self.log_kernel(jax.tree.map(lambda leaf: leaf[None], atom))[0]
                return jnp.where(labels == slot, scores, found)

            return lax.cond(size > 0, score, lambda: found), None

        slots = (jnp.arange(num_slots), cluster_sizes(labels, num_slots), atoms)
        return lax.scan(visit, jnp.zeros(len(labels)), slots)[0]

    def log_in_rest(self) -> Array:
        """Each unit under an atom from where the remainder lies."""
        mixture = self.mixture
        data = (self.y, self.flags)
        if self.units is None:
            return self._sum_by_unit(
                mixture.log_over_base(lambda law: self._log_prob(law, data))[None]
            )[0]
        if self.is_conjugate and mixture.g.log_spread is None:
            base = mixture.g.base.conjugate
            rows = base.as_rows(self.flat_y, self.flat_covariates)
            return base.log_marginal(rows, jnp.asarray(self.units), self.num_units)
        pool, log_shares = mixture.g.pool()
        return log_weighted_sum(log_shares, self.log_kernel(pool))

    def log_memberships(self) -> Array:
        """The log joint density of each unit and each atom, then of the remainder: atoms by units."""
        mixture, shape = self.mixture, self.shape
        log_weights, log_rest = mixture.log_weights(len(shape))

        def for_units(logs: Array) -> Array:
            if not mixture.g.batch_shape:
                return logs.reshape(-1, 1)
            rows = jnp.broadcast_to(logs, (len(logs), *shape)).reshape(len(logs), -1)
            return self.by_unit(rows.T).T

        if self.censored_transforms and not mixture.g.shares_atoms:
            raise Declined("a censored transform of a mixture needs atoms that all rows share")
        terms = self._sum_by_unit(mixture.at_atoms(self._log_prob, (self.y, self.flags), shape))
        rest = jnp.full((1, self.num_units), -jnp.inf)
        if log_rest is not None:
            log_rest = jnp.broadcast_to(log_rest, log_weights.shape[1:])[None]
            rest = for_units(log_rest) + self.log_in_rest()
        return jnp.concatenate([for_units(log_weights) + terms, rest])


def transformed(law: Distribution, transforms: list[Any]) -> Distribution:
    """A scalar distribution under these transforms, with its `cdf` however those vary by row."""
    shape = ComposeTransform(transforms).forward_shape(law.batch_shape)
    return TransformedDistribution(ExpandedWithCdf(law, shape), transforms)


def _censoring_in(law: Distribution) -> Distribution | None:
    law = unmask(law)[0]
    return law if type(law) in CENSORED else None


def draw_labels(key: Array, parts: list[ObservedMixture]) -> tuple[Array, int]:
    """Labels given the measure, and the number of atoms.

    A unit in the remainder gets a label of its own, past the atoms, and a masked one gets -1.
    """
    logits = jnp.concatenate([part.log_memberships() for part in parts], axis=1)
    labels = choose_rows(key, logits)
    size = len(logits) - 1
    labels = jnp.where(labels == size, size + jnp.arange(len(labels), dtype=labels.dtype), labels)
    present = all_present(parts)
    return labels if present is None else jnp.where(present, labels, -1), size


def all_present(parts: list[ObservedMixture]) -> Array | None:
    if all(part.present is None for part in parts):
        return None
    masks = [jnp.ones(p.num_units, bool) if p.present is None else p.present for p in parts]
    return jnp.concatenate(masks)


def draw_num_clusters(key: Array, parts: list[ObservedMixture]) -> Array:
    """One count if the atoms are shared, and otherwise one for each member of the plate."""
    labels, size = draw_labels(key, parts)
    g = parts[0].mixture.g
    cells = jnp.minimum(labels, size)
    shape: tuple[int, ...] = (size + 1,)
    if not g.shares_atoms:
        members = jnp.concatenate([part.members for part in parts])
        cells = jnp.where(labels < 0, -1, members * (size + 1) + cells)
        shape = (*(g.batch_shape if g.members is None else (g.num_members,)), size + 1)
    sizes = cluster_sizes(cells, math.prod(shape)).reshape(shape)
    return (jnp.sum(sizes[..., :-1] > 0, axis=-1) + sizes[..., -1]).astype(jnp.int32)


def summarize_sites(sites: list[Site]) -> dict[str, Array]:
    try:
        parts = [ObservedMixture(without_blanket_mask(site)) for site in sites]
    except Declined:
        return {}
    for part in parts:
        part.given = None  # Only the checks need it, and it may be no array of numbers.
    is_reusable = all(part.is_conjugate for part in parts)
    return {"num_clusters": (jax.jit(_keyless_count) if is_reusable else _keyless_count)(parts)}


def _keyless_count(parts: list[ObservedMixture]) -> Array:
    return draw_num_clusters(key_from_digits(parts[0].mixture.g.log_jumps), parts)


def read_likelihood(
    reading: Reading, name: str, measures: list[str], own: list[str]
) -> ObservedMixture:
    site = reading.sites[name]
    mixture = mixture_of(site)
    if mixture is None or mixture.g.name not in measures:
        raise Declined(f'"{name}" also depends on {own}, and is not a mixture over "{measures[0]}"')
    if is_scaled(site):
        raise Declined(f'"{name}" is scaled, and a power of a mixture is no sum over its atoms')
    data = ObservedMixture(site)
    data.check()
    if data.is_conjugate:
        for values in (data.given, mixture.covariates):
            refuse_offset(name, values, math.prod(data.shape))
    if not data.num_units:
        raise ValueError(f"{name} is empty: give at least one observation.")
    return data
