"""Whether default fits converge, and whether those that say so agree from seed to seed."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
from timing import Clock, Row, compared

import numpyro_levy as nl
from numpyro_levy.fits.regimes.result import RegimeFit
from numpyro_levy.fits.topics.result import TopicFit
from numpyro_levy.infer.diagnostics import as_records

SEEDS = range(3)


def fits(args):
    data, call = nl.datasets, functools.partial

    return {
        "mixture of eruptions": call(nl.fit_mixture, data.faithful()),
        "mixture of air quality": call(nl.fit_mixture, data.airquality().iloc[:, :4]),
        "survival in leukaemia": call(
            nl.fit_survival, data.gehan(), "weeks", "relapsed", ["treatment"]
        ),
        "survival of catheters": call(
            nl.fit_survival, data.kidney(), "time", "status", ["age", "sex"]
        ),
        "species of birds": call(nl.fit_species, data.sipoo()),
        "species of mites": call(nl.fit_species, data.mite()),
        "field of explosions": call(nl.fit_field, data.coal()),
        "field of trees": call(nl.fit_field, data.bei()[::12]),
        "regimes of a geyser": call(nl.fit_regimes, data.geyser().waiting),
        "regimes of returns": call(nl.fit_regimes, data.sp500()[:500]),
        "graph of a novel": call(nl.fit_graph, data.miserables().iloc[:, :2]),
        "graph of blogs": call(nl.fit_graph, compared(args, "blogs").iloc[:, :2]),
        "areas in 1974": call(nl.fit_areas, data.sids(), "deaths_1974", "births_1974"),
        "areas in 1979": call(nl.fit_areas, data.sids(), "deaths_1979", "births_1979"),
        "factors of personality": call(nl.fit_factors, data.bfi().iloc[:500, :25]),
        "factors of crabs": call(nl.fit_factors, data.crabs().select_dtypes("float")),
        "topics of novels": call(nl.fit_topics, data.austen()[::4]),
        "topics of speeches": call(nl.fit_topics, compared(args, "speeches").text[:300]),
    }


def largest_gap(summaries):
    """Between two seeds' means, in Monte Carlo errors. Rows with few effective draws have no such error."""
    gaps = [np.nan]
    for a, b in itertools.combinations(summaries, 2):
        errors = np.sqrt(a.sd**2 / a.ess + b.sd**2 / b.ess)
        is_known = (np.minimum(a.ess, b.ess) >= 100) & (errors > 0)
        gaps += list((abs(a["mean"] - b["mean"]) / errors)[is_known])
    return np.nanmax(gaps)


def compared_rows(fit):
    """Of regimes and topics, the summary holds only nuisance parameters."""
    if isinstance(fit, TopicFit | RegimeFit):
        return pd.DataFrame(as_records(fit._family.checks.answers(fit))).T
    return fit.summary()


def seeds(args):
    warnings.simplefilter("ignore")
    for name, fit in fits(args).items():
        with Clock() as clock:
            results = [fit(seed=seed) for seed in SEEDS]
        sound = [compared_rows(x) for x in results if not x.doubt]
        result = (
            f"{len(sound)} of {len(SEEDS)} converged, and differ by {largest_gap(sound):.1f} errors"
        )
        yield Row(name, f"{result}; {clock.cpu / len(SEEDS):.0f} s each")
