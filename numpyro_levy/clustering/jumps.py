"""The jumps of a normalised measure given a partition (James, Lijoi and Prünster 2009).

Given a latent U, the measure is its tilted prior plus one fixed jump for each cluster. For the
generalised gamma family the fixed jumps integrate out. For any other they stay in the chain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from numpyro_levy._arrays import Numeric, as_float, float_info, is_traced
from numpyro_levy._native import Index, natively, read, write
from numpyro_levy.clustering.pair import Split
from numpyro_levy.infer.slots import fill_slots, log_fixed_jumps
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure
from numpyro_levy.random.basic import log_beta_pair
from numpyro_levy.random.bits import fold_in, open_uniform, split
from numpyro_levy.random.jump_rejection import LOWEST_ENVELOPED, envelope_jump
from numpyro_levy.random.slice import slice_step
from numpyro_levy.special.elementary import exp_excess, log_beta, log_rising, quick_log

# With no observations U is 0, and the measure keeps its prior.
LOG_U_WITHOUT_DATA = -60.0
# Thinning proposes this many jumps at a time.
PROPOSALS = 32
FIXED_AT_A_TIME = 16


class Jumps(NamedTuple):
    """A measure in slots. A slot with observations has a fixed jump, and the others the largest rest."""

    log_jumps: Array
    log_remainder: Array
    # The log of the latent variable U.
    log_u: Array

    @property
    def log_total(self) -> Array:
        return jnp.logaddexp(jax.nn.logsumexp(self.log_jumps), self.log_remainder)

    @property
    def log_shares(self) -> Array:
        """Each slot's share of the total, and last the remainder's."""
        return jnp.append(self.log_jumps, self.log_remainder) - self.log_total


def log_latent_density(
    levy: GeneralizedGammaProcess, n: Numeric, k: Numeric, log_u: Array
) -> Array:
    """The density of log U given k clusters among n observations, up to a factor free of U."""
    shrinkage = n * jnp.logaddexp(jnp.log(as_float(levy.rate)) - log_u, 0.0)
    return (
        k * levy.discount * levy.log_tilted_rate(log_u)
        - shrinkage
        - levy.laplace_exponent_at_log(log_u)
    )


def update_latent(
    key: Array, levy: GeneralizedGammaProcess, n: Array, k: Array, log_u: Array
) -> Array:
    # Given few clusters, log U has a tail of length 1 / mass or 1 / discount.
    pull = levy.mass * (levy.discount >= 0) + jnp.maximum(k, 1) * jnp.abs(levy.discount)
    width = 4 + 4 / jnp.maximum(pull, 1e-3)
    moved = slice_step(key, lambda x: log_latent_density(levy, n, k, x), log_u, width)
    return jnp.where(n > 0, moved, LOG_U_WITHOUT_DATA)


def typical_log_latent(levy: GeneralizedGammaProcess, n: Numeric, k: Array) -> Array:
    """Roughly the mode of log U given k clusters, where n rate / U + k s = mass (rate + U)^s."""
    s, rate = as_float(levy.discount), as_float(levy.rate)

    def newton(log_u: Array) -> Array:
        pull = n * rate * jnp.exp(-log_u)
        log_rate = levy.log_tilted_rate(log_u)
        up = pull + k * jnp.maximum(s, 0)
        down = k * jnp.maximum(-s, 0)
        excess = jnp.log(up) - jnp.logaddexp(jnp.log(levy.mass) + s * log_rate, jnp.log(down))
        slope = pull / up + jnp.maximum(s, 0) * jnp.exp(log_u - log_rate)
        return jnp.clip(log_u + excess / slope, -60.0, 60.0)

    return newton(newton(newton(as_float(0.0))))


def log_opening_weight(levy: GeneralizedGammaProcess, log_u: Array) -> Array:
    """The weight of a new cluster, against size - discount for an existing one."""
    return jnp.log(levy.mass) + levy.discount * levy.log_tilted_rate(log_u)


def _log_fixed_factors(levy: LevyMeasure, sizes: Array, log_jumps: Array, log_u: Array) -> Array:
    """log(J ν(J) (UJ)^n e^(-UJ)) for each cluster, less a term in n alone."""
    occupied = sizes > 0
    n = jnp.maximum(sizes, 1)
    factors = levy.log_intensity(log_jumps) - n * exp_excess(log_jumps + log_u - jnp.log(n))
    return jnp.where(occupied, factors, 0.0)


def log_partition_density(levy: LevyMeasure, sizes: Array, chain: Jumps) -> Array:
    """The joint density of the partition and the latent variables, as a function of the measure."""
    if not isinstance(levy, GeneralizedGammaProcess):
        factors = _log_fixed_factors(levy, sizes, chain.log_jumps, chain.log_u)
        return factors.sum() - levy.laplace_exponent_at_log(chain.log_u)
    each = (
        jnp.log(levy.mass)
        + log_rising(jnp.maximum(sizes, 1), -levy.discount)
        - gammaln(1 - as_float(levy.discount))
    )
    latent = log_latent_density(levy, sizes.sum(), jnp.sum(sizes > 0), chain.log_u)
    return jnp.where(sizes > 0, each, 0.0).sum() + latent


def update_latents(key: Array, levy: LevyMeasure, sizes: Array, chain: Jumps) -> Jumps:
    """Update U, and the fixed jumps if they are part of the chain."""
    n = sizes.sum()
    if isinstance(levy, GeneralizedGammaProcess):
        log_u = update_latent(key, levy, n, jnp.sum(sizes > 0), chain.log_u)
        return chain._replace(log_u=log_u)
    jump_key, move_key = split(key)
    widths = 10 / jnp.sqrt(jnp.maximum(sizes, 1))
    log_jumps = slice_step(
        jump_key, lambda x: _log_fixed_factors(levy, sizes, x, chain.log_u), chain.log_jumps, widths
    )

    # U alone, and then U against the common scale of the jumps, to which it is tightly tied.
    def move(coupled: Array, chain: Jumps) -> Jumps:
        def shifted(step: Array) -> Jumps:
            return chain._replace(
                log_jumps=chain.log_jumps - coupled * step, log_u=chain.log_u + step
            )

        width = jnp.where(coupled, 6.0, 10 / jnp.sqrt(n + 1))
        key = fold_in(move_key, coupled)
        return shifted(
            slice_step(
                key, lambda x: log_partition_density(levy, sizes, shifted(x)), jnp.zeros(()), width
            )
        )

    chain = lax.fori_loop(0, 2, move, chain._replace(log_jumps=log_jumps))
    return chain._replace(log_u=jnp.where(n > 0, chain.log_u, LOG_U_WITHOUT_DATA))


def _with_remainder(
    key: Array, tilted: LevyMeasure, sizes: Array, fixed: Array, limit: int | Array
) -> tuple[Array, Array]:
    log_jumps, arrivals, log_cutoff = fill_slots(key, tilted, sizes, fixed, limit)
    return log_jumps, tilted.log_dropped_cumulant(1, log_cutoff, arrivals[-1])


def _invert_into_slots(
    keys: Array, tilted: GeneralizedGammaProcess, sizes: Array, limit: int
) -> tuple[Array, Array]:
    """Each slot's log jump and the log remainder, for a measure of rate 1."""
    fixed = log_fixed_jumps(keys[0], sizes, tilted.discount)
    return _with_remainder(keys[1], tilted, sizes, fixed, limit)


def _fixed_in_blocks(key: Array, sizes: Array, discount: Array) -> Array:
    """The log fixed jumps, as far as the last occupied slot."""
    width = min(FIXED_AT_A_TIME, len(sizes))

    def draw(block: Array, found: Array) -> Array:
        own = lax.dynamic_slice_in_dim(sizes, block * width, width)
        drawn = log_fixed_jumps(fold_in(key, block), own, discount)
        return lax.dynamic_update_slice_in_dim(found, drawn, block * width, 0)

    last = jnp.where(sizes > 0, jnp.arange(len(sizes)), 0).max()
    return lax.fori_loop(0, last // width + 1, draw, jnp.zeros_like(sizes))


def _thin_into_slots(
    keys: Array, tilted: GeneralizedGammaProcess, sizes: Array, limit: int
) -> tuple[Array, Array]:
    """The same as `_invert_into_slots`, with the accepted jumps of an envelope."""
    size = len(sizes)
    discount = as_float(tilted.discount)
    unit = jnp.maximum(jnp.exp(gammaln(1 - discount)) / tilted.mass, float_info().tiny)
    wanted = jnp.clip((sizes == 0).sum(dtype=Index), 1, limit)

    def propose(state: tuple) -> tuple:
        kept, count, arrival, tries = state
        log_gaps, log_tests = quick_log(open_uniform(keys[1], (2, PROPOSALS), tries))
        arrival, arrivals = lax.scan(lambda t, log_gap: (t - log_gap,) * 2, arrival, log_gaps)
        candidates, log_chances = envelope_jump(discount, arrivals * unit)

        def keep(state: tuple[Array, Array], proposal: tuple[Array, Array]) -> tuple[tuple, None]:
            return (write(state[0], state[1], proposal[0]), state[1] + ~proposal[1]), None

        kept, count = lax.scan(keep, (kept, count), (candidates, log_tests > log_chances))[0]
        return kept, count, arrival, tries + 1

    start = (jnp.zeros(size + PROPOSALS), Index(0), jnp.zeros(()), Index(0))
    kept = lax.while_loop(lambda state: state[1] < wanted, propose, start)[0]

    def place(rank: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        fresh = jnp.where(rank < wanted, read(kept, rank), -jnp.inf)
        return rank + (slot[0] == 0), jnp.where(slot[0] > 0, slot[1], fresh)

    log_jumps = lax.scan(place, Index(0), (sizes, _fixed_in_blocks(keys[0], sizes, discount)))[1]
    return log_jumps, tilted.log_dropped_cumulant(1, read(kept, wanted - 1))


def _gamma_jumps(
    key: Array,
    levy: GeneralizedGammaProcess,
    sizes: Array,
    log_u: Array,
    limit: int,
    fill: Callable[..., tuple[Array, Array]],
) -> tuple[Array, Array]:
    # In units of 1 / (rate + U) nothing overflows, however large U is.
    tilted = levy.with_scales(jnp.exp(log_opening_weight(levy, log_u)), 1.0)
    log_jumps, log_remainder = fill(split(key), tilted, sizes, limit)
    return log_jumps - levy.log_tilted_rate(log_u), log_remainder - levy.log_tilted_rate(log_u)


def draw_jumps(
    key: Array, levy: LevyMeasure, sizes: Array, chain: Jumps, limit: int, on_one_cpu: bool
) -> Jumps:
    """Fixed jumps for the occupied slots, and the tilted measure's largest jumps for the others.

    One CPU thins an envelope where it can, which is a loop but inverts no special function.
    """
    if not isinstance(levy, GeneralizedGammaProcess):
        found = _with_remainder(key, levy.tilt_at_log(chain.log_u), sizes, chain.log_jumps, limit)
        return Jumps(*found, chain.log_u)
    thins = on_one_cpu and not is_traced(levy.discount) and levy.discount >= LOWEST_ENVELOPED
    fill = _thin_into_slots if thins else _invert_into_slots
    longest_sum = math.inf if levy.is_tabulated else len(sizes)
    arguments = (key, levy, sizes, chain.log_u, limit, fill)
    log_jumps, log_remainder = natively(_gamma_jumps, *arguments, longest_sum=longest_sum)
    return Jumps(log_jumps, log_remainder, chain.log_u)


def cut_jump(
    key: Array, levy: LevyMeasure, root: Jumps, layouts: Split, shapes: Array
) -> tuple[Array, Array, Array]:
    """A jump in two parts, whose shares are proposed from a beta distribution with these shapes.

    The result is the two parts and the whole, and what they add to the log ratio of a split.
    """
    pair = layouts.pair
    present = root.log_jumps[layouts.slots]
    log_whole = jnp.where(pair.is_split, present[0], jax.nn.logsumexp(present))
    drawn = jnp.stack(log_beta_pair(key, shapes[0], shapes[1], ()))
    log_shares = jnp.where(pair.is_split, drawn, present - log_whole)
    first, second, whole = levy.log_intensity(jnp.append(log_whole + log_shares, log_whole))
    return (
        log_whole + log_shares,
        log_whole,
        first + second - whole - (shapes * log_shares).sum() + log_beta(*shapes),
    )
