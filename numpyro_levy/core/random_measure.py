"""A drawn measure, and what can be done with it."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import HIGHEST, Numeric, PyTree, Shape, as_float, is_traced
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
        self.root, self.stored_atoms = root, atoms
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
        self.stored_atoms, self.root = atoms, ""

    def member_indices(self) -> Any:
        """For each element of the batch, the member of the plate that it is."""
        if self.members is None:
            return np.arange(self.num_members, dtype=np.int32).reshape(self.batch_shape)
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

        picked, members = copy.copy(self), self.member_indices()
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
        scaled, log_total = copy.copy(self), self.log_total_mass
        log_total = jnp.where(
            log_total == -jnp.inf, 0.0, log_total
        )  # a finite measure can be empty
        scaled.log_jumps = self.log_jumps - log_total[..., None]
        if self.log_rest is not None:
            scaled.log_rest = self.log_rest - log_total
        return scaled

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


def require_random_measure(g: Any) -> RandomMeasure:
    if not isinstance(g, RandomMeasure):
        raise TypeError(f"g = {g!r}: give the measure that crm returns.")
    return g
