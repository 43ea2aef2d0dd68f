"""How far a field's fit can be trusted."""

from collections.abc import Iterator

import numpy as np

from numpyro_levy._arrays import take, thinned
from numpyro_levy.fits.checks import CHECKED_DRAWS, Statistic
from numpyro_levy.fits.convergence import Doubt, in_words, too_few_atoms
from numpyro_levy.fits.family import Checks
from numpyro_levy.fits.field.result import WORDS, FieldFit
from numpyro_levy.infer.diagnostics import Draws, label_free

CHECKED_POINTS = 500
# The atoms that were left out hold about exp(-room / mass) of the field.
MAX_LEFT_OUT = 0.15
# The summary diagnoses the intensity at this many of the points.
WATCHED_POINTS = 5


def _rough_intensities(fit: FieldFit, rows: np.ndarray, num_draws: int) -> Iterator[np.ndarray]:
    """At some draws, without the remainder. It is NumPy, to spare every fit a compilation."""
    pattern = fit._pattern
    size = rows.shape[1]
    region = (
        np.prod(pattern.high - pattern.low) if pattern.region is None else pattern.polygon().area
    )
    for place in thinned(np.arange(fit._run.overflow.size), num_draws):
        draw = take(fit.samples, place)
        atoms = draw["g_atoms"].reshape(-1, size)
        scales = draw.get("g_atoms_scale", draw["scale"])
        logs = (
            draw["g_log_jumps"][: len(atoms)]
            - ((rows[:, None] - atoms) ** 2).sum(2) / scales**2 / 2
        )
        found = (np.exp(logs) / (2 * np.pi * scales**2) ** (size / 2)).sum(1)
        found += draw.get("baseline_share", 0.0) * len(pattern.points) / region
        if pattern.covariates:
            shape = np.array(pattern.covariates.values.shape[:-1])
            cells = np.minimum(
                (rows - pattern.low) / (pattern.high - pattern.low) * shape, shape - 1
            )
            found *= np.exp(pattern.covariates.values[*cells.astype(int).T] @ draw["effects"])
        yield found


def parameters(fit: FieldFit) -> Draws:
    rows = label_free(fit._run.draws)
    if fit._pattern.is_varying:
        some = thinned(fit._pattern.points, WATCHED_POINTS)
        intensities = np.array(list(_rough_intensities(fit, some, fit._run.overflow.size))).T
        rows |= {
            f"intensity[{k}]": x.reshape(fit._run.overflow.shape) for k, x in enumerate(intensities)
        }
    return rows


def answers(fit: FieldFit) -> Draws:
    """Atoms with scales of their own give one intensity at many typical scales."""
    words = {"total": WORDS["total"]}
    if not fit._pattern.is_varying:
        words["scale"] = WORDS["scale"]
    words |= {
        f"intensity[{k}]": f"the intensity at test point {k + 1}" for k in range(WATCHED_POINTS)
    }
    effects = {
        f"the effect of {name}": x.to_numpy().reshape(fit._run.overflow.shape)
        for name, x in fit.coefficients.items()
    }
    return in_words(parameters(fit), words) | effects


def doubts(fit: FieldFit) -> list[Doubt]:
    capacity = fit.samples["g_log_jumps"].shape[1]
    is_cut = (
        fit._pattern.is_varying and np.exp(-capacity / fit.samples["mass"]).mean() > MAX_LEFT_OUT
    )
    return [too_few_atoms("pattern", capacity)] if is_cut else []


def statistics(fit: FieldFit) -> list[Statistic]:
    """If points ignore each other, exp(-the expected points within the nearest one) is uniform."""
    from scipy.spatial import KDTree

    rows = fit._pattern.points.reshape(len(fit._pattern.points), -1)
    if len(rows) < 2:
        return []
    some = thinned(rows, CHECKED_POINTS)
    size = rows.shape[1]
    reach = KDTree(rows).query(some, [2])[0][:, 0]
    volumes = 2 * reach if size == 1 else np.pi * reach**2
    uniforms = []
    for intensities in _rough_intensities(fit, some, CHECKED_DRAWS):
        uniforms.append(np.mean(-np.expm1(-intensities * volumes)))
    cure = (
        "The points repeat, clump or repel each other. Merge duplicates, or use a Hawkes "
        "or a renewal process."
    )
    # Neighbours share their distance, which doubles the variance of a mean of uniforms.
    name = "the rescaled distance to the nearest point"
    spread = np.sqrt(2 / 12 / len(some))
    return [Statistic.normal(name, np.mean(uniforms), 0.5, spread, 0.12, cure)]


CHECKS = Checks(answers, parameters, doubts, statistics, subject="the intensity")
