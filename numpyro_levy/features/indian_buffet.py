"""Feature allocations on the stable-beta process."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import BernoulliLogits, Beta, Distribution, Poisson, constraints

from numpyro_levy._arrays import Numeric, Shape, as_array, as_column, as_float, is_traced
from numpyro_levy._checks import count, parameter, require, sound
from numpyro_levy.core.random_measure import RandomMeasure, require_random_measure
from numpyro_levy.distributions.law import Law
from numpyro_levy.features.effort import EffortGrid
from numpyro_levy.infer.block import offers
from numpyro_levy.measures import StableBetaProcess
from numpyro_levy.random.basic import log_beta_pair
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.special.elementary import log1mexp, log_beta
from numpyro_levy.special.quadrature import along_first_axis


def binary_matrix(value: Numeric, num_rows: int) -> Any:
    value = as_array(value)
    if value.ndim < 2 or value.shape[-2] != num_rows:
        raise ValueError(
            f"The feature matrix has shape {value.shape}: give num_rows = {num_rows} rows, with "
            "the features in columns."
        )
    if not is_traced(value):
        require(
            np.isin(np.asarray(value), (0, 1)),
            "features",
            value,
            "entries must be 0 or 1. For counts, pass counts > 0.",
        )
    return value


def new_feature_rates(levy: StableBetaProcess, num_rows: int) -> Array:
    """The mean number of features that each row is the first to show, on a new first axis."""
    return levy.unseen_after(along_first_axis(np.arange(num_rows), len(levy.batch_shape))).mass


def log_column_rate(levy: StableBetaProcess, size: Numeric, num_rows: int) -> Array:
    """The log mean number of features that exactly `size` given rows show."""
    s, c = levy.discount, levy.concentration
    return jnp.log(levy.mass) + log_beta(size - s, num_rows - size + c + s) - log_beta(1 - s, c + s)


def draw_columns(key: Array, levy: StableBetaProcess, num_rows: int, shape: Shape) -> Array:
    """Independent non-empty columns along a new first axis. `shape` ends in the batch shape."""
    first_key, chance_key, entry_key = split(key, 3)
    rates = jnp.cumsum(new_feature_rates(levy, num_rows), axis=0)
    rates = rates.reshape(num_rows, *(1,) * (len(shape) - len(levy.batch_shape)), *levy.batch_shape)
    first = (rates[:-1] < open_uniform(first_key, shape) * rates[-1]).sum(0)
    log_chance = log_beta_pair(
        chance_key, 1 - levy.discount, levy.concentration + levy.discount + first, shape
    )[0]
    rows = along_first_axis(np.arange(num_rows), len(shape))
    return as_float(
        (rows == first)
        | ((rows > first) & (open_uniform(entry_key, (num_rows, *shape)) < jnp.exp(log_chance)))
    )


class FeaturePosterior(NamedTuple):
    """The stable-beta process given a feature matrix: `levy` for the unseen, `jumps` for the seen."""

    levy: StableBetaProcess
    jumps: Distribution | None

    def new_features(self, num_rows: Numeric) -> Distribution:
        """The Poisson distribution of the number of unseen features that `num_rows` more rows show.

        An array of row counts comes in front of the measure's batch shape.
        """
        rows = np.asarray(num_rows)
        require((rows >= 0) & (rows % 1 == 0), "num_rows", rows, "give whole numbers from 0 up.")
        rates = new_feature_rates(self.levy, int(rows.max()) + 1)
        return Poisson(jnp.maximum((jnp.cumsum(rates, axis=0) - rates)[rows.astype(int)], 1e-30))


class IndianBuffet(Law):
    """The features that `num_rows` Bernoulli draws from a stable-beta process show.

    A value is a 0/1 matrix of shape ``(num_rows, max_features)``. Its K non-empty columns are in
    uniformly random order and come first, and `log_prob` is the probability of that ordered matrix:
    e^(-Λ) / K! · ∏_k mass · B(m_k - s, n - m_k + c + s) / B(1 - s, c + s), for column sums m_k and
    mean count Λ. Add log(K! / ∏_h K_h!), with K_h the number of copies of each distinct column, for
    the class of all its column orders. Empty columns are ignored wherever they stand.

    A draw with more than `max_features` is all -1 and gives a warning, or under `jit` is all NaN.
    ``BetaProcess(mass, 1)`` gives the one-parameter buffet. Reference: Teh and Görür (2009), Indian
    buffet processes with power-law behavior.

    :param effort: a positive number for each row, known or latent. A row then shows a feature of
        probability v with probability 1 - (1 - v)^effort, and the integrals over v are quadratures.

    >>> buffet = nl.IndianBuffet(nl.BetaProcess(2.0, 1.0), num_rows=1, max_features=4)
    >>> round(float(jnp.exp(buffet.log_prob([[1, 1, 0, 0]]))), 4)  # Poisson(2) at 2
    0.2707
    """

    support = constraints.independent(constraints.boolean, 2)
    pytree_data_fields = ("levy", "effort")

    def __init__(
        self,
        levy: StableBetaProcess,
        num_rows: int,
        max_features: int,
        *,
        effort: Numeric = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(levy, StableBetaProcess):
            raise TypeError(f"levy = {levy!r}: give a BetaProcess or a StableBetaProcess.")
        self.levy = levy
        event_shape = (count("num_rows", num_rows), count("max_features", max_features))
        self.effort: Any = None if effort is None else parameter("effort", as_column(effort))
        efforts = getattr(self.effort, "shape", ())
        if effort is not None and (efforts != event_shape[:1] or levy.batch_shape):
            raise ValueError(
                f"effort has shape {efforts} and levy has batch shape "
                f"{levy.batch_shape}: give one effort for each of the {num_rows} rows, and one measure."
            )
        super().__init__(levy.batch_shape, event_shape, validate_args=validate_args)

    @property
    def num_features(self) -> Distribution:
        """The Poisson distribution of the number of non-empty columns."""
        if self.effort is None:
            return Poisson(new_feature_rates(self.levy, self.event_shape[0]).sum(0))
        return Poisson(self._grid.expected_features(jnp.sum(self.effort)))

    @property
    def _grid(self) -> EffortGrid:
        return EffortGrid.of(self.levy, as_float(self.effort))

    @jax.jit(static_argnums=2)
    def _draw(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        rows, room = self.event_shape
        count_key, column_key = split(key)
        total = jax.random.poisson(count_key, self.num_features.rate, shape)
        if self.effort is None:
            columns = draw_columns(column_key, self.levy, rows, (room, *shape))
        else:
            columns = self._grid.draw_columns(column_key, as_float(self.effort), (room, *shape))
        columns = jnp.moveaxis(columns, (0, 1), (-2, -1))
        return columns * (jnp.arange(room) < total[..., None, None]), (total > room) | (total < 0)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        matrix, overflow = self._draw(key, (*sample_shape, *self.batch_shape))
        sound(
            overflow,
            f"A draw had more than max_features = {self.event_shape[1]} features, and is all -1. "
            "Raise max_features.",
        )
        # Tools such as ArviZ run a model once at a prior draw, and NaN would stop them.
        return jnp.where(overflow[..., None, None], jnp.nan if is_traced(matrix) else -1.0, matrix)

    def log_prob(self, value: Numeric) -> Array:
        rows, room = self.event_shape
        value = binary_matrix(value, rows)
        if not is_traced(value) and (most := np.asarray(value).any(-2).sum(-1).max()) > room:
            raise ValueError(
                f"The matrix has {most} features, more than max_features = {room}. Raise max_features."
            )
        value = as_float(value)
        sizes = jnp.moveaxis(value.sum(-2) + jnp.zeros((*self.batch_shape, 1)), -1, 0)
        if self.effort is None:
            log_rates = log_column_rate(self.levy, jnp.maximum(sizes, 1), rows)
        else:
            log_rates = jnp.moveaxis(
                self._grid.log_column_rates(as_float(self.effort), value), -1, 0
            )
        columns = jnp.where(sizes > 0, log_rates, 0.0).sum(0)
        log_prob = columns - gammaln(jnp.sum(sizes > 0, axis=0) + 1.0) - self.num_features.rate
        return jnp.where(self.support(value), log_prob, -jnp.inf)

    def offer_moves(self) -> tuple[Callable[..., Any], ...]:
        return offers(self)

    def posterior(self, features: Numeric) -> FeaturePosterior:
        """The process given one concrete matrix, after its empty columns are dropped.

        ``.levy`` is (1 - v)^n ν(dv), ``.jumps`` is Beta(m_k - s, n - m_k + c + s) with the features
        on its last axis, and ``.new_features(m)`` is the distribution of the number of new ones in m more
        rows. With efforts, n is their sum, further rows have effort 1, and ``.jumps`` is None.
        Reference: Arbel and Prünster (2017), Proposition 3.

        >>> posterior = nl.IndianBuffet(nl.BetaProcess(2.0, 1.0), 3, 5).posterior([[1], [1], [0]])
        >>> posterior.jumps.mean.tolist(), round(float(posterior.new_features(1).mean), 3)
        ([0.5], 0.5)
        """
        rows = self.event_shape[0]
        sizes = np.asarray(binary_matrix(features, rows), float).sum(0)
        if self.effort is not None:
            return FeaturePosterior(self.levy.unseen_after(jnp.sum(self.effort)), None)
        s, c = (as_float(x)[..., None] for x in (self.levy.discount, self.levy.concentration))
        sizes = sizes[sizes > 0]
        return FeaturePosterior(self.levy.unseen_after(rows), Beta(sizes - s, rows - sizes + c + s))


class BernoulliProcess(BernoulliLogits):
    """Independent indicators z_ik ~ Bernoulli(jump_k) for the atoms of a measure with jumps up to 1.

    The batch shape is ``g.batch_shape + (num_rows, M)``, and column k belongs to ``g.atoms[k]``.
    A remainder has no atoms to switch on, so `g` must come from ``crm(…, remainder="drop")``; each
    row then misses about `tolerance` features. Reference: Thibaux and Jordan (2007), Hierarchical
    beta processes and the Indian buffet process.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g = nl.crm("g", nl.BetaProcess(2.0, 1.0), dist.Normal(), 20, remainder="drop")
    >>> nl.BernoulliProcess(g, num_rows=5).sample(jax.random.key(1)).shape
    (5, 20)
    """

    def __init__(
        self, g: RandomMeasure, num_rows: int, *, validate_args: bool | None = None
    ) -> None:
        if require_random_measure(g).log_rest is not None:
            raise ValueError(
                'g keeps a remainder, which has no atoms: draw it with crm(..., remainder="drop").'
            )
        require(
            g.log_jumps <= 0,
            "g.jumps",
            g.jumps,
            "jumps must be probabilities. Use a BetaProcess or a StableBetaProcess.",
        )
        log_chances = jnp.maximum(
            jnp.where(g.log_jumps > 0, math.nan, jnp.minimum(g.log_jumps, -1e-30)), -1e4
        )[..., None, :]
        shape = (*g.batch_shape, count("num_rows", num_rows), log_chances.shape[-1])
        super().__init__(
            jnp.broadcast_to(log_chances - log1mexp(log_chances), shape),
            validate_args=validate_args,
        )
