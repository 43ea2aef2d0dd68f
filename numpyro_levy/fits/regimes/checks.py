"""How far a fit of regimes can be trusted."""

import itertools

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy._messages import option
from numpyro_levy.fits.checks import CHECKED_DRAWS, Statistic
from numpyro_levy.fits.family import Checks
from numpyro_levy.fits.regimes.result import PER_STEP, RegimeFit
from numpyro_levy.infer.diagnostics import Draws, label_free
from numpyro_levy.sequences.residuals import order_in_time
from numpyro_levy.sequences.segmentation import aligned, shares

CHECKED_COLUMNS, CHECKED_STEPS = 4, 5000
# The regimes are judged at this many evenly spaced steps, of which the last begins the forecast.
JUDGED_STEPS = 8
# The chains have not converged if they give this share of a step, on average, to different regimes.
MAX_DIFFERENT = 0.15


def parameters(fit: RegimeFit) -> Draws:
    return label_free({name: x for name, x in fit._run.draws.items() if name not in PER_STEP})


def answers(fit: RegimeFit) -> Draws:
    """The parameters of the regime that holds a given step have no labels."""
    series = fit._series
    layout = series.layout
    paths = fit.samples["path"].astype(int)
    atoms = fit.samples["g0_atoms"].reshape(*fit.samples["g0_atoms"].shape[:2], -1)
    name = series.encoding.shown[0].name
    # An atom begins with the first number's mean, or else with the probability of the first level.
    entries = {f'the level of "{name}"': 0}
    if layout.num_numbers:
        is_matrix = layout.is_full or series.lags
        entries[f'the spread of "{name}"'] = layout.num_numbers if is_matrix else 1
    rows = {}
    for step in np.unique(np.linspace(0, paths.shape[1] - 1, JUDGED_STEPS).astype(int)):
        own = atoms[np.arange(len(paths)), paths[:, step]]
        for about, entry in entries.items():
            rows[f"{about} at step {step}"] = own[:, entry].reshape(fit._run.overflow.shape)
    return rows


def compare_paths(draws: Draws) -> str | None:
    chains = [thinned(paths, 50) for paths in draws["path"]]
    paths = aligned(np.concatenate(chains))
    each = [shares(own, paths.max() + 1) for own in np.split(paths, len(chains))]
    gap = max(np.abs(a - b).sum(1).mean() / 2 for a, b in itertools.combinations(each, 2))
    if gap <= MAX_DIFFERENT:
        return None
    return f"The chains have not converged: they give {gap:.0%} of the steps to different regimes."


def statistics(fit: RegimeFit) -> list[Statistic]:
    """Within a regime, what the lags leave must have no order in time.

    Shuffling it shows what that means.
    """
    series = fit._series
    found = []
    z, x, ids, has_past = series.training_data()
    order = np.argsort(ids, stable=True)[:CHECKED_STEPS]
    draws = thinned(np.arange(len(fit.samples["path"])), CHECKED_DRAWS // 3)
    strays = fit.samples.get("is_outlier", 0 * fit.samples["path"])[draws].astype(bool)
    more = option("lags", series.lags + 1)
    for place, column in enumerate(
        series.encoding.shown[: min(series.layout.num_numbers, CHECKED_COLUMNS)]
    ):
        usable = (has_past & ~np.isnan(z[:, place]) & ~strays)[:, order]
        cure = f"Such a series is cut into false regimes. Pass {more}, or fit its differences."
        paths = fit.samples["path"][draws][:, order]
        own = order_in_time(z[order, place], x[order], ids[order], paths, usable)
        names = (
            f'the correlation of "{column.name}" with the step before',
            f'the trend of "{column.name}"',
        )
        for name, (observed, shuffled), least in zip(names, own, (0.15, 0.03), strict=True):
            found.append(
                Statistic.among(f"{name}, within regimes", observed, shuffled, least, cure)
            )
    return found


CHECKS = Checks(answers, parameters, statistics=statistics, subject="the regimes or the forecast")
