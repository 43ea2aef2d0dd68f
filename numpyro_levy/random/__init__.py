"""Pure samplers: a key goes in and arrays come out, as in `jax.random`."""

from numpyro_levy.random.damien_walker import (
    damien_walker_beta,
    damien_walker_gamma,
    damien_walker_normal,
)
from numpyro_levy.random.jump_rejection import marginal_jumps
from numpyro_levy.random.ogata import thinning
from numpyro_levy.random.ranked import dirichlet_process, ranked_jumps
from numpyro_levy.random.tempered_stable import truncated_total

__all__ = [
    "damien_walker_beta",
    "damien_walker_gamma",
    "damien_walker_normal",
    "dirichlet_process",
    "marginal_jumps",
    "ranked_jumps",
    "thinning",
    "truncated_total",
]
