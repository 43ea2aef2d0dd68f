"""Checks of what a mixture is told about its rows: their covariates and their subjects."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_levy._arrays import Numeric, as_column, in_working_precision, is_traced
from numpyro_levy._checks import finite_data, indices, require
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.core.random_measure import RandomMeasure


def covariate_matrix(covariates: Numeric, base: ConjugateBase | None) -> Any:
    """Rows by covariates. `base` is given if the kernel is its own."""
    if base is not None and base.takes_covariates != (covariates is not None):
        raise ValueError(
            f"The base is a {type(base).__name__}, and covariates = None: give a matrix with a row "
            "for each observation."
            if covariates is None
            else f"covariates were given, but a {type(base).__name__} takes none. Use a "
            "RegressionBase, or a kernel of the form kernel(atom, covariates)."
        )
    if covariates is None:
        return None
    matrix = finite_data("covariates", in_working_precision(covariates), may_be_empty=True)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    width = matrix.shape[-1:] if base is None else (base.event_shape[0] - 1,)
    if matrix.ndim != 2 or matrix.shape[1:] != width:
        raise ValueError(
            f"covariates has shape {matrix.shape}: give a row for each observation, and a column "
            f"for each coefficient of the base, which has {width}. No intercept is added."
        )
    return matrix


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
