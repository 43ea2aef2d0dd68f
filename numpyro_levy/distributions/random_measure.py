"""A drawn measure, and what can be done with it."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import HIGHEST, Numeric, PyTree, Shape, as_float
from numpyro_levy.distributions.atoms import POOL_SIZE, AtomLaw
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
    measure to evaluate it on a set, and subtract two measures for signed jumps. Integrals of the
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
        log_remainder: Array | None,
        log_spread: Array | None = None,
    ) -> None:
        self._name, self._base = name, base
        self.atoms, self.log_jumps, self._log_remainder = atoms, log_jumps, log_remainder
        # The remainder's log share at each point of the base's pool, unless the shares are equal.
        self._log_spread = log_spread

    @property
    def batch_shape(self) -> Shape:
        return self.log_jumps.shape[:-1]

    @property
    def jumps(self) -> Array:
        return jnp.exp(self.log_jumps)

    @property
    def log_remainder(self) -> Array:
        """The log mass that no listed atom holds: the kept remainder and the drift."""
        return (
            jnp.full(self.batch_shape, -jnp.inf)
            if self._log_remainder is None
            else self._log_remainder
        )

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
        if self._log_remainder is not None:
            scaled._log_remainder = self._log_remainder - log_total
        return scaled

    def _pool(self) -> tuple[PyTree, Array]:
        """Points that stand for the remainder, and their log shares of it."""
        equal = jnp.full(POOL_SIZE, -jnp.log(POOL_SIZE))
        return self._base.pool(), equal if self._log_spread is None else self._log_spread

    def integrate(self, function: Callable[[PyTree], Array]) -> Array:
        """∫ function d(measure), of shape ``batch + function(atom).shape``."""

        def weighted(weights: Array, atoms: PyTree) -> Array:
            return jnp.tensordot(weights, jax.vmap(function)(atoms), 1, precision=HIGHEST)

        over_atoms = weighted
        for _ in self.batch_shape:
            over_atoms = jax.vmap(over_atoms)
        total = over_atoms(self.jumps, self.atoms)
        if self._log_remainder is None:
            return total
        pool, log_shares = self._pool()
        return total + weighted(jnp.exp(self._log_remainder[..., None] + log_shares), pool)
