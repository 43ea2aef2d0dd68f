"""The default models of species: a Lévy measure of a known family, bent by a smooth factor.

A generalised gamma or stable-beta measure alone takes its power law from the common species, and
then misjudges the rare ones, on which a forecast depends. So the log intensity may change its slope
at several abundances. The discount is the slope among the rarest species. To change a model, copy this
file and give the model to `fit_model`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import (
    HalfNormal,
    LogNormal,
    Normal,
    Poisson,
    TransformedDistribution,
    Uniform,
    biject_to,
    constraints,
)
from numpyro.distributions.transforms import AffineTransform, ComposeTransform, SoftplusTransform

import numpyro_levy as nl

# The logs of the expected counts at which the slope can change, and how sharply it does.
KNOTS, SHARPNESS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.5, 6.0]), 2.5


class _BelowOne(constraints.Constraint):
    """The numbers below 1, in which NUTS moves by their distance from `origin`."""

    def __init__(self, origin: Any) -> None:
        self.origin = origin

    def __call__(self, value: Any) -> Any:
        return value < 1

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (self.origin,), (("origin",), {})


@biject_to.register(_BelowOne)
def _(support: _BelowOne) -> ComposeTransform:
    """A plain shift, except close to 1."""
    room = AffineTransform(4 * (1 - support.origin), -4.0)
    return ComposeTransform([room, SoftplusTransform(), AffineTransform(1.0, -0.25)])


class _Discount(TransformedDistribution):
    """Below 1, and as likely to be negative as positive. `origin` does not change the law."""

    pytree_data_fields = ("origin",)

    def __init__(self, origin: Any = 0.0) -> None:
        self.origin = origin
        super().__init__(LogNormal(0.0, 0.7), AffineTransform(1.0, -1.0, domain=LogNormal.support))

    @property
    def support(self) -> _BelowOne:
        return _BelowOne(self.origin)


def log_bend(bends: Any, log_counts: Any) -> Array:
    """The log of the smooth factor at these log expected counts. It is 0 among the rarest."""
    hinges = jax.nn.softplus(SHARPNESS * (log_counts[:, None] - KNOTS)) / SHARPNESS
    return (hinges * bends).sum(1)


def _bends(further: Any = 0.0) -> Array:
    # A lognormal community bends equally everywhere, and downwards.
    usual = numpyro.sample("curvature", HalfNormal(0.2))
    spread = numpyro.sample("bend_spread", HalfNormal(0.3))
    own = numpyro.sample("standard_bends", Normal().expand(KNOTS.shape).to_event())
    return numpyro.deterministic("bends", spread * own - usual + further)


def log_masses(bins: Any, discount: Array, rate: Array, bends: Array) -> Array:
    """The log mean number of species at each of the bins' nodes, for a mass of 1."""
    plain = -discount * bins.nodes - rate * jnp.exp(bins.nodes) - gammaln(1 - discount)
    return plain + log_bend(bends, bins.nodes) + bins.log_widths


def abundance_model(bins: Any, mean_count: Array) -> None:
    """A species' count is Poisson, with a jump of the bent generalised gamma measure as its mean."""
    # A community may have next to no species below some abundance, and the counts can hardly show it.
    drop = numpyro.sample("floor_drop", LogNormal(-0.5, 2.0))
    floor = numpyro.sample("log_floor", Uniform(KNOTS[0], 1.0))
    above_floor = numpyro.sample("discount_above_floor", _Discount())
    discount = numpyro.deterministic("discount", above_floor - drop)
    bends = _bends(-drop * jnp.maximum(1 - jnp.abs(KNOTS - floor), 0.0))
    rate = numpyro.sample("rate", LogNormal(-jnp.log(mean_count) - 1, 3.0))
    # The data pin this down, and the mass follows from it.
    expected = numpyro.sample("expected_seen", LogNormal(jnp.log(bins.species.sum()), 2.0))
    log_seen = log_masses(bins, discount, rate, bends) + bins.log_seen
    numpyro.deterministic("mass", expected * jnp.exp(-jax.nn.logsumexp(log_seen)))
    means = expected * (bins.chances * jax.nn.softmax(log_seen)).sum(1)
    with numpyro.plate("bin", len(means)):
        numpyro.sample("counts", Poisson(means + 1e-30), obs=bins.species)


def species_law(discount: Array, concentration: Array, bends: Array, effort: Array) -> Any:
    """One species of the bent stable-beta measure of mass 1."""
    levy = nl.StableBetaProcess(1.0, discount, concentration)
    return nl.SeenSpecies(levy, effort, functools.partial(log_bend, bends))


def presence_model(present: Any, effort: Any = None) -> None:
    """Sites by species. A site's effort is learned, around the known one if that is given."""
    (num_sites, num_seen), bends = present.shape, _bends()
    # The data fix the slope among the seen species, which is the bends below them less the discount.
    # NUTS moves in that slope, or it would have to follow a narrow, curved ridge.
    is_below = jax.nn.sigmoid(SHARPNESS * (jnp.log(present.sum(0) + 0.5)[:, None] - KNOTS))
    discount = numpyro.sample("discount", _Discount((is_below.mean(0) * bends).sum()))
    rarity = numpyro.sample("rarity", LogNormal(0.0, 2.0))
    concentration = numpyro.deterministic("concentration", rarity - discount)
    spread = numpyro.sample("effort_spread", HalfNormal(1.0))
    with numpyro.plate("site", num_sites):
        learned = jnp.exp(spread * numpyro.sample("standard_effort", Normal()))
        effort = numpyro.deterministic("effort", learned if effort is None else learned * effort)
    law = species_law(discount, concentration, bends, effort)
    expected = numpyro.sample("expected_seen", LogNormal(np.log(num_seen), 2.0))
    numpyro.deterministic("mass", expected * jnp.exp(-law.log_expected))
    numpyro.factor("num_seen", Poisson(expected).log_prob(num_seen))
    with numpyro.plate("species", num_seen):
        numpyro.sample("present", law, obs=present.T)
