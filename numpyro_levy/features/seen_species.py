"""The sites at which one seen species is present."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from numpyro_levy._arrays import Numeric, Shape, as_column, as_float
from numpyro_levy._checks import parameter
from numpyro_levy.distributions.law import Law
from numpyro_levy.features.effort import EffortGrid
from numpyro_levy.measures import StableBetaProcess


class SeenSpecies(Law):
    """The 0/1 vector of the sites that show a species, given that some site does.

    Species have probabilities v with the intensity ν(dv) · exp(log_factor(log c)), where ν is that of `levy`
    and c = -log(1 - v) · Σ effort is the species' expected count in the whole survey. A site shows one
    with the probability 1 - (1 - v)^effort. A Poisson(exp(`log_expected`)) number of independent draws
    makes the columns of an :class:`IndianBuffet`, which has no such factor. Reference: Teh and Görür
    (2009), Indian buffet processes with power-law behavior.

    >>> law = nl.SeenSpecies(nl.BetaProcess(3.0, 1.0), effort=jnp.ones(2))
    >>> round(float(jnp.exp(law.log_expected)), 2), round(float(jnp.exp(law.log_prob(jnp.ones(2)))), 2)
    (4.5, 0.33)
    """

    support = constraints.independent(constraints.boolean, 1)
    pytree_data_fields = ("grid", "effort")

    def __init__(
        self,
        levy: StableBetaProcess,
        effort: Numeric,
        log_factor: Callable[[Array], Array] | None = None,
    ) -> None:
        if not isinstance(levy, StableBetaProcess):
            raise TypeError(f"levy = {levy!r}: give a BetaProcess or a StableBetaProcess.")
        self.effort = as_float(parameter("effort", as_column(effort)))
        if self.effort.ndim != 1 or levy.batch_shape:
            raise ValueError(
                f"effort has shape {self.effort.shape} and levy has batch shape {levy.batch_shape}: "
                "give one effort for each site, and one measure."
            )
        grid = EffortGrid.of(levy, self.effort)
        bend = (
            0.0 if log_factor is None else log_factor(grid.log_rates + jnp.log(self.effort.sum()))
        )
        self.grid = grid._replace(log_masses=grid.log_masses + bend)
        super().__init__((), self.effort.shape, validate_args=False)

    @property
    def log_expected(self) -> Array:
        """The log mean number of species that the sites show."""
        return jax.nn.logsumexp(self.grid.log_masses + self.grid.log_shown(self.effort.sum()))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        grid = self.grid._replace(log_masses=self.grid.log_masses - self.log_expected)
        return jnp.moveaxis(grid.draw_columns(key, self.effort, tuple(sample_shape)), 0, -1)

    def log_prob(self, value: Numeric) -> Array:
        value = as_float(value)
        log_rates = self.grid.log_column_rates(self.effort, value.reshape(-1, len(self.effort)).T)
        return jnp.where(
            value.any(-1), log_rates.reshape(value.shape[:-1]) - self.log_expected, -jnp.inf
        )
