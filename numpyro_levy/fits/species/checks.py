"""How far a fit of species can be trusted."""

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.family import Checks
from numpyro_levy.fits.species.result import NUM_RARE, SOME_DRAWS, SpeciesFit
from numpyro_levy.infer.diagnostics import Draws

WORDS = {
    "discount": "the share of rare species",
    "expected_seen": "the number of species seen",
    "curvature": "the curve of the abundances",
    "effort_spread": "the sites' differences",
}
TIMES = ("once", "twice", "three times")


def parameters(fit: SpeciesFit) -> Draws:
    return {name: x for name, x in sorted(fit._run.draws.items()) if x.ndim == 2}


def answers(fit: SpeciesFit) -> Draws:
    """The mass follows from the others, and can overflow."""
    return {
        WORDS.get(name, f'"{name}"'): x for name, x in parameters(fit).items() if name != "mass"
    }


def statistics(fit: SpeciesFit) -> list[Statistic]:
    from scipy.stats import poisson

    draws = thinned(np.arange(fit._run.overflow.size), SOME_DRAWS)
    logs = np.clip(fit._pool.log_counts[draws], -300, 50)
    masses = fit._pool.log_masses[draws]
    times = np.arange(NUM_RARE + 1)[:, None, None]
    chances = poisson.pmf(times, np.exp(logs))
    if fit._counts.ndim == 2:
        efforts = fit.samples["effort"][draws]
        chances = (times == 0) * np.ones_like(logs)
        for shares in (efforts / efforts.sum(1, keepdims=True)).T:
            shown = -np.expm1(-np.exp(logs) * shares[:, None])
            chances = chances * (1 - shown) + np.pad(chances[:-1], ((1, 0), (0, 0), (0, 0))) * shown
    with np.errstate(divide="ignore"):
        means = np.exp(np.log(chances[1:]) + masses + fit._pool.log_counts[draws] - logs).sum(2)
    counts = fit._seen if fit._seen.ndim == 1 else fit._seen.sum(0)
    seen = (counts == times[1:, 0]).sum(1, keepdims=True)
    tails = np.minimum(poisson.cdf(seen, means).mean(1), poisson.sf(seen - 1, means).mean(1))
    cure = "So do not trust its forecasts. If rare species were filtered out, put them back."
    return [
        Statistic(
            f"the number of species seen {TIMES[k]}",
            seen[k, 0],
            means[k].mean(),
            2 * tails[k],
            0.0,
            cure,
        )
        for k in range(NUM_RARE)
    ]


CHECKS = Checks(
    answers, parameters, statistics=statistics, subject="the forecasts or the pool's size"
)
