"""Rows that add up features of a beta process, with their 0/1 entries summed out for NUTS."""

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from numpyro_levy._arrays import HIGHEST, Numeric, Shape, as_float, float_info
from numpyro_levy._checks import parameter
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.distributions.law import Law
from numpyro_levy.features.indian_buffet import BernoulliProcess
from numpyro_levy.random.bits import split, standard_normal
from numpyro_levy.special.matrices import invert_positive

# Each row sums over 2 to the power of this many patterns.
MAX_SUMMED = 16


class LatentFeatures(Law):
    """A row y = loc + Σ_k z_k w_k atom_k + Normal(0, noise), with z_k ~ Bernoulli(jump_k) summed out.

    `g` is a beta or stable-beta `crm` with ``remainder="drop"``, whose atoms are vectors as long as a
    row. w_k is 1, or with `slab_scale` it is Normal(0, slab_scale) and is integrated out too. `loc` and
    `noise` broadcast against the data, whose NaNs are gaps. For sparse loadings pass the table
    transposed, so that an atom holds a factor's scores. A row costs 2^M steps for M atoms, so M is at
    most 16. Reference: Knowles and Ghahramani (2011), Nonparametric Bayesian sparse factor models.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g = nl.crm("g", nl.BetaProcess(1.0, 1.0), dist.Normal(jnp.zeros(3)), 5, remainder="drop")
    >>> nl.LatentFeatures(g, noise=0.5).log_prob(jnp.zeros((7, 3))).shape
    (7,)
    """

    support = constraints.real_vector
    pytree_data_fields = ("log_odds", "atoms", "noise", "loc", "slab_scale")

    def __init__(
        self, g: RandomMeasure, noise: Numeric, loc: Numeric = 0.0, slab_scale: Numeric = None
    ) -> None:
        self.log_odds = BernoulliProcess(g, 1).logits[0]
        self.atoms = g.atoms
        if getattr(g.atoms, "ndim", 0) != 2 or g.batch_shape:
            raise ValueError("g must be one measure whose atoms are vectors as long as a row.")
        if len(g.atoms) > MAX_SUMMED:
            raise ValueError(
                f"g has {len(g.atoms)} atoms, and at most {MAX_SUMMED} can be summed out. Lower the "
                "mass or the concentration, or use IndianBuffet under CRMGibbs."
            )
        self.noise = as_float(parameter("noise", noise))
        self.loc = as_float(loc)
        self.slab_scale = None if slab_scale is None else parameter("slab_scale", slab_scale)
        shape = jnp.broadcast_shapes(self.noise.shape, self.loc.shape, g.atoms.shape[1:])
        super().__init__(shape[:-1], shape[-1:], validate_args=False)

    def _scaled_atoms(self) -> Array:
        scales = 1.0 if self.slab_scale is None else jnp.reshape(self.slab_scale, (-1, 1))
        return self.atoms * scales

    def _patterns(self, misfit: Array, precision: Array, centre: Array) -> Array:
        """The log joint density of each pattern along a last axis, less the normal constants.

        The squares are expanded around the coefficients `centre`, and keep their digits only near those.
        """
        atoms = self._scaled_atoms()
        misfit = misfit - jnp.matmul(centre, atoms, precision=HIGHEST)
        # Each next feature doubles the last axis.
        pull = jnp.matmul(precision * misfit, atoms.T, precision=HIGHEST)[..., None]
        overlap = self._overlap(precision)[..., None]
        logs = -(precision * misfit**2).sum(-1, keepdims=True) / 2
        logs += jax.nn.log_sigmoid(-self.log_odds).sum()
        for feature, log_odds in enumerate(self.log_odds):
            own = overlap[..., 0, 0, :]
            shared = overlap[..., 0, 1:, :]
            first = pull[..., 0, :]
            overlap = overlap[..., 1:, 1:, :]
            pull = pull[..., 1:, :]
            off = -centre[..., feature, None]
            if self.slab_scale is None:
                on = 1 + off
                gain = on * (first - on * own / 2)
            else:
                on = (first + off) / (1 + own)
                gain = (on * (first + off) - off**2 - jnp.log1p(own)) / 2
                less = (shared / (1 + own[..., None, :]))[..., None, :] * shared[..., None, :, :]
                overlap = jnp.concatenate([overlap, overlap - less], -1)
            pull = jnp.concatenate([pull - shared * x[..., None, :] for x in (off, on)], -1)
            logs = jnp.concatenate(
                [logs + off * (first - off * own / 2), logs + log_odds + gain], -1
            )
        return logs

    def _overlap(self, precision: Array) -> Array:
        atoms = self._scaled_atoms()
        return jnp.einsum("...m,jm,km->...jk", precision, atoms, atoms, precision=HIGHEST)

    def _best_coefficients(self, misfit: Array, precision: Array) -> Array:
        """Those of the likeliest pattern. With a slab, the ridge regression on all features."""
        size = len(self.atoms)
        if self.slab_scale is None:
            best = self._patterns(misfit, precision, jnp.zeros((*misfit.shape[:-1], size))).argmax(
                -1
            )
            return as_float((best[..., None] >> jnp.arange(size)) & 1)
        overlap = self._overlap(precision)
        ridge = jnp.maximum(1.0, 4 * float_info().eps * overlap) * jnp.eye(size)
        pull = jnp.matmul(precision * misfit, self._scaled_atoms().T, precision=HIGHEST)
        return (invert_positive(overlap + ridge) * pull[..., None, :]).sum(-1)

    def log_prob(self, value: Numeric) -> Array:
        is_gap = jnp.isnan(value := as_float(value))
        misfit = jnp.where(is_gap, 0.0, value) - self.loc
        precision = ~is_gap / self.noise**2
        misfit, precision = jnp.broadcast_arrays(misfit, precision)
        centre = jax.lax.stop_gradient(self._best_coefficients(misfit, precision))
        # No pattern fits better than perfectly, whatever rounding makes of it.
        logs = jnp.minimum(self._patterns(misfit, precision, centre), 0.0)
        constants = jnp.where(is_gap, 0.0, jnp.log(2 * jnp.pi * self.noise**2)).sum(-1) / 2
        return jax.nn.logsumexp(logs, -1) - constants

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape)
        keys = split(key, 3)
        entries = as_float(jax.random.logistic(keys[0], (*shape, len(self.atoms))) < self.log_odds)
        if self.slab_scale is not None:
            entries *= standard_normal(keys[1], entries.shape)
        mean = self.loc + jnp.matmul(entries, self._scaled_atoms(), precision=HIGHEST)
        return mean + self.noise * standard_normal(keys[2], mean.shape)
