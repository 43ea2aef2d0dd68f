"""The subjects of a mixture's rows, checked and numbered."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_levy._arrays import Numeric, as_column, is_traced
from numpyro_levy._checks import indices, require
from numpyro_levy.core.random_measure import RandomMeasure


def number_subjects(subjects: Numeric, g: RandomMeasure) -> tuple[Any, int]:
    """The subjects numbered from 0 without gaps, and how many there can be."""
    if subjects is None:
        return None, 0
    subjects = as_column(subjects)
    if subjects.ndim != 1:
        raise ValueError(f"subjects has shape {subjects.shape}: give one number for each row.")
    size = len(subjects)
    subjects = indices("subjects", subjects, size + 1)  # Numbers from 1 can reach the size.
    if is_traced(subjects):
        ranks = jnp.cumsum(jnp.zeros(size + 1, jnp.int32).at[subjects].set(1), dtype=jnp.int32) - 1
        return jnp.where(subjects > size, size, ranks[subjects]), size
    _, first, dense = np.unique(subjects, return_index=True, return_inverse=True)
    if g.batch_shape == (size,) and not is_traced(members := g.member_indices()):
        cure = "that row's group differs from the group of its subject's first row."
        require(members == members[first][dense], "subjects", subjects, cure)
    return dense.astype(np.int32), len(first)
