"""The moves of a Poisson field (Wolpert and Ickstadt 1998).

Each point is allocated to an atom or to the baseline. Given that, an atom at s with n points has
a Gamma(n - discount, rate + exposure(s)) jump, and the other atoms are the prior tilted by the
exposure. The jumps integrate out of the updates of the locations and the hyperparameters.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from numpyro.distributions import Normal

from numpyro_levy._arrays import HIGHEST, as_float, select, take
from numpyro_levy._native import natively
from numpyro_levy.core.request import Request
from numpyro_levy.distributions.exchangeable_jumps import log_dropped_means
from numpyro_levy.fields.poisson_field import PoissonField
from numpyro_levy.infer.atom_moves import refill_atoms, slice_atoms
from numpyro_levy.infer.block import Info, changed_share
from numpyro_levy.infer.slots import (
    SIZEABLE,
    Slots,
    fill_slots,
    log_fixed_jumps,
    pack_labels,
    reallocate,
)
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import open_uniform, split, standard_normal
from numpyro_levy.special.elementary import log_rising
from numpyro_levy.special.sums import cluster_sums

# The points of the base for the integral of the Laplace exponent, which enters the hyperparameters'
# distribution. In the plane a Gauss-Legendre grid is finer and cheaper: its exposures are a matrix product.
EXPONENT_POINTS, EXPONENT_TICKS = 1024, 80
# A proposed location keeps this share of its offset from the points' mean, on the other side
# (Adler 1981). That helps neighbouring atoms to trade points.
OVERRELAXATION = 0.8
# Slicing costs some 25 integrals of the kernel, against 2 for a proposal, so it is made now and again.
SLICE_PERIOD = 16


class AllocatedPattern(NamedTuple):
    """The data as places, each with a weight: points, or the centres of cells with their counts.

    The label after the last slot's is the baseline. If the state has `latent["counts"]`, a place's
    weight is shared among the slots as that matrix says, and otherwise it all goes to one label.
    """

    request: Request
    field: PoissonField
    places: Array
    weights: Array
    # Half the sides of a cell, or None for points.
    half_width: Any
    # Whether some counts found no capacity among the places.
    is_cut: Any = False
    iteration: Any = 0

    @property
    def log_baseline(self) -> Array:
        return jnp.log(as_float(self.field.baseline))

    def log_kernel(self, atoms: Array, places: Array | None = None) -> Array:
        """Atoms by places, or given `places`, each atom at its own. For cells, the mean over the cell."""
        locations = self.field.locations(atoms)
        if places is None:
            places = self.places
            locations = locations[:, None]
        if self.half_width is None:
            return self.field.log_kernel(places, locations)
        edges = [(places + s * self.half_width - locations) / self.field.scale for s in (-1, 1)]
        masses = self.field.interval_mass(*edges)
        means = jnp.maximum(masses, 1e-37) / (2 * self.half_width)
        return jnp.log(means).sum(-1)

    def sizes(self, state: Slots) -> Array:
        """The number of points of each slot, and then of the baseline."""
        if "counts" in state.latent:
            return state.latent["counts"].sum(1)
        return cluster_sums(self.weights, state.labels, len(state.log_jumps) + 1)

    def log_fits(self, state: Slots, atoms: Array) -> Array:
        """For each slot, the log kernel summed over its points."""
        if "counts" in state.latent:
            counts = state.latent["counts"][:-1]
            return jnp.where(counts > 0, counts * self.log_kernel(atoms), 0.0).sum(1)
        own = jnp.where(self.weights > 0, self.log_own_kernel(state, atoms), 0.0)
        return cluster_sums(own, state.labels, len(atoms))

    def log_own_kernel(self, state: Slots, atoms: Array) -> Array:
        """Each place under the atom of its label. For the baseline's places it means nothing."""
        return self.log_kernel(take(atoms, jnp.minimum(state.labels, len(atoms) - 1)), self.places)

    def centres(self, state: Slots) -> Array:
        """For each slot, the mean place of its points."""
        origin = as_float(self.field.low)
        size = len(state.log_jumps)
        if "counts" in state.latent:
            sums = jnp.matmul(state.latent["counts"][:-1], self.places - origin, precision=HIGHEST)
        else:
            offsets = jnp.where(self.weights[:, None] > 0, self.places - origin, 0.0)
            sums = cluster_sums(offsets, state.labels, size)
        return origin + sums / jnp.maximum(self.sizes(state)[:-1, None], 1)

    def exposure(self, atoms: Array) -> Array:
        return self.field.exposure(self.field.locations(atoms))

    def tilted(self, atoms: Array) -> Any:
        return self.request.levy_at(atoms).tilt(self.exposure(atoms))

    def laplace_exponent(self) -> Array:
        """∫ ψ(exposure(s)) base(ds): minus the log probability that the measure sends no point at all."""
        request = self.request
        nodes, weights = np.polynomial.legendre.leggauss(EXPONENT_TICKS)
        ticks = request.base.quantiles((nodes + 1) / 2) if len(self.field.low) == 2 else None
        if ticks is None:
            atoms = request.base.pool(EXPONENT_POINTS)
            return request.levy_at(atoms).laplace_exponent(self.exposure(atoms)).mean()
        places = self.field.locations(ticks)
        atoms = jnp.stack(jnp.meshgrid(*places.T, indexing="ij"), -1).reshape(-1, *ticks.shape[1:])
        each = request.levy_at(atoms).laplace_exponent(self.field.exposure_on_grid(places))
        return (each * as_float(np.outer(weights, weights).ravel() / 4)).sum()

    def log_fixed_part(self) -> Array:
        """The terms that no allocation changes: the covariate, the cells' size and the baseline's mass."""
        logs = self.field.log_covariate(self.places)
        if self.half_width is not None:
            logs += jnp.log(as_float(2 * self.half_width)).sum()
        total = jnp.where(self.weights > 0, self.weights * logs, 0.0).sum()
        return total - self.field.baseline * self.field.baseline_exposure


def log_jump_integrals(tilted: Any, sizes: Array) -> Array:
    """log ∫ v^n e^(-v exposure) ν(dv) for each occupied atom, less a term in n alone."""
    n = jnp.maximum(sizes, 1)
    moment = log_rising(n, -tilted.discount) - gammaln(1 - as_float(tilted.discount))
    moment += (tilted.discount - n) * jnp.log(tilted.rate)
    return jnp.where(sizes > 0, jnp.log(tilted.mass) + moment, 0.0)


def _log_likelihood(atoms: Array, state: Slots, data: AllocatedPattern) -> Array:
    return data.log_fits(state, atoms) + log_jump_integrals(
        data.tilted(atoms), data.sizes(state)[:-1]
    )


def centred_atoms(key: Array, state: Slots, data: AllocatedPattern) -> tuple[Slots, Info]:
    """Each occupied location given its points, with its jump integrated out, by Metropolis-Hastings.

    The proposal leaves a normal distribution around the points' mean unchanged. For a normal kernel, a flat
    base and an atom away from the border, that is the conditional distribution itself.
    """
    noise_key, test_key = split(key)
    sizes = data.sizes(state)[:-1]
    base = data.request.base
    variance = data.field.scale**2 + (0 if data.half_width is None else data.half_width**2 / 3)
    centres = data.centres(state)
    spread = jnp.sqrt(variance / jnp.maximum(sizes, 1)[:, None])
    noise = (1 - OVERRELAXATION**2) ** 0.5 * spread * standard_normal(noise_key, centres.shape)
    drawn = centres - OVERRELAXATION * (data.field.locations(state.atoms) - centres) + noise
    drawn = as_float(drawn).reshape(state.atoms.shape)
    is_possible = (sizes > 0) & base.contains(drawn)

    def log_weight(atoms: Array) -> Array:
        log_proposal = -(((data.field.locations(atoms) - centres) / spread) ** 2).sum(1) / 2
        return base.log_prob(atoms) + _log_likelihood(atoms, state, data) - log_proposal

    new, old = lax.map(
        log_weight, jnp.stack([select(is_possible, drawn, state.atoms), state.atoms])
    )
    accepted = is_possible & (jnp.log(open_uniform(test_key, sizes.shape)) < new - old)
    rate = accepted.sum() / jnp.maximum(jnp.sum(sizes > 0), 1)
    return state._replace(atoms=select(accepted, drawn, state.atoms)), Info(rate)


def sliced_atoms(key: Array, state: Slots, data: AllocatedPattern) -> tuple[Slots, Info]:
    """The same conditional distribution by slice sampling, which suits any kernel and base."""

    def sliced() -> Array:
        log_likelihood = partial(_log_likelihood, state=state, data=data)
        occupied = data.sizes(state)[:-1] > 0
        return slice_atoms(key, data.request.base, state.atoms, occupied, log_likelihood)

    is_due = data.iteration % (SLICE_PERIOD if data.field.kernel is Normal else 1) == 0
    return state._replace(atoms=lax.cond(is_due, sliced, lambda: state.atoms)), Info(is_due)


def _draw_jumps(
    key: Array, levy: Any, pooled_levy: Any, sizes: Array, num_filled: int
) -> tuple[Array, Array, Array]:
    """The log jumps, the log remainder at each point of the pool, and each jump's arrival time."""
    fixed_key, arrival_key = split(key)
    fixed = log_fixed_jumps(fixed_key, sizes, levy.discount) - jnp.log(levy.rate)
    log_jumps, arrivals, _ = fill_slots(arrival_key, levy, sizes, fixed, num_filled)
    return (
        log_jumps,
        log_dropped_means(pooled_levy, arrivals[-1]),
        jnp.where(sizes > 0, jnp.exp(levy.log_tail(fixed)), arrivals),
    )


def jumps(key: Array, state: Slots, data: AllocatedPattern, num_filled: int) -> tuple[Slots, Info]:
    """The measure given the allocation: gamma jumps where it has points, and the tilted prior."""
    atom_key, jump_key = split(key)
    sizes = data.sizes(state)[:-1]
    atoms = refill_atoms(atom_key, data.request.base, state.atoms, sizes > 0)
    levy = data.tilted(atoms)
    pooled = data.tilted(data.request.base.pool())
    longest_sum = math.inf if levy.is_tabulated else len(sizes)
    log_jumps, dropped, arrivals = natively(
        _draw_jumps, jump_key, levy, pooled, sizes, num_filled, longest_sum=longest_sum
    )
    return state._replace(
        atoms=atoms,
        log_jumps=log_jumps,
        log_remainder=jax.nn.logmeanexp(dropped),
        latent=state.latent | {"arrivals": arrivals},
    ), Info()


def allocation(
    key: Array, state: Slots, data: AllocatedPattern, room: int, num_active: int
) -> tuple[Slots, Info]:
    """Each point's source given the measure, with P(source = k) ∝ jump_k · kernel(x - atom_k).

    The active atoms are the first to arrive under the tilted measure, and the baseline.
    """
    size = len(state.log_jumps)
    log_masses = jnp.append(state.log_jumps, data.log_baseline)
    priority = jnp.append(-state.latent["arrivals"], jnp.inf)
    is_full = data.is_cut | (jnp.sum(data.sizes(state)[:-1] > 0) > room)

    def logits_of(slots: Array) -> Array:
        log_kernel = data.log_kernel(state.atoms[jnp.minimum(slots, size - 1)])
        return log_masses[slots, None] + jnp.where(slots[:, None] < size, log_kernel, 0.0)

    if "counts" not in state.latent:
        own = jnp.where(state.labels < size, data.log_own_kernel(state, state.atoms), 0.0)
        labels, info = reallocate(
            key,
            state.labels,
            priority,
            num_active + 1,
            logits_of,
            None,
            log_masses[state.labels] + own,
        )
        labels = jnp.where(data.weights > 0, labels, size)
        return state._replace(labels=labels), info._replace(overflow=info.overflow | is_full)
    # The points of a cell are alike, so one multinomial draw shares them all out.
    active = lax.top_k(priority, num_active + 1)[1]
    before = state.latent["counts"]
    chances = jax.nn.softmax(logits_of(active), axis=0)
    drawn = jax.random.multinomial(key, before[active].sum(0), chances.T, dtype=before.dtype)
    counts = before.at[active].set(drawn.T)
    is_stranded = (num_active < size) & (counts.sum(1).at[active].set(0).max() >= SIZEABLE)
    info = Info(changed_share(before, counts), is_full | is_stranded)
    return state._replace(latent=state.latent | {"counts": counts}), info


def fresh_allocation(
    key: Array, state: Slots, data: AllocatedPattern, keep: bool
) -> tuple[Slots, Info]:
    """Each point's source given the measure, after other blocks have summed the sources out.

    The remainder lies on the fixed points of the base, which take a slot if they get a point.
    """
    size = len(state.log_jumps)
    pool, log_shares = data.field.g.pool()
    atoms = jnp.concatenate([state.atoms, as_float(pool)])
    log_rest = state.log_remainder + log_shares if keep else jnp.full(len(pool), -jnp.inf)
    logits = jnp.append(state.log_jumps, log_rest)[:, None] + data.log_kernel(atoms)
    logits = jnp.vstack([logits, jnp.full(len(data.places), data.log_baseline)])
    if "counts" in state.latent:
        chances = jax.nn.softmax(logits, axis=0).T
        counts = jax.random.multinomial(key, data.weights, chances, dtype=logits.dtype).T
        occupied = counts[:-1].any(1)
        kept = jnp.argsort(~occupied)[:size]
        state = state._replace(latent=state.latent | {"counts": counts[jnp.append(kept, -1)]})
    else:
        labels = choose_rows(key, logits)
        labels = jnp.where((data.weights > 0) & (labels < len(atoms)), labels, -1)
        labels, occupied, _ = pack_labels(labels, len(atoms), size)
        kept = jnp.argsort(~occupied)[:size]
        state = state._replace(labels=jnp.where(labels < 0, size, labels))
    return state._replace(atoms=atoms[kept]), Info(overflow=occupied.sum() > size)
