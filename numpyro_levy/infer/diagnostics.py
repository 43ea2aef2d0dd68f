"""Whether chains agree, judged on the quantities that have no labels."""

from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

Draws = dict[str, np.ndarray]
MAX_R_HAT = 1.1


def diagnose(draws: np.ndarray) -> dict[str, float]:
    """Mean, sd, effective sample size and split R-hat of draws shaped (chains, draws)."""
    draws = np.asarray(draws, float)
    if draws.shape[1] < 4 or np.ptp(draws) == 0:
        return {"mean": draws.mean(), "sd": draws.std(), "ess": np.nan, "r_hat": np.nan}
    with np.errstate(divide="ignore", invalid="ignore"):
        ess, r_hat = effective_sample_size(draws), split_gelman_rubin(draws)
    return {"mean": draws.mean(), "sd": draws.std(), "ess": float(ess), "r_hat": float(r_hat)}


def label_free_rows(samples: dict[str, Any]) -> dict[str, dict[str, float]]:
    """The diagnostics of each small site but a measure's own, from draws grouped by chain."""
    rows = {}
    prefixes = [name.removesuffix("_log_jumps") for name in samples if name.endswith("_log_jumps")]
    labelled = tuple(f"{prefix}_{part}" for prefix in prefixes for part in ("log_jumps", "atoms"))
    for name, draws in sorted(samples.items()):
        if not name.startswith(labelled) and np.prod(draws.shape[2:]) <= 10:
            for index in np.ndindex(draws.shape[2:]):
                rows[name + (str(list(index)) if index else "")] = diagnose(
                    np.asarray(draws)[:, :, *index]
                )
    return rows


def disagreement(draws: Draws) -> str | None:
    """In words, the site on which the chains differ most, if they differ."""
    found = [(row["r_hat"], name) for name, row in label_free_rows(draws).items()]
    r_hat, name = max((pair for pair in found if pair[0] > MAX_R_HAT), default=(None, None))
    return name and f'The chains disagree: "{name}" has an R-hat of {r_hat:.2f}.'
