"""The distribution of observations along a Markov chain on the atoms of a measure."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from numpyro_levy._arrays import (
    Numeric,
    Shape,
    as_column,
    in_working_precision,
    select,
    take,
)
from numpyro_levy._checks import parameter
from numpyro_levy.clustering.kernels import (
    covariate_matrix,
    law_given,
    outline_of_kernel,
    own_base,
    part_kernel,
)
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.core.recorder import Summarized, without_blanket_mask
from numpyro_levy.core.request import Site
from numpyro_levy.core.usage import announce
from numpyro_levy.infer.block import Declined, offers
from numpyro_levy.random.bits import fold_in, key_from_digits, open_uniform, split
from numpyro_levy.sequences.passes import MarkovChain, draw_path, floored, forward
from numpyro_levy.sequences.steps import Process, Steps, Strays
from numpyro_levy.sequences.timeline import Timeline, number_sequences
from numpyro_levy.sequences.transitions import Transitions, parts_of, root_of
from numpyro_levy.special.sums import cluster_sizes


class InfiniteHMM(Summarized):
    """z_t ~ row z_(t-1) of `rows`, and y_t ~ kernel(atom z_t), with the path z summed out.

    Each sequence starts from the normalised root measure. The kernel is a conjugate base's own, or a
    function from an atom to a NumPyro distribution, as for :class:`InfiniteMixture`. The steps lie
    along the batch axis, and `log_prob` gives each one's density given those before it in its
    sequence. A step that is all NaN or masked is missing, and the chain moves on through it. The
    root's remainder is one more state, whose steps each have a fresh atom. No move has a probability
    below 1e-15, or 1e-100 in float64. Reference: Beal, Ghahramani and Rasmussen (2002), The infinite
    hidden Markov model.

    :param sequences: each step's sequence, as ids of any type. Sequences may be interleaved, and
        each one's steps are taken in the order of their rows.
    :param covariates: a matrix with a row for each step, for a :class:`RegressionBase` or a kernel of
        the form ``kernel(atom, covariates)``. Lagged values make a switching autoregression.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g0 = nl.crm("g0", nl.GammaProcess(2.0), nl.GammaPoissonBase(2.0, 0.5), truncation=12)
    ...     rows = nl.transitions("rows", nl.GammaProcess(3.0), g0, stickiness=10.0)
    >>> hmm = nl.InfiniteHMM(rows, sequences=["a", "a", "a", "b"])
    >>> hmm.log_prob(jnp.array([3.0, jnp.nan, 4.0, 9.0])).shape, hmm.sample(jax.random.key(0)).shape
    ((4,), (4,))
    """

    pytree_data_fields = (
        "_rows",
        "_sequences",
        "_covariates",
        "_present",
        "_strays",
        "_log_start",
    )
    pytree_aux_fields = ("_kernel", "_closure_shape", "_step_support")

    def __init__(
        self,
        rows: Transitions,
        kernel: Callable[..., Distribution] | None = None,
        *,
        sequences: Numeric = None,
        covariates: Numeric = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(rows, Transitions):
            raise TypeError(f"rows is a {type(rows).__name__}: give what nl.transitions returns.")
        self._rows = rows
        self._sequences = number_sequences(sequences)
        self._covariates = covariate_matrix(covariates, own_base(self.g, kernel))
        self._kernel = kernel = kernel or part_kernel(self.g)
        self._present: Any = None
        self._strays: Strays | None = None
        self._log_start: Array | None = None
        self._closure_shape, event_shape, self._step_support = outline_of_kernel(
            lambda atoms: law_given(self.g, kernel, take(atoms, 0), take(self._covariates, 0)),
            self.g.stored_atoms,
        )
        shapes = {
            "sequences": np.shape(self._sequences),
            "covariates": np.shape(self._covariates)[:1],
            "the kernel": self._closure_shape,
        }
        sized = {name: shape for name, shape in shapes.items() if shape}
        if len(set(sized.values())) > 1 or len(self._closure_shape) > 1:
            raise ValueError(f"The numbers of steps differ, {sized}: give one entry for each step.")
        super().__init__(max(shapes.values()), event_shape, validate_args=validate_args)

    @property
    def g(self) -> RandomMeasure:  # type: ignore[override]
        return root_of(self._rows)

    @property
    def support(self) -> Any:
        return self._step_support

    def _with(self, **fields: Any) -> "InfiniteHMM":
        changed = copy.copy(self)
        changed.__dict__.update(fields)
        return changed

    def expand(self, batch_shape: Shape) -> Distribution:
        """A first axis is time. Any further ones are independent copies."""
        batch_shape = tuple(batch_shape)
        if self.batch_shape not in ((), batch_shape[-1:]):
            raise ValueError(
                f"sequences or covariates have {self.batch_shape[0]} steps, and the plates around "
                f"the site have shape {batch_shape}: give one entry for each step."
            )
        return Distribution.expand(self._with(_batch_shape=batch_shape[-1:]), batch_shape)

    def mask(self, mask: Numeric) -> Distribution:
        if isinstance(mask, bool):
            return super().mask(mask)
        mask = as_column(mask).astype(bool)
        if mask.ndim > 1:
            raise ValueError(f"The mask has shape {mask.shape}: give one flag for each step.")
        present = mask if self._present is None else self._present & mask
        return self._with(_present=present).expand(mask.shape or self.batch_shape)

    def with_outliers(self, chance: Numeric, law: Distribution) -> "InfiniteHMM":
        """The same chain, in which each step with this `chance` ignores its state and follows `law`.

        The chain moves on through such a step. One with a gap in a normal vector is never an outlier.
        """
        if law.shape() != self.event_shape:
            raise ValueError(
                f"law has shape {law.shape()}: give the law of one step, of shape {self.event_shape}."
            )
        return self._with(_strays=Strays(parameter("chance", chance, high=1.0, closed=True), law))

    def _for_each_series(self, score: Callable[..., Array], value: Numeric) -> Array:
        value = in_working_precision(value if self.event_shape else as_column(value))
        if value.ndim == self.event_dim and not self.batch_shape:
            return self._for_each_series(score, value[None])[0]
        if value.ndim > self.event_dim + 1 and value.shape[-1:] != (1,) * (not self.event_shape):
            return jax.vmap(partial(self._for_each_series, score))(value)
        steps = Steps(process_of(self), value)
        announce(self.g, value.shape[:1], value)
        is_valid = steps.is_valid()
        return jnp.where(is_valid, score(steps, *steps.terms()), jnp.nan)

    def log_prob(self, value: Numeric) -> Array:
        return self._for_each_series(Steps.log_prob, value)

    def log_prob_given_others(self, value: Numeric) -> Array:
        """Each step's log density given all the other steps, which is what ``az.loo`` needs."""
        return self._for_each_series(Steps.log_prob_given_others, value)

    def after(self, value: Numeric, covariates: Numeric = None) -> "InfiniteHMM":
        """The distribution of the steps that follow these data, in the sequence of their last row.

        A plate, `expand` or the future's `covariates` set the number of steps.
        """
        steps = Steps(process_of(self), value)
        chain = steps.chain(*steps.terms())[0]
        last = steps.timeline.unpack(forward(chain)[0])[-1]
        future = InfiniteHMM(self._rows, self._kernel, covariates=covariates)
        log_start = jnp.log((last[:, None] * chain.moves).sum(0))
        return future._with(_log_start=log_start, _strays=self._strays)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """If nothing has set the number of steps, the last axis of `sample_shape` is time."""
        shape = (*sample_shape, *self.batch_shape)
        size = math.prod(shape[-1:])
        process = process_of(self)
        moves = process.log_moves
        steps = np.arange(size)
        timeline = Timeline.of(self._sequences, size)
        log_fits = timeline.is_start[:, None] * floored(moves[-1])
        chain = MarkovChain.of(log_fits, moves[:-1], timeline.is_start)[0]

        def series(key: Array) -> Array:
            path = timeline.unpack(draw_path(open_uniform(key, (size,)), chain)[0])
            keys = split(fold_in(key, 1), size)
            rows = steps if self._closure_shape else 0 * steps
            drawn = jax.vmap(process.batchable(process.emit))(keys, path, self._covariates, rows)
            if self._strays is None:
                return drawn
            flag_key, stray_key = split(fold_in(key, 2))
            is_outlier = open_uniform(flag_key, (size,)) < self._strays.chance
            return select(is_outlier, self._strays.law.sample(stray_key, (size,)), drawn)

        draws = jax.vmap(series)(split(key, math.prod(shape[:-1])))
        return draws.reshape(*shape, *self.event_shape)

    def offer_moves(self) -> tuple[Callable[..., Any], ...]:
        return offers(self)

    def check_site(self, site: Site) -> None:
        if site["name"].endswith("_unobserved"):
            raise ValueError(
                f'obs_mask at "{site["name"].removesuffix("_unobserved")}" would draw the missing '
                "steps from a path of their own. Put NaN in their place, or use hmm.mask(seen)."
            )
        with suppress(Declined):  # An unknown wrapper may give the data any meaning.
            steps_at(site).is_valid()

    def labels(self, key: Array, site: Site) -> Array:
        steps = steps_at(site)
        size = len(self.g.log_jumps)
        chain = steps.chain(*steps.terms())[0]
        path = draw_path(open_uniform(key, chain.is_start.shape), chain)[0]
        # Each stay in the remainder is a state of its own.
        is_new = (path == size) & (chain.is_start | (jnp.roll(path, 1) != size))
        stays = jnp.cumsum(is_new, dtype=path.dtype) - 1
        return steps.timeline.unpack(jnp.where(path == size, size + stays, path))

    def count_clusters(self, key: Array, sites: list[Site]) -> Array:
        size = len(self.g.log_jumps)
        pairs = zip(split(key, len(sites)), sites, strict=True)
        paths = [self.labels(key, site) for key, site in pairs]
        listed = jnp.sum(cluster_sizes(jnp.concatenate(paths), size) > 0, dtype=jnp.int32)
        return listed + sum(jnp.maximum(path.max() + 1 - size, 0) for path in paths)

    def summaries(self, sites: list[Site]) -> dict[str, Array]:
        with suppress(Declined):
            return {"num_clusters": self.count_clusters(key_from_digits(self.g.log_jumps), sites)}
        return {}


def process_of(hmm: InfiniteHMM) -> Process:
    g, rows_name, self_share, moves = parts_of(hmm._rows)
    is_continued = hmm._log_start is not None
    return Process(
        g,
        rows_name,
        self_share,
        moves.at[-1].set(hmm._log_start) if is_continued else moves,
        is_continued,
        hmm._kernel,
        hmm._sequences,
        hmm._covariates,
        hmm._present,
        hmm._strays,
        hmm.batch_shape,
        hmm._closure_shape,
        hmm.event_shape,
        hmm.support,
    )


def steps_at(site: Site) -> Steps:
    """The data of a site whose distribution is an `InfiniteHMM`, with no wrapper but a plate of its steps."""
    law = without_blanket_mask(site)["fn"]
    if type(law) is not InfiniteHMM:
        raise Declined(f'"{site["name"]}" is a {type(law).__name__}, and no plain InfiniteHMM')
    if jnp.ndim(site["value"]) > law.event_dim + 1 and not hasattr(site["value"], "columns"):
        raise Declined(f'"{site["name"]}" has several series: put them end to end, with sequences=')
    return Steps(process_of(law), site["value"], site["name"])
