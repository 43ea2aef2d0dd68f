"""How far a fit of areas can be trusted."""

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.areas.result import AreaFit
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.convergence import Doubt, too_few_atoms
from numpyro_levy.fits.family import Checks
from numpyro_levy.infer.diagnostics import Draws

CHECKED_MAPS, JUDGED_AREAS = 200, 200
# The atoms that were left out hold about exp(-room / mass) of the field.
MAX_LEFT_OUT = 0.1


def parameters(fit: AreaFit) -> Draws:
    draws = fit._run.draws
    rows = {
        "the smooth risk's mean": np.log(draws["smooth_risk"]).mean(-1),
        "the areas' own variation": draws["spread"],
    }
    for site, names in (("effects", fit._atlas.design.names), ("shares", fit._atlas.additive)):
        rows |= {
            f"the effect of {name}": draws[site][..., place] for place, name in enumerate(names)
        }
    return rows


def answers(fit: AreaFit) -> Draws:
    risks = fit.relative_risks.reshape(*fit._run.overflow.shape, -1)
    names = fit._atlas.table.index
    return parameters(fit) | {
        f"the rate in {names[x]}": risks[..., x]
        for x in thinned(np.arange(len(names)), JUDGED_AREAS)
    }


def doubts(fit: AreaFit) -> list[Doubt]:
    capacity = fit.samples["g_log_jumps"].shape[1]
    is_cut = np.exp(-capacity / fit.samples["mass"]).mean() > MAX_LEFT_OUT
    return [too_few_atoms("map", capacity)] if is_cut else []


def statistics(fit: AreaFit) -> list[Statistic]:
    """The bands rest on how far single areas stray, and on how often they have no case."""
    some = fit._thinned(CHECKED_MAPS)
    law = fit._counts_law(some)
    cases = fit._completed_counts(some)[-1]
    is_used = ~np.isnan(cases) & (fit._atlas.exposures > 0)
    counts = np.vstack([cases, law.rvs(random_state=0)])[:, is_used]
    strays = np.abs(np.sqrt(counts + 0.375) - np.sqrt(law.mean().mean(0)[is_used] + 0.375))
    zeros = (counts == 0).mean(1)
    largest = strays.max(1)
    cures = (
        "Leave empty the counts that were never reported.",
        "Check that area's count and its exposure.",
    )
    name = fit._atlas.table.index[is_used][strays[0].argmax()]
    return [
        Statistic.among("the share of areas with no case", zeros[0], zeros[1:], 0.05, cures[0]),
        Statistic.among(
            f"the log of the largest residual (area {name})",
            np.log(largest[0]),
            np.log(largest[1:]),
            0.5,
            cures[1],
        ),
    ]


CHECKS = Checks(answers, parameters, doubts, statistics, subject="the rates or the effects")
