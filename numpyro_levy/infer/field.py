"""Gibbs sampling of a Poisson field (Wolpert and Ickstadt 1998).

Each point is allocated to an atom or to the baseline. Given that, an atom at s with n points has
a Gamma(n - discount, rate + exposure(s)) jump, and the other atoms are the prior tilted by the
exposure. The jumps integrate out of the updates of the locations and the hyperparameters.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.random import split
from jax.scipy.special import gammaln

from numpyro_levy._arrays import PyTree, as_float, take
from numpyro_levy.distributions.atoms import unwrap
from numpyro_levy.distributions.exchangeable_jumps import log_dropped_means
from numpyro_levy.distributions.point_processes.patterns import points_in_box
from numpyro_levy.distributions.poisson_field import CellCounts, field_of
from numpyro_levy.infer.atom_update import refill_atoms, slice_atoms
from numpyro_levy.infer.model_view import ModelView, Snapshot, UnsupportedModel
from numpyro_levy.infer.sampler import Setup, Step
from numpyro_levy.infer.slots import Slots, SlotSampler, reallocate, slot_arrivals
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.special.elementary import log_rising
from numpyro_levy.special.sums import cluster_sizes, cluster_sums

# Points of the base for the integral of the Laplace exponent, which enters the hyperparameters' law.
EXPONENT_POINTS = 1024


class _Observed:
    """The model at one snapshot. Each count in a cell is a point known only by that cell."""

    def __init__(self, snapshot: Snapshot, name: str, num_points: int) -> None:
        site, self.request = snapshot.sites[name], snapshot.requests[0]
        field: Any = field_of(site)
        self.field, law, self.half_width = field, unwrap(site["fn"]), None
        if isinstance(law, CellCounts):
            counts = jnp.asarray(law.check(site["value"])).reshape(-1).astype(jnp.int32)
            cell = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=num_points)
            self.half_width = (field.high - field.low) / np.array(law.event_shape) / 2
            self.points = (
                field.low
                + (2 * jnp.stack(jnp.unravel_index(cell, law.event_shape), -1) + 1)
                * self.half_width
            )
            self.present = jnp.arange(num_points) < counts.sum()
        else:
            self.points, self.present, _ = points_in_box(
                field.as_rows(site["value"]), field.low, field.high
            )

    def log_kernel(self, locations: Array) -> Array:
        """At the points, against which the locations broadcast. For cells, the mean over the cell."""
        if self.half_width is None:
            return self.field.log_kernel(self.points, locations)
        start, end = (
            (self.points + side * self.half_width - locations) / self.field.scale
            for side in (-1, 1)
        )
        return jnp.log(
            jnp.maximum(self.field.interval_mass(start, end), 1e-37) / (2 * self.half_width)
        ).sum(-1)

    def log_assigned(self, atoms: Array, labels: Array) -> Array:
        """Each point under its atom. The label after the last atom's is the baseline."""
        own = self.log_kernel(
            take(self.field.locations(atoms), jnp.minimum(labels, len(atoms) - 1))
        )
        return jnp.where(
            self.present,
            jnp.where(labels < len(atoms), own, jnp.log(as_float(self.field.baseline))),
            0.0,
        )

    def exposure(self, atoms: Array) -> Array:
        return self.field.exposure(self.field.locations(atoms))

    def tilted(self, atoms: Array) -> Any:
        return self.request.levy_at(atoms).tilt(self.exposure(atoms))

    def log_jump_integrals(self, atoms: Array, sizes: Array) -> Array:
        """log ∫ v^n e^(-v exposure) ν(dv) for each occupied atom, less a term in n alone."""
        levy, n = self.tilted(atoms), jnp.maximum(sizes, 1)
        moment = (
            log_rising(n, -levy.discount)
            - gammaln(1 - as_float(levy.discount))
            + (levy.discount - n) * jnp.log(levy.rate)
        )
        return jnp.where(sizes > 0, jnp.log(levy.mass) + moment, 0.0)


class FieldSampler(SlotSampler):
    method = "conditional"

    @staticmethod
    def own_sites(snapshot: Snapshot, foreign: set[str]) -> list[str] | None:
        return (
            []
            if any(field_of(site) and site["is_observed"] for site in snapshot.sites.values())
            else None
        )

    def __init__(self, setup: Setup, own: list[str]) -> None:
        sites = [site for site in setup.snapshot.sites.values() if field_of(site)]
        request, options, law = (
            self.read_structure(setup, sites),
            setup.options,
            unwrap(sites[0]["fn"]),
        )
        if not isinstance(request.typical_levy(), GeneralizedGammaProcess):
            raise UnsupportedModel(
                "a field's jumps are conjugate only for generalised gamma measures."
            )
        if options.method == "collapsed" or options.split_merge:
            raise UnsupportedModel('a field has only method="conditional", without split_merge.')
        if setup.others:
            raise UnsupportedModel(
                "a field cannot be a block of Gibbs. Run CRMGibbs alone: it samples the other "
                "sites too."
            )
        if np.ndim(sites[0]["value"]) != law.event_dim:
            raise UnsupportedModel(
                f"the data have shape {np.shape(sites[0]['value'])}, and not that of one pattern."
            )
        is_counts = isinstance(law, CellCounts)
        self.num_points = (
            int(np.sum(law.check(sites[0]["value"]))) if is_counts else len(sites[0]["value"])
        )
        self.dependencies(
            setup,
            lambda snapshot: self._observed(snapshot).log_assigned(
                snapshot.requests[0].base.pool(1), jnp.zeros(self.num_points, int)
            ),
        )

        data, pool = self._observed(setup.snapshot), request.base.pool(32)
        exposure = np.asarray(jax.jit(data.exposure)(pool))
        expected = float(
            jax.jit(lambda levy: levy.laplace_exponent(exposure).mean())(request.typical_levy())
        )
        self.level = self.tilted_level(request, request.typical_levy().tilt(exposure.mean()))
        self.room = max(1, min(self.num_points, options.max_clusters or int(3 * expected + 64)))
        self.num_active = max(
            self.level, min(self.room + 16, options.max_clusters or int(1.5 * expected + 48))
        )
        self.num_slots = self.room + (self.num_active if self.keep else self.level)
        self.num_active = self.num_active if self.keep else self.num_slots
        self.sweeps = options.sweeps or 1
        self.overflow_message = self.describe_overflow(movable=True)

    def _observed(self, snapshot: Snapshot) -> _Observed:
        return _Observed(snapshot, self.site_name, self.num_points)

    def start(self, key: Array, view: ModelView, x: Array) -> Slots:
        data = self._observed(view.at(x))
        atoms = as_float(data.request.base.sample(key, (self.num_slots,)))
        nearest = jnp.argmax(
            data.log_kernel(data.field.locations(atoms)[: -(-self.room // 3), None]), axis=0
        )
        labels = jnp.where(data.present, nearest, self.num_slots).astype(jnp.int32)
        return self.one_cluster(labels, atoms, self.num_slots, 0.0, 0.0)

    def sweep(self, key: Array, chain: Slots, x: Array, view: ModelView, iteration: Array) -> Step:
        atom_key, hyper_key, refill_key, jump_key, label_key = split(key, 5)
        data, labels = self._observed(view.at(x)), chain.labels
        sizes = cluster_sizes(labels, self.num_slots)

        def log_likelihood(atoms: PyTree) -> Array:
            return cluster_sums(
                data.log_assigned(atoms, labels), labels, self.num_slots
            ) + data.log_jump_integrals(atoms, sizes)

        atoms = slice_atoms(atom_key, data.request.base, chain.atoms, sizes > 0, log_likelihood)
        x = view.update(
            hyper_key, x, lambda snapshot: self._log_target(snapshot, atoms, labels, sizes)
        )
        data = self._observed(view.at(x))
        atoms = refill_atoms(refill_key, data.request.base, atoms, sizes > 0)
        log_jumps, log_remainder, arrivals = self._draw_jumps(jump_key, data, atoms, sizes)

        locations = data.field.locations(atoms)
        log_masses = jnp.append(log_jumps, jnp.log(as_float(data.field.baseline)))

        def logits_of(slots: Array) -> Array:
            log_kernel = data.log_kernel(locations[jnp.minimum(slots, self.num_slots - 1), None])
            return log_masses[slots, None] + jnp.where(
                slots[:, None] < self.num_slots, log_kernel, 0.0
            )

        # Atoms rank by their arrival time under the tilted measure, and the baseline is always active.
        labels, frozen = reallocate(
            label_key, labels, jnp.append(-arrivals, jnp.inf), self.num_active + 1, logits_of
        )
        chain = Slots(
            jnp.where(data.present, labels, self.num_slots),
            atoms,
            log_jumps,
            log_remainder,
            chain.log_u,
        )
        return Step(chain, x, frozen | (jnp.sum(sizes > 0) > self.room))

    def _draw_jumps(
        self, key: Array, data: _Observed, atoms: Array, sizes: Array
    ) -> tuple[Array, Array, Array]:
        fixed_key, arrival_key = split(key)
        levy, pool = data.tilted(atoms), data.request.base.pool()
        fixed = log_gamma(fixed_key, jnp.maximum(sizes, 1) - levy.discount) - jnp.log(levy.rate)
        arrivals, used = slot_arrivals(
            arrival_key, sizes, self.num_slots if self.keep else self.level
        )
        log_jumps = jnp.where(
            sizes > 0, fixed, jnp.where(used, levy.log_inverse_tail(arrivals), -jnp.inf)
        )
        log_remainder = jax.nn.logmeanexp(log_dropped_means(data.tilted(pool), arrivals[-1]))
        return (
            log_jumps,
            log_remainder,
            jnp.where(sizes > 0, jnp.exp(levy.log_tail(fixed)), arrivals),
        )

    def _log_target(self, snapshot: Snapshot, atoms: Array, labels: Array, sizes: Array) -> Array:
        data = self._observed(snapshot)
        field, base = data.field, data.request.base
        pool = base.pool(EXPONENT_POINTS)
        no_other_atoms = -data.request.levy_at(pool).laplace_exponent(data.exposure(pool)).mean()
        occupied = jnp.where(sizes > 0, base.log_prob(atoms), 0.0) + data.log_jump_integrals(
            atoms, sizes
        )
        points = data.log_assigned(atoms, labels) + jnp.where(
            data.present, field.log_covariate(data.points), 0.0
        )
        likelihood = (
            points.sum()
            + occupied.sum()
            + no_other_atoms
            - field.baseline * field.baseline_exposure
        )
        return snapshot.log_density([self.site_name]) + likelihood
