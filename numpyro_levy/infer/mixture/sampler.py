"""One Gibbs step for an infinite mixture, and the sizes of its buffers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.random import fold_in, split
from numpyro.distributions import MaskedDistribution

from numpyro_levy._arrays import PyTree, as_float, select, take
from numpyro_levy.distributions.atoms import unwrap
from numpyro_levy.distributions.bases import ConjugateBase, NormalInverseGamma
from numpyro_levy.distributions.observed_mixture import ObservedMixture, is_mixture_site
from numpyro_levy.infer.atom_update import refill_atoms, slice_atoms
from numpyro_levy.infer.mixture.collapsed import collapsed_sweeps
from numpyro_levy.infer.mixture.split_merge import split_merge
from numpyro_levy.infer.mixture.weights import draw_jumps, log_partition_density, update_latents
from numpyro_levy.infer.model_view import ModelView, Snapshot, UnsupportedModel
from numpyro_levy.infer.sampler import Setup, Step
from numpyro_levy.infer.slots import SIZEABLE, Slots, SlotSampler, reallocate
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.special.quadrature import along_first_axis
from numpyro_levy.special.sums import ClusterSummary, cluster_sizes, cluster_sums, summarize

# The automatic choice is collapsed up to here. Vectors get half as far.
MAX_COLLAPSED = 2000
# For univariate normals on one CPU, a collapsed sweep is as cheap as the other and mixes better.
MAX_COLLAPSED_NORMALS = 30_000
# Past this, moving one scalar at a time is too slow a way to split a cluster.
SMALL = 100
# From here on, a sweep's cost in the observations outweighs everything else.
LARGE = 5000
# On large data a split or a merge is tried only now and again.
SPLIT_MERGE_PERIOD = 8
# And there a cluster's border moves so slowly that the chain starts from a fit to a subsample.
PILOT_SIZE = 2000
# Divided by the dimension, since a sweep then costs more and clusters overlap less.
PILOT_SWEEPS = 1000
MIN_PILOT_SWEEPS = 100

# From here on, a univariate kernel is cheaper to compute twice than to store.
STREAMED = 50_000

LOG_U_GRID = np.linspace(-30, 60, 181)


def _typical_prior(levy: LevyMeasure, n: int) -> tuple[float, float]:
    """A typical log U and number of clusters: U is about n / T, and ψ(1 / T) is about 1."""
    exponent = np.asarray(
        jax.jit(lambda m: m.laplace_exponent_at_log(along_first_axis(LOG_U_GRID, 0)))(levy)
    )
    unit = int(np.argmax(exponent >= min(1.0, exponent[-1] / 2)))
    log_u = LOG_U_GRID[unit] + np.log(n)
    return float(min(log_u, 30.0)), float(np.interp(log_u, LOG_U_GRID, exponent))


def _log_evidence(prior: ConjugateBase, summary: ClusterSummary) -> Array:
    """The data's log density given their partition."""
    each = prior.posterior(summary).log_normalizer() - prior.log_normalizer()
    return jnp.where(summary.sizes > 0, each, 0.0).sum()


class MixtureSampler(SlotSampler):
    @staticmethod
    def own_sites(snapshot: Snapshot, foreign: set[str]) -> list[str] | None:
        sites = [site for site in snapshot.sites.values() if is_mixture_site(site)]
        if unobserved := [site["name"] for site in sites if not site["is_observed"]]:
            raise UnsupportedModel(f"the mixture at {unobserved} has no data: pass them as obs.")
        return [] if sites else None

    def __init__(self, setup: Setup, own: list[str]) -> None:
        sites = [site for site in setup.snapshot.sites.values() if is_mixture_site(site)]
        request, options = self.read_structure(setup, sites), setup.options
        if request.located:
            raise UnsupportedModel("the mixture's Lévy measure depends on the atom.")
        if isinstance(unwrap(sites[0]["fn"]), MaskedDistribution):
            raise UnsupportedModel("the mixture's data are masked. Leave the masked rows out.")
        data = ObservedMixture(sites[0])
        data.check()
        n, is_tilted_gamma = len(data.y), isinstance(request.levy, GeneralizedGammaProcess)
        self.conjugate, self.is_block = data.is_conjugate, bool(setup.others)
        collapsible = self.conjugate and is_tilted_gamma
        for option, wanted in (
            ('method="collapsed"', options.method == "collapsed"),
            ("split_merge=True", options.split_merge),
        ):
            if wanted and not collapsible:
                raise UnsupportedModel(
                    f"{option} needs a generalised gamma measure, and a conjugate base with its own "
                    'kernel and uncensored data. Use method="conditional" without split_merge.'
                )
        if self.is_block and not is_tilted_gamma:
            raise UnsupportedModel(
                "as a block of Gibbs it needs a generalised gamma measure. Run it alone."
            )
        is_cheap = setup.on_one_cpu and isinstance(request.base.conjugate, NormalInverseGamma)
        limit = MAX_COLLAPSED_NORMALS if is_cheap else MAX_COLLAPSED // data.y.ndim
        automatic = "collapsed" if collapsible and n <= limit else "conditional"
        self.method = automatic if options.method == "auto" else options.method
        collapsed = self.method == "collapsed"
        by_default = collapsible and (not collapsed or data.y.ndim > 1 or n > SMALL)
        self.splits = n > 1 and (by_default if options.split_merge is None else options.split_merge)
        self.has_pilot = collapsible and n >= LARGE
        # A collapsed step draws the measure only once, after all its passes over the labels.
        self.sweeps = 1 if collapsed else options.sweeps_for(n)
        self.label_sweeps = options.sweeps_for(n, most=6)

        def likelihood(snapshot: Snapshot) -> PyTree:
            data = self._data(snapshot)
            return data.log_kernel(data.mixture.g.atoms)

        hyperparameters = {name for name, _ in setup.view.layout}
        self.data_move = bool(self.dependencies(setup, likelihood)["likelihood"] & hyperparameters)

        # Sizes are settled at no more than 1,000 observations, so that draws do not grow with n.
        self.log_u, expected = _typical_prior(request.levy, min(n, 1000))
        self.level = self.tilted_level(request, request.levy.tilt(np.exp(self.log_u)))
        self.room = min(n, options.max_clusters or int(np.clip(2 * expected, 96, 512)))
        if not self.keep:
            self.num_slots = self.num_active = self.room + self.level
        else:
            movable = options.max_clusters or (64 if n < LARGE else 32)
            reallocates = not collapsed or self.has_pilot
            self.num_active = max(self.level, 16, min(movable, n + 16) if reallocates else 0)
            self.num_slots = -(-(self.room + self.num_active) // 16) * 16  # whole vectors
        self.overflow_message = self.describe_overflow(movable=not collapsed)

    def _data(self, snapshot: Snapshot, rows: Array | None = None) -> ObservedMixture:
        data = ObservedMixture(snapshot.sites[self.site_name])
        data.y = data.y if rows is None else take(data.y, rows)
        return data

    def start(self, key: Array, view: ModelView, x: Array) -> Slots:
        snapshot = view.at(x)
        request, data = snapshot.requests[0], self._data(snapshot)
        labels = jnp.zeros_like(data.y, jnp.int32).reshape(len(data.y), -1)[:, 0]
        if self.conjugate:  # the first step draws the atoms
            rows = request.base.conjugate.support.feasible_like(
                jnp.zeros(request.base.conjugate.event_shape)
            )
            atoms = jnp.broadcast_to(as_float(rows), (self.num_slots, *rows.shape))
        else:
            atoms = jax.tree.map(as_float, request.base.sample(key, (self.num_slots,)))
            fit = jnp.maximum(data.log_kernel(atoms), -1e20).sum(1)
            atoms = take(atoms, jnp.roll(jnp.arange(self.num_slots), -jnp.argmax(fit)))
        if isinstance(request.levy, GeneralizedGammaProcess):
            log_u = min(self.log_u, np.log(len(labels)) + 3)
            chain = self.one_cluster(labels, atoms, self.num_slots, 0.0, log_u)
            return self._pilot(key, chain, x, view) if self.has_pilot else chain
        log_jump = request.levy.log_inverse_tail(jnp.minimum(request.levy.tail(0.0), 1.0) / 2)
        return self.one_cluster(
            labels, atoms, self.num_slots, log_jump, np.log(len(labels)) - log_jump
        )

    def _pilot(self, key: Array, chain: Slots, x: Array, view: ModelView) -> Slots:
        """All observations shared among the sizeable clusters of a subsample's best partition."""
        row_key, sweep_key, label_key = split(key, 3)
        rows = jax.random.randint(row_key, (PILOT_SIZE,), 0, len(chain.labels))
        snapshot = view.at(x)
        request, y = snapshot.requests[0], self._data(snapshot, rows).y

        def advance(index: Array, state: tuple[Slots, Slots, Array]) -> tuple[Slots, Slots, Array]:
            last, best, best_score = state
            found = self.sweep(fold_in(sweep_key, index), last, x, view, index, rows).chain
            summary = summarize(y, found.labels, self.num_slots)
            score = _log_evidence(request.base.conjugate, summary)
            score += log_partition_density(request.levy, summary.sizes, found)
            return found, *select(score > best_score, (found, score), (best, best_score))

        first = chain._replace(labels=jnp.zeros(PILOT_SIZE, jnp.int32))
        sweeps = max(PILOT_SWEEPS // y[0].size, MIN_PILOT_SWEEPS)
        best = lax.fori_loop(0, sweeps, advance, (first, first, -jnp.inf))[1]
        sizes = cluster_sizes(best.labels, self.num_slots)
        kept = sizes >= jnp.minimum(SIZEABLE, sizes.max())
        chain = best._replace(labels=chain.labels + jnp.argmax(sizes).astype(jnp.int32))
        shed = chain._replace(log_jumps=jnp.where(kept, best.log_jumps, -jnp.inf))
        return chain._replace(labels=self._reallocate(label_key, shed, self._data(snapshot))[0])

    def _reallocate(self, key: Array, chain: Slots, data: ObservedMixture) -> tuple[Array, Array]:
        def logits_of(slots: Array) -> Array:
            return chain.log_jumps[slots, None] + data.log_kernel(take(chain.atoms, slots))

        streaming = data.y.ndim == 1 and len(data.y) >= STREAMED
        return reallocate(key, chain.labels, chain.log_jumps, self.num_active, logits_of, streaming)

    def step(self, key: Array, chain: Slots, x: Array, view: ModelView, iteration: Array) -> Step:
        if self.is_block:
            key, relabel_key = split(key)
            chain = self._relabel(relabel_key, chain, view.at(x))
        return super().step(key, chain, x, view, iteration)

    def sweep(
        self,
        key: Array,
        chain: Slots,
        x: Array,
        view: ModelView,
        iteration: Array,
        rows: Array | None = None,
    ) -> Step:
        """Given `rows`, the chain covers only those, and the hyperparameters stay as they are."""
        keys = split(key, 7)
        snapshot = view.at(x)
        levy, base = snapshot.requests[0].levy, snapshot.requests[0].base
        data = self._data(snapshot, rows)
        y, overflow = lax.optimization_barrier(jnp.asarray(data.y)), jnp.array(False)
        collapsed = self.method == "collapsed"

        if self.splits:

            def propose(labels: Array) -> Array:
                room = self.room if collapsed else self.num_slots
                return split_merge(keys[0], levy, base.conjugate, y, labels, chain.log_u, room)

            due = len(y) < LARGE or iteration % SPLIT_MERGE_PERIOD == 0
            chain = chain._replace(
                labels=lax.cond(due, propose, lambda labels: labels, chain.labels)
            )
        if collapsed:
            prior, before = base.conjugate, summarize(y, chain.labels, self.room)
            clusters = prior.posterior(before).tracker()
            labels, log_u, overflow = collapsed_sweeps(
                keys[1],
                self.label_sweeps,
                levy,
                prior.tracker(),
                clusters,
                before.sizes,
                chain.labels,
                as_float(y),
                chain.log_u,
            )
            chain = chain._replace(labels=labels, log_u=log_u)
        sizes = cluster_sizes(chain.labels, self.num_slots)
        if not collapsed:
            chain = update_latents(keys[1], levy, sizes, chain)
        if not self.conjugate:

            def log_likelihood(atoms: PyTree) -> Array:
                return cluster_sums(
                    data.log_assigned(atoms, chain.labels), chain.labels, self.num_slots
                )

            chain = chain._replace(
                atoms=slice_atoms(keys[6], base, chain.atoms, sizes > 0, log_likelihood)
            )
        summary = summarize(y, chain.labels, self.num_slots) if self.conjugate else None
        if view.layout and rows is None:
            x = view.update(
                keys[2], x, lambda snapshot: self._log_target(snapshot, sizes, chain, summary)
            )
            snapshot = view.at(x)
            levy, base = snapshot.requests[0].levy, snapshot.requests[0].base
            data = self._data(snapshot)
            summary = self._current(summary, data, chain)

        if self.conjugate:
            atoms = base.conjugate.posterior(summary).sample(keys[3])
        else:
            atoms = refill_atoms(keys[3], base, chain.atoms, sizes > 0)
        chain = draw_jumps(
            keys[4],
            levy,
            sizes,
            chain._replace(atoms=atoms),
            self.num_slots if self.keep else self.level,
        )
        if not collapsed:
            labels, frozen = self._reallocate(keys[5], chain, data)
            chain = chain._replace(labels=labels)
            overflow = frozen | (jnp.sum(sizes > 0) > self.room)
        return Step(chain, x, overflow)

    def _current(self, summary: ClusterSummary | None, data: ObservedMixture, chain: Slots) -> Any:
        """The summary, computed again if the data are residuals that move with a hyperparameter."""
        return (
            summarize(data.y, chain.labels, self.num_slots)
            if self.conjugate and self.data_move
            else summary
        )

    def _log_target(
        self, snapshot: Snapshot, sizes: Array, chain: Slots, summary: ClusterSummary | None
    ) -> Array:
        """The hyperparameters' conditional density, with the empty slots integrated out."""
        request, data = snapshot.requests[0], self._data(snapshot)
        total = snapshot.log_density([self.site_name]) + log_partition_density(
            request.levy, sizes, chain
        )
        if self.conjugate:
            return total + _log_evidence(
                request.base.conjugate, self._current(summary, data, chain)
            )
        if self.data_move:
            total += data.log_assigned(chain.atoms, chain.labels).sum()
        return total + jnp.where(sizes > 0, request.base.log_prob(chain.atoms), 0.0).sum()

    def _relabel(self, key: Array, chain: Slots, snapshot: Snapshot) -> Slots:
        """Other blocks move with the labels summed out, so these must first be drawn afresh."""
        label_key, atom_key = split(key)
        data, size = self._data(snapshot), self.num_slots
        data.use_measure(chain.atoms, chain.log_jumps, chain.log_remainder if self.keep else None)
        labels, candidates = data.draw_labels(label_key), chain.atoms
        if not self.conjugate:  # an observation in the remainder brings its own atom
            pool = snapshot.requests[0].base.pool()
            brought = take(pool, choose_rows(atom_key, data.log_kernel(pool)))
            candidates = jax.tree.map(lambda *parts: jnp.concatenate(parts), candidates, brought)
        occupied = cluster_sizes(labels, size + len(labels)) > 0
        atoms = (
            take(candidates, jnp.nonzero(occupied, size=size)[0])
            if not self.conjugate
            else candidates
        )
        return chain._replace(
            labels=jnp.minimum(jnp.cumsum(occupied, dtype=labels.dtype)[labels], self.room) - 1,
            atoms=atoms,
        )

    def draws(self, chain: Slots) -> dict[str, Array]:
        return super().draws(chain) | {f"{self.prefix}_log_u": chain.log_u}
