"""How many more species further sampling would find, in one call."""

from typing import Any

import numpy as np

from numpyro_levy._arrays import Numeric
from numpyro_levy._messages import taking_notes
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import fitted
from numpyro_levy.fits.species.checks import CHECKS
from numpyro_levy.fits.species.data import Survey
from numpyro_levy.fits.species.display import DISPLAY
from numpyro_levy.fits.species.export import EXPORT
from numpyro_levy.fits.species.model import presence_model
from numpyro_levy.fits.species.result import SpeciesFit
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings

# Where the bends are wide the posterior is stiff, and longer steps diverge.
TARGET_ACCEPT = 0.95
# Few sites leave them wider still, and there shorter steps cost little beside the compilation.
FEW_SITES, CAREFUL_ACCEPT = 30, 0.99


def job(survey: Survey) -> Job:
    model, data = survey.call()
    target_accept = TARGET_ACCEPT
    if model is presence_model:  # Many species are found at just the same sites.
        columns, repeats = np.unique(survey.seen, axis=1, return_counts=True)
        data = (columns, survey.effort, repeats.astype(float))
        if len(columns) < FEW_SITES:
            target_accept = CAREFUL_ACCEPT
    recipe = Recipe(model, options=Options(checks=False, target_accept=target_accept))
    return Job(recipe, data, Effort(num_chains=2, num_warmup=200, num_samples=500, budget=8))


FAMILY = Family(
    name="species",
    function="fit_species",
    result=SpeciesFit,
    job=job,
    call=lambda fit: fit._data.call(),
    pack=Survey._asdict,
    unpack=lambda contents: Survey(**contents),
    checks=CHECKS,
    display=DISPLAY,
    export=EXPORT,
)


@taking_notes()
def fit_species(
    counts: Numeric,
    effort: Numeric = None,
    *,
    seed: int = 0,
    species_in_rows: bool | None = None,
    missing: Any = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = 500,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> SpeciesFit:
    """Fit a table of sites by species, or a vector with each species' abundance.

    A table is read as presences under an :class:`IndianBuffet`, in which each site has an effort of
    its own. `effort` gives known efforts, such as areas, around which those are learned. A vector
    holds Poisson counts of a :class:`GeneralizedGammaProcess`. In both a learned smooth factor bends
    the Lévy measure, so that lognormal, log-series, Zipf and even communities all fit. A negative
    discount means a finite pool of species. A fit that misses its own counts of rare species warns.
    There are 2 chains. Reference: Ghilotti, Camerlenghi and Rigon (2024), arXiv 2408.15806.

    :param species_in_rows: true for a table of species by sites. By default a table that
        looks like one is refused.
    :param missing: a DataFrame's codes for a missing count. A row that has one is left out.

    The settings are those of :func:`fit_model`.

    >>> fit = nl.fit_species([40, 22, 9, 5, 3, 2, 1, 1, 1], num_samples=100)
    >>> fit.num_seen, fit.new_species([10, 100]).shape
    (9, (200, 2))
    """
    settings = Settings.among(locals())
    return fitted(FAMILY, Survey.of(counts, effort, species_in_rows, missing), settings)
