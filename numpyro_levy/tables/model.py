"""The default model of a table, and the move that learns the shape of its clusters."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.random import split
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import LogNormal, Wishart

from numpyro_levy._arrays import HIGHEST, Numeric, array_module, as_float
from numpyro_levy.core.crm import crm
from numpyro_levy.core.draws import IF_ABSENT
from numpyro_levy.core.moment_match import moment_match
from numpyro_levy.infer.block import Info, Move, Options
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.reading import Reading
from numpyro_levy.infer.slots import Slots
from numpyro_levy.measures import GammaProcess, GeneralizedGammaProcess
from numpyro_levy.mixtures.bases import (
    DirichletCategoricalBase,
    NormalInverseGamma,
    NormalInverseWishart,
    ProductBase,
)
from numpyro_levy.mixtures.gibbs import start
from numpyro_levy.mixtures.gibbs.block import MixtureBlock
from numpyro_levy.mixtures.gibbs.hierarchy import HierarchyBlock
from numpyro_levy.mixtures.gibbs.offer import offer_mixture
from numpyro_levy.mixtures.gibbs.rows import Problem
from numpyro_levy.mixtures.mixture import InfiniteMixture
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import open_uniform, standard_normal
from numpyro_levy.special.matrices import invert_lower

# Without a floor, duplicated points would drive the clusters' variance to zero.
MIN_VARIANCE = 1e-4
# Of the cluster variance and the precision scale. The "prior" benchmark finds none better.
MEDIANS = (0.25, 0.1)
# A full covariance costs the cube of the number of columns. Past this many it is diagonal.
MAX_FULL = 40
SHARED = "cluster_covariance"


class Layout(NamedTuple):
    """All that the model needs to know of a table, besides its values."""

    num_numbers: int
    num_levels: tuple[int, ...] = ()
    has_gaps: bool = False
    num_groups: int = 0

    @property
    def is_full(self) -> bool:
        return 1 < self.num_numbers <= MAX_FULL

    @property
    def is_product(self) -> bool:
        return bool(self.num_levels) or self.has_gaps or self.num_numbers > MAX_FULL

    @property
    def atom_size(self) -> int:
        per_number = self.num_numbers + 1 if self.is_full else 2
        return self.num_numbers * per_number + sum(self.num_levels)

    @property
    def measure(self) -> str:
        """The name of the `crm` that owns the atoms."""
        return "g0" if self.num_groups else "g"


def variance_floor(tightness: Numeric) -> Numeric:
    """What is added to the shared matrix. Tied values must not escape it through a tiny tightness."""
    return MIN_VARIANCE * array_module(tightness).maximum(1, 2 / tightness)


def _number_bases(layout: Layout, medians: Numeric) -> list[Any]:
    size = layout.num_numbers
    variance = numpyro.sample("cluster_variance", LogNormal(np.log(medians[0]), 1.0))
    overlap = numpyro.sample("precision_scale", LogNormal(np.log(medians[1]), 1.0))
    if not layout.is_full:
        return [NormalInverseGamma(0.0, overlap, 2.0, MIN_VARIANCE + variance)] * size
    # Draws of format 1 have neither site. Their clusters were round, with a tightness of 2.
    round_, freedom = variance * np.eye(size), size + 2.0
    tightness = numpyro.sample("tightness", LogNormal(np.log(10.0), 1.5), infer={IF_ABSENT: 2.0})
    prior = Wishart(
        freedom, scale_tril=jnp.sqrt(variance / freedom) * np.eye(size), validate_args=False
    )
    shared = numpyro.sample(SHARED, prior, infer={IF_ABSENT: round_})
    scale_matrix = tightness * (shared + variance_floor(tightness) * np.eye(size))
    return [NormalInverseWishart(np.zeros(size), overlap, size + 1 + tightness, scale_matrix)]


@moment_match(tolerance=0.01)
def default_model(
    z: Numeric,
    group: Numeric = None,
    present: Numeric = None,
    *,
    layout: Layout | None = None,
    mass: float = 1.0,
    discount: float = 0.0,
    medians: Numeric = MEDIANS,
    truncation: int | None = None,
) -> None:
    """A mixture for standardised numbers and coded categories.

    The clusters' covariances scatter around a shared matrix. That matrix is learned, and so is the
    tightness with which they follow it.
    """
    layout = layout or Layout(math.prod(z.shape[1:]))
    parts = _number_bases(layout, medians) if layout.num_numbers else []
    if layout.num_levels:
        evenness = numpyro.sample("evenness", LogNormal(np.log(0.5), 1.0))
        parts += [DirichletCategoricalBase(evenness * np.ones(size)) for size in layout.num_levels]
    base = ProductBase(parts) if layout.is_product else parts[0]
    g = crm(layout.measure, GeneralizedGammaProcess(mass, discount), base, truncation)
    if layout.num_groups:
        similarity = numpyro.sample("group_mass", LogNormal(np.log(5.0), 1.5))
        with numpyro.plate("group", layout.num_groups):
            g = crm("g", GammaProcess(similarity), g)[group]
    law = (_SharedShapeMixture if layout.is_full else InfiniteMixture)(g)
    with numpyro.plate("observation", len(z)):
        numpyro.sample("y", law if present is None else law.mask(present), obs=z)


class _SharedShapeMixture(InfiniteMixture):
    """The default model's mixture, whose block also draws the shared covariance."""

    def offer_moves(self) -> tuple[Callable[..., Any], ...]:
        return (_offer_with_shape,)


def shared_covariance(key: Array, state: Slots, problem: Problem) -> tuple[Slots, Info]:
    """The shared matrix given the occupied clusters' covariances.

    It is Wishart but for the floor on the variance, which a Metropolis-Hastings step allows for.
    """
    (normal_key, gamma_key, test_key), last = split(key, 3), state.latent[SHARED]
    size, sites = len(last), problem.sites
    eye, tightness = jnp.eye(size), sites["tightness"]["value"]
    trils = state.atoms.reshape(len(state.atoms), -1)[:, size : size * (size + 1)]
    is_occupied = (state.sizes > 0)[:, None, None]
    trils = jnp.where(is_occupied, trils.reshape(-1, size, size), eye)
    whiteners = is_occupied * invert_lower(trils)
    precisions = jnp.einsum("kij,kil->jl", whiteners, whiteners, precision=HIGHEST)

    prior, from_data = sites[SHARED]["fn"], is_occupied.sum() * (size + 1 + tightness)
    rate = prior.concentration / sites["cluster_variance"]["value"] * eye + tightness * precisions
    halves = (prior.concentration + from_data - np.arange(size)) / 2
    bartlett = jnp.tril(standard_normal(normal_key, (size, size)), -1)
    bartlett += jnp.diag(jnp.sqrt(2 * jnp.exp(log_gamma(gamma_key, halves))))
    factor = solve_triangular(jnp.linalg.cholesky(rate).T, bartlett)
    proposed = jnp.matmul(factor, factor.T, precision=HIGHEST)

    pair = jnp.stack([proposed, last])
    lowers = jnp.linalg.cholesky(jnp.stack([pair + variance_floor(tightness) * eye, pair]))
    floored, plain = jnp.log(jnp.diagonal(lowers, axis1=-2, axis2=-1)).sum(-1)
    log_ratio = from_data * ((floored - plain)[0] - (floored - plain)[1])
    accepted = jnp.log(open_uniform(test_key, ())) < log_ratio
    return state._replace(
        latent=state.latent | {SHARED: jnp.where(accepted, proposed, last)}
    ), Info(accepted)


class _WithShape:
    """What the two kinds of block add to their parent."""

    room: int

    def problem(self, snapshot: Snapshot, iteration: Any = 0) -> Problem:
        return super().problem(snapshot, iteration)._replace(sites=snapshot.sites)  # type: ignore[misc]

    def log_density(self, snapshot: Snapshot, values: Values) -> Array:
        shown = snapshot.model.run(snapshot.values(snapshot.latents()) | {SHARED: values[SHARED]})
        return super().log_density(shown, values)  # type: ignore[misc]

    def start(self, key: Array, snapshot: Snapshot) -> Slots:
        size = len(snapshot.sites[SHARED]["value"])
        round_ = as_float(snapshot.sites["cluster_variance"]["value"] * np.eye(size))
        shown = snapshot.model.run(snapshot.values(snapshot.latents()) | {SHARED: round_})
        state = super().start(key, shown)  # type: ignore[misc]
        return state._replace(latent=state.latent | {SHARED: round_})

    def first_labels(self, key: Array, problem: Problem) -> Array:
        # From one cluster, the shared matrix would learn the whole table's shape, and keep it whole.
        rows = problem.rows
        return start.seeded_labels(
            key, rows.features(), rows.present, min(start.NUM_SEEDS, self.room // 2 or 1)
        )

    def values(self, state: Slots) -> Values:
        return super().values(state) | {SHARED: state.latent[SHARED]}  # type: ignore[misc]

    def resumptions(self) -> tuple[Move, ...]:
        return (Move("shared_covariance", shared_covariance),)

    def marginal(self, state: Slots, now: Snapshot) -> Callable[[Snapshot], Array]:
        of_mixture = super().marginal(state, now)  # type: ignore[misc]
        return lambda snapshot: of_mixture(snapshot) + snapshot.log_prob([SHARED])

    @property
    def likelihoods(self) -> tuple[str, ...]:
        return ("y",)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _FlatBlock(_WithShape, MixtureBlock):
    pass


@dataclasses.dataclass(frozen=True, kw_only=True)
class _GroupedBlock(_WithShape, HierarchyBlock):
    pass


def _offer_with_shape(name: str, reading: Reading, options: Options) -> MixtureBlock:
    block = offer_mixture(name, reading, options)
    if (
        name != "y"
        or reading.foreign
        or not {SHARED, "tightness", "cluster_variance"} <= set(reading.latents)
    ):
        return block
    fields = {field.name: getattr(block, field.name) for field in dataclasses.fields(block)}
    fields |= {key: (*fields[key], SHARED) for key in ("sites", "terms", "vouched")}
    return (_GroupedBlock if isinstance(block, HierarchyBlock) else _FlatBlock)(**fields)
