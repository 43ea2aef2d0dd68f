"""The rows of an infinite transition matrix, as measures on the atoms of one root."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, is_traced
from numpyro_levy._checks import parameter
from numpyro_levy.clustering.hierarchy import log_bases
from numpyro_levy.clustering.state import Groups
from numpyro_levy.core.crm import crm
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.distributions.sticks import PitmanYorProcess
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.special.quadrature import LOG_ZERO


class Transitions(AttributeTree):
    """What :func:`transitions` returns. ``matrix`` has a row and a column for each listed atom."""

    def __init__(self, root: RandomMeasure, rows: RandomMeasure, self_share: Numeric) -> None:
        self._root = root
        self._rows = rows
        self._self_share = self_share

    @property
    def matrix(self) -> Array:
        return self._rows.normalize().jumps


def root_of(rows: Transitions) -> RandomMeasure:
    return rows._root


def parts_of(rows: Transitions) -> tuple[RandomMeasure, str, Numeric, Array]:
    """The root, the name of the rows, the share of the stickiness and the `log_moves`."""
    moves = log_moves(_with_rest(rows._root), _with_rest(rows._rows), rows._self_share)
    return rows._root, rows._rows.name, rows._self_share, moves


def _with_rest(g: RandomMeasure) -> Array:
    if g.log_rest is None:
        return g.log_jumps
    return jnp.concatenate([g.log_jumps, g.log_rest[..., None]], -1)


def log_moves(log_root: Array, log_rows: Array, self_share: Numeric) -> Array:
    """The log probability of each state from each state, and in a last row from a start.

    A kept remainder is one more state. It has the row that any of its atoms expects.
    """
    num_rows, size = log_rows.shape
    start = jax.nn.log_softmax(jnp.maximum(log_root[:size], LOG_ZERO))
    rest = sticky_base(start, size, self_share)[num_rows:]
    return jnp.concatenate([jax.nn.log_softmax(log_rows), rest, start[None]])


def sticky_base(log_shares: Array, num_rows: int, self_share: Numeric) -> Array:
    return log_bases(Groups(None, None, self_share), log_shares, num_rows)[0]


def transitions(
    name: str,
    levy: GeneralizedGammaProcess | PitmanYorProcess,
    g0: RandomMeasure,
    stickiness: Numeric = 0.0,
) -> Transitions:
    """Draw the transition matrix of an :class:`InfiniteHMM`, whose states are the atoms of `g0`.

    With β the normalised `g0`, a the mass of `levy` and κ the stickiness, state j's row is `levy`
    on the base measure a·β + κ·δ_j, normalised. For a gamma process that is a Dirichlet process. For
    a Pitman-Yor process a is the concentration, and each row's mass is the site ``{name}_mass``.
    The site ``{name}_log_jumps`` has a row for each of the M atoms, with M log masses and then that
    of the remainder. Reference: Fox, Sudderth, Jordan and Willsky (2011), A sticky HDP-HMM with
    application to speaker diarization.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g0 = nl.crm("g0", nl.GammaProcess(2.0), nl.GammaPoissonBase(2.0, 0.5), truncation=12)
    ...     rows = nl.transitions("rows", nl.GammaProcess(3.0), g0, stickiness=50.0)
    >>> rows.matrix.shape, bool(jnp.diag(rows.matrix).mean() > 0.8)
    ((12, 12), True)
    """
    if not isinstance(g0, RandomMeasure) or g0.batch_shape:
        raise TypeError("g0 must be the measure that one crm returns, drawn outside any plate.")
    if not isinstance(levy, GeneralizedGammaProcess | PitmanYorProcess):
        raise TypeError(
            f"levy = {levy!r}: give a GammaProcess, a GeneralizedGammaProcess or a PitmanYorProcess."
        )
    stickiness = parameter("stickiness", stickiness, closed=True)
    mass = levy.concentration if isinstance(levy, PitmanYorProcess) else levy.mass
    if shape := np.broadcast_shapes(*map(np.shape, (stickiness, *jax.tree.leaves(vars(levy))))):
        raise ValueError(
            f"stickiness and the parameters of levy have the shape {shape}: give single numbers, "
            "since the states have no order."
        )
    size = len(g0.log_jumps)
    total = mass + stickiness
    self_share = stickiness / total if is_traced(stickiness) or stickiness > 0 else None
    if isinstance(levy, PitmanYorProcess):
        levy = PitmanYorProcess(total * np.ones(size), levy.discount)
    else:
        levy = levy.with_scales(total, levy.rate)

    log_base = sticky_base(_with_rest(g0.normalize()), size, self_share)
    base = copy.copy(g0)
    base.root = g0.root or g0.name
    base.log_jumps = log_base[:, :size]
    base.log_rest = None if g0.log_rest is None else log_base[:, size]
    return Transitions(g0, crm(name, levy, base), self_share)
