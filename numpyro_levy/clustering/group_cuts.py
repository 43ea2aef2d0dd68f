"""What a split of a cluster does to the masses that the measures of a hierarchy put on its atom."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_levy.clustering.pair import Split
from numpyro_levy.distributions.shared_jumps import SharedJumps
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.random.basic import log_beta_pair
from numpyro_levy.special.elementary import log_beta_of_logit


def in_both_layouts(log_masses: Array, log_parts: Array, layouts: Split) -> Array:
    """The masses with the cluster in two parts, and with it whole. The last is the remainder's."""
    # The empty slot's own mass is still part of the measure, so it joins the remainder.
    displaced = jnp.where(layouts.pair.is_split, log_masses[..., layouts.second], -jnp.inf)
    log_masses = log_masses.at[..., -1].set(jnp.logaddexp(log_masses[..., -1], displaced))
    log_whole = jax.nn.logsumexp(log_parts, -1)
    together = log_masses.at[..., layouts.second].set(-jnp.inf)
    together = together.at[..., layouts.pair.kept].set(log_whole)
    return jnp.stack([log_masses.at[..., layouts.slots].set(log_parts), together])


def cut_masses(
    key: Array,
    levy: GeneralizedGammaProcess,
    log_masses: Array,
    log_bases: Array,
    num_users: Array,
    layouts: Split,
) -> tuple[Array, Array]:
    """Each group's mass on the cluster in two parts, and what that adds to the log ratio of a split.

    `log_bases` are the groups' base weights on the parts, and `num_users` counts the groups below
    them that have units there. Both are groups by 2. A gamma process that nothing below uses is cut
    as its prior would cut it, and adds nothing.
    """
    law = SharedJumps(levy, log_bases)
    first, second = (jnp.exp(law.log_mass) + law.discount + (1 - law.discount) * num_users).T
    present = log_masses[:, layouts.slots]
    drawn = present[:, :1] + jnp.stack(log_beta_pair(key, first, second, first.shape), 1)
    log_parts = jnp.where(layouts.pair.is_split, drawn, present)
    log_whole = jax.nn.logsumexp(log_parts, 1, keepdims=True)
    whole_law = SharedJumps(levy, jax.nn.logsumexp(log_bases, 1, keepdims=True))
    log_proposal = log_beta_of_logit(first, second, *(log_parts - log_whole).T)
    return log_parts, (law.log_prob(log_parts) - whole_law.log_prob(log_whole) - log_proposal).sum()
