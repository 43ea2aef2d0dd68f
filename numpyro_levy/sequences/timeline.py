"""Which step follows which, when several sequences lie in one array."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from numpyro_levy._arrays import Numeric, array_module, as_column, is_traced, take
from numpyro_levy._checks import require
from numpyro_levy.clustering.state import ROOT


class Timeline(NamedTuple):
    """The sequences packed end to end, each in the order of its rows."""

    # Whether each packed step begins a sequence.
    is_start: Any
    # The row of each packed step, and the reverse. They are None if the rows are packed already.
    order: Any = None
    places: Any = None

    @classmethod
    def of(cls, sequences: Numeric, num_steps: int) -> "Timeline":
        if sequences is None:
            return cls(np.arange(num_steps) == 0)
        xp = array_module(sequences)
        order = xp.argsort(sequences, stable=True)
        is_start = xp.append(True, sequences[order][1:] != sequences[order][:-1])
        if xp is np and (order == np.arange(num_steps)).all():
            return cls(is_start)
        return cls(is_start, order.astype(np.int32), xp.argsort(order).astype(np.int32))

    @classmethod
    def joined(cls, parts: list["Timeline"]) -> "Timeline":
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.is_start) for part in parts)])
        pieces = []
        for part, start, end in zip(parts, starts[:-1], starts[1:], strict=True):
            rows = np.arange(start, end, dtype=np.int32)
            pieces.append(cls(part.is_start, part.pack(rows), part.unpack(rows)))
        return jax.tree.map(lambda *x: jnp.concatenate(x), *pieces)

    def pack(self, values: Any) -> Any:
        return values if self.order is None else take(values, self.order)

    def unpack(self, values: Any) -> Any:
        return values if self.places is None else take(values, self.places)

    def before(self, labels: Any) -> Any:
        """Each row's label one step earlier, or ROOT at the start of its sequence."""
        xp = array_module(self, labels)
        return self.unpack(xp.where(self.is_start, ROOT, xp.roll(self.pack(labels), 1)))


def number_sequences(sequences: Numeric) -> Any:
    """Ids of any type as whole numbers, in order of their first rows."""
    if sequences is None:
        return None
    ids = as_column(sequences) if isinstance(sequences, Array) else np.asarray(sequences)
    if ids.ndim != 1:
        raise ValueError(f"sequences has shape {ids.shape}: give one id for each step.")
    if is_traced(ids):
        return ids
    codes = pd.factorize(np.asarray(ids))[0]
    require(codes >= 0, "sequences", ids, "every step needs the id of its sequence.")
    return codes.astype(np.int32)
