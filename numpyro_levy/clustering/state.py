"""A clustering chain's state, and what its moves hold fixed."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from numpyro_levy._arrays import Numeric, PyTree
from numpyro_levy.clustering.jumps import Jumps
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.request import Site
from numpyro_levy.infer.model import Values
from numpyro_levy.special.sums import cluster_sizes

# In place of a group: the unit draws its cluster from the root measure itself.
ROOT = -1


class Level(NamedTuple):
    """The groups at one depth of a hierarchy. Matrices are groups by slots."""

    tables: Array
    # The tables that the level above sees. Those that stickiness explains are left out.
    passed_up: Array
    log_u: Array
    # The last column is the mass on the root's remainder.
    log_jumps: Array


class Weights(NamedTuple):
    """How likely each cluster is."""

    root: Jumps
    # From the root's own groups down to those that hold the data.
    levels: tuple[Level, ...] = ()


class Atoms(NamedTuple):
    """What each cluster's observations look like."""

    values: PyTree
    # The chain's values for the gaps that cannot be integrated out, in the shape of the rows.
    imputed: Array | None
    # The sites that are conjugate given the atoms, such as a covariance that they share.
    shared: Values


class State(NamedTuple):
    # Each unit's slot, or -1 if it is masked.
    labels: Array
    weights: Weights
    atoms: Atoms
    # The jumps that a finite measure has beyond its slots.
    num_dropped: Numeric = None
    # Whatever else a family's chain holds.
    latent: PyTree = None

    @property
    def num_slots(self) -> int:
        return self.weights.root.log_jumps.shape[-1]

    @property
    def sizes(self) -> Array:
        return cluster_sizes(self.labels, self.num_slots)

    def with_root(self, root: Jumps) -> "State":
        return self._replace(weights=self.weights._replace(root=root))

    def with_shared(self, name: str, value: Array) -> "State":
        return self._replace(atoms=self.atoms._replace(shared=self.atoms.shared | {name: value}))

    def with_atoms(self, values: PyTree) -> "State":
        return self._replace(atoms=self.atoms._replace(values=values))


class Capacity(NamedTuple):
    """The static sizes of a chain."""

    # The most clusters.
    room: int
    num_slots: int
    # The heaviest slots, among which labels can move.
    num_active: int
    # The empty slots that get a jump.
    num_filled: int


class Groups(NamedTuple):
    """The distribution of one level: group j has the base (1 - self_share) · parent + self_share · δ_j."""

    levy: Any  # A GeneralizedGammaProcess.
    # Each group's parent in the level above, or None if that is the root.
    parents: Array | None = None
    self_share: Array | None = None


class Problem(NamedTuple):
    levy: Any  # A LevyMeasure. Some moves need a generalised gamma one.
    base: AtomLaw
    # `Rows` with any gaps filled, and the same as they were given.
    rows: Any
    given_rows: Any
    capacity: Capacity
    sites: dict[str, Site]
    iteration: Numeric = 0
    num_warmup: Numeric = 0
    groups: tuple[Groups, ...] = ()
    # Each unit's group, given all labels. Along a Markov chain it is the label before.
    members: Callable[[Array], Array] = lambda labels: 0 * labels
    # Whatever else a family's own parts need.
    context: Any = None
