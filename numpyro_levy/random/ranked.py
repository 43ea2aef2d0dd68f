"""The largest jumps with their exact remainder, and the distributions got by normalising them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, Shape, as_float, is_traced, select
from numpyro_levy._checks import choice, count, finite_data, parameter, require
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import split
from numpyro_levy.random.ferguson_klass import log_largest_jumps
from numpyro_levy.random.jump_rejection import log_jumps_by_rejection
from numpyro_levy.random.tempered_stable import log_total_below, require_generalized_gamma

METHODS = {"inversion": log_largest_jumps, "rejection": log_jumps_by_rejection}


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _log_ranked(
    key: Array, levy: GeneralizedGammaProcess, num_jumps: int, shape: Shape, method: str
) -> tuple[Array, Array]:
    jump_key, remainder_key = split(key)
    log_jumps = METHODS[method](jump_key, levy, num_jumps, shape)  # type: ignore[operator]
    return log_jumps, log_total_below(remainder_key, levy, log_jumps[..., -1])


def ranked_jumps(
    key: Array, levy: LevyMeasure, num_jumps: int, shape: Shape = (), *, method: str = "inversion"
) -> tuple[Array, Array]:
    """The `num_jumps` largest jumps of a generalised gamma process, and the sum of all others.

    The remainder is drawn from its exact distribution given the last jump (:func:`truncated_total`). The
    jumps come from the inverse tail, or with ``method="rejection"`` by acceptance-rejection, which
    needs a positive rate and has no gradient. The remainder has shape ``shape + levy.batch_shape``,
    and the jumps one more axis. Reference: Dassios and Zhang (2023), Exact simulation of
    Poisson-Dirichlet distribution and generalised gamma process.

    >>> jumps, remainder = nl.random.ranked_jumps(jax.random.key(0), nl.GammaProcess(2.0), 5, (3,))
    >>> jumps.shape, remainder.shape
    ((3, 5), (3,))
    """
    levy = require_generalized_gamma(levy)
    if choice("method", method, tuple(METHODS)) == "rejection" and not is_traced(levy.rate):
        require(np.asarray(levy.rate) > 0, "rate", levy.rate, 'use method="inversion" at rate 0.')
    log_jumps, log_remainder = _log_ranked(
        key, levy, count("num_jumps", num_jumps), tuple(shape), method
    )
    return jnp.exp(log_jumps), jnp.exp(log_remainder)


def pitman_yor_parameters(concentration: Numeric, discount: Numeric) -> tuple[Numeric, Numeric]:
    discount = parameter("discount", discount, high=1.0, closed=True)
    concentration = parameter("concentration", concentration, low=-np.inf)
    if not is_traced((concentration, discount)):
        cure = f"choose a concentration above -discount, with discount = {discount}."
        require(np.add(concentration, discount) > 0, "concentration", concentration, cure)
    return concentration, discount


def normalize_ranked(log_jumps: Array, log_extra: Array, log_remainder: Array, size: int) -> Array:
    """The `size` largest shares once one more jump is merged in, and the share of all others."""
    merged = -jnp.sort(-jnp.concatenate([log_jumps, log_extra[..., None]], axis=-1), axis=-1)
    rest = jnp.logaddexp(jax.nn.logsumexp(merged[..., size:], axis=-1), log_remainder)
    return jax.nn.softmax(jnp.concatenate([merged[..., :size], rest[..., None]], axis=-1))


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def poisson_dirichlet_weights(
    key: Array, concentration: Numeric, discount: Numeric, size: int, shape: Shape, method: str
) -> Array:
    """Ranked Pitman-Yor weights and their remainder. `shape` includes the parameters' shape.

    The first stick is a Gamma(1 - s) jump. The other jumps are a generalised gamma process whose
    mass is s · Gamma((θ + s) / s), which is θ at s = 0 (Pitman and Yor 1997, Proposition 21).
    """
    mass_key, extra_key, jump_key = split(key, 3)
    concentration, discount = as_float(concentration), as_float(discount)
    s = jnp.maximum(discount, 1e-12)
    mass = s * jnp.exp(log_gamma(mass_key, (concentration + discount) / s, shape))
    levy = GeneralizedGammaProcess(jnp.maximum(mass, 1e-30), discount)
    log_jumps, log_remainder = _log_ranked(jump_key, levy, size, (), method)
    return normalize_ranked(
        log_jumps, log_gamma(extra_key, 1 - discount, shape), log_remainder, size
    )


def dirichlet_process(
    key: Array,
    concentration: float,
    sample_base: Callable[[Array, Shape], Array],
    num_atoms: int,
    shape: Shape = (),
    *,
    observations: Numeric = None,
    method: str = "inversion",
) -> tuple[Array, Array]:
    """The largest atoms of a Dirichlet process, or of its posterior given `observations`.

    After n observations the concentration is α + n and the base is (α P + Σ δ_x) / (α + n).
    `sample_base(key, shape)` draws from P. Returns the atoms, of shape ``shape + (num_atoms,)``
    plus an atom's shape, and their exact ranked weights with the remainder as a last entry.
    Reference: Dassios and Zhang (2023), section 4.4.

    >>> atoms, weights = nl.random.dirichlet_process(
    ...     jax.random.key(0), 1.0, dist.Uniform().sample, 10, observations=[0.1, 0.05])
    >>> atoms.shape, weights.shape
    ((10,), (11,))
    """
    concentration, size = parameter("concentration", concentration), count("num_atoms", num_atoms)
    weight_key, base_key, origin_key, seen_key = split(key, 4)
    atoms = sample_base(base_key, (*shape, size))
    seen = 0
    if observations is not None:
        observations = as_float(finite_data("observations", observations))
        seen = len(observations)
        fresh = jax.random.bernoulli(
            origin_key, concentration / (concentration + seen), (*shape, size)
        )
        atoms = select(fresh, atoms, jax.random.choice(seen_key, observations, (*shape, size)))
    method = choice("method", method, tuple(METHODS))
    return atoms, poisson_dirichlet_weights(
        weight_key, concentration + seen, 0.0, size, tuple(shape), method
    )
