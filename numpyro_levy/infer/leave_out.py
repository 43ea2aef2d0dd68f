"""Each group's log likelihood with its own latent sites integrated out (Merkle, Furr and Rabe-Hesketh 2019).

With the sites left in, a group's own data pin them, and leaving that group out is no small change.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to
from scipy import special

from numpyro_levy._arrays import as_float, is_traced
from numpyro_levy.core.draw import drawn_atom, draws_among
from numpyro_levy.core.draws import HANDLER_LOCK, map_draws
from numpyro_levy.core.owners import NONE
from numpyro_levy.core.request import Site, is_measure_site
from numpyro_levy.core.summing import log_marginals
from numpyro_levy.core.units import Draw, Units, log_elements
from numpyro_levy.distributions.wrappers import unmask
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.model import Model, Snapshot, Values
from numpyro_levy.infer.reading import Reading, outlined, read
from numpyro_levy.infer.simulation import holds_data
from numpyro_levy.special.quadrature import sobol_points

# Given the shared parameters, a group's numbers may be known far better than their posterior spread. So
# the quadrature's nodes crowd around each draw's own values. All lengths are shares of that spread.
# For one number they are FINEST · sinh(step) away, under the trapezoidal rule.
FINEST, STEPS = 0.02, np.linspace(-7.0, 7.0, 141)
# For two to four, so many follow each of some Student's t distributions. The widest lies around the mean.
NUM_NODES, FREEDOM, WIDTHS = {2: 256, 3: 512, 4: 1024}, 4, np.array([1.3, 0.4, 0.12, 0.04])


class _Plate(NamedTuple):
    name: str
    size: int
    # Its latent sites, each with the plate's axis, and the sites whose terms belong to its members.
    latents: dict[str, int]
    observed: tuple[str, ...]


def _axis(site: Site, plate: str) -> int | None:
    dims = [frame.dim for frame in site["cond_indep_stack"] if frame.name == plate]
    return len(site["fn"].batch_shape) + dims[0] if dims else None


def _find_plate(name: str, reading: Reading) -> _Plate:
    sizes = {x.name: x.size for site in reading.sites.values() for x in site["cond_indep_stack"]}
    if name not in sizes:
        raise ValueError(f"leave_out = {name!r}: the model's plates are {list(sizes)}. Name one.")
    inside = {
        x: axis for x, site in reading.sites.items() if (axis := _axis(site, name)) is not None
    }
    latents = {x: axis for x, axis in inside.items() if x in reading.latents}
    affected = dict.fromkeys([*reading.children(latents), *inside])
    if outside := [x for x in affected if x in reading.latents and x not in latents]:
        raise ValueError(
            f'leave_out = "{name}": the latent sites {outside} depend on its members from outside the '
            "plate, so they cannot be integrated out. Draw them inside it, or sum them out."
        )
    observed = tuple(x for x in affected if x not in reading.latents)
    if not any(holds_data(reading.sites[x]) for x in observed):
        raise ValueError(
            f'leave_out = "{name}": no data lie in that plate, or depend on its sites.'
        )
    return _Plate(name, sizes[name], latents, observed)


def _members(plate: _Plate, snapshot: Snapshot, names: tuple[str, ...]) -> Units:
    """These sites' terms, given the plate's latent sites with the members on a first axis."""

    def log_terms(by_member: Values, others: Values) -> Array:
        own = {name: jnp.moveaxis(x, 0, plate.latents[name]) for name, x in by_member.items()}
        sites = snapshot.model.run(others | own).sites
        return jnp.concatenate([log_elements(sites[name]).ravel() for name in names])

    def by_plate(site: Site) -> np.ndarray:
        shape = jax.eval_shape(lambda: log_elements(site)).shape
        if _axis(site, plate.name) is None:
            return np.full(math.prod(shape), NONE)
        joined = site["fn"].event_dim - unmask(site["fn"])[0].event_dim
        trailing = len(site["fn"].batch_shape) - _axis(site, plate.name) - 1 + joined  # type: ignore[operator]
        return np.broadcast_to(np.arange(plate.size).reshape(-1, *(1,) * trailing), shape).ravel()

    others = snapshot.values(snapshot.latents())
    placed = np.concatenate([by_plate(snapshot.sites[name]) for name in names])
    if not plate.latents:
        return Units(lambda x: log_terms(x, others), placed, plate.size)
    like = {name: jnp.moveaxis(others[name], axis, 0) for name, axis in plate.latents.items()}
    units = Units.of(log_terms, like, others)
    if is_traced(units.owners) or not units.are_independent:
        raise ValueError(
            f'leave_out = "{plate.name}": a term of {list(names)} reads several of its members, so they '
            "have no likelihoods of their own. Leave out single observations instead."
        )
    return units._replace(owners=np.where(units.owners == NONE, placed, units.owners))


def _summed(plate: _Plate, snapshot: Snapshot) -> Array:
    """For a plate whose only latent sites are those of one draw."""
    (parts,) = draws_among({name: snapshot.sites[name] for name in plate.latents}).values()
    draw = Draw.of(parts, snapshot.sites)
    units = _members(plate, snapshot, plate.observed)

    def by_name(atoms: Any) -> Array:
        return units.log_terms({site: atoms[part] if part else atoms for part, site in draw.sites})

    g = drawn_atom(snapshot.sites[draw.sites[0][1]]).g  # type: ignore[union-attr]
    return log_marginals(draw, g, units._replace(log_terms=by_name))[0]


def _nodes(own: Array) -> tuple[Array, Array]:
    """Nodes by members by coordinates, and their log weights, given a draw's whitened values."""
    size = own.shape[1]
    if size == 1:
        log_weights = np.log(FINEST * np.cosh(STEPS) * (STEPS[1] - STEPS[0]))
        return own + FINEST * np.sinh(STEPS)[:, None, None], as_float(log_weights[:, None])
    standard = special.stdtrit(FREEDOM, np.asarray(sobol_points(NUM_NODES[size], size), float))
    centres = jnp.stack([0 * own, *[own] * (len(WIDTHS) - 1)])[:, None]
    widths = as_float(WIDTHS).reshape(-1, 1, 1, 1)
    nodes = (centres + widths * standard[:, None]).reshape(-1, *own.shape)
    log_densities = jax.scipy.stats.t.logpdf(nodes, FREEDOM, centres, widths).sum(-1)
    return nodes, -jax.nn.logsumexp(log_densities, axis=0) - math.log(len(standard))


def _integrator(plate: _Plate, sites: dict[str, Site], samples: Draws) -> Callable[..., Array]:
    transforms = {name: biject_to(sites[name]["fn"].support) for name in plate.latents}
    points = {
        name: np.moveaxis(np.asarray(transforms[name].inv(samples[name]), float), axis + 1, 1)
        for name, axis in plate.latents.items()
    }
    flat = [x.reshape(*x.shape[:2], -1) for x in points.values()]
    if (size := sum(x.shape[2] for x in flat)) > max(NUM_NODES):
        raise ValueError(
            f'leave_out = "{plate.name}": each member has {size} latent numbers, and quadrature is '
            f"accurate for up to {max(NUM_NODES)}. Refit without each group instead."
        )
    together = np.concatenate(flat, 2)
    means = together.mean(0)
    covariances = np.einsum("dmi,dmj->mij", together - means, together - means) / len(together)
    lowers = np.linalg.cholesky(covariances + 1e-12 * np.eye(size))
    ends = np.cumsum([x.shape[2] for x in flat])[:-1]

    def integrate(snapshot: Snapshot) -> Array:
        units = _members(plate, snapshot, (*plate.latents, *plate.observed))

        def at(node: Array) -> Array:
            values = {}
            log_jacobian = jnp.zeros(plate.size)
            for name, own in zip(points, jnp.split(node, ends, axis=1), strict=True):
                own = own.reshape(points[name].shape[1:])
                values[name] = transforms[name](own)
                each = transforms[name].log_abs_det_jacobian(own, values[name])
                log_jacobian += each.reshape(plate.size, -1).sum(1)
            return units.log_each(values) + log_jacobian

        drawn = [
            jnp.moveaxis(transforms[name].inv(snapshot.sites[name]["value"]), axis, 0)
            for name, axis in plate.latents.items()
        ]
        offsets = jnp.concatenate([x.reshape(plate.size, -1) for x in drawn], 1) - means
        nodes, log_weights = _nodes((np.linalg.inv(lowers) * offsets[:, None]).sum(-1))
        logs = jax.lax.map(lambda node: at(means + (lowers * node[:, None]).sum(-1)), nodes)
        return jax.nn.logsumexp(logs + log_weights, axis=0) + np.linalg.slogdet(lowers)[1]

    return integrate


def group_log_likelihood(model: Model, samples: Draws, name: str) -> tuple[str, np.ndarray]:
    """The name of the data, and their log likelihood as draws by the members of this plate."""

    def choose(reading: Reading) -> tuple[_Plate, dict[str, Site]]:
        return _find_plate(name, reading), reading.sites

    with HANDLER_LOCK:
        plate, sites = read(outlined(model), choose)
    own = {x: sites[x] for x in plate.latents}
    is_one_draw = len(draws_among(own)) == 1 and all(map(drawn_atom, own.values()))
    is_continuous = not any(
        is_measure_site(x) or x["fn"].support.is_discrete or is_traced(x["fn"].support)
        for x in own.values()
    )
    if not own:

        def integrate(snapshot: Snapshot) -> Array:
            return _members(plate, snapshot, plate.observed).log_each({})

    elif is_one_draw and all(len(x["fn"].batch_shape) == 1 for x in own.values()):

        def integrate(snapshot: Snapshot) -> Array:
            return _summed(plate, snapshot)

    elif is_continuous:
        integrate = _integrator(plate, sites, samples)
    else:
        raise ValueError(
            f'leave_out = "{name}": its latent sites {list(own)} must be one draw for each member, or '
            "all continuous with a fixed support. Refit without each group instead."
        )

    def at_draw(_: Array, draw: Values) -> Array:
        with HANDLER_LOCK:
            return integrate(model.run(draw))

    work = sum(math.prod(sites[x]["fn"].shape()) for x in plate.observed)
    work += is_continuous * plate.size * len(WIDTHS) * NUM_NODES[4]
    label = plate.observed[0] if len(plate.observed) == 1 else "_".join(plate.observed)
    return label, np.asarray(map_draws(at_draw, samples, work))
