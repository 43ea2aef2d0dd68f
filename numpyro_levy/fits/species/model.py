"""The default models of species: a Lévy measure of a known family, bent by a smooth factor.

A generalised gamma or stable-beta measure alone takes its power law from the common species, and
then misjudges the rare ones, on which a forecast depends. So the log intensity may change its slope
at several abundances. The discount is the slope among the rarest species.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import HalfNormal, LogNormal, Normal, TransformedDistribution, Uniform
from numpyro.distributions.transforms import AffineTransform

from numpyro_levy._arrays import Numeric, as_float
from numpyro_levy.features.effort import EffortGrid
from numpyro_levy.measures import StableBetaProcess
from numpyro_levy.special.elementary import log_hit_probability

# The logs of the expected counts at which the slope can change, and how sharply it does.
KNOTS, SHARPNESS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.5, 6.0]), 2.5
# Counts above this are known only by their bin, each so many times as wide as the last.
MAX_EXACT, BIN_GROWTH = 40, 1.3
# The step between the log abundances of the quadrature.
NODE_STEP = 0.1


def _discount(name: str = "discount") -> Array:
    """Below 1, and as likely to be negative as positive."""
    prior = TransformedDistribution(
        LogNormal(0.0, 0.7), AffineTransform(1.0, -1.0, domain=LogNormal.support)
    )
    return numpyro.sample(name, prior)


def log_bend(bends: Numeric, log_counts: Numeric) -> Array:
    """The log of the smooth factor at these log expected counts. It is 0 among the rarest."""
    hinges = jax.nn.softplus(SHARPNESS * (log_counts[:, None] - KNOTS)) / SHARPNESS
    return (hinges * bends).sum(1)


def _bends(further: Numeric = 0.0) -> Array:
    # A lognormal community bends equally everywhere, and downwards.
    usual = numpyro.sample("curvature", HalfNormal(0.2))
    spread = numpyro.sample("bend_spread", HalfNormal(0.3))
    own = numpyro.sample("standard_bends", Normal().expand(KNOTS.shape).to_event())
    return numpyro.deterministic("bends", spread * own - usual + further)


class Bins(NamedTuple):
    """Abundances counted in bins, and the nodes over which their law is summed."""

    # Each bin's least count, and its number of species.
    edges: np.ndarray
    species: np.ndarray
    # The nodes' log expected counts and log widths, and the chance of each bin at each node.
    nodes: np.ndarray
    log_widths: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray) -> "Bins":
        from scipy.stats import poisson  # It is slow to import.

        # The sizes go by powers of 100, so that similar surveys share a program.
        top = 100.0 ** np.ceil(np.log(2 * counts.max() + 100) / np.log(100))
        growing = MAX_EXACT * BIN_GROWTH ** np.arange(np.log(top / MAX_EXACT) / np.log(BIN_GROWTH))
        edges = np.r_[1:MAX_EXACT, np.round(growing)]
        # Far to the left the steps grow, to reach the end of tails as slow as e^(0.01 x).
        steps = np.arange(-10.5, np.log(top) + 1, NODE_STEP)
        nodes, widths = steps - np.exp(-4 - steps), NODE_STEP * (1 + np.exp(-4 - steps))
        above = poisson.sf(np.r_[edges, np.inf][:, None] - 1, np.exp(np.maximum(nodes, -30)))
        below = poisson.cdf(np.r_[edges, np.inf][:, None] - 1, np.exp(np.maximum(nodes, -30)))
        chances = np.where(above[:-1] < 0.5, -np.diff(above, axis=0), np.diff(below, axis=0))
        # Chances are kept relative to that of being seen, which can be too small for a float.
        species = np.bincount(np.searchsorted(edges, counts, "right") - 1, minlength=len(edges))
        return cls(edges, species, nodes, np.log(widths), chances / above[0])

    def log_masses(self, discount: Array, rate: Array, bends: Array) -> Array:
        """The log mean number of species at each node, for a mass of 1."""
        plain = -discount * self.nodes - rate * jnp.exp(self.nodes) - gammaln(1 - discount)
        return plain + log_bend(bends, self.nodes) + self.log_widths


def abundance_model(bins: Bins, mean_count: Array) -> None:
    """A species' count is Poisson, with a jump of the bent generalised gamma measure as its mean."""
    # A community may have next to no species below some abundance, and the counts can hardly show it.
    drop = numpyro.sample("floor_drop", LogNormal(-0.5, 2.0))
    floor = numpyro.sample("log_floor", Uniform(KNOTS[0], 1.0))
    discount = numpyro.deterministic("discount", _discount("discount_above_floor") - drop)
    bends = _bends(-drop * jnp.maximum(1 - jnp.abs(KNOTS - floor), 0.0))
    rate = numpyro.sample("rate", LogNormal(-jnp.log(mean_count) - 1, 3.0))
    # The data pin this down, and the mass follows from it.
    expected = numpyro.sample("expected_seen", LogNormal(jnp.log(bins.species.sum()), 2.0))
    log_seen = bins.log_masses(discount, rate, bends) + log_hit_probability(bins.nodes)
    numpyro.deterministic("mass", expected * jnp.exp(-jax.nn.logsumexp(log_seen)))
    means = expected * (bins.chances * jax.nn.softmax(log_seen)).sum(1)
    numpyro.factor("counts", (bins.species * jnp.log(means + 1e-30)).sum() - expected)


def site_grid(draw: dict[str, Any]) -> EffortGrid:
    """The bent stable-beta measure of one draw, on the grid of its efforts."""
    levy = StableBetaProcess(draw["mass"], draw["discount"], draw["concentration"])
    grid = EffortGrid.of(levy, draw["effort"])
    log_counts = grid.log_rates + jnp.log(draw["effort"].sum())
    bent = grid.log_masses + log_bend(draw.get("bends", np.zeros(len(KNOTS))), log_counts)
    return grid._replace(log_masses=bent)


def presence_model(present: Numeric, effort: Numeric = None) -> None:
    """Sites by species. A site's effort is learned, around the known one if that is given."""
    draw = {"discount": _discount(), "bends": _bends(), "mass": 1.0}
    rarity = numpyro.sample("rarity", LogNormal(0.0, 2.0))
    draw["concentration"] = numpyro.deterministic("concentration", rarity - draw["discount"])
    spread = numpyro.sample("effort_spread", HalfNormal(1.0))
    with numpyro.plate("site", len(present)):
        learned = jnp.exp(spread * numpyro.sample("standard_effort", Normal()))
        effort = numpyro.deterministic("effort", learned if effort is None else learned * effort)
    grid = site_grid(draw | {"effort": effort})
    expected = numpyro.sample("expected_seen", LogNormal(np.log(present.shape[1]), 2.0))
    log_mass = jnp.log(expected) - jax.nn.logsumexp(grid.log_masses + grid.log_shown(effort.sum()))
    numpyro.deterministic("mass", jnp.exp(log_mass))
    each = grid.log_column_rates(effort, as_float(present)) + log_mass
    numpyro.factor("present", each.sum() - expected)
