"""Each kind of data as a function of a few numbers that are linear in the measure.

So one atom's move costs a pass over the places, however many points or cases those hold.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from numpyro_levy._arrays import HIGHEST, as_float
from numpyro_levy.distributions.point_processes.patterns import points_in_box
from numpyro_levy.distributions.wrappers import unmask
from numpyro_levy.fields.areas import AreaCounts
from numpyro_levy.fields.poisson_field import CellCounts, PoissonField


class Points(NamedTuple):
    """The response is the kernel at each point, and then its integral."""

    field: PoissonField
    points: Array
    present: Array

    def responses(self, locations: Array) -> Array:
        """For each location, what a unit jump there adds."""
        kernels = jnp.exp(self.field.log_kernel(self.points, locations[:, None]))
        return jnp.column_stack([kernels, self.field.exposure(locations)])

    def log_likelihood(self, total: Array) -> Array:
        """At the summed responses, up to a constant."""
        rates = jnp.maximum(total[:-1], 0.0) + self.field.baseline + 1e-30
        return jnp.where(self.present, jnp.log(rates * self._unit), 0.0).sum() - total[-1]

    @property
    def _unit(self) -> Array:
        """It keeps the logarithms small, so that their sum keeps its digits."""
        return jnp.prod(as_float(self.field.high - self.field.low)) / len(self.points)

    def expected(self, responses: Array) -> Array:
        """The points or cases that each of these responses brings."""
        return responses[..., -1]

    def summary(self, locations: Array, masses: Array) -> Any:
        """All that `log_prob` needs of the measure, whatever the baseline and the covariates are."""
        kernels = jnp.exp(self.field.log_kernel(self.points, locations[:, None]))
        cells = self.field.cell_masses(locations, masses, self.field.covariate.shape)
        return jnp.matmul(masses, kernels, precision=HIGHEST), cells

    def log_prob(self, summary: Any) -> Array:
        field = self.field
        logs = jnp.log((summary[0] + field.baseline + 1e-30) * self._unit) + field.log_covariate(
            self.points
        )
        total = field.means_from(summary[1], field.covariate.shape, field.baseline).sum()
        return (
            jnp.where(self.present, logs, 0.0).sum()
            - self.present.sum() * jnp.log(self._unit)
            - total
        )

    def places(self) -> tuple[Array, Array]:
        """Rows of coordinates, and the points or cases at each."""
        return self.points, as_float(self.present)


class InAreas(NamedTuple):
    """The response is the kernel's mean over each area."""

    field: PoissonField
    law: AreaCounts
    # NaN for a missing value.
    counts: Array

    def responses(self, locations: Array) -> Array:
        return (self.law.kernels(locations) * self.law.weights).sum(1)

    def log_likelihood(self, total: Array) -> Array:
        means = self.law.exposure * (jnp.maximum(total, 0.0) + self.law.rates_from(jnp.zeros(())))
        logs = self.law.log_kernel_of(jnp.nan_to_num(self.counts), means)
        return jnp.where(jnp.isnan(self.counts), 0.0, logs).sum()

    def expected(self, responses: Array) -> Array:
        return (responses * jnp.where(jnp.isnan(self.counts), 0.0, self.law.exposure)).sum(-1)

    def summary(self, locations: Array, masses: Array) -> Any:
        return jnp.tensordot(masses, self.law.kernels(locations), 1, precision=HIGHEST)

    def log_prob(self, summary: Any) -> Array:
        return self.law.log_prob_at(
            self.counts, self.law.exposure * self.law.rates_from(summary)
        ).sum()

    def places(self) -> tuple[Array, Array]:
        shares, centres, _ = map(as_float, self.law.pieces)
        return (shares * centres).sum(1).T, jnp.nan_to_num(self.counts)


class InCells(NamedTuple):
    """The response is the kernel's integral over each cell's part of the window."""

    field: PoissonField
    counts: Array

    def responses(self, locations: Array) -> Array:
        def of_one(location: Array) -> Array:
            smooth = self.summary(location[None], jnp.ones(1))
            return self.field.means_from(smooth, self.counts.shape, 0.0).ravel()

        return jax.vmap(of_one)(locations)

    def log_likelihood(self, total: Array) -> Array:
        nothing = self.summary(jnp.zeros((0, len(self.field.low))), jnp.zeros(0))
        return self._log_poisson(self._means(nothing) + jnp.maximum(total, 0.0))

    def _means(self, summary: Array) -> Array:
        return self.field.means_from(summary, self.counts.shape, self.field.baseline).ravel()

    def _log_poisson(self, means: Array) -> Array:
        counts = self.counts.ravel()
        return (xlogy(counts, jnp.maximum(means, 1e-30)) - means - gammaln(counts + 1)).sum()

    def expected(self, responses: Array) -> Array:
        return responses.sum(-1)

    def summary(self, locations: Array, masses: Array) -> Any:
        return self.field.cell_masses(locations, masses, self.counts.shape)

    def log_prob(self, summary: Any) -> Array:
        return self._log_poisson(self._means(summary))

    def places(self) -> tuple[Array, Array]:
        shares = (np.array(list(np.ndindex(self.counts.shape))) + 0.5) / self.counts.shape
        return as_float(
            self.field.low + shares * (self.field.high - self.field.low)
        ), self.counts.ravel()


def observations_of(site: dict[str, Any]) -> Any:
    law, present = unmask(site["fn"])
    if isinstance(law, AreaCounts):
        counts = law.check(site["value"])
        return InAreas(
            law.field, law, counts if present is None else jnp.where(present, counts, jnp.nan)
        )
    if isinstance(law, CellCounts):
        return InCells(law.field, as_float(law.check(site["value"])))
    return Points(law, *points_in_box(law.as_rows(site["value"]), law.low, law.high)[:2])
