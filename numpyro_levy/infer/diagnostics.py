"""Whether chains agree, judged on the quantities that have no labels."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

Draws = dict[str, np.ndarray]
MAX_R_HAT = 1.1


def diagnose(draws: np.ndarray) -> dict[str, float]:
    """Mean, sd, effective sample size and split R-hat of draws shaped (chains, draws).

    A whole number that never changes has settled. Any other number that does not is stuck, and has NaN.
    """
    is_whole, draws = np.asarray(draws).dtype.kind in "biu", np.asarray(draws, float)
    with np.errstate(all="ignore"):
        found = {"mean": draws.mean(), "sd": draws.std(), "ess": np.nan, "r_hat": np.nan}
        if draws.shape[1] < 4 or np.isnan(draws).any():
            return found
        if draws.min() == draws.max():
            return found | {"ess": draws.size, "r_hat": 1.0} if is_whole else found
        if not np.isfinite(found["sd"]):  # Ranks stand in for numbers that overflow.
            draws = np.unique(draws, return_inverse=True)[1].reshape(draws.shape).astype(float)
        return found | {
            "ess": float(effective_sample_size(draws)),
            "r_hat": float(split_gelman_rubin(draws)),
        }


def measure_sites(names: Collection[str]) -> set[str]:
    """The jumps and the atoms, whose labels swap from draw to draw."""
    prefixes = [name.removesuffix("_log_jumps") for name in names if name.endswith("_log_jumps")]
    starts = tuple(f"{prefix}_{part}" for prefix in prefixes for part in ("log_jumps", "atoms"))
    return {name for name in names if name.startswith(starts)}


def label_free(samples: dict[str, Any], most_entries: int = 10) -> Draws:
    """Each entry of each small site but a measure's own, from draws grouped by chain."""
    labelled = measure_sites(samples)
    return {
        name + (str(list(index)) if index else ""): np.asarray(draws)[:, :, *index]
        for name, draws in sorted(samples.items())
        if name not in labelled and np.prod(draws.shape[2:]) <= most_entries
        for index in np.ndindex(draws.shape[2:])
    }


def unsettled(rows: Draws) -> dict[str, float]:
    """The R-hats that are too high or NaN, the highest first."""
    r_hats = {name: diagnose(draws)["r_hat"] for name, draws in rows.items()}
    found = [(name, r_hat) for name, r_hat in r_hats.items() if not r_hat <= MAX_R_HAT]
    return dict(sorted(found, key=lambda pair: -np.nan_to_num(pair[1])))
