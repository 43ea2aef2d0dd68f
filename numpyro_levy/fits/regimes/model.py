"""The default model of a series. To change it, copy this file and give `regime_model` to `fit_model`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Beta, Cauchy, Distribution, LogNormal, constraints

import numpyro_levy as nl

# The root's mass, with which some 2 log(changes) regimes are expected, and its spare atoms.
ROOT_MASS, TRUNCATION = 2.0, 32
# With lags, a regime's covariance begins with this many of the common autoregression's residuals for
# each number. With fewer, the phases of one movement become regimes of their own.
PRIOR_RESIDUALS = 0.6


class Stray(Distribution):
    """A step that follows no regime: Cauchy numbers, and uniform categories. NaN is a gap."""

    pytree_aux_fields = ("num_levels", "scale")
    support = constraints.real

    def __init__(self, layout: Any, shape: tuple[int, ...], scale: float = 3.0) -> None:
        # A number is marked by having no levels.
        self.num_levels = (0,) * layout.num_numbers + layout.num_levels
        self.scale = scale
        super().__init__((), shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        levels = np.reshape(self.num_levels, self.event_shape)
        uniforms = jax.random.uniform(key, self.shape(sample_shape))
        return jnp.where(
            levels > 0, jnp.floor(levels * uniforms), Cauchy(0.0, self.scale).icdf(uniforms)
        )

    def log_prob(self, value: Any) -> Any:
        levels = np.reshape(self.num_levels, self.event_shape)
        of_numbers = Cauchy(0.0, self.scale).log_prob(jnp.nan_to_num(value))
        each = jnp.where(levels > 0, -np.log(np.maximum(levels, 1)), of_numbers)
        return jnp.where(jnp.isnan(value), 0.0, each).sum(tuple(range(-self.event_dim, 0)))


def lagged_base(layout: Any, num_covariates: int, correlation: Any) -> Any:
    size = layout.num_numbers
    of_slopes = numpyro.sample("slope_precision", LogNormal(np.log(10.0), 2.0))
    of_means = numpyro.sample("precision_scale", LogNormal(np.log(0.3), 1.5))
    scatter = PRIOR_RESIDUALS * size * correlation
    numbers = nl.NormalInverseWishart(np.zeros(size), of_means, size + 2.0, scatter)
    return nl.LaggedBase(
        nl.ProductBase([numbers, *layout.category_bases()]), num_covariates, of_slopes
    )


@nl.moment_match(tolerance=0.01)
def regime_model(
    z: Any, lagged: Any, ids: Any, has_past: Any, correlation: Any, layout: Any
) -> None:
    """A sticky hierarchical Dirichlet process with outliers. `layout` is that of a table's model."""
    has_lags = lagged.shape[1] > 0
    base = lagged_base(layout, lagged.shape[1], correlation) if has_lags else layout.base()
    g0 = nl.crm("g0", nl.GammaProcess(ROOT_MASS), base, TRUNCATION)
    row_mass = numpyro.sample("row_mass", LogNormal(np.log(3.0), 1.0))
    stickiness = numpyro.sample("stickiness", LogNormal(np.log(20.0), 2.0))
    rows = nl.transitions("rows", nl.GammaProcess(row_mass), g0, stickiness)
    hmm: Any = nl.InfiniteHMM(rows, sequences=ids, covariates=lagged if has_lags else None)
    if layout.num_numbers:
        chance = numpyro.sample("outlier_chance", Beta(1.0, 100.0))
        hmm = hmm.with_outliers(chance, Stray(layout, hmm.event_shape))
    numpyro.sample("y", hmm.mask(has_past), obs=z if hmm.event_shape else z[:, 0])
