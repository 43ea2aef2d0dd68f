"""How far a table's fit can be trusted."""

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy._messages import option
from numpyro_levy.fits.checks import CHECKED_DRAWS, Statistic
from numpyro_levy.fits.convergence import Doubt
from numpyro_levy.fits.family import Checks
from numpyro_levy.fits.table.agreement import predictions
from numpyro_levy.fits.table.draws import SHARED, SHIFTS
from numpyro_levy.fits.table.result import MixtureFit
from numpyro_levy.infer.diagnostics import Draws, label_free

# The check looks at this many rows and columns, and minds a misfit of this many standard deviations.
CHECKED_ROWS, CHECKED_COLUMNS, LEAST_MISFIT = 1000, 20, 0.3


def parameters(fit: MixtureFit) -> Draws:
    hidden = {SHARED, SHIFTS, *(["g_total_mass"] if fit._encoding.layout.num_groups else [])}
    return label_free({name: x for name, x in fit._run.draws.items() if name not in hidden})


def doubts(fit: MixtureFit) -> list[Doubt]:
    text = fit._clustering_doubt
    return [Doubt("other", text, "Read the labels as one of several.")] if text else []


def statistics(fit: MixtureFit) -> list[Statistic]:
    """Answers rest on each column's bulk and tails, or on its commonest level."""
    rows, groups = (thinned(x, CHECKED_ROWS) for x in fit._encoding.training_rows())
    some = fit._thinned(CHECKED_DRAWS)
    tables = np.concatenate([rows[None], fit._new_rows(some, groups)])
    found = []
    for place, column in thinned(list(enumerate(fit._columns)), CHECKED_COLUMNS):
        is_seen = ~np.isnan(rows[:, place])
        if not is_seen.any():
            continue
        cells = tables[:, is_seen, place]
        cure = f'Give "{column.name}" another type with {option("types")}.'
        if column.is_numeric:
            for level in (0.1, 0.5, 0.9):
                x = np.quantile(cells, level, axis=1)
                name = f'the {level:.0%} point of "{column.name}"'
                on_scale = Statistic.among(name, x[0], x[1:], LEAST_MISFIT, cure)
                own = column.unstandardize(np.array([x[0], on_scale.expected]))
                # A count's quantile jumps by 1 at the smallest change of a share.
                step = 1.0 * (column.kind == "count")
                least = step if abs(x[0] - on_scale.expected) > LEAST_MISFIT else np.inf
                found.append(on_scale._replace(observed=own[0], expected=own[1], least=least))
        else:
            x = np.mean(cells == np.bincount(cells[0].astype(int)).argmax(), axis=1)
            found.append(
                Statistic.among(f'the commonest share of "{column.name}"', x[0], x[1:], 0.1, cure)
            )
    return found


CHECKS = Checks(
    lambda fit: predictions(fit._encoding, fit._run.draws),
    parameters,
    doubts,
    statistics,
    subject="the densities, predictions or filled values",
)
