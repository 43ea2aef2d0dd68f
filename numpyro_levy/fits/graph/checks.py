"""How far a network's fit can be trusted."""

import numpy as np

from numpyro_levy._messages import option
from numpyro_levy.fits.checks import CHECKED_DRAWS, Statistic
from numpyro_levy.fits.convergence import in_words
from numpyro_levy.fits.family import Checks
from numpyro_levy.fits.graph.result import WORDS, GraphFit
from numpyro_levy.infer.diagnostics import Draws

# The check draws about this many links in all, and minds a statistic that is off by this share.
CHECKED_LINKS, LEAST_MISFIT = 2 * 10**6, 0.35
NUISANCE = ("num_communities", "root_tilt", "seen_root_mass")


def parameters(fit: GraphFit) -> Draws:
    rows = {name: x for name, x in sorted(fit._run.draws.items()) if name in (*WORDS, *NUISANCE)}
    if fit._data.sides:  # One side's weights can grow as the other's shrink.
        return {name: x for name, x in rows.items() if name.endswith(("discount", "communities"))}
    return rows


def answers(fit: GraphFit) -> Draws:
    """Chains find communities of their own, so with those only the discounts are compared."""
    rows = {name: x for name, x in parameters(fit).items() if name not in NUISANCE}
    if fit._data.has_communities:
        rows = {name: x for name, x in rows.items() if name.endswith("discount")}
    return in_words(rows, WORDS)


def statistics(fit: GraphFit) -> list[Statistic]:
    """Sparsity and growth rest on the degrees, which the model spreads at least as chance does."""
    size = int(np.clip(CHECKED_LINKS // len(fit._network.links.counts), 5, CHECKED_DRAWS))
    degrees = [fit._degrees, *fit._new_degrees(size)]
    spreads, largest = np.transpose([(np.std(x), np.max(x)) if len(x) else (0, 0) for x in degrees])
    cure = "So do not rely on the sparsity or the growth. "
    if spreads[0] < spreads[1:].mean():
        cure += "Its degrees are as regular as a grid's or a ring's, which need a spatial model."
    else:
        cure += f"If its links come in groups, pass {option('communities', True)}."
    return [
        Statistic.among(name, x[0], x[1:], LEAST_MISFIT * x[1:].mean(), cure)
        for name, x in (
            ("the degrees' standard deviation", spreads),
            ("the largest degree", largest),
        )
    ]


CHECKS = Checks(
    answers, parameters, statistics=statistics, subject="the sparsity, the growth or the links"
)
