"""A posterior measure held in a fixed number of slots.

A slot that holds observations has a fixed jump. The empty slots take the largest jumps of the
tilted measure in order, so every slot is a true atom and the rest is the remainder.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import PyTree
from numpyro_levy.distributions.atoms import AtomLaw
from numpyro_levy.infer.model_view import Snapshot, UnsupportedModel
from numpyro_levy.infer.sampler import Sampler, Setup
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.primitives import Request
from numpyro_levy.random.basic import choose_rows, choose_streaming
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.sums import cluster_sizes

# A cluster of this size among the inactive atoms shows that too few are active.
SIZEABLE = 10


class Slots(NamedTuple):
    labels: Array
    atoms: PyTree
    log_jumps: Array
    log_remainder: Array
    log_u: Array


def slot_arrivals(key: Array, sizes: Array, limit: int | Array) -> tuple[Array, Array]:
    """Poisson arrival times for the empty slots in order, and which slots are used at all.

    Only the first `limit` empty slots get a jump. An occupied slot repeats a neighbour's.
    """
    empty = sizes == 0
    gaps = jnp.where(empty, -jnp.log(open_uniform(key, sizes.shape)), 0.0)
    used = ~empty | (jnp.cumsum(empty) <= limit)
    arrivals = jnp.cumsum(gaps)
    return jnp.where(arrivals > 0, arrivals, 1.0), used


def reallocate(
    key: Array,
    labels: Array,
    priority: Array,
    num_active: int,
    logits_of: Callable[[Array], Array],
    streaming: bool = False,
) -> tuple[Array, Array]:
    """Redraw the labels among the slots of highest priority, and flag a cluster left outside.

    Observations in other slots stay. The priority is a function of the measure alone and no
    dropped atom can outrank an active one, so this is an exact Gibbs step on a restricted set:
    the remainder need not be approximated.
    """
    active = lax.top_k(priority, num_active)[1]
    is_active = jnp.zeros(len(priority), bool).at[active].set(True)
    if streaming:
        drawn = choose_streaming(key, active, lambda slot: logits_of(slot[None])[0], labels)
    else:
        drawn = active[choose_rows(key, logits_of(active))]
    moved = jnp.where(is_active[labels], drawn, labels)
    sizes = cluster_sizes(moved, len(priority))
    on_the_edge = ~is_active.at[active[-1]].set(False)
    return moved, (num_active < len(priority)) & jnp.any(on_the_edge & (sizes >= SIZEABLE))


class SlotSampler(Sampler):
    """What the samplers of mixtures and of fields share: one `crm`, and one likelihood on it."""

    prefix: str
    keep: bool
    site_name: str
    room: int
    num_active: int

    def describe_overflow(self, movable: bool) -> str:
        active = f", {self.num_active} of them movable at a time" if movable else ""
        return (
            f"CRMGibbs ran out of room for clusters (it has {self.room} in all{active}), so the draws "
            "are not from the posterior. Run again with a larger max_clusters, such as "
            f"CRMGibbs(model, max_clusters={2 * self.room})."
        )

    def read_structure(self, setup: Setup, sites: list[dict[str, Any]]) -> Request:
        requests = setup.snapshot.requests
        if len(requests) != 1 or len(sites) != 1:
            raise UnsupportedModel(
                f"it has {len(requests)} crm calls and {len(sites)} sites that observe them, not "
                "one of each."
            )
        (request,), (site,) = requests, sites
        if request.has_fixed_parts:
            raise UnsupportedModel(f'crm("{request.name}") has a drift or fixed atoms.')
        if not request.located and request.levy.batch_shape or request.in_plate:
            raise UnsupportedModel(f'crm("{request.name}") is batched or inside a plate.')
        if site["scale"] is not None:
            raise UnsupportedModel(f'the site "{site["name"]}" is scaled or subsampled.')
        self.prefix, self.keep, self.site_name = request.prefix, request.keep, site["name"]
        self.part_names = list(request.base.parts)
        return request

    def dependencies(
        self, setup: Setup, likelihood: Callable[[Snapshot], PyTree]
    ) -> dict[str, set[str]]:
        """What the measure's parameters and the likelihood depend on, once the rest is checked."""
        if len(setup.snapshot.samples()) == 1:
            return {"levy": set(), "likelihood": set()}

        def outputs(snapshot: Snapshot) -> dict[str, PyTree]:
            request = snapshot.requests[0]
            rest = snapshot.log_density([self.site_name])
            return {
                "levy": request.typical_levy(),
                "rest": rest,
                "likelihood": likelihood(snapshot),
            }

        found = setup.view.dependencies(setup.x, outputs, setup.others)
        if "the measure" in found["rest"] | found["likelihood"]:
            raise UnsupportedModel(
                f'a site or a parameter other than "{self.site_name}" depends on the drawn measure.'
            )
        if foreign := sorted(found["levy"] & set(setup.others)):
            raise UnsupportedModel(
                f"the Lévy measure depends on {foreign}, which another block samples. List these "
                "sites in the CRMGibbs block."
            )
        return found

    @staticmethod
    def tilted_level(request: Request, tilted: LevyMeasure) -> int:
        """The level matched on the posterior measure. A prior that cannot be matched is refused."""
        if request.truncation is not None:
            return request.truncation
        matcher = request.require_matcher()
        matcher.moment_level(request, request.typical_levy())
        return matcher.moment_level(request, tilted)

    def draws(self, chain: Slots) -> dict[str, Array]:
        log_jumps = (
            jnp.append(chain.log_jumps, chain.log_remainder) if self.keep else chain.log_jumps
        )
        atoms = {
            AtomLaw.site_name(self.prefix, n): AtomLaw.part_of(chain.atoms, n)
            for n in self.part_names
        }
        occupied = cluster_sizes(chain.labels, len(chain.log_jumps)) > 0
        return atoms | {
            f"{self.prefix}_log_jumps": log_jumps,
            f"{self.prefix}_total_mass": jnp.exp(jax.nn.logsumexp(log_jumps)),
            f"{self.prefix}_num_clusters": occupied.sum(dtype=jnp.int32),
        }

    @staticmethod
    def one_cluster(
        labels: Array, atoms: PyTree, num_slots: int, log_jump: Array | float, log_u: float
    ) -> Slots:
        """A start with all mass in the first slot."""
        log_jumps = log_jump - 30.0 * jnp.asarray(np.arange(num_slots) > 0, float)
        return Slots(labels, atoms, log_jumps, log_jumps[-1], jnp.asarray(log_u, float))
