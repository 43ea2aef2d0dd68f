"""The total mass of a generalised gamma process, whole or below a cutoff."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erf, erfinv, gammaln

from numpyro_levy._arrays import Numeric, Shape, as_float, by_precision
from numpyro_levy._checks import parameter, require
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.random.rejection import envelope_sampler, until_accepted
from numpyro_levy.special.elementary import exp_excess, exprel, log1prel
from numpyro_levy.special.log_concave import Peak
from numpyro_levy.special.roots import decreasing_root


def zolotarev_exponent(angle: Array, s: Array) -> Array:
    """log(B(angle) / B(0)) / s for Zolotarev's B(u) = sin(su)^s sin((1-s)u)^(1-s) / sin u."""
    shrink = -2 * jnp.sin(s * angle / 2) ** 2 - jnp.sin(s * angle) / jnp.tan(angle)
    first = jnp.log(jnp.sin(s * angle) / (s * jnp.sin(angle)))
    return first + (1 - s) * (jnp.log1p(shrink) - jnp.log1p(-s)) / s


def log_unit_rate_total(key: Array, mass: Array, discount: Array) -> Array:
    """Log total mass at rate 1, in a time that is bounded over all parameters.

    In Zolotarev's representation the total is mass · ζ(U) · e^R, and tempering gives (U, R) the
    density ζ e^(-qR) exp(-(mass / s) ζ (1 + φ(R))), with q = s / (1 - s) and φ convex. As ζ >= 1,
    a half-normal U times a log-concave R dominates it (compare Devroye 2009). Under weak
    tempering, a stable draw X is simply kept with probability e^-X.
    """
    s = jnp.maximum(discount, 1e-12)
    q = s / (1 - s)
    weak = mass < 1.5 * s
    strong_mass = jnp.where(weak, 1.5 * s, mass)

    def penalty(r: Array) -> Array:
        return strong_mass * (exp_excess(r) + exp_excess(-q * r) / q)

    mode = decreasing_root(
        lambda r: jnp.expm1(-q * r) - jnp.expm1(r) - q / strong_mass, jnp.zeros_like(mass)
    )
    infinite = jnp.full_like(mass, jnp.inf)
    envelope = envelope_sampler(
        Peak(lambda d: penalty(mode) - penalty(mode + d) - q * d, -infinite, infinite)
    )
    sharpness = jnp.sqrt((strong_mass - s) * (1 - s) / 2)

    def propose(uniforms: Array) -> tuple[Array, Array]:
        half_normal = erfinv(uniforms[0] * erf(math.pi * sharpness)) / sharpness
        angle = jnp.minimum(jnp.where(weak, math.pi * uniforms[0], half_normal), math.pi - 1e-6)
        exponent = jnp.maximum(zolotarev_exponent(angle, s), 0.0)
        log_zeta = s * exponent
        offset, log_acceptance = envelope(uniforms[1:3])
        log_acceptance += log_zeta + (sharpness * angle) ** 2
        log_acceptance -= exponent * exprel(log_zeta) * (strong_mass + s * penalty(mode + offset))
        stable = (jnp.log(mass / q) + log_zeta - jnp.log(-jnp.log(uniforms[1]))) / q
        log_total = jnp.log(mass) + log_zeta + jnp.where(weak, stable, mode + offset)
        return log_total, jnp.log(uniforms[3]) > jnp.where(
            weak, -jnp.exp(log_total), log_acceptance
        )

    return until_accepted(key, propose, (4, *mass.shape))


def _untempered_part(key: Array, height: Array, s: Array, rate: Array, extra: Array) -> Array:
    """The sum of the finitely many jumps of height · v^(-1-s) e^(-rate v) (1 - e^(-extra v)), v < 1.

    Candidates come from height · v^(-1-s) min(1, extra v), two powers that meet at a knee.
    """
    count_key, jump_key = split(key)
    depth = jnp.log(jnp.maximum(extra, 1.0))
    above = depth * exprel(s * depth)
    below = extra * jnp.exp((s - 1) * depth) / (1 - s)
    expected = height * (above + below)
    feasible = expected < 1e9
    counts = jax.random.poisson(count_key, jnp.where(feasible, expected, 0.0))
    block = max(1, min(256, 16_384 // max(height.size, 1)))
    position = jnp.arange(block).reshape((-1,) + (1,) * height.ndim)

    def add_block(index: Array, total: Array) -> Array:
        place, test = open_uniform(jump_key, (2, block, *height.shape), index)
        t = place * (above + below)
        log_small = jnp.log((1 - place) * (above + below) / below) / (1 - s) - depth
        v = jnp.exp(jnp.where(t < above, -t * log1prel(s * t), log_small))
        kept = test * jnp.minimum(1.0, extra * v) < -jnp.expm1(-extra * v) * jnp.exp(-rate * v)
        return total + jnp.where(kept & (index * block + position < counts), v, 0.0).sum(0)

    blocks = -(-counts.max(initial=0) // block)
    return jnp.where(feasible, lax.fori_loop(0, blocks, add_block, jnp.zeros_like(height)), jnp.nan)


def require_generalized_gamma(levy: LevyMeasure) -> GeneralizedGammaProcess:
    if not isinstance(levy, GeneralizedGammaProcess):
        raise TypeError(
            f"levy = {levy}: this sampler is exact for the generalised gamma family only. "
            "FergusonKlass gives the jumps of any measure, and crm adds their expected remainder."
        )
    cure = "this sampler needs infinitely many jumps. For a finite measure, use FergusonKlass."
    require(levy.discount >= 0, "discount", levy.discount, cure)
    return levy


@jax.jit
def log_total_below(key: Array, levy: GeneralizedGammaProcess, log_cutoff: Array) -> Array:
    """Log sum of the jumps below a cutoff, which has the full shape of the result.

    The measure is split into a much more strongly tempered one, whose total is drawn whole, and
    a finite rest, whose jumps are drawn one by one. The first is tempered until the probability that
    it has a jump above the cutoff is below the resolution of a uniform draw.
    """
    whole_key, rest_key = split(key)
    mass, s, rate, cutoff = lax.stop_gradient(
        jnp.broadcast_arrays(*map(as_float, (levy.mass, levy.discount, levy.rate, log_cutoff)))
    )
    # From here on the cutoff is the unit of length.
    log_mass = jnp.log(mass) - s * cutoff
    rate = jnp.exp(jnp.log(rate) + cutoff)
    log_height = log_mass - gammaln(1 - s)
    tempering = jnp.maximum(by_precision(15.0, 34.0) + jnp.maximum(log_height, 0.0), rate)
    log_tempering = jnp.log(tempering)
    whole = log_unit_rate_total(whole_key, jnp.exp(log_mass + s * log_tempering), s) - log_tempering
    rest = _untempered_part(rest_key, jnp.exp(log_height), s, rate, tempering - rate)
    return _follow_moments(jnp.logaddexp(whole, jnp.log(rest)) + cutoff, levy, log_cutoff)


@jax.custom_jvp
def _follow_moments(log_total: Array, levy: GeneralizedGammaProcess, log_cutoff: Array) -> Array:
    """Rejection has no pathwise derivative, so the draw moves with its mean and its spread."""
    return log_total


@_follow_moments.defjvp
def _follow_moments_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def log_moments(levy: GeneralizedGammaProcess, log_cutoff: Array) -> list[Array]:
        return [levy.log_dropped_cumulant(order, log_cutoff) / order for order in (1, 2)]

    (log_mean, _), (mean_change, spread_change) = jax.jvp(log_moments, primals[1:], tangents[1:])
    ratio = jnp.exp(jnp.minimum(log_mean - primals[0], 60.0))
    return primals[0], ratio * mean_change + (1 - ratio) * spread_change


def truncated_total(key: Array, levy: LevyMeasure, cutoff: Numeric, shape: Shape = ()) -> Array:
    """Exact draws of the sum of all jumps below `cutoff`, for a generalised gamma process.

    This is the truncated gamma distribution at discount 0 and the truncated tempered stable
    distribution above, with Laplace exponent ∫ (1 - e^(-uv)) ν(dv) over v < cutoff. The result has
    shape `shape` plus the broadcast of the cutoff's and the measure's. Gradients are unbiased for the
    first two moments. Reference for the distribution: Dassios and Zhang (2023), section 2.

    >>> levy = nl.InverseGaussianProcess(1.0)
    >>> nl.random.truncated_total(jax.random.key(0), levy, 0.5, (3,)).shape
    (3,)
    """
    levy = require_generalized_gamma(levy)
    log_cutoff = jnp.log(as_float(parameter("cutoff", cutoff)))
    full = (*shape, *jnp.broadcast_shapes(log_cutoff.shape, levy.batch_shape))
    return jnp.exp(log_total_below(key, levy, jnp.broadcast_to(log_cutoff, full)))
