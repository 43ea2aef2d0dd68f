"""Many clusters' trackers in one array, which a native loop updates in place."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from numpyro_levy._arrays import PyTree
from numpyro_levy._native import Index, read, when


class Shelf:
    """The layout of a matrix that holds one record, such as a cluster, in each slot.

    Vector instructions work on neighbouring numbers. At a `width` of 1 a record is a row, and they
    work within it. Otherwise it is a column, and they work on a block of that many records.
    """

    def __init__(self, vacant: PyTree, width: int = 1) -> None:
        self.vacant = vacant
        self.width = width
        self._slot_axis = int(width > 1)
        self._blank, self.unpack = ravel_pytree(vacant)

    def empty(self, num_slots: int) -> Array:
        rows = jnp.tile(self._blank, (num_slots, 1))
        return jnp.moveaxis(rows, 0, self._slot_axis)

    def numbers(self, shelf: Array, slot: Array) -> Array:
        """A slot's record as a vector, for `unpack`."""
        return read(shelf, slot, self._slot_axis)

    def store(self, shelf: Array, slot: Array, record: PyTree) -> Array:
        """Leaf by leaf, since XLA would compute all of a joined vector anew for each of its numbers.

        The record must have been read outside the loop that stores it, or XLA copies the shelf.
        """
        slot = slot.astype(Index)
        offset = 0
        for leaf in jax.tree.leaves(record):
            numbers = jnp.expand_dims(leaf.astype(shelf.dtype).reshape(-1), self._slot_axis)
            start = (Index(offset), slot) if self._slot_axis else (slot, Index(offset))
            shelf = lax.dynamic_update_slice(shelf, numbers, start, allow_negative_indices=False)
            offset += leaf.size
        return shelf

    def update(self, shelf: Array, slot: Array, change: Callable[[PyTree], PyTree]) -> Array:
        """Store change(record) in the slot, unless the slot is -1."""
        record = change(self.unpack(self.numbers(shelf, slot)))
        return when(slot >= 0, slot, lambda slot, shelf: self.store(shelf, slot, record), shelf)

    def first_numbers(self, shelf: Array) -> Array:
        return shelf[0] if self._slot_axis else shelf[:, 0]

    def map_block(self, function: Callable[..., Array], shelf: Array, block: Array) -> Array:
        """function(record) for each slot of a block."""
        if self.width == 1:
            return function(self.unpack(read(shelf, block)))[None]
        columns = lax.dynamic_slice_in_dim(
            shelf, block * self.width, self.width, 1, allow_negative_indices=False
        )
        return jax.vmap(lambda x: function(self.unpack(x)), 1)(columns)
