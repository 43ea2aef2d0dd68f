"""What a family must know of its kernel, the distribution of an observation given its atom."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from numpyro.distributions import Distribution, constraints

from numpyro_levy._arrays import Numeric, PyTree, Shape, in_working_precision, is_traced
from numpyro_levy._checks import finite_data
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.random_measure import RandomMeasure, ReweightedMeasure


@dataclasses.dataclass(frozen=True)
class PartKernel:
    """It stands for the own kernel of this part of the base, where that is not all of the story."""

    name: str

    def __call__(self, *_: Any) -> Distribution:
        raise NotImplementedError("Use law_given, which has the base.")


def _conjugate_parts(g: RandomMeasure) -> list[str]:
    return [name for name, part in g.base.parts.items() if isinstance(part, ConjugateBase)]


def own_base(g: RandomMeasure, kernel: Callable[..., Distribution] | None) -> Any:
    """The conjugate base or part of one, if the kernel is left to it."""
    if kernel is not None and not isinstance(kernel, PartKernel):
        return None
    if len(names := _conjugate_parts(g)) != 1:
        raise ValueError(
            "kernel = None, but the base of g is not conjugate and has no kernel of its own. "
            "Give a function that maps an atom to a NumPyro distribution."
        )
    return g.base.parts[names[0]]


def part_kernel(g: RandomMeasure) -> PartKernel | None:
    """The kernel that is meant by None. It stays None if whole atoms integrate out."""
    is_whole = g.base.conjugate is not None and not isinstance(g, ReweightedMeasure)
    return None if is_whole else PartKernel(_conjugate_parts(g)[0])


def outline_of_kernel(make: Callable[..., Any], *arrays: PyTree) -> tuple[Shape, Shape, Any]:
    """The batch shape that a kernel has from what it closes over, its event shape and its support."""
    laws = []
    jax.eval_shape(lambda *arrays: laws.append(make(*arrays)), *arrays)
    (law,) = laws
    if not isinstance(law, Distribution):
        raise TypeError(f"kernel returned {law!r}: it must return a NumPyro distribution.")
    support = law.support
    if is_traced(support):  # It moves with the atom, so that of the whole law is unknown.
        widest = constraints.nonnegative_integer if support.is_discrete else constraints.real
        support = constraints.independent(widest, law.event_dim) if law.event_dim else widest
    return law.batch_shape, law.event_shape, support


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
    width = (
        matrix.shape[-1:]
        if base is None
        else (getattr(base, "num_covariates", base.event_shape[0] - 1),)
    )
    if matrix.ndim != 2 or matrix.shape[1:] != width:
        raise ValueError(
            f"covariates has shape {matrix.shape}: give a row for each observation, and a column "
            f"for each coefficient of the base, which has {width}. No intercept is added."
        )
    return matrix


def law_given(
    g: RandomMeasure, kernel: Callable[..., Distribution] | None, atom: PyTree, covariates: Any
) -> Distribution:
    if isinstance(kernel, PartKernel):
        kernel, atom = g.base.parts[kernel.name].kernel, AtomLaw.part_of(atom, kernel.name)
    function = kernel or g.base.conjugate.kernel
    return function(atom) if covariates is None else function(atom, covariates)
