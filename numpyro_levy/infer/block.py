"""What a family of models gives the engine: a block of sites, with the moves that draw them.

A sampler registers with :func:`offers` the functions ``offer(name, reading, options)`` that serve a
distribution, best first. A user's own distribution can list them in a method ``offer_moves()``. The engine
calls them for each site that holds the distribution, however it is wrapped. An offer returns a
:class:`Block`, or None if the site needs none, or raises :class:`Declined`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from numpyro_levy._arrays import Numeric, PyTree
from numpyro_levy.infer import policy
from numpyro_levy.infer.model import Snapshot, Values

# Log densities by site. An array with an entry for each of the site's elements is checked entry by
# entry. Sites of one kind, whose terms are about as large, may share one sum under all their names.
Terms = dict[str | tuple[str, ...], Array]


class Declined(ValueError):
    """A specialised move does not account for all of the model. The message says for what."""


@functools.singledispatch
def offers(law: Any) -> tuple[Callable[..., Any], ...]:
    """The offers that are registered for the distribution's type, so that no distribution imports its
    sampler.
    """
    return ()


class Options(NamedTuple):
    method: str = "auto"
    max_clusters: int | None = None
    sweeps: int | None = None
    split_merge: bool | None = None
    # Whether the data lie on a single CPU device, where a loop over them can be fast.
    on_one_cpu: bool = True
    # Only a model that ships with the package, and is checked by its tests, goes unchecked.
    checks: bool = True
    # Whether draws hold the words' topics, in place of the atoms and the documents' weights.
    compact: bool = False
    # Whether a site that is conjugate given the atoms may take its own move.
    shares: bool = True
    # If NUTS is to move a model that has no block, however small: its rate of acceptance.
    target_accept: float | None = None
    # Whether that model's posterior is close to a normal one, of few dimensions.
    is_near_normal: bool = False

    def sweeps_for(self, num_rows: int) -> int:
        return self.sweeps or policy.sweeps_per_draw(num_rows)


class Info(NamedTuple):
    """What a move did."""

    # The share of its proposals that were accepted, or of its variables that changed.
    rate: Numeric = 1.0
    # Whether a buffer ran out of capacity, so that the draws are not from the posterior.
    overflow: Numeric = False


class Move(NamedTuple):
    """A pure Markov step, ``run(key, state, data) -> (state, info)``."""

    name: str
    run: Callable[[Array, Any, Any], tuple[Any, Info]]


class Joint(NamedTuple):
    """A block's state in real coordinates, which move together with the general sites."""

    point: PyTree
    # Roughly each coordinate's standard deviation given all else. It must not depend on the point.
    scales: PyTree
    # What `Block.marginal` is for the general move, at a snapshot and a point.
    log_density: Callable[[Snapshot, PyTree], Array]
    # The block's state at the new snapshot and point, given a key.
    restore: Callable[[Array, Snapshot, PyTree], PyTree]


class Context(NamedTuple):
    """What a block makes its moves' data from."""

    snapshot: Snapshot
    iteration: Array
    # The log density of everything outside the block's terms, at other values of its sites.
    log_rest: Callable[[Values], Array]
    num_warmup: Numeric = 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Block:
    """Latent sites and their moves. It holds names and sizes only, and is compared by them.

    A sweep runs :meth:`moves`, then the general move, then :meth:`completions`. Between the first
    and the last, the chain targets :meth:`marginal`, so a block may integrate variables out.
    """

    name: str
    # The latent sites that it draws.
    sites: tuple[str, ...]
    # The sites whose density it accounts for, its own included.
    terms: tuple[str, ...]
    # Why these moves apply, for the printed plan.
    reason: str
    # The terms whose distribution is the very object that the moves were written for, and is not checked.
    vouched: tuple[str, ...] = ()
    # Whether its moves evaluate `Context.log_rest`, so that any other site may depend on its own.
    is_open: bool = False
    # Whether it is offered on the probability that it fits, so that a failed check is no surprise.
    is_guess: bool = False
    # The check's allowance, as a share of the density, for a model that rounds more than the moves.
    check_tolerance: float = 0.0
    # Whether it sizes the measures that it draws, so that no level has to be matched for the model.
    chooses_level: bool = True
    # Whether it has a :meth:`joint`.
    moves_jointly: bool = False
    # The size of its :meth:`mean_atom`, or 0 if its atoms do not follow the general sites.
    num_following: int = 0
    method: str = "conditional"
    sweeps: int = 1
    overflow_message: str = ""
    # What the policy chose for it, for the printed plan.
    choices: tuple[str, ...] = ()

    @property
    def all_moves(self) -> tuple[Move, ...]:
        return (*self.resumptions(), *self.moves(), *self.completions(), *self.conclusions())

    @property
    def checked(self) -> tuple[str, ...]:
        """The sites whose density the check compares with :meth:`log_density`."""
        return tuple(name for name in self.terms if name not in self.vouched)

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        """The log density that the moves assume for each checked site, up to a constant.

        The block's own sites are to be read from `values`, and all else from the snapshot.
        """
        raise NotImplementedError

    def identities(self, snapshot: Snapshot, values: Values) -> list[tuple[Array, Array]]:
        """Further pairs for the check: what the model gives, and what the moves take it to be."""
        return []

    @property
    def has_shared_sites(self) -> bool:
        return False

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        """Whether its data hold a value that no state explains: by default, a NaN or an infinity.

        A density of 0 at a few random states would not show that, since a bounded kernel has it too.
        """
        found = jnp.array(False)
        for site in (snapshot.sites[name] for name in self.checked):
            if site["is_observed"]:
                law, value = site["fn"], site["value"]
                is_finite = jnp.isfinite(value).all(tuple(range(-law.event_dim, 0)))
                # A masked row has a log density of 0, whatever it holds.
                found |= jnp.any(~is_finite & ~jnp.isfinite(law.log_prob(value)))
        return found

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        """What :meth:`settle` needs, and any input of the moves that `log_density` leaves out."""
        return {}

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        """The block with its sizes chosen from typical values. One that is traced is None."""
        return self

    def start(self, key: Array, snapshot: Snapshot) -> PyTree:
        raise NotImplementedError

    def moved_to(self, state: PyTree, values: Values) -> PyTree:
        """The first state, with whichever of the user's starting values the block can take."""
        return state

    def values(self, state: PyTree) -> Values:
        """The values of its sites."""
        raise NotImplementedError

    def draws(self, state: PyTree) -> Values:
        """What is stored of each draw."""
        return self.values(state)

    def data(self, state: PyTree, context: Context) -> PyTree:
        """The third argument of its moves."""
        return context.snapshot

    def resume(self, state: PyTree, data: PyTree) -> PyTree:
        """The state made fit for these data. A run can be resumed on others, as with a new mask."""
        return state

    def resumptions(self) -> tuple[Move, ...]:
        """The moves that begin a draw, such as redrawing what other blocks of `Gibbs` summed out."""
        return ()

    def moves(self) -> tuple[Move, ...]:
        return ()

    def marginal(self, state: PyTree, now: Snapshot) -> Callable[[Snapshot], Array]:
        """The log density of its terms and its state, as the general move changes the rest."""
        return lambda snapshot: snapshot.log_prob(self.terms)

    def joint(self, key: Array, state: PyTree, now: Snapshot) -> Joint:
        """What a Hamiltonian move takes along, after the general sites have been sliced."""
        raise NotImplementedError

    def mean_atom(self, state: PyTree, now: Snapshot) -> Array:
        """The units' mean atom, in the real coordinates that :meth:`shifted` moves."""
        raise NotImplementedError

    def shifted(self, state: PyTree, now: Snapshot, shift: Array) -> tuple[PyTree, Array]:
        """The state with all its atoms shifted, and the log Jacobian of that."""
        raise NotImplementedError

    def completions(self) -> tuple[Move, ...]:
        """The moves that draw what `marginal` integrates out, and those that need it."""
        return ()

    def conclusions(self) -> tuple[Move, ...]:
        """The moves that end a draw. They draw what no sweep needs, and only the stored draw holds."""
        return ()


def changed_share(before: Array, after: Array) -> Array:
    return jnp.mean(before != after, dtype=float)
