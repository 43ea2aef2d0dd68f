"""Pure samplers: a key goes in and arrays come out, as in `jax.random`."""

from numpyro_levy.random.jump_rejection import marginal_jumps
from numpyro_levy.random.ranked import dirichlet_process, ranked_jumps
from numpyro_levy.random.tempered_stable import truncated_total

__all__ = ["dirichlet_process", "marginal_jumps", "ranked_jumps", "truncated_total"]
