"""A mixture for a table, in one call."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

from numpyro_levy._checks import count
from numpyro_levy.clustering.block import SLOT_BLOCK
from numpyro_levy.fits.table.agreement import clustering_doubt, prediction_doubt
from numpyro_levy.fits.table.encoding import Encoding
from numpyro_levy.fits.table.model import Layout, default_model
from numpyro_levy.fits.table.result import MixtureFit
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.programs import Recipe, latent_sites
from numpyro_levy.infer.runner import Effort, padded_rows, run_chains
from numpyro_levy.measures import GeneralizedGammaProcess

__all__ = ["MixtureFit", "fit_mixture"]

# By default a fit stores no more numbers than this for its atoms, and thins its draws instead.
MAX_STORED = 2 * 10**7


def default_effort(encoding: Encoding) -> Effort:
    (rows, width), layout = encoding.standardized.shape, encoding.layout
    # A full covariance matrix costs the square of its numbers, in steps that take eight at once.
    values = rows * (width + (layout.num_numbers**2 // 8 if layout.is_full else 0))
    chains, warmup, draws, budget, rooms = policy.table_effort(rows, values)
    stored = chains * draws * (rooms[0] + 2 * SLOT_BLOCK) * layout.atom_size
    stride = min(-(-stored // MAX_STORED), draws // 50 or 1)
    return Effort(chains, warmup, draws // stride, budget, stride, rooms)


def recipe_for(layout: Layout, mass: float, discount: float) -> Recipe:
    # The default measure needs fewer spare atoms than a sweep holds anyway, so nothing is matched.
    is_default = (mass, discount, layout.num_groups) == (1, 0, 0)
    settings = {"layout": layout, "mass": mass, "discount": discount}
    settings["truncation"] = SLOT_BLOCK if is_default else None
    # A hierarchy's sweep is costly enough as it is, and the others get several on small tables.
    options = Options(sweeps=1 if layout.num_groups else None)
    return Recipe(default_model, tuple(settings.items()), options, latent_sites)


def fit_mixture(
    y: Any,
    seed: int = 0,
    *,
    groups: Any = None,
    types: Mapping[Any, str] | None = None,
    mass: float = 1.0,
    discount: float = 0.0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    progress_bar: bool | None = None,
) -> MixtureFit:
    """Fit an infinite mixture to an array, list, Series or DataFrame whose rows are observations.

    Columns may hold numbers or categories, with gaps anywhere, and no row is dropped. Numbers are
    standardised, so the result does not depend on their units. Within a cluster they are jointly
    normal, with a covariance near a learned one that all clusters share, and categories are
    independent. Each category also shifts the numbers.
    Past 40 numbers the covariance is diagonal. The limits are 1,000 columns and 100
    categories in one. The weights come from a normalised generalised gamma process, by default the
    Dirichlet process. References: Escobar and West (1995); Müller, Erkanli and West (1996).

    :param groups: the name of a column whose values are groups. They share the clusters, each with
        its own weights.
    :param types: ``"number"``, ``"positive"``, ``"count"``, ``"proportion"``, ``"category"``,
        ``"ordinal"`` or ``"ignore"`` for any columns whose inferred type, which ``fit.columns``
        shows, is not the one wanted. A date is modelled if it is given as a number.
    :param num_chains: by default 4, each of 200 warm-up sweeps and 500 draws. Past 3,000 values
        there are 2 chains, which get shorter as the table grows, down to 40 and 50.
    :param budget: chains that disagree run on, up to this many times their first length: by default
        from 32 on the smallest tables to 1 on large ones. If they still disagree there is a
        warning, and ``fit.settled`` says whether that concerns the predictions or the clustering.
    :param progress_bar: by default shown on a terminal.

    >>> fit = nl.fit_mixture(nl.datasets.faithful().eruptions, num_chains=2)
    >>> fit.density([2.0, 3.0, 4.4]).shape, int(fit.labels[0] == fit.labels[1])
    ((1000, 3), 0)
    """
    seed, levy = count("seed", seed, -(2**63)), GeneralizedGammaProcess(mass, discount)
    encoding, measure = (
        Encoding.of(y, types, groups, seed),
        (float(levy.mass), float(levy.discount)),
    )
    effort = default_effort(encoding).overruled(
        max_clusters,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        budget=budget,
        stride=num_samples and 1,
    )
    recipe = recipe_for(encoding.layout, *measure)
    (rows, present), group = padded_rows(len(encoding.frame), recipe), encoding.group_index()
    data = (encoding.model_input()[rows], None if group is None else group[rows], present)
    judge = functools.partial(prediction_doubt, encoding)
    run = run_chains(recipe, data, effort, seed, judge, progress_bar)
    if not run.overflow.any() and (doubt := clustering_doubt(encoding, run.draws)):
        verdict = "" if run.doubt else " Their predictions agree."
        warnings.warn(f"{doubt}{verdict} Read the labels as one of several.", stacklevel=2)
    return MixtureFit(run, encoding, *measure)
