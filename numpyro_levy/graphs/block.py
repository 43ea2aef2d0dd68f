"""The moves of a sparse graph on a generalised gamma measure.

Given the edges' latent counts, the nodes' shares are Dirichlet(degree - discount), and their total and
the unseen mass leave one integral. So the measure's parameters move with every jump integrated out.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from numpyro_levy._arrays import as_float
from numpyro_levy.graphs.counts import positive_counts
from numpyro_levy.graphs.sparse_graph import EdgeCounts
from numpyro_levy.graphs.totals import Tempered, Total
from numpyro_levy.infer.block import Block, Context, Declined, Info, Move, Options, Terms, offers
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import split
from numpyro_levy.special.elementary import log_rising


class Nodes(NamedTuple):
    # The ends of edges at each node, latent ones included.
    degrees: Array
    log_jumps: Array


def log_seen_factors(measure: Tempered, sizes: Array, is_counted: Any = True) -> Array:
    """Σ log(mass · Γ(size - discount) / Γ(1 - discount)), less a term in the sizes alone."""
    height = measure.log_mass - gammaln(1 - as_float(measure.discount))
    return jnp.where(is_counted, log_rising(sizes, -measure.discount) + height, 0.0).sum()


def _total(measure: Tempered, degrees: Array) -> Total:
    return Total(measure, 0.0, degrees.sum() - len(degrees) * measure.discount, measure.rate)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GraphBlock(Block):
    """Its name is that of the edges' site."""

    def data(self, state: Nodes, context: Context) -> EdgeCounts:
        return context.snapshot.sites[self.name]["fn"]

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        law = snapshot.sites[self.name]["fn"]
        log_jumps = values[self.sites[0]]
        own = EdgeCounts(law.measure, log_jumps, law.links, law.multigraph)
        return {
            self.sites[0]: law.measure.log_intensity(log_jumps).sum(),
            self.name: own.log_prob(law.links.counts),
        }

    def start(self, key: Array, snapshot: Snapshot) -> Nodes:
        law = snapshot.sites[self.sites[0]]["fn"]
        return Nodes(law.degrees, law.from_latent(jnp.zeros_like(law.degrees)))

    def values(self, state: Nodes) -> Values:
        return {self.sites[0]: state.log_jumps}

    def moves(self) -> tuple[Move, ...]:
        return (Move("latent_counts", _latent_counts),)

    def marginal(self, state: Nodes, now: Snapshot) -> Callable[[Snapshot], Array]:
        def log_marginal(snapshot: Snapshot) -> Array:
            measure = snapshot.sites[self.name]["fn"].measure
            return (
                log_seen_factors(measure, state.degrees)
                + _total(measure, state.degrees).log_integral()
            )

        return log_marginal

    def completions(self) -> tuple[Move, ...]:
        return (Move("sociabilities", _sociabilities),)


def _latent_counts(key: Array, state: Nodes, law: EdgeCounts) -> tuple[Nodes, Info]:
    counts = as_float(law.links.counts)
    if not law.multigraph:
        counts = positive_counts(key, jnp.exp(law.log_rates(state.log_jumps)))
    return state._replace(degrees=law.links.degrees(counts, len(state.degrees))), Info()


def _sociabilities(key: Array, state: Nodes, law: Any) -> tuple[Nodes, Info]:
    share_key, total_key = split(key)
    log_shares = jax.nn.log_softmax(log_gamma(share_key, state.degrees - law.measure.discount))
    seen = _total(law.measure, state.degrees).draw(total_key)[0]
    return state._replace(log_jumps=jnp.log(seen) + log_shares), Info()


def offer_graph(name: str, reading: Reading, options: Options) -> GraphBlock:
    site = reading.sites[name]
    own = f"{name}_log_sociability"
    if type(site["fn"]) is not EdgeCounts or own not in reading.latents or is_scaled(site):
        raise Declined(f'a handler has changed "{name}" or "{own}"')
    if not isinstance(site["fn"].measure, Tempered):
        raise Declined("the moves of a graph need a generalised gamma measure")
    if foreign := sorted(reading.parents[own] & reading.foreign):
        raise Declined(f"the Lévy measure depends on {foreign}, which another block samples")
    reason = "the graph is on a generalised gamma measure, and only its edges depend on the jumps"
    return GraphBlock(
        name=name, sites=(own,), terms=(own, name), reason=reason, sweeps=options.sweeps or 1
    )


offers.register(EdgeCounts, lambda _: (offer_graph,))
