"""Why a fit's answers cannot be trusted yet, as records."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from numpyro_levy._messages import counted, option
from numpyro_levy.infer.diagnostics import LEAST_EFFECTIVE, MAX_R_HAT, Diagnosis, Draws
from numpyro_levy.infer.runner import Run

MAX_NAMED = 3


class Doubt(NamedTuple):
    # Longer chains cure the first two kinds.
    kind: Literal["cut short", "not converged", "divergences", "capacity", "misfit", "other"]
    text: str
    cure: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.cure}".strip()


def in_words(rows: Draws, words: Mapping[str, str]) -> Draws:
    """The rows that have a name in words, under that name."""
    return {words[name]: x for name, x in rows.items() if name in words}


def too_few_atoms(what: str, capacity: int) -> Doubt:
    text = f"The {what} has more detail than its {capacity} atoms can hold."
    return Doubt("other", text, f"Pass {option('max_clusters', 2 * capacity)}.")


def _in_figures(name: str, found: Diagnosis) -> str:
    if np.isnan(found.r_hat):
        return f"{name} (it never moves, or is NaN)"
    return f"{name} (R-hat {found.r_hat:.2f}, {counted(round(found.least_ess), 'effective draw')})"


def doubts_about(run: Run, diagnoses: dict[str, Diagnosis]) -> list[Doubt]:
    """`diagnoses` are those of the answers that the fit shows, by their names in words."""
    found = []
    if run.shortfall:
        found.append(Doubt("cut short", run.shortfall))
    if run.doubt:
        found.append(Doubt("not converged", run.doubt))
    failed = [pair for pair in diagnoses.items() if not pair[1].has_converged]
    if failed:
        failed.sort(key=lambda pair: -pair[1].length_needed)
        named = ", ".join(_in_figures(*pair) for pair in failed[:MAX_NAMED])
        more = f" and {len(failed) - MAX_NAMED} more" if len(failed) > MAX_NAMED else ""
        rule = f"R-hat should be at most {MAX_R_HAT}, with {LEAST_EFFECTIVE} effective draws."
        text = f"The chains have not converged for {named}{more}. {rule}"
        found.append(Doubt("not converged", text))
    if num_diverged := np.sum((run.stats or {}).get("diverging", 0)):
        text = f"{num_diverged:,} of {run.overflow.size:,} draws diverged"
        found.append(Doubt("divergences", f"{text}, so part of the posterior may be missing."))
    if run.overflow.any():
        capacity = run.position and run.position.effort.rooms[-1]
        larger = (
            option("max_clusters", 2 * capacity)
            if capacity
            else f"a larger {option('max_clusters')}"
        )
        text = "The draws are not from the posterior: the fit needs more clusters than its capacity allows."
        found.append(Doubt("capacity", text, f"Run it again with {larger}."))
    return found


def length_needed(run: Run, diagnoses: dict[str, Diagnosis]) -> float:
    """How many times as long the chains should be, or 0 if longer ones would change no verdict.

    Longer chains are thinned to as many draws, so very few of those can never be enough.
    """
    can_be_enough = run.overflow.size >= 2 * LEAST_EFFECTIVE
    failed = (x for x in diagnoses.values() if not x.has_converged)
    curable = (x for x in failed if can_be_enough or not x.r_hat <= MAX_R_HAT)
    return max((x.length_needed for x in curable), default=0.0)
