"""The block of a latent `IndianBuffet` whose rows may depend on each other in any way."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from numpyro_levy._arrays import as_float
from numpyro_levy.core.request import is_measure_site
from numpyro_levy.distributions.wrappers import unmask
from numpyro_levy.features.indian_buffet import IndianBuffet
from numpyro_levy.features.linear_block import overflow_message
from numpyro_levy.features.linear_gaussian import count_features
from numpyro_levy.infer.block import (
    Block,
    Context,
    Declined,
    Info,
    Move,
    Options,
    Terms,
    changed_share,
)
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.reading import Reading
from numpyro_levy.random.bits import open_uniform


@dataclasses.dataclass(frozen=True, kw_only=True)
class FlipBlock(Block):
    """One entry at a time under the model's own density, whatever that is.

    The chain's columns stay in place, the empty ones too. The buffet's law puts the others first, so
    the model is shown them in that order, unless it treats all columns alike.
    """

    is_exchangeable: bool
    # For the check of that: all the sample sites, and those whose values can be exchanged.
    all_sites: tuple[str, ...]
    free_sites: tuple[str, ...]

    @property
    def checked(self) -> tuple[str, ...]:
        return self.all_sites * self.is_exchangeable

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        """The model's own, with the columns exchanged in the buffet and in every site of their length."""
        room = values[self.name].shape[-1]

        def exchange(value: Array) -> Array:
            axes = [axis for axis, size in enumerate(jnp.shape(value)) if size == room]
            return jnp.roll(value, 1, axes[0]) if axes else value

        others = jax.tree.map(exchange, snapshot.values(self.free_sites) | values)
        exchanged = snapshot.model.run(others | {self.name: jnp.roll(values[self.name], 1, -1)})
        return {name: exchanged.log_prob([name]) for name in self.checked}

    def start(self, key: Array, snapshot: Snapshot) -> Any:
        # Weights drawn from their prior rarely fit, so the chain starts with features to shape.
        shape = jnp.shape(snapshot.sites[self.name]["value"])
        is_open = np.arange(shape[-1]) < (shape[-1] + 1) // 2
        return as_float((open_uniform(key, shape) < 0.4) & is_open)

    def values(self, state: Any) -> Values:
        if self.is_exchangeable:
            return {self.name: state}
        order = jnp.argsort(~state.any(-2, keepdims=True), axis=-1)
        return {self.name: jnp.take_along_axis(state, order, axis=-1)}

    def draws(self, state: Any) -> Values:
        return self.values(state) | {f"{self.name}_num_features": count_features(state)}

    def data(self, state: Any, context: Context) -> Any:
        def log_density(matrix: Array) -> Array:
            # A matrix with K features is spread evenly over the choices of their K columns.
            used = count_features(matrix)
            log_choices = -gammaln(used + 1.0) - gammaln(matrix.shape[-1] - used + 1.0)
            return context.log_rest(self.values(matrix)) - log_choices.sum()

        return log_density

    def moves(self) -> tuple[Move, ...]:
        return (Move("flips", flips),)


def flips(key: Array, matrix: Array, log_density: Callable[[Array], Array]) -> tuple[Array, Info]:
    """Each entry in turn from its full conditional, column by column."""

    def flip(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        columns, current = carry
        index, uniform = inputs
        proposed = columns.at[index].set(1 - columns[index])
        changed = log_density(as_matrix(proposed))
        accepted = (uniform < jax.nn.sigmoid(changed - current)) | (current == -jnp.inf)
        return (jnp.where(accepted, proposed, columns), jnp.where(accepted, changed, current)), None

    def as_matrix(columns: Array) -> Array:
        return columns.reshape(matrix.mT.shape).mT

    inputs = (jnp.arange(matrix.size), open_uniform(key, (matrix.size,)))
    moved = as_matrix(lax.scan(flip, (matrix.mT.reshape(-1), log_density(matrix)), inputs)[0][0])
    return moved, Info(
        changed_share(matrix, moved), jnp.any(count_features(moved) == matrix.shape[-1])
    )


def offer_flips(
    name: str, reading: Reading, options: Options, is_exchangeable: bool
) -> Block | None:
    if name not in reading.latents:
        return None
    if type(unmask(reading.sites[name]["fn"])[0]) is not IndianBuffet:
        raise Declined(f'"{name}" wraps its buffet in another distribution')
    order = "treats all its columns alike" if is_exchangeable else "is shown its features first"
    return FlipBlock(
        name=name,
        sites=(name,),
        terms=(),
        reason=f"single entries can change under any density, and the model {order}",
        is_open=True,
        is_guess=is_exchangeable,
        sweeps=options.sweeps or 1,
        overflow_message=overflow_message(name, jnp.shape(reading.sites[name]["value"])[-1]),
        is_exchangeable=is_exchangeable,
        all_sites=tuple(
            n
            for n, site in reading.sites.items()
            if not is_measure_site(site) and n not in reading.forward
        ),
        free_sites=tuple(n for n in (*reading.latents, *sorted(reading.foreign)) if n != name),
    )
