"""What a reader is told of a fit: in a notebook, in the terminal, and on a page."""

import os
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._files import whole_or_nothing
from numpyro_levy._messages import counted, readable
from numpyro_levy.fits.checks import FALSE_ALARMS, misfits, statistics_table
from numpyro_levy.fits.convergence import Doubt, doubts_about
from numpyro_levy.fits.family import FAMILIES, Posterior, RowResults
from numpyro_levy.fits.page import Caution, Code, Folded, as_text, fragment, page

# A report points out the checks whose p-value is below this.
BORDERLINE = 0.05
NOTEBOOK_ROWS, TERMINAL_ROWS = 10, 60


def doubts_of(fit: Posterior) -> list[Doubt]:
    checks = fit._family.checks
    doubts = doubts_about(fit._run, fit._diagnoses)
    if doubts:
        doubts.append(Doubt("other", f"Do not rely on {checks.subject} yet."))
    return doubts + checks.doubts(fit)


def _convergence(fit: Posterior) -> list[str]:
    if doubts := doubts_of(fit):
        return [Caution(" ".join(map(str, doubts)))]
    if not (diagnoses := fit._diagnoses.values()):
        is_compared = fit._run.position and len(fit._run.overflow) > 1
        return ["The chains have converged to the same answers."] if is_compared else []
    r_hat = max(x.r_hat for x in diagnoses)
    effective = min(x.least_ess for x in diagnoses)
    return [
        f"The chains have converged: no answer has an R-hat above {r_hat:.2f}, or fewer than "
        f"{effective:,.0f} effective draws."
    ]


def _data_summary(fit: Posterior) -> list[Any]:
    return [*fit._family.display.data_summary(fit), *map(str, fit._run.notes)]


def _methods(fit: Posterior) -> list[str]:
    display = fit._family.display
    num_chains, length = fit._run.overflow.shape
    return [
        f"The analysis is Bayesian. {display.method}",
        f"The results rest on {counted(num_chains, 'chain')} of {length:,} draws. Intervals are central "
        "95% credible intervals unless another level is stated, and they hold if the model does.",
        f"Reference: {display.reference}.",
    ]


def _shown_checks(checks: pd.DataFrame) -> list[Any]:
    if not len(checks):
        return []
    table = checks.drop(columns=["least", "cure"]).rename(columns={"chance": "p-value"})
    is_notable = checks.failed | (checks.chance < BORDERLINE)
    parts: list[Any] = [
        "Each check compares a statistic of the data with what the fitted model expects. Its p-value is "
        "the probability, under the model, of a value as far out. A check fails if that is below "
        f"{readable(FALSE_ALARMS / len(checks))} and the difference is large enough to matter."
    ]
    if is_notable.any():
        parts += [f"These have a p-value below {BORDERLINE}:", table[is_notable]]
    if not is_notable.all():
        parts.append(
            Folded(f"Checks that passed clearly: {np.sum(~is_notable)}", table[~is_notable])
        )
    return parts


def for_notebook(fit: Posterior) -> str:
    results = fit._family.display.results(fit)[:2]
    start = [x[:NOTEBOOK_ROWS] if isinstance(x, pd.DataFrame) else x for x in results]
    return fragment([repr(fit).splitlines()[0].strip("<>"), *start, *_convergence(fit)])


def for_terminal(fit: Posterior, **options: Any) -> str:
    def spelled(part: Any) -> str:
        return (
            part
            if isinstance(part, str)
            else as_text(part).to_string(index=False, max_rows=TERMINAL_ROWS, max_colwidth=100)
        )

    parts = [*_data_summary(fit), *fit._family.display.results(fit, **options), *_convergence(fit)]
    return "\n\n".join(spelled(x) for x in parts if not isinstance(x, Folded))


def write_report(
    fit: Posterior, path: str | os.PathLike, command: str = "", source: str = "", **options: Any
) -> None:
    """The command gives its own line, and the name of its file."""
    import matplotlib.pyplot as plt

    display = fit._family.display
    checks = statistics_table([] if fit.model is None else fit._family.checks.statistics(fit))
    failures = [Caution(x) for x in misfits(checks)]
    answer = display.results(fit, **options)
    convergence = _convergence(fit)
    if failures or any(isinstance(x, Caution) for x in convergence):
        answer.insert(0, Caution("Parts of this answer are in doubt: see below."))
    figure = display.plot(fit, None, **options).figure
    call = f"import numpyro_levy as nl\n\nfit = nl.{fit._family.function}({fit._run.call or '...'})"
    sections = {
        "Results": [*answer, figure],
        "How far to trust them": [*convergence, *failures, *_shown_checks(checks)],
        "Data": _data_summary(fit),
        "Methods": _methods(fit),
        "To reproduce it": [
            Code(command or call),
            f"This page was made by numpyro-levy {metadata.version('numpyro-levy')}.",
        ],
    }
    try:
        text = page(f"{display.title}: {source}" if source else display.title, sections)
    finally:
        plt.close(figure)
    with whole_or_nothing(path) as partial:
        Path(partial).write_text(text, "utf-8", errors="replace")


def results_by_row(fit: Posterior, table: Any = None) -> RowResults:
    """For the fitted rows, or for those of a new table."""
    display = fit._family.display
    if table is None and display.fitted_rows:
        return display.fitted_rows(fit)
    if display.new_rows is None:
        able = dict.fromkeys(x.function for x in FAMILIES.values() if x.display.new_rows)
        raise ValueError(
            f"The result of {fit._family.function} adds no columns to new rows. Those of "
            f"{', '.join(able)} do. For its other answers, open it with load_fit."
        )
    return display.new_rows(fit, table)


def text_columns(fit: Posterior) -> list[Any]:
    return fit._family.display.text_columns(fit)
