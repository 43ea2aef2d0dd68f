"""The distribution of a generalised gamma measure's total, which has no closed form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from numpyro_levy._arrays import Numeric, Shape, as_float, float_info, take
from numpyro_levy.distributions.latent import Check
from numpyro_levy.distributions.law import Law
from numpyro_levy.graphs.edges import Sides
from numpyro_levy.graphs.totals import Tempered, as_measure
from numpyro_levy.infer.reading import UnsupportedModel
from numpyro_levy.random.bits import split
from numpyro_levy.special.elementary import exp_excess, log_exprel, log_ratio, stirling_error

STEP = 0.02
STEPS = np.arange(STEP / 2, 4.0, STEP)
TERMS = np.arange(96)
# Below this discount the jumps are few enough to be counted.
MAX_COUNTED = -0.5


class _MayBeZero(Check):
    """With a negative discount 0 has a probability of its own, which no gradient sampler could reach."""


@biject_to.register(_MayBeZero)
def _refuse(_: _MayBeZero) -> None:
    raise UnsupportedModel(
        "A CommunityGraph or a BipartiteGraph can be sampled only by its own moves, "
        "since its unseen mass may be exactly "
        "0. Use CRMGibbs, and let no other site depend on its strengths or change its sites."
    )


def _by_contour(mass: Array, s: Array) -> Array:
    """Zolotarev's integral, along the path on which the Laplace transform's inverse does not oscillate."""

    def path(t: Array) -> tuple[Array, Array]:
        y = jnp.minimum(jnp.sinh(t) / jnp.maximum(2.0, 6 * jnp.sqrt(mass * (1 - s))), 15.0)
        angle = jnp.pi * jnp.tanh(y)
        rest = 2 * jnp.pi * jax.nn.sigmoid(-2 * y)
        sine = jnp.sin(jnp.minimum(angle, rest))
        log_radius = jnp.minimum(jnp.log(angle * jnp.sinc(s * angle / jnp.pi) / sine) / (1 - s), 60)
        # The real part of (z^s - 1) / s, written so that it holds at s = 0 too.
        power = log_radius * jnp.exp(log_exprel(s * log_radius)) * jnp.cos(s * angle)
        power -= s * angle**2 / 2 * jnp.sinc(s * angle / 2 / jnp.pi) ** 2
        # The real part of z - 1, which keeps its digits where z is near 1.
        less_one = jnp.expm1(log_radius) * jnp.cos(angle) - 2 * jnp.sin(angle / 2) ** 2
        return jnp.exp(log_radius) * sine, jnp.minimum(less_one - power, 0.0)

    _, slopes, exponents = jax.jvp(path, (as_float(STEPS),), (jnp.ones(len(STEPS)),), has_aux=True)
    return jnp.log(STEP / jnp.pi * (jnp.exp(mass * exponents) * slopes).sum())


def _by_counting(mass: Array, s: Array) -> Array:
    """A sum over the Poisson number of jumps. If it is large, evenly spaced terms give the same."""
    mean = mass / -s
    step = jnp.maximum(jnp.floor(jnp.sqrt(mean / (1 - s)) / 3), 1.0)
    counts = jnp.maximum(jnp.round(mean) - 40 * step, 1.0) + step * TERMS
    # A Poisson probability times a gamma density, in Stirling's form, where no large terms cancel.
    shapes = -s * counts
    gaps = log_ratio(mean, counts)
    logs = (
        -(counts + shapes) * exp_excess(gaps) - gaps - jnp.log(2 * jnp.pi * counts * jnp.sqrt(-s))
    )
    logs -= stirling_error(counts) + stirling_error(shapes)
    return jax.nn.logsumexp(logs) + jnp.log(step)


def _log_tilting_cost(span: Array, s: Array) -> Array:
    """The log of (1 - e^(-s · span)) / s - (1 - e^(-span)), which must keep its sign and its digits."""
    first = log_exprel(-s * span)
    second = log_exprel((s - 1) * span) - s * span
    apart = jnp.abs(span * jnp.expm1(-jnp.abs(first - second)))
    return jnp.log((1 - s) * apart + float_info().tiny) + jnp.maximum(first, second)


def tilted_totals(key: Array, measures: Tempered, tilts: Array) -> Array:
    """A draw for each measure of a batch, which has the shape of `tilts`."""
    inputs = (split(key, tilts.size), jax.tree.map(jnp.ravel, measures), tilts.ravel())
    return jax.lax.map(lambda x: x[1].draw_tilted_total(x[0], x[2]), inputs).reshape(tilts.shape)


def stacked(levies: Any) -> Tempered:
    """One measure as it is, or a pair as one with an axis of two."""
    is_pair = isinstance(levies, tuple | list) and not isinstance(levies, Tempered)
    measures: list[Any] = [as_measure(x) for x in (levies if is_pair else [levies])]
    is_tempered = all(isinstance(x, Tempered) and not np.ndim(x.log_mass) for x in measures)
    if len(measures) != 1 + is_pair or not is_tempered:
        raise TypeError(f"levy = {levies!r}: give a GeneralizedGammaProcess, or a graph_measure.")
    return (
        jax.tree.map(lambda *x: jnp.stack(list(map(as_float, x))), *measures)
        if is_pair
        else measures[0]
    )


def by_node(measures: Tempered, sides: Sides) -> Tempered:
    return measures if len(sides.sizes) == 1 else take(measures, sides.of_rows(sum(sides.sizes)))


class TotalMass(Law):
    """At 0, `log_prob` is the log probability that there is no jump. Elsewhere it is a log density."""

    support = _MayBeZero("nonnegative", 0, lambda x: x >= 0)
    pytree_data_fields = ("measure",)

    def __init__(self, measure: Tempered) -> None:
        self.measure = measure
        super().__init__(jnp.shape(measure.log_mass), validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        keys = split(key, int(np.prod(sample_shape)))
        totals = jax.vmap(
            lambda key: tilted_totals(key, self.measure, jnp.zeros(self.batch_shape))
        )(keys)
        return totals.reshape(self.shape(sample_shape))

    @staticmethod
    def _log_density(total: Array, log_mass: Array, s: Array, rate: Array) -> Array:
        """The measure is tilted until this total is its mean, and scaled to a rate of 1."""
        log_rate = (log_mass - jnp.log(total)) / (1 - s)
        mass = total * jnp.exp(log_rate)
        span = log_rate - jnp.log(rate)
        at_mean = jnp.where(
            s < MAX_COUNTED,
            _by_counting(mass, jnp.minimum(s, MAX_COUNTED)),
            _by_contour(mass, jnp.maximum(s, MAX_COUNTED)),
        )
        return at_mean + log_rate - jnp.exp(jnp.log(total) + log_rate + _log_tilting_cost(span, s))

    def log_prob(self, value: Numeric) -> Array:
        value = as_float(value)
        s = as_float(self.measure.discount)
        at_zero = jnp.exp(self.measure.log_tilted_mass(0.0)) / jnp.where(s < 0, s, -1.0)
        density = jnp.vectorize(self._log_density)(
            jnp.where(value > 0, value, 1.0), *map(as_float, self.measure)
        )
        return jnp.where(value > 0, density, jnp.where((s < 0) & (value == 0), at_zero, -jnp.inf))
