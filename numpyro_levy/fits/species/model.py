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
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    ExpTransform,
    IdentityTransform,
    LowerCholeskyAffine,
    SoftplusTransform,
    Transform,
)

import numpyro_levy as nl

# The logs of the expected counts at which the slope can change, and how sharply it does.
KNOTS, SHARPNESS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.5, 6.0]), 2.5
# Of the discount and of the log rarity, roughly.
PRIOR_PRECISIONS = (2.0, 0.25)


class _Path(constraints.Constraint):
    """A support, with the map by which NUTS reaches it from the real line."""

    def __init__(self, support: Any, transform: Transform) -> None:
        self.support, self.transform = support, transform

    @property
    def event_dim(self) -> int:
        return self.support.event_dim

    def __call__(self, value: Any) -> Any:
        return self.support(value)

    def feasible_like(self, prototype: Any) -> Array:
        return self.support.feasible_like(prototype)

    def tree_flatten(self) -> tuple:
        return (self.support, self.transform), (("support", "transform"), {})


biject_to.register(_Path, lambda path: path.transform)


class _Along(TransformedDistribution):
    """The same distribution, in which NUTS moves before these maps."""

    pytree_data_fields = ("path",)

    def __init__(self, law: Any, *maps: Transform) -> None:
        self.path = _Path(law.support, ComposeTransform(list(maps)))
        super().__init__(law, IdentityTransform())

    @property
    def support(self) -> _Path:
        return self.path


def _discount_law(origin: Any = 0.0) -> _Along:
    """Below 1, and as likely to be negative as positive. NUTS moves by the distance from `origin`."""
    flip = AffineTransform(1.0, -1.0, domain=LogNormal.support)
    maps = AffineTransform(4 * (1 - origin), -4.0), SoftplusTransform(), AffineTransform(1.0, -0.25)
    return _Along(TransformedDistribution(LogNormal(0.0, 0.7), flip), *maps)


def _hinges(log_counts: Any) -> Array:
    return jax.nn.softplus(SHARPNESS * (log_counts[:, None] - KNOTS)) / SHARPNESS


def _ridge(present: Any, repeats: Any) -> tuple[Array, Array]:
    """How the discount and the log rarity make up for each bend, and the bends' information besides.

    The data fix the whole intensity at the seen species' probabilities, which leaves all these on a narrow,
    curved ridge. NUTS moves along it, which does not change the posterior.
    """
    sites = len(present)
    found = present.sum(0)
    chances = (found - 0.25) / (sites + 0.25)
    counts = -sites * jnp.log1p(-chances)
    # How often a species recurs gives a rough rarity.
    again = (repeats @ (found * (found - 1)) + 1) / (repeats @ found * (sites - 1) + 2)
    terms = jnp.column_stack(
        [jnp.log(chances), counts / sites * (1 / again - 1), _hinges(jnp.log(counts))]
    )
    terms -= repeats @ terms / repeats.sum()
    gram = (repeats * terms.T) @ terms
    slopes = jnp.linalg.solve(gram[:2, :2] + np.diag(PRIOR_PRECISIONS), gram[:2, 2:])
    return slopes, gram[2:, 2:] - gram[2:, :2] @ slopes


def log_bend(bends: Any, log_counts: Any) -> Array:
    """The log of the smooth factor at these log expected counts. It is 0 among the rarest."""
    return (_hinges(log_counts) * bends).sum(1)


def _bends(further: Any = 0.0, information: Array | None = None) -> Array:
    # A lognormal community bends equally everywhere, and downwards.
    usual = numpyro.sample("curvature", HalfNormal(0.2))
    spread = numpyro.sample("bend_spread", HalfNormal(0.3))
    law = Normal().expand(KNOTS.shape).to_event()
    if information is not None:
        covariance = jnp.linalg.inv(jnp.eye(len(KNOTS)) + spread**2 * information)
        centre = spread * usual * covariance @ information.sum(1)
        law = _Along(law, LowerCholeskyAffine(centre, jnp.linalg.cholesky(covariance)))
    own = numpyro.sample("standard_bends", law)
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
    above_floor = numpyro.sample("discount_above_floor", _discount_law())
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


def presence_model(present: Any, effort: Any = None, repeats: Any = None) -> None:
    """Sites by species. A site's effort is learned, around the known one if that is given.

    With `repeats`, each column stands for that many species.
    """
    num_sites, num_columns = present.shape
    counts = jnp.ones(num_columns) if repeats is None else repeats
    num_seen = counts.sum()
    slopes, information = _ridge(present, counts)
    bends = _bends(information=information)
    slope, log_shift = slopes @ bends
    discount = numpyro.sample("discount", _discount_law(slope))
    maps = AffineTransform(log_shift, 1.0), ExpTransform()
    rarity = numpyro.sample("rarity", _Along(LogNormal(0.0, 2.0), *maps))
    concentration = numpyro.deterministic("concentration", rarity - discount)
    spread = numpyro.sample("effort_spread", HalfNormal(1.0))
    with numpyro.plate("site", num_sites):
        learned = jnp.exp(spread * numpyro.sample("standard_effort", Normal()))
        effort = numpyro.deterministic("effort", learned if effort is None else learned * effort)
    law = species_law(discount, concentration, bends, effort)
    expected = numpyro.sample("expected_seen", LogNormal(jnp.log(num_seen), 2.0))
    numpyro.deterministic("mass", expected * jnp.exp(-law.log_expected))
    numpyro.factor("num_seen", Poisson(expected).log_prob(num_seen))
    with (
        numpyro.plate("species", num_columns),
        numpyro.handlers.scale(scale=1.0 if repeats is None else repeats),
    ):
        numpyro.sample("present", law, obs=present.T)
