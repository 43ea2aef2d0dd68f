"""The mixture of a kernel over a normalised random measure."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import (
    Distribution,
    MultivariateNormal,
    MultivariateStudentT,
    Normal,
    StudentT,
)
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import (
    Numeric,
    PyTree,
    Shape,
    array_module,
    as_array,
    as_column,
    as_float,
    flatten_rows,
    in_working_precision,
    select,
    take,
)
from numpyro_levy._checks import finite_data
from numpyro_levy.clustering.kernels import (
    PartKernel,
    covariate_matrix,
    law_given,
    outline_of_kernel,
    own_base,
    part_kernel,
)
from numpyro_levy.core.atoms import POOL_SIZE
from numpyro_levy.core.random_measure import RandomMeasure, require_random_measure
from numpyro_levy.core.usage import announce
from numpyro_levy.distributions.wrappers import ExpandedWithCdf, log_prob_within, unwrap
from numpyro_levy.infer.block import Declined, offers
from numpyro_levy.mixtures.design import number_subjects
from numpyro_levy.mixtures.observed import MixtureLaw, ObservedMixture
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import split
from numpyro_levy.special.quadrature import LOG_ZERO

Kernel = Callable[..., Distribution]
# A function of an observation's law and of its value.
Evaluate = Callable[[Distribution, Any], Array]

# A kernel of vectors holds a residual for each atom, row and column. Only so many exist at a time.
MAX_RESIDUALS = 2**25


class _Parts(NamedTuple):
    g: RandomMeasure
    covariates: Any
    subjects: Any
    # With subjects, the rows that a mask has left in.
    present: Any


class InfiniteMixture(MixtureLaw):
    """f(y) = Σ_k p_k kernel(y | atom_k) + p_rest ∫ kernel(y | atom) base(d atom).

    The p are the jumps and the remainder of `g`, divided by its total mass. A conjugate base
    brings its own kernel and the integral in closed form. If the base is a dict with one conjugate
    part, that part brings the kernel. Otherwise `kernel` maps one atom to a
    NumPyro distribution, and the integral uses 256 fixed points of the base. The event shape is
    the kernel's, and the batch shape joins those of `g` and of the kernel. The site may be latent,
    which makes it a random effect. Reference: Barrios, Lijoi, Nieto-Barajas and Prünster (2013),
    Modeling with normalized random measure mixture models.

    :param covariates: a matrix with a row for each observation, for a :class:`RegressionBase` or
        for a kernel of the form ``kernel(atom, covariates)``.
    :param subjects: each row's subject, as whole numbers below the number of rows. The rows of a
        subject share one atom, and `log_prob` has one entry for each subject, in order of their
        numbers. If the numbers are traced, zeros pad it to the number of rows.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(0.0, 3.0), truncation=20)
    >>> nl.InfiniteMixture(g, lambda atom: dist.Laplace(atom, 1.0)).log_prob(jnp.zeros(5)).shape
    (5,)
    >>> nl.InfiniteMixture(g, dist.Normal, subjects=[0, 0, 0, 1, 1]).log_prob(jnp.zeros(5)).shape
    (2,)
    """

    pytree_data_fields = ("_padded_parts",)
    pytree_aux_fields = ("_kernel", "closure_shape", "_support", "num_subjects", "_measure_rank")

    def __init__(
        self,
        g: RandomMeasure,
        kernel: Kernel | None = None,
        *,
        covariates: Numeric = None,
        subjects: Numeric = None,
        validate_args: bool | None = None,
    ) -> None:
        covariates = covariate_matrix(covariates, own_base(require_random_measure(g), kernel))
        self._kernel = kernel = kernel or part_kernel(g)
        subjects, self.num_subjects = number_subjects(subjects, g)
        self._set_parts(_Parts(g, covariates, subjects, None))
        self._measure_rank = len(g.batch_shape)
        first = (0,) * (1 if g.root else len(g.batch_shape) + 1)
        self.closure_shape, event_shape, self._support = outline_of_kernel(
            lambda atoms: self.row_kernel(take(atoms, first), take(covariates, 0)), g.stored_atoms
        )
        shapes = {
            "g": g.batch_shape,
            "the kernel": self.closure_shape,
            "covariates": () if covariates is None else covariates.shape[:1],
            "subjects": () if subjects is None else subjects.shape,
        }
        super().__init__(_join_batch_shapes(shapes), event_shape, validate_args=validate_args)
        if subjects is not None and self.batch_shape != subjects.shape:
            raise ValueError(f"The batch shapes are {shapes}: give one subject for each row.")
        if self.closure_shape and not g.shares_atoms:
            raise ValueError(
                f"g has batch shape {g.batch_shape} and the kernel has batch shape "
                f"{self.closure_shape}: only one of them may be batched. Use to_event in the "
                "kernel, or pass what varies by row as covariates."
            )

    # NumPyro's censored distributions broadcast every leaf against the data. A last axis of
    # length 1 lets the parts pass through that unharmed.

    def _set_parts(self, parts: _Parts) -> None:
        self._unpadded_parts = parts
        self._padded_parts = jax.tree.map(lambda leaf: as_array(leaf)[..., None], parts)

    @property
    def _parts(self) -> _Parts:
        kept = vars(self).get("_unpadded_parts")
        return kept or jax.tree.map(lambda leaf: leaf[..., 0], self._padded_parts)

    def _with(self, **parts: Any) -> "InfiniteMixture":
        changed = copy.copy(self)
        changed._set_parts(self._parts._replace(**parts))
        return changed

    @property
    def g(self) -> RandomMeasure:
        return self._parts.g

    @g.setter
    def g(self, g: RandomMeasure) -> None:
        self._set_parts(self._parts._replace(g=g))

    @property
    def covariates(self) -> Any:
        return self._parts.covariates

    @property
    def subjects(self) -> Any:
        return self._parts.subjects

    @property
    def present(self) -> Any:
        return self._parts.present

    @property
    def is_conjugate(self) -> bool:
        return self._kernel is None

    @property
    def takes_missing(self) -> bool:
        return self.is_conjugate and self.g.base.conjugate.takes_missing

    def outside_scan(self) -> "InfiniteMixture":
        """`scan` stacks a copy of the distribution for each step. This is the one distribution of all
        its rows.
        """
        g = self.g
        copies = len(self.g.batch_shape) - self._measure_rank
        if not copies:
            # Unpadded here, since a loop that unpads the measure would seem to depend on all of it.
            return self._with()
        if self._measure_rank or g.root or jax.tree.leaves(self._parts[1:]):
            raise Declined("inside scan, the moves take no groups, covariates or subjects")
        return self._with(g=take(g, (0,) * copies))

    def on_measure(self, g: RandomMeasure) -> "InfiniteMixture":
        """The mixture of one row, with no subjects, over another measure on the same base."""
        return InfiniteMixture(g, self._kernel, covariates=self.covariates)

    def mask(self, mask: Numeric) -> Distribution:
        if self.subjects is None or isinstance(mask, bool):
            return super().mask(mask)
        mask = array_module(mask).broadcast_to(mask, self.batch_shape)
        return self._with(present=mask if self.present is None else self.present & mask)

    def expand(self, batch_shape: Shape) -> Distribution:
        if self.subjects is not None and tuple(batch_shape) != self.batch_shape:
            raise ValueError(
                f"subjects has shape {self.batch_shape}, and the plates around the site have shape "
                f"{tuple(batch_shape)}: give one subject for each row, in one plate over the rows."
            )
        is_same = tuple(batch_shape) == self.batch_shape
        return self if is_same else ExpandedWithCdf(self, tuple(batch_shape))

    @property
    def conjugate_part(self) -> str | None:
        """The part of the base whose own kernel it has, if the other parts keep it from integrating out."""
        return self._kernel.name if isinstance(self._kernel, PartKernel) else None

    def row_kernel(self, atom: PyTree, covariates: Any) -> Distribution:
        return law_given(self.g, self._kernel, atom, covariates)

    def kernel(self, atom: PyTree) -> Distribution:
        """The distribution of the observations given one atom."""
        return self.row_kernel(atom, self.covariates)

    def over_atoms(
        self, evaluate: Callable[[Distribution], Array], atoms: PyTree, num_rows: int = 1
    ) -> Array:
        """`evaluate` of each atom's kernel, along a new first axis."""
        at_atom = self.batchable(lambda atom: evaluate(self.kernel(atom)))
        at_once = max(MAX_RESIDUALS // max(num_rows * math.prod(self.event_shape), 1), 1)
        if not self.event_shape or at_once >= len(jax.tree.leaves(atoms)[0]):
            return jax.vmap(at_atom)(atoms)
        return jax.lax.map(at_atom, atoms, batch_size=at_once)

    def log_over_base(self, log_evaluate: Callable[[Distribution], Array]) -> Array:
        """The log mean of exp(log_evaluate(kernel)) over where the remainder lies."""
        if self._has_exact_rest:
            return log_evaluate(self._predictive())
        pool, log_shares = self.g.pool()
        terms = self.over_atoms(log_evaluate, pool)
        return jax.nn.logsumexp(jnp.moveaxis(terms, 0, -1) + log_shares, axis=-1)

    @property
    def _has_exact_rest(self) -> bool:
        return self.is_conjugate and self.g.log_spread is None

    def _predictive(self) -> Distribution:
        predictive = self.g.base.conjugate.predictive
        return predictive() if self.covariates is None else predictive(self.covariates)

    def at_atoms(self, evaluate: Evaluate, value: PyTree, shape: Shape) -> Array:
        """`evaluate` under each atom of each row's own measure: atoms by `shape`.

        Every leaf of `value` begins with the axes of `shape`.
        """
        g = self.g
        if g.shares_atoms:
            return self.over_atoms(
                lambda law: evaluate(law, value), g.stored_atoms, math.prod(shape)
            )

        def row(atoms: PyTree, covariates: Any, value: PyTree) -> Array:
            return jax.vmap(lambda atom: evaluate(self.row_kernel(atom, covariates), value))(atoms)

        found = jax.vmap(self.batchable(row), out_axes=1)(
            flatten_rows(g.stored_atoms, len(g.batch_shape), shape),
            flatten_rows(self.covariates, 1, shape),
            flatten_rows(value, len(shape), shape),
        )
        return found.reshape(len(found), *shape, *found.shape[2:])

    def log_weights(self, ndim: int) -> tuple[Array, Array | None]:
        """The atoms' log weights, on a first axis before `ndim` others, and the remainder's."""
        g = self.g.normalize()
        log_jumps = jnp.moveaxis(jnp.maximum(g.log_jumps, LOG_ZERO), -1, 0)
        padding = (1,) * (ndim - len(g.batch_shape))
        return log_jumps.reshape(len(log_jumps), *padding, *g.batch_shape), g.log_rest

    def shape_of(self, value: Array) -> Shape:
        """The batch shape that scoring this value gives."""
        rows = self.check_shape(value).shape[: value.ndim - self.event_dim]
        shapes = {"the data": rows, "g": self.g.batch_shape, "the kernel": self.closure_shape}
        return _join_batch_shapes(shapes | {"covariates or subjects": self.batch_shape})

    def _log_mean(self, log_evaluate: Evaluate, value: Numeric) -> Array:
        shape = self.shape_of(value := jnp.asarray(value))
        value = jnp.broadcast_to(value, (*shape, *self.event_shape))
        log_weights, log_rest = self.log_weights(len(shape))
        log_mean = jax.nn.logsumexp(log_weights + self.at_atoms(log_evaluate, value, shape), axis=0)
        if log_rest is not None:
            in_rest = self.log_over_base(lambda law: log_evaluate(law, value))
            log_mean = jnp.logaddexp(log_mean, jnp.maximum(log_rest, LOG_ZERO) + in_rest)
        return jnp.where(log_mean < LOG_ZERO / 2, -jnp.inf, log_mean)

    def log_prob(self, value: Numeric) -> Array:
        value = in_working_precision(value if self.event_shape else as_column(value))
        shape = self.shape_of(value)
        if self.subjects is not None:
            return self._log_prob_by_subject(value, shape)
        if not self.takes_missing:
            finite_data("the observed data", value, may_be_empty=True)
        announce(self.g, shape, value)
        return self._log_prob(value)

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        # A model makes its kernel function anew at each call, so only the base's own is compiled.
        return (_compiled_log_density if self.is_conjugate else _log_density)(self, value)

    def _log_prob_by_subject(self, value: Array, shape: Shape) -> Array:
        if value.shape[: value.ndim - self.event_dim] != self.batch_shape:
            if len(shape) > 1:
                rows = jnp.broadcast_to(value, (*shape, *self.event_shape))
                return jax.vmap(self.log_prob)(rows)
            raise ValueError(
                f"The data have shape {value.shape} and subjects has shape {self.batch_shape}: "
                "give one subject for each row."
            )
        data = ObservedMixture({"name": "the observed data", "fn": self, "value": value})
        data.check()
        announce(self.g, (self.num_subjects,), value)
        log_prob = jax.nn.logsumexp(data.log_memberships(), axis=0)
        is_valid = jnp.all(jnp.asarray(self.subjects) < self.num_subjects)
        assert data.present is not None
        return jnp.where(is_valid, jnp.where(data.present, log_prob, 0.0), jnp.nan)

    def check_shape(self, value: Array) -> Array:
        if value.shape[value.ndim - self.event_dim :] != self.event_shape:
            raise ValueError(
                f"The data have shape {value.shape}, but one observation of the kernel has shape "
                f"{self.event_shape}. Put the observations along the first axis."
            )
        return value

    def cdf(self, value: Numeric) -> Array:
        if self.subjects is not None:
            raise NotImplementedError(
                "The rows of a subject are dependent, so the mixture has no cdf by row. For "
                "censored rows, return a censored distribution from the kernel."
            )
        value = as_float(value)
        announce(self.g, self.shape_of(value), value)
        return jnp.exp(
            self._log_mean(lambda law, y: jnp.log(jnp.maximum(law.cdf(y), 1e-37)), value)
        )

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        g = self.g
        shape = (*sample_shape, *self.batch_shape)
        atom_key, kernel_key = split(key)
        size = math.prod(shape)
        rank = len(g.batch_shape)
        members, rows, units = (
            jnp.broadcast_to(jnp.arange(math.prod(part)).reshape(part), shape).reshape(-1)
            for part in (g.batch_shape, self.closure_shape, shape)
        )
        if self.subjects is not None:  # The rows of a subject choose their atom with one key.
            units += jnp.tile(self.subjects - np.arange(shape[-1]), size // shape[-1])
        logits = jnp.concatenate([g.log_jumps, g.log_remainder[..., None]], -1)
        logits = flatten_rows(logits, rank, g.batch_shape)
        atoms = g.stored_atoms
        atoms = atoms if g.shares_atoms else flatten_rows(atoms, rank, g.batch_shape)

        spreads = g.log_spread
        if spreads is not None:
            spreads = flatten_rows(spreads, spreads.ndim - 1, g.batch_shape)

        def one(atom_key: Array, kernel_key: Array, member: Array, row: Array, x: Any) -> Array:
            slot_key, base_key = split(atom_key)
            slot = choose_rows(slot_key, take(logits, member))
            if g.log_spread is None:
                fresh = g.base.sample(base_key, ())
            else:
                fresh = take(g.pool()[0], choose_rows(base_key, take(spreads, member)))
            listed = take(atoms, slot if g.shares_atoms else (member, slot))
            law = self.row_kernel(select(slot == g.log_jumps.shape[-1], fresh, listed), x)
            return law.sample(kernel_key).reshape(-1, *self.event_shape)[row]

        keys = split(atom_key, size)[units], split(kernel_key, size)
        draws = jax.vmap(one)(*keys, members, rows, flatten_rows(self.covariates, 1, shape))
        return draws.reshape(*shape, *self.event_shape)

    def _average(self, evaluate: Callable[[Distribution], Array]) -> Array:
        def whole(law: Distribution) -> Array:
            return jnp.broadcast_to(evaluate(law), self.shape())

        def weighted(log_weights: Array, terms: Array) -> Array:
            weights = jnp.exp(log_weights).reshape(log_weights.shape + (1,) * self.event_dim)
            return jnp.where(weights > 0, weights * terms, 0.0)

        log_weights, log_rest = self.log_weights(len(self.batch_shape))
        terms = self.at_atoms(
            lambda law, zeros: evaluate(law) + zeros, jnp.zeros(self.shape()), self.batch_shape
        )
        total = weighted(log_weights, terms).sum(0)
        if log_rest is None:
            return total
        if self._has_exact_rest:
            return total + weighted(log_rest, whole(self._predictive()))
        pool, log_shares = self.g.pool()
        shares = jnp.moveaxis(jnp.broadcast_to(log_shares, (*self.batch_shape, POOL_SIZE)), -1, 0)
        rest = weighted(shares, self.over_atoms(whole, pool)).sum(0)
        return total + weighted(log_rest, rest)

    def marginal_cdf(self, value: Numeric) -> Array:
        """Each coordinate's own distribution function, at one value in the mixture's shape."""
        return self._average(lambda law: _coordinates(law).cdf(as_float(value)))

    @property
    def mean(self) -> Array:
        return self._average(lambda law: law.mean)

    @property
    def variance(self) -> Array:
        return self._average(lambda law: law.variance + law.mean**2) - self.mean**2

    def offer_moves(self) -> tuple[Callable[..., Any], ...]:
        return offers(self)


def _coordinates(law: Distribution) -> Distribution:
    """The distributions of a vector's coordinates, as one batch."""
    if isinstance(law, MultivariateNormal | MultivariateStudentT):
        scale = jnp.sqrt((law.scale_tril**2).sum(-1))
        if isinstance(law, MultivariateNormal):
            return Normal(law.loc, scale)
        return StudentT(jnp.asarray(law.df)[..., None], law.loc, scale)
    if unwrap(law).event_shape:
        raise ValueError(
            f"The kernel is a {type(law).__name__}, whose coordinates have no known distribution "
            "functions. Use the draws of Predictive."
        )
    return unwrap(law)


def _join_batch_shapes(shapes: dict[str, Shape]) -> Shape:
    try:
        return tuple(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name}: {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The numbers of rows differ ({listed}). The data, a group index, covariates and "
            "subjects each need one entry for each row."
        ) from None


def _log_density(mixture: InfiniteMixture, value: Array) -> Array:
    return mixture._log_mean(log_prob_within, value)


_compiled_log_density = jax.jit(_log_density)
