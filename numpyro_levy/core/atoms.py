"""The distribution of one atom: a NumPyro distribution, or a dict of independent ones."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from numpyro_levy._arrays import Numeric, PyTree, Shape, as_float, concretely_if_possible, is_traced
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.distributions.wrappers import log_prob_within, unwrap
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.random.bits import split
from numpyro_levy.special.quadrature import sobol_points

# The remainder of a measure is spread over this many fixed points where no closed form exists.
POOL_SIZE = 256
NESTED_FORM = (
    "To cluster groups by their distributions, draw a plate of measures g on one root, and a "
    'Categorical "chosen" for each group. Then observe InfiniteMixture(g[chosen[group]]).'
)


class AtomLaw(AttributeTree):
    """Atoms are arrays, or dicts of arrays. A distribution's batch axes belong to the atom."""

    def __init__(self, base: Distribution | dict[str, Distribution]) -> None:
        parts = base if isinstance(base, dict) else {"": base}
        if any(hasattr(part, "log_jumps") for part in parts.values()):
            raise TypeError(
                f"The base holds a random measure, which cannot be an atom. {NESTED_FORM}"
            )
        if not parts or not all(isinstance(part, Distribution) for part in parts.values()):
            raise TypeError(f"base = {base!r}: give a NumPyro distribution, or a dict of them.")
        self.was_batched = any(part.batch_shape for part in parts.values())
        self.parts = {name: parts[name].to_event() for name in sorted(parts)}

    @property
    def conjugate(self) -> Any:
        """The base if it is a ConjugateBase, and otherwise None."""
        law = self.parts.get("")
        return law if isinstance(law, ConjugateBase) else None

    def build(self, make: Callable[[str, Distribution], Any]) -> PyTree:
        """Atoms, from a function of each part's name and distribution."""
        values = {name: make(name, part) for name, part in self.parts.items()}
        return values.get("", values)

    @staticmethod
    def part_of(atoms: PyTree, name: str) -> Array:
        return atoms[name] if name else atoms

    @staticmethod
    def site_name(prefix: str, name: str) -> str:
        return f"{prefix}_atoms_{name}" if name else f"{prefix}_atoms"

    def sample(self, key: Array, shape: Shape) -> PyTree:
        keys = dict(zip(self.parts, split(key, len(self.parts)), strict=True))
        return self.build(lambda name, part: part.sample(keys[name], shape))

    def log_prob(self, atoms: PyTree) -> Numeric:
        return sum(
            log_prob_within(part, self.part_of(atoms, name)) for name, part in self.parts.items()
        )

    def contains(self, atoms: PyTree) -> Array:
        """Whether each atom lies in the distribution's support."""
        parts = self.parts.items()
        return jnp.stack([part.support(self.part_of(atoms, name)) for name, part in parts]).all(0)

    def pool(self, size: int = POOL_SIZE) -> PyTree:
        """Equally weighted points that stand for the distribution: Sobol points if it has a quantile
        function.
        """
        with concretely_if_possible(self):
            return self._pool(size)

    @jax.jit(static_argnums=1)
    def _pool(self, size: int) -> PyTree:
        sizes = [math.prod(part.event_shape) for part in self.parts.values()]
        blocks = np.split(sobol_points(size, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        shares = dict(zip(self.parts, blocks, strict=True))
        keys = dict(zip(self.parts, range(len(sizes)), strict=True))

        def points(name: str, part: Distribution) -> Array:
            try:
                return unwrap(part).icdf(as_float(shares[name].reshape(size, *part.event_shape)))
            except (NotImplementedError, ImportError):
                return part.sample(jax.random.key(keys[name]), (size,))

        return self.build(points)

    def quantiles(self, shares: np.ndarray) -> Array | None:
        """These quantiles of each coordinate, if the coordinates are independent and have them."""
        part = self.parts.get("")
        if part is None or unwrap(part).event_shape:
            return None
        shares = np.broadcast_to(shares, (*part.event_shape[::-1], len(shares))).T
        try:
            with concretely_if_possible(self):
                return unwrap(part).icdf(as_float(shares))
        except (NotImplementedError, ImportError):
            return None

    def spread(self) -> Array:
        """The interquartile range of each real coordinate, which sets the scale of a move."""
        low, high = jnp.quantile(
            self.unconstrain(self.pool(32)), jnp.array([0.25, 0.75]), axis=0, method="nearest"
        )
        return jnp.where((high > low) & jnp.isfinite(high - low), high - low, 1.0)

    @property
    def coordinate_counts(self) -> list[int]:
        """The number of real coordinates of each part."""
        shapes = (biject_to(x.support).inverse_shape(x.event_shape) for x in self.parts.values())
        return [math.prod(shape) for shape in shapes]

    @property
    def has_fixed_support(self) -> bool:
        return not is_traced([part.support for part in self.parts.values()])

    def unconstrain(self, atoms: PyTree) -> Array:
        """One row of real coordinates for each atom."""
        blocks = [
            biject_to(part.support).inv(self.part_of(atoms, name))
            for name, part in self.parts.items()
        ]
        rows = jnp.concatenate([block.reshape(len(block), -1) for block in blocks], axis=1)
        return jnp.nan_to_num(rows, posinf=30.0, neginf=-30.0)  # An atom can round to a bound.

    def constrain(self, rows: Array) -> tuple[PyTree, Array]:
        """The atoms at these coordinates, and the log density of each row."""
        values = {}
        log_density = jnp.zeros(len(rows))
        start = 0
        for name, part in self.parts.items():
            transform = biject_to(part.support)
            shape = transform.inverse_shape(part.event_shape)
            block = rows[:, start : start + math.prod(shape)].reshape(len(rows), *shape)
            values[name] = transform(block)
            log_jacobian = transform.log_abs_det_jacobian(block, values[name])
            log_density += part.log_prob(values[name]) + log_jacobian.reshape(len(rows), -1).sum(1)
            start += math.prod(shape)
        return self.build(lambda name, _: values[name]), log_density
