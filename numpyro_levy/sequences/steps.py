"""A hidden Markov model together with its data, as the passes and the moves take them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from numpyro_levy._arrays import (
    HIGHEST,
    Numeric,
    PyTree,
    Shape,
    array_module,
    as_column,
    concretely_if_possible,
    in_working_precision,
    select,
    take,
)
from numpyro_levy._checks import finite_data, require
from numpyro_levy.clustering.kernels import law_given
from numpyro_levy.clustering.rows import unit_means
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.distributions.wrappers import log_prob_within
from numpyro_levy.random.bits import split
from numpyro_levy.sequences.passes import MarkovChain, backward, floored, forward
from numpyro_levy.sequences.timeline import Timeline
from numpyro_levy.special.matrices import without_lapack
from numpyro_levy.special.quadrature import LOG_ZERO
from numpyro_levy.special.sums import log_weighted_sum


class Strays(NamedTuple):
    """With this probability, a step ignores its state and follows this distribution."""

    chance: Numeric
    law: Distribution


class Outliers(NamedTuple):
    """The same for given data."""

    chance: Numeric
    # Each step's log density if it does. A step with -inf never does.
    log_density: Numeric

    def log_terms(self) -> tuple[Array, Array]:
        """For each step, the log factor on its state's kernel, and the log term beside that."""
        is_exempt = jnp.isneginf(self.log_density)
        log_usual = jnp.where(is_exempt, 0.0, jnp.log1p(-self.chance))
        return log_usual, jnp.maximum(jnp.log(self.chance) + self.log_density, LOG_ZERO)


class Process(NamedTuple):
    """All that an `InfiniteHMM` says, in the open for the rest of this folder."""

    g: RandomMeasure
    rows_name: str
    self_share: Numeric
    # From each state, and in a last row from a start, the log probability of each state.
    log_moves: Array
    is_continued: bool
    kernel: Callable[..., Distribution] | None
    sequences: Any
    covariates: Any
    present: Any
    strays: Strays | None
    batch_shape: Shape
    # The batch shape that the kernel has from what it closes over.
    closure_shape: Shape
    event_shape: Shape
    support: Any

    @property
    def conjugate(self) -> Any:
        return None if self.kernel else self.g.base.conjugate

    def law(self, atom: PyTree, covariates: Any) -> Distribution:
        return law_given(self.g, self.kernel, atom, covariates)

    def batchable(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return without_lapack(function) if self.event_shape and self.kernel else function

    def emit(self, key: Array, state: Array, covariates: Any, step: Numeric = 0) -> Array:
        """One observation in this state. The remainder's has a fresh atom."""
        g = self.g
        base_key, kernel_key = split(key)
        listed = take(g.stored_atoms, state)
        atom = select(state == len(g.log_jumps), g.base.sample(base_key, ()), listed)
        return self.law(atom, covariates).sample(kernel_key).reshape(-1, *self.event_shape)[step]


class Steps:
    """One site's steps. A missing one holds a harmless value, and is not `present`."""

    def __init__(self, process: Process, value: Numeric, name: str = "the observed data") -> None:
        given = in_working_precision(value if process.event_shape else as_column(value))
        if given.shape[1:] != process.event_shape or not given.ndim or not len(given):
            raise ValueError(
                f"{name} has shape {given.shape}, and one step of the kernel has shape "
                f"{process.event_shape}. Put the steps along the first axis, with all sequences end to "
                "end and their ids in sequences=."
            )
        if process.batch_shape not in ((), given.shape[:1]):
            raise ValueError(
                f"{name} has {len(given)} steps, and sequences, covariates, the kernel or a plate "
                f"has {process.batch_shape[0]}: give one entry for each step."
            )
        self.process, self.name, self.given = process, name, given
        self.timeline = Timeline.of(process.sequences, len(given))
        xp = array_module(given, process.present)
        is_gap = xp.isnan(given) if given.dtype.kind == "f" else np.zeros(given.shape, bool)
        present = ~is_gap.reshape(len(given), -1).all(1)
        self.present = present if process.present is None else present & process.present
        with concretely_if_possible((given, self.present)):
            harmless = jnp.asarray(process.support.feasible_like(xp.zeros_like(given)), given.dtype)
            self.y = jnp.where(self._by_cell(self.present), given, harmless)

    def _by_cell(self, flags: Any) -> Any:
        return flags.reshape(flags.shape + (1,) * (self.given.ndim - 1))

    def is_valid(self) -> Any:
        """Whether the kernel can give these data. If not, concrete data raise an error."""
        xp = array_module(self.y)
        base = self.process.conjugate
        y = xp.asarray(self.y)
        if base is not None and base.takes_missing:
            return xp.isfinite(finite_data(self.name, xp.where(xp.isnan(y), 0, y))).all() & (
                base.check_cells(self.name, y)
            )
        cure = (
            "only a ProductBase takes gaps in part of a step. Use one, or leave out the whole step."
        )
        require(~xp.isnan(y), self.name, y, cure)
        with concretely_if_possible(y):
            inside = self._by_cell(xp.asarray(self.process.support(y))) & xp.isfinite(y)
        cure = f"it lies outside the kernel's support, {self.process.support}. Use NaN for a gap."
        require(inside, self.name, y, cure)
        return inside.all()

    def _score(self, law: Distribution, y: Array) -> Array:
        # Prior atoms can be so extreme that a kernel gives NaN. They explain nothing.
        log_prob = log_prob_within(law, y)
        return jnp.where(jnp.isnan(log_prob), -jnp.inf, log_prob)

    def log_kernel(self, atoms: PyTree) -> Array:
        """Atoms by steps."""
        process = self.process
        each = process.batchable(
            lambda atom: self._score(process.law(atom, process.covariates), self.y)
        )
        return jnp.where(self.present, jax.vmap(each)(atoms), 0.0)

    def log_assigned(self, atoms: PyTree, labels: Array) -> Array:
        """Each step under its own atom."""
        process = self.process
        if process.closure_shape:  # The kernel scores all steps at once.
            return jnp.take_along_axis(self.log_kernel(atoms), labels[None], 0)[0]
        each = process.batchable(lambda atom, x, y: self._score(process.law(atom, x), y))
        found = jax.vmap(each)(take(atoms, labels), process.covariates, self.y)
        return jnp.where(self.present, found, 0.0)

    def log_in_rest(self) -> Array:
        """Each step under an atom from where the remainder lies."""
        base, g, x = self.process.conjugate, self.process.g, self.process.covariates
        if base is None or g.log_spread is not None:
            pool, log_shares = g.pool()
            return log_weighted_sum(log_shares, self.log_kernel(pool))
        law = base.predictive() if x is None else base.predictive(x)
        return jnp.where(self.present, self._score(law, self.y), 0.0)

    @property
    def outliers(self) -> Outliers | None:
        """A step whose gaps a chain must fill from its state cannot be one, nor can a missing step."""
        strays, base = self.process.strays, self.process.conjugate
        if strays is None:
            return None
        may_stray = self.present
        if base is not None and base.imputes:
            is_filled = jnp.isnan(self.y) & base.is_imputed_column[: self.y.shape[1]]
            may_stray = may_stray & ~is_filled.any(1)
        return Outliers(
            strays.chance, jnp.where(may_stray, self._score(strays.law, self.y), -jnp.inf)
        )

    def log_fits(self, atoms: PyTree, num_states: int) -> Array:
        """Steps by states, in the rows' order. A state past the atoms is the remainder."""
        fits = self.log_kernel(atoms)
        if num_states > len(fits):
            fits = jnp.concatenate([fits, self.log_in_rest()[None]])
        if (outliers := self.outliers) is None:
            return fits.T
        log_usual, log_stray = outliers.log_terms()
        return jnp.logaddexp(jnp.maximum(fits, LOG_ZERO) + log_usual, log_stray).T

    def terms(self) -> tuple[Array, Array]:
        """The log fits and the log moves under the process's own measures."""
        moves = self.process.log_moves
        return self.log_fits(self.process.g.stored_atoms, moves.shape[1]), moves

    def chain(self, log_fits: Array, log_moves: Array) -> tuple[MarkovChain, Array]:
        """The packed chain and its steps' log scales, from the moves with their row of starts."""
        is_start = self.timeline.is_start
        log_fits = self.timeline.pack(log_fits) + is_start[:, None] * floored(log_moves[-1])
        return MarkovChain.of(log_fits, log_moves[:-1], is_start)

    def log_prob(self, log_fits: Array, log_moves: Array) -> Array:
        """Each step given those before it in its sequence."""
        chain, log_scales = self.chain(log_fits, log_moves)
        each = self.timeline.unpack(log_scales + jnp.log(forward(chain)[1]))
        return jnp.where(self.present, jnp.where(each < LOG_ZERO / 2, -jnp.inf, each), 0.0)

    def chances(self, online: bool) -> tuple[Array, Array, Array]:
        """For each step: of each state, of a change of state and of an outlier.

        They are given the whole sequence, or if `online`, the steps up to this one.
        """
        log_fits, log_moves = self.terms()
        chain = self.chain(log_fits, log_moves)[0]
        timeline = self.timeline
        filtered = forward(chain)[0]
        ahead = chain.fits * (1.0 if online else backward(chain))
        before = jnp.roll(filtered, 1, 0)
        arriving = jnp.matmul(before, chain.moves, precision=HIGHEST)
        weights = ahead * jnp.where(chain.is_start[:, None], 1.0, arriving)
        total = weights.sum(1)
        staying = (ahead * before * jnp.diag(chain.moves)).sum(1) / total
        change = jnp.where(chain.is_start, 0.0, jnp.clip(1 - staying, 0, 1))
        states = timeline.unpack(weights / total[:, None])
        stray = jnp.zeros(len(total))
        if (outliers := self.outliers) is not None:
            stray = (states * jnp.exp(outliers.log_terms()[1][:, None] - log_fits)).sum(1)
        return states, timeline.unpack(change), stray

    def log_prob_given_others(self, log_fits: Array, log_moves: Array) -> Array:
        """Each step given all the other steps."""
        chain = self.chain(log_fits, log_moves)[0]
        moved = jnp.matmul(jnp.roll(forward(chain)[0], 1, 0), chain.moves, precision=HIGHEST)
        before = jnp.where(chain.is_start[:, None], floored(log_moves[-1]), jnp.log(moved))
        log_states = jax.nn.log_softmax(before + jnp.log(backward(chain)))
        return jax.nn.logsumexp(self.timeline.unpack(log_states) + log_fits, axis=1)


class KernelSteps(NamedTuple):
    """The steps of one site or several, under any kernel."""

    parts: list[Steps]
    present: Array

    @property
    def num_units(self) -> int:
        return len(self.present)

    def log_kernel(self, atoms: PyTree) -> Array:
        return jnp.concatenate([part.log_kernel(atoms) for part in self.parts], axis=1)

    def log_assigned(self, atoms: PyTree, labels: Array) -> Array:
        pieces = jnp.split(labels, np.cumsum([len(part.y) for part in self.parts])[:-1])
        pairs = zip(self.parts, pieces, strict=True)
        return jnp.concatenate([part.log_assigned(atoms, own) for part, own in pairs])

    def features(self) -> Array:
        return jnp.concatenate([unit_means(x.y, None, 0)[:, :1] for x in self.parts])
