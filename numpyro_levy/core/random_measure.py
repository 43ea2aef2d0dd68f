"""A drawn measure, and what can be done with it."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import HIGHEST, Numeric, PyTree, Shape, as_float, is_traced, take
from numpyro_levy._checks import indices
from numpyro_levy.core.atoms import POOL_SIZE, AtomLaw
from numpyro_levy.measures.pytree import AttributeTree


class _Measure(AttributeTree):
    """The operations that follow from integration."""

    def integrate(self, function: Callable[[PyTree], Array]) -> Array:
        raise NotImplementedError

    def __call__(self, low: Any = -jnp.inf, high: Numeric = jnp.inf) -> Array:
        """The mass of the box (low, high], or of the set whose indicator function is `low`."""
        if callable(low):
            return self.integrate(lambda atom: as_float(low(atom)))
        low, high = as_float(low), as_float(high)

        def inside(atom: Array) -> Array:
            return as_float(
                jnp.all((atom > low) & (atom <= high), axis=tuple(range(-atom.ndim, 0)))
            )

        return self.integrate(inside)

    def cumulate(self, *grids: Numeric) -> Array:
        """The mass at or below each point of a grid with one vector for each coordinate.

        One vector gives a path and two give a surface, of shape ``batch + (len(x), len(y))``.
        """

        def below(atom: Array) -> Array:
            if atom.size != len(grids):
                raise ValueError(
                    f"cumulate got {len(grids)} grids for atoms of shape {atom.shape}: give one "
                    "vector for each coordinate."
                )
            result = jnp.ones(())
            for coordinate, grid in zip(atom.reshape(-1), grids, strict=True):
                result = result[..., None] * (coordinate <= as_float(grid))
            return result

        return self.integrate(below)

    def __sub__(self, other: "_Measure") -> "SignedMeasure":
        return SignedMeasure(self, other)


class SignedMeasure(_Measure):
    """The difference of two measures, which has jumps of both signs."""

    def __init__(self, positive: _Measure, negative: _Measure) -> None:
        self.positive, self.negative = positive, negative

    @property
    def total_mass(self) -> Array:
        return self.integrate(lambda _: jnp.ones(()))

    def integrate(self, function: Callable[[PyTree], Array]) -> Array:
        return self.positive.integrate(function) - self.negative.integrate(function)


class RandomMeasure(_Measure):
    """What :func:`crm` returns: Σ_k jumps_k δ(atoms_k), plus a remainder spread over the base.

    ``jumps`` has shape ``batch + (M,)`` and ``atoms`` that shape followed by an atom's. Call the
    measure to evaluate it on a set, and subtract two measures for signed jumps. Inside a plate,
    ``g[group]`` is the measure of each row's group. Integrals of the
    remainder and the drift use 256 fixed points of the base. Reference: Wolpert and Ickstadt
    (1998), Simulation of Lévy random fields.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g = nl.crm("g", nl.GammaProcess(5.0), dist.Uniform(), truncation=50).normalize()
    >>> round(float(g(0.0, 0.5) + g(0.5, 1.0)), 4), g.cumulate(jnp.linspace(0, 1, 11)).shape
    (1.0, (11,))
    """

    def __init__(
        self,
        name: str,
        base: AtomLaw,
        atoms: PyTree,
        log_jumps: Array,
        log_rest: Array | None,
        log_spread: Array | None = None,
        root: str = "",
    ) -> None:
        self.name, self.base, self.log_jumps = name, base, log_jumps
        # The groups of a hierarchy all use the atoms of one root measure, which are stored once.
        self.root = root
        self.stored_atoms = atoms
        # The log mass outside the listed atoms, or None if there is none.
        self.log_rest = log_rest
        # That mass's log share at each point of the base's pool, unless the shares are equal.
        self.log_spread = log_spread
        # After g[group], the member of the original batch that each element is.
        self.members: Any = None
        self.num_members = math.prod(self.batch_shape)

    @property
    def shares_atoms(self) -> bool:
        """Whether one list of atoms serves the whole batch."""
        return bool(self.root) or not self.batch_shape

    @property
    def atoms(self) -> PyTree:
        if not self.root:
            return self.stored_atoms
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (*self.batch_shape, *leaf.shape)), self.stored_atoms
        )

    @atoms.setter
    def atoms(self, atoms: PyTree) -> None:
        self.stored_atoms = atoms
        self.root = ""

    def member_indices(self) -> Any:
        """For each element of the batch, the member of the plate that it is."""
        if self.members is None:
            # `scan` stacks copies of a measure along new first axes, and those repeat its members.
            return np.resize(np.arange(self.num_members, dtype=np.int32), self.batch_shape)
        return self.members

    def __getitem__(self, group: Numeric) -> "RandomMeasure":
        """The measure of each row's group, for a measure drawn inside a plate."""
        if not self.batch_shape:
            raise ValueError(
                f'crm("{self.name}") is one measure, so it cannot be indexed by group. Draw it '
                'inside numpyro.plate("group", number_of_groups).'
            )
        group = indices("group", group, self.batch_shape[0])

        def pick(leaf: Array) -> Array:
            return jnp.take(jnp.asarray(leaf), group, axis=0, mode="fill")

        picked = copy.copy(self)
        members = self.member_indices()
        picked.log_jumps, picked.log_rest = jax.tree.map(pick, (self.log_jumps, self.log_rest))
        picked.members = pick(members) if is_traced((group, members)) else members[group]
        if not self.root:
            picked.stored_atoms = jax.tree.map(pick, self.stored_atoms)
        return picked

    __iter__ = None  # Indexing must not make a measure look like a sequence.

    @property
    def num_atoms(self) -> Array:
        """The number of listed atoms with a positive jump: all that a finite measure has."""
        return jnp.sum(self.log_jumps > -jnp.inf, axis=-1, dtype=jnp.int32)

    @property
    def batch_shape(self) -> Shape:
        return self.log_jumps.shape[:-1]

    @property
    def jumps(self) -> Array:
        return jnp.exp(self.log_jumps)

    @property
    def log_remainder(self) -> Array:
        """The log mass that no listed atom holds: the kept remainder and the drift."""
        return jnp.full(self.batch_shape, -jnp.inf) if self.log_rest is None else self.log_rest

    @property
    def remainder(self) -> Array:
        return jnp.exp(self.log_remainder)

    @property
    @jax.jit
    def log_total_mass(self) -> Array:
        remainder = self.log_remainder.reshape(*self.batch_shape, 1)
        return jax.nn.logsumexp(jnp.concatenate([self.log_jumps, remainder], axis=-1), axis=-1)

    @property
    def total_mass(self) -> Array:
        return jnp.exp(self.log_total_mass)

    def normalize(self) -> "RandomMeasure":
        """The random probability measure: a Dirichlet process, if the jumps are gamma."""
        scaled = copy.copy(self)
        log_total = self.log_total_mass
        log_total = jnp.where(
            log_total == -jnp.inf, 0.0, log_total
        )  # a finite measure can be empty
        scaled.log_jumps = self.log_jumps - log_total[..., None]
        if self.log_rest is not None:
            scaled.log_rest = self.log_rest - log_total
        return scaled

    def reweight(self, log_factor: Callable[[PyTree], Array]) -> "ReweightedMeasure":
        """For each row i, the measure Σ_k J_k exp(log_factor(atom_k)[i]) δ(atom_k).

        `log_factor` maps one atom to a vector with an entry for each row. In an
        :class:`InfiniteMixture` the result gives weights that follow covariates. The remainder is
        reweighted too, on 256 fixed points of the base. Reference: Griffin and Leisen (2018), Modelling
        and computation using NCoRM mixtures for density regression.

        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     g = nl.crm("g", nl.GammaProcess(1.0), {"slope": dist.Normal()}, truncation=20)
        >>> g.reweight(lambda atom: atom["slope"] * jnp.arange(5.0)).jumps.shape
        (5, 20)
        """
        return ReweightedMeasure(self, log_factor)

    def pool(self) -> tuple[PyTree, Array]:
        """Points that stand for the remainder, and their log shares of it."""
        equal = jnp.full(POOL_SIZE, -jnp.log(POOL_SIZE))
        return self.base.pool(), equal if self.log_spread is None else self.log_spread

    def integrate(self, function: Callable[[PyTree], Array]) -> Array:
        """∫ function d(measure), of shape ``batch + function(atom).shape``."""

        def weighted(weights: Array, atoms: PyTree) -> Array:
            return jnp.tensordot(weights, jax.vmap(function)(atoms), 1, precision=HIGHEST)

        over_atoms = weighted
        for _ in self.batch_shape:
            over_atoms = jax.vmap(over_atoms)
        total = over_atoms(self.jumps, self.atoms)
        if self.log_rest is None:
            return total
        pool, log_shares = self.pool()
        return total + weighted(jnp.exp(self.log_rest[..., None] + log_shares), pool)


class ReweightedMeasure(RandomMeasure):
    """What :meth:`RandomMeasure.reweight` returns. Its rows share the atoms of the first measure."""

    def __init__(self, g: RandomMeasure, log_factor: Callable[[PyTree], Array]) -> None:
        if not callable(log_factor) or not g.shares_atoms:
            raise TypeError(
                f"log_factor = {log_factor!r} for a measure of batch shape {g.batch_shape}: give a "
                "function of one atom, and draw the measure outside any plate or on a shared root."
            )
        factors = row_factors(log_factor, g.stored_atoms)
        if g.batch_shape not in ((), factors.shape[:1]):
            raise ValueError(
                f"log_factor gives {len(factors)} rows, and the measure has batch shape "
                f"{g.batch_shape}: index it by group first, as in g[group].reweight(…)."
            )
        log_rest = log_spread = None
        if g.log_rest is not None:
            pool, log_shares = g.pool()
            on_pool = log_shares + row_factors(log_factor, pool)
            log_mean = jax.nn.logsumexp(on_pool, axis=1)
            log_rest = g.log_rest + log_mean
            log_spread = on_pool - log_mean[:, None]
        name = f"{g.name} reweighted"
        log_jumps = g.log_jumps + factors
        root = g.root or g.name
        super().__init__(name, g.base, g.stored_atoms, log_jumps, log_rest, log_spread, root)
        # The moves for such a measure know it only if it comes straight from one `crm`.
        self._log_factor = None if g.root or g.log_spread is not None else log_factor

    def __getitem__(self, group: Numeric) -> RandomMeasure:
        picked: Any = super().__getitem__(group)
        rows = jnp.asarray(indices("group", group, self.batch_shape[0]))
        whole = self._log_factor
        picked.log_spread = take(self.log_spread, rows)
        picked._log_factor = whole and (lambda atom: jnp.atleast_1d(whole(atom))[rows])
        return picked


def log_factor_of(g: RandomMeasure) -> Callable[[PyTree], Array] | None:
    return g._log_factor if isinstance(g, ReweightedMeasure) else lambda _: jnp.zeros(())


def row_factors(log_factor: Callable[[PyTree], Array], atoms: PyTree) -> Array:
    """Rows by atoms."""
    factors = jax.vmap(lambda atom: jnp.atleast_1d(as_float(log_factor(atom))))(atoms)
    if factors.ndim != 2:
        raise ValueError(
            f"For one atom, log_factor gives the shape {factors.shape[1:]}: it must give one number "
            'for each row. For several covariates, write x @ atom["slopes"].'
        )
    return factors.T


def require_random_measure(g: Any) -> RandomMeasure:
    if not isinstance(g, RandomMeasure):
        raise TypeError(f"g = {g!r}: give the measure that crm returns.")
    return g
