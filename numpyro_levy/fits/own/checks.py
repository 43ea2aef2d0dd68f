"""How far the fit of a user's model can be trusted."""

import numpy as np

from numpyro_levy.fits.checks import CHECKED_DRAWS, Statistic, completed_from
from numpyro_levy.fits.family import ChangedModel, Checks
from numpyro_levy.fits.own.result import ModelFit
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.forward import fingerprint


def verify(fit: ModelFit) -> None:
    """A model can read anything, and what it read may have changed since it was fitted."""
    then = fit._data.fingerprint or {}
    if fit.model is None or not then:
        return
    now = fingerprint(fit._data.bound, fit.samples)
    for name in sorted({*then, *now}):
        pair = then.get(name, np.nan), now.get(name, np.nan)
        if not np.isclose(*pair, rtol=1e-4, atol=1e-3, equal_nan=name in then and name in now):
            raise ChangedModel(
                f'The model or its data have changed since the fit: the log density of "{name}" '
                f"at its last draw was {pair[0]:.6g}, and is now {pair[1]:.6g}. Restore them, or "
                "fit again."
            )


def statistics(fit: ModelFit) -> list[Statistic]:
    some = fit._thinned(5 * CHECKED_DRAWS)
    found = []
    cure = "Give that site a distribution with other tails, or more structure."
    ranges = fit._simulator.ranges(some)
    for site, drawn in fit._simulator.replicates(some).items():
        if (observed := fit._observations.get(site)) is None or observed.size < 2:
            continue
        low, high = ranges.get(site, (observed, observed))
        completed = completed_from(drawn, low, high)
        both = np.where(np.isfinite(completed), np.concatenate([completed[None], drawn]), np.nan)
        both = both.reshape(len(drawn) + 1, -1)
        low, lower, middle, upper, high = np.nanquantile(
            both, [0.025, 0.25, 0.5, 0.75, 0.975], axis=1
        )
        least = max(0.1 * np.nanstd(both[0]), 1.0 * (drawn.dtype.kind in "iu"))
        own = {
            "median": middle,
            "interquartile range": upper - lower,
            "2.5% point": low,
            "97.5% point": high,
        }
        found += [
            Statistic.among(f'the {name} of "{site}"', x[0], x[1:], least, cure)
            for name, x in own.items()
        ]
    return found


def parameters(fit: ModelFit) -> Draws:
    return fit._data.rows(fit._run.draws)


def answers(fit: ModelFit) -> Draws:
    rows = parameters(fit) | fit._data.spot_checks(fit._run.draws)
    return {f'"{name}"': x for name, x in rows.items()}


# Simulating would compile the model again, so it waits until it is asked for.
CHECKS = Checks(answers, parameters, statistics=statistics, runs_at_once=False)
