"""The `draw` primitive, θ ~ G, and the distribution of its sites."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.primitives import apply_stack

from numpyro_levy._arrays import Numeric, PyTree, Shape, as_float, flatten_rows, select
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.random_measure import RandomMeasure, require_random_measure
from numpyro_levy.core.recorder import Summarized
from numpyro_levy.core.request import DRAW_SITE, Site
from numpyro_levy.core.usage import announce
from numpyro_levy.distributions.wrappers import laws_in, log_prob_within
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import fold_in, key_from_digits, split

# NumPyro's gradient samplers quote this, with the site's name, when they refuse a draw.
NOT_SUMMED = "a draw from a measure: decorate the model with @moment_match(), or use CRMGibbs"


class _AmongAtoms(constraints.Constraint):
    """It is discrete, so NumPyro's strategies for a start leave the site alone."""

    is_discrete = True

    def __init__(self, event_dim: int) -> None:
        self._rank = event_dim

    @property
    def event_dim(self) -> int:
        return self._rank

    def __call__(self, value: Numeric) -> Array:
        return jnp.isfinite(value).all(tuple(range(-self._rank, 0)))

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.ones_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {"_rank": self._rank})


class DrawnAtom(Summarized):
    """One part of an atom of the normalised measure, given the parts that came before it.

    A value that equals a listed atom has that atom's weight. Any other lies in the remainder.
    """

    pytree_data_fields = ("g", "earlier")
    pytree_aux_fields = ("part",)

    def __init__(self, g: RandomMeasure, part: str, earlier: dict[str, Array]) -> None:
        self.g = g
        self.part = part
        self.earlier = earlier
        shapes = [self._units_of(name, value) for name, value in earlier.items()]
        batch_shape = jnp.broadcast_shapes(g.batch_shape, *shapes)
        super().__init__(batch_shape, g.base.parts[part].event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return _AmongAtoms(self.event_dim)

    @property
    def is_whole(self) -> bool:  # type: ignore[override]
        return len(self.earlier) + 1 == len(self.g.base.parts)

    def _units_of(self, part: str, value: Numeric) -> Shape:
        return jnp.shape(value)[: jnp.ndim(value) - self.g.base.parts[part].event_dim]

    def _log_weights(self, given: dict[str, Array]) -> Array:
        """Of the atoms that have these parts, and last of the remainder, along a last axis."""
        g = self.g.normalize()
        listed, rest = g.log_jumps, g.log_remainder
        for name, value in given.items():
            law = g.base.parts[name]
            axes = tuple(range(-law.event_dim, 0))
            own = jnp.expand_dims(as_float(value), -1 - law.event_dim)
            is_same = (as_float(AtomLaw.part_of(g.stored_atoms, name)) == own).all(axes)
            listed = jnp.where(is_same, listed, -jnp.inf)
            rest = rest + log_prob_within(law, jnp.asarray(value))
            if not law.support.is_discrete:
                rest = jnp.where((listed > -jnp.inf).any(-1), -jnp.inf, rest)
        rest = jnp.broadcast_to(rest, listed.shape[:-1])
        return jnp.concatenate([listed, rest[..., None]], -1)

    def log_prob(self, value: Numeric) -> Array:
        shape = jnp.broadcast_shapes(self.batch_shape, self._units_of(self.part, value))
        if not self.earlier:
            announce(self.g, shape, value)
        after = self._log_weights(self.earlier | {self.part: value})
        return jax.nn.logsumexp(after, -1) - jax.nn.logsumexp(self._log_weights(self.earlier), -1)

    def sample(self, key: Array | None, sample_shape: Shape = ()) -> Array:
        """With no key the site is about to be summed out, and any valid value stands in."""
        g = self.g
        shape = (*sample_shape, *self.batch_shape)
        law = g.base.parts[self.part]
        if key is None:
            return law.support.feasible_like(jnp.zeros((*shape, *self.event_shape)))
        slot_key, base_key = split(key)
        slots = _choose_last(slot_key, self._log_weights(self.earlier), shape).reshape(-1)
        atoms = jnp.asarray(AtomLaw.part_of(g.stored_atoms, self.part))
        if g.shares_atoms:
            listed = atoms[slots]
        else:
            listed = flatten_rows(atoms, len(g.batch_shape), shape)[jnp.arange(len(slots)), slots]
        if g.log_spread is None:
            fresh = law.sample(base_key, slots.shape)
        else:
            pool, log_shares = g.pool()
            for name, value in self.earlier.items():
                points = AtomLaw.part_of(pool, name)
                own = jnp.expand_dims(value, -points.ndim)
                is_same = (points == own).all(tuple(range(1 - points.ndim, 0)))
                log_shares = jnp.where(is_same, log_shares, -1e30)
            places = _choose_last(base_key, log_shares, shape).reshape(-1)
            fresh = AtomLaw.part_of(pool, self.part)[places]
        drawn = select(slots == g.log_jumps.shape[-1], fresh.astype(listed.dtype), listed)
        return drawn.reshape(*shape, *self.event_shape)

    def _slots(self, key: Array, site: Site) -> Array:
        """Each unit's atom. The number of atoms stands for the remainder."""
        logits = self._log_weights(self.earlier | {self.part: site["value"]})
        return _choose_last(key, logits, logits.shape[:-1])

    def check_site(self, site: Site) -> None:
        if site["is_observed"]:
            raise ValueError(
                f'The draw "{site["name"]}" is observed, but no sampler can put an atom exactly on a '
                "datum. Observe the data with noise around the draw, or under InfiniteMixture."
            )

    def labels(self, key: Array, site: Site) -> Array:
        g = self.g
        slots = self._slots(key, site)
        size = g.log_jumps.shape[-1]
        num_lists, first = (1, 0) if g.shares_atoms else (g.num_members, g.member_indices() * size)
        alone = num_lists * size + jnp.arange(slots.size, dtype=slots.dtype).reshape(slots.shape)
        return jnp.where(slots < size, first + slots, alone).reshape(-1)

    def count_clusters(self, key: Array, sites: list[Site]) -> Array:
        g = self.g
        size = self.g.log_jumps.shape[-1]
        counts = jnp.zeros((1 if g.shares_atoms else g.num_members, size + 1), jnp.int32)
        for number, site in enumerate(sites):
            law = drawn_atom(site)
            if law is not None and law.is_whole:
                slots = law._slots(fold_in(key, number), site)
                members = 0 if g.shares_atoms else law.g.member_indices()
                counts = counts.at[members, slots].add(1)
        total = jnp.sum(counts[:, :-1] > 0, axis=1, dtype=jnp.int32) + counts[:, -1]
        return total[0] if g.shares_atoms else total

    def summaries(self, sites: list[Site]) -> dict[str, Array]:
        if not all(map(drawn_atom, sites)):
            return {}
        return {"num_clusters": self.count_clusters(key_from_digits(self.g.log_jumps), sites)}

    def count_units(self, site: Site) -> int:
        return math.prod(self._units_of(self.part, site["value"])) if self.is_whole else 0


def _choose_last(key: Array, logits: Array, shape: Shape) -> Array:
    logits = jnp.broadcast_to(logits, (*shape, logits.shape[-1]))
    return choose_rows(key, jnp.moveaxis(logits, -1, 0))


def drawn_atom(site: Site) -> DrawnAtom | None:
    return next((law for law in laws_in(site.get("fn")) if isinstance(law, DrawnAtom)), None)


def draws_among(sites: dict[str, Site]) -> dict[str, dict[str, str]]:
    """For each call of `draw`, the name of each part's site."""
    found: dict[str, dict[str, str]] = {}
    for name, site in sites.items():
        if (law := drawn_atom(site)) is not None:
            stem = name.removesuffix(f"_{law.part}") if law.part else name
            found.setdefault(stem, {})[law.part] = name
    return found


class RevisableSite(dict):
    """A message that a trace keeps as it is, so that `Summing` can still change it."""

    def copy(self) -> "RevisableSite":
        return self


def _sample(name: str, law: Distribution) -> Array:
    message = RevisableSite(
        type="sample",
        name=name,
        fn=law,
        args=(),
        kwargs={"rng_key": None, "sample_shape": ()},
        value=None,
        scale=None,
        is_observed=False,
        intermediates=[],
        cond_indep_stack=[],
        infer={DRAW_SITE: True, "enumerate": NOT_SUMMED},
    )
    return jnp.asarray(apply_stack(message)["value"])


def draw(name: str, g: RandomMeasure) -> PyTree:
    """θ_i ~ G for each unit of the enclosing plates, where G is `g` divided by its total mass.

    θ_i is atom k with probability J_k / Σ J, so units tie and form clusters. The result has the
    plates' shape and then an atom's, and is a dict if the base is one. Use it anywhere in the rest of
    the model. The sites are ``name``, or ``{name}_{key}`` for a dict, and the units count in the
    measure's ``num_clusters``. In a hierarchy, pass each unit's measure as ``g[group]``.

    :class:`CRMGibbs` samples it with no truncation error. Under NUTS, :class:`moment_match` sums the
    labels out, which needs each term of the density to read one unit at most. References: Ferguson
    (1973); Neal (2000), Markov chain sampling methods for Dirichlet process mixture models.

    >>> def model(subject, y=None):
    ...     g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(1.5, 1.5), truncation=20)
    ...     with numpyro.plate("subject", 3):
    ...         theta = nl.draw("theta", g)
    ...     return numpyro.sample("y", dist.Poisson(jnp.exp(theta[subject])), obs=y)
    >>> numpyro.handlers.seed(model, 0)(jnp.array([0, 0, 1, 2, 2])).shape
    (5,)
    """
    if not isinstance(name, str):
        raise TypeError(f'name = {name!r}: give the site\'s name first, as in draw("theta", g).')
    parts: dict[str, Any] = {}
    for part in require_random_measure(g).base.parts:
        site_name = f"{name}_{part}" if part else name
        parts[part] = _sample(site_name, DrawnAtom(g, part, dict(parts)))
    return parts.get("", parts)
