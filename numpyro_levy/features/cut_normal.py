"""Binary, ordinal and exact data as one normal distribution, seen through cutpoints."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, log_ndtr
from numpyro.distributions import Normal, constraints

from numpyro_levy._arrays import Numeric, Shape, as_array, as_float, float_info, is_traced
from numpyro_levy._checks import parameter, require
from numpyro_levy.distributions.law import Law
from numpyro_levy.random.bits import open_uniform, standard_normal, to_normal
from numpyro_levy.special.elementary import log1mexp

# It stands for an infinite cutpoint, which would have no gradient.
FAR = 1e15


class CutNormal(Law):
    """A Normal(loc, scale) variable, of which only the number of `cutpoints` below it is seen.

    P(k) = Φ((c_k - loc) / scale) - Φ((c_(k-1) - loc) / scale). With ``cutpoints=[0.0]`` it is the
    probit model. The cutpoints rise along their last axis, and a matrix of them has a row for each
    column of the data. Pad a row with inf. A column whose cutpoints are all inf is seen exactly, and a
    value of NaN is a missing value. Reference: Albert and Chib (1993), Bayesian analysis of binary and
    polychotomous response data.

    >>> jnp.exp(nl.CutNormal(0.0, 1.0, [0.0, 1.0]).log_prob(jnp.arange(3))).round(2).tolist()
    [0.5, 0.34..., 0.15...]
    """

    support = constraints.real
    pytree_data_fields = ("loc", "scale", "cutpoints")

    def __init__(self, loc: Numeric, scale: Numeric, cutpoints: Numeric) -> None:
        self.loc = as_float(loc)
        self.scale = parameter("scale", scale)
        self.cutpoints: Any = as_array(cutpoints)
        if self.cutpoints.ndim not in (1, 2):
            raise ValueError(
                f"cutpoints has shape {self.cutpoints.shape}: give a vector, or a row for each column."
            )
        if not is_traced(self.cutpoints):
            cuts = np.asarray(self.cutpoints, float)
            is_rising = (cuts[..., 1:] > cuts[..., :-1]) | (cuts[..., 1:] == np.inf)
            require(is_rising, "cutpoints", cuts[..., 1:], "each must lie above the one before.")
        shapes = (self.loc.shape, jnp.shape(self.scale), self.cutpoints.shape[:-1])
        super().__init__(jnp.broadcast_shapes(*shapes), validate_args=False)

    @property
    def _is_exact(self) -> Array:
        return jnp.isinf(as_float(self.cutpoints)).all(-1)

    def log_prob(self, value: Numeric) -> Array:
        if not is_traced((value, self.cutpoints)):
            levels = np.isfinite(self.cutpoints).sum(-1)
            cells = np.asarray(as_array(value), float)
            is_level = (cells >= 0) & (cells <= levels) & (cells % 1 == 0)
            cure = "a level is a whole number, from 0 to the number of cutpoints."
            require(np.isnan(cells) | is_level | (levels == 0), "value", cells, cure)
        is_gap = jnp.isnan(value := as_float(value))
        value = jnp.where(is_gap, 0.0, value)
        low, high, _ = _left_sided(*level_bounds(self, value), self.loc, self.scale)
        low = jnp.maximum(low, -1e3)
        high = jnp.clip(high, -999, 30)
        log_high = log_ndtr(high)
        of_level = log_high + log1mexp(jnp.minimum(log_ndtr(low) - log_high, -1e-30))
        exact = Normal(self.loc, self.scale).log_prob(value)
        return jnp.where(is_gap, 0.0, jnp.where(self._is_exact, exact, of_level))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        latent = self.loc + self.scale * standard_normal(key, (*sample_shape, *self.batch_shape))
        return jnp.where(self._is_exact, latent, (latent[..., None] > self.cutpoints).sum(-1))


def level_bounds(law: CutNormal, value: Array) -> tuple[Array, Array]:
    """The cutpoints around each level. They mean nothing in a column that is seen exactly."""
    cuts = jnp.minimum(as_float(law.cutpoints), FAR)
    edges = jnp.pad(cuts, [(0, 0)] * (cuts.ndim - 1) + [(1, 1)], constant_values=(-FAR, FAR))
    starts = np.arange(0, edges.size, edges.shape[-1]).reshape(edges.shape[:-1])
    places = starts + jnp.where(law._is_exact, 0, value).astype(jnp.int32)
    return edges.ravel()[places], edges.ravel()[places + 1]


def seen_exactly(law: CutNormal) -> Array:
    return law._is_exact


def _left_sided(low: Array, high: Array, loc: Array, scale: Array) -> tuple[Array, Array, Array]:
    """The interval in standard units, mirrored to lie mostly below 0, where Φ keeps its digits."""
    low, high = (low - loc) / scale, (high - loc) / scale
    is_mirrored = low + high > 0
    return jnp.where(is_mirrored, -high, low), jnp.where(is_mirrored, -low, high), is_mirrored


def draw_between(key: Array, low: Array, high: Array, loc: Array, scale: Array) -> Array:
    """Normal draws within these bounds, by inversion."""
    low, high, is_mirrored = _left_sided(low, high, loc, scale)
    uniforms = open_uniform(key, low.shape)
    below, above = (erfc(-x / 2**0.5) / 2 for x in (low, high))
    share = below + uniforms * (above - below)
    standard = jnp.clip(_normal_quantile(share), low, high)
    return loc + scale * jnp.where(is_mirrored, -standard, standard)


def _normal_quantile(share: Array) -> Array:
    """The inverse of erf loses the far tail, which its asymptotic series then gives."""
    least = 1e3 * float_info().eps
    twice = -2 * jnp.log(jnp.clip(share, float_info().tiny, least))
    square = twice - jnp.log(2 * np.pi * twice)
    square = twice - jnp.log(2 * np.pi * square) - 2 / (square + 2.5)
    near = to_normal(jnp.clip(share, least, 1 - float_info().eps))
    return jnp.where(share < least, -jnp.sqrt(square), near)
