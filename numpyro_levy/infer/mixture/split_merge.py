"""A split-merge move for conjugate mixtures, with no loop over observations.

It follows Jain and Neal (2004), but each restricted scan redraws all members at once from the
two halves' predictive laws, so the proposal's probability is a plain product.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.random import split
from jax.scipy.special import gammaln

from numpyro_levy._arrays import as_float, take
from numpyro_levy.distributions.bases import ConjugateBase
from numpyro_levy.infer.mixture.weights import log_opening_weight
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.elementary import log_beta, log_rising
from numpyro_levy.special.sums import cluster_sizes, summarize

SCANS = 4
OUTSIDE = 2  # the side of an observation that is in neither cluster


def split_merge(
    key: Array,
    levy: GeneralizedGammaProcess,
    base: ConjugateBase,
    y: Array,
    labels: Array,
    log_u: Array,
    num_slots: int,
) -> Array:
    """Pick two observations, and propose to split their cluster or to merge their clusters."""
    anchor_key, scan_key, test_key = split(key, 3)
    n, index = len(labels), jnp.arange(len(labels))
    first, step = jax.random.randint(anchor_key, (2,), jnp.array([0, 1]), n)
    is_first, is_second = index == first, index == (first + step) % n
    # Masked sums, not indexing, keep sharded labels where they are.
    kept, other = (
        jnp.where(anchor, labels, 0).sum(dtype=labels.dtype) for anchor in (is_first, is_second)
    )
    member = (labels == kept) | (labels == other)
    free = member & ~is_first & ~is_second
    anchored = jnp.where(is_first, 0, jnp.where(is_second, 1, OUTSIDE)).astype(labels.dtype)

    def scan(round_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        summary = summarize(y, state[0], 3)
        halves = take(base.posterior(summary).tracker(), slice(2))
        logits = jnp.log(summary.sizes[:2, None]) + jax.vmap(lambda half: half.log_prob(y))(halves)
        log_odds = logits[1] - logits[0]
        second = open_uniform(scan_key, (n,), round_) < jax.nn.sigmoid(log_odds)
        return jnp.where(free, second.astype(labels.dtype), anchored), log_odds

    proposed, log_odds = lax.fori_loop(0, SCANS, scan, (anchored, jnp.zeros(n)))
    splitting = kept == other
    sides = jnp.where(
        splitting, proposed, jnp.where(member, labels == other, OUTSIDE).astype(labels.dtype)
    )
    log_proposal = jnp.where(
        free, jax.nn.log_sigmoid(jnp.where(sides == 1, log_odds, -log_odds)), 0.0
    ).sum()

    def log_normalizers(sides: Array) -> Array:
        return base.posterior(summarize(y, sides, 3)).log_normalizer()[:2].sum()

    # The merged layout has an empty half, which supplies the prior's normaliser.
    apart, together = lax.map(log_normalizers, jnp.stack([sides, jnp.where(member, 0, sides)]))
    s, (left, right, _) = as_float(levy.discount), cluster_sizes(sides, 3)
    log_prior = log_opening_weight(levy, log_u) - gammaln(1 - s) + log_beta(left - s, right - s)
    log_split = apart - together + log_prior + log_rising(left + right - s, -s) - log_proposal

    slot_sizes = cluster_sizes(labels, num_slots)
    spare = jnp.argmin(slot_sizes).astype(labels.dtype)
    accepted = jnp.log(open_uniform(test_key, ())) < jnp.where(splitting, log_split, -log_split)
    accepted &= ~splitting | (slot_sizes[spare] == 0)
    return jnp.where(accepted & (sides == 1), jnp.where(splitting, spare, kept), labels)
