"""Checks of a finished run: convergence and truncation."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC
from numpyro.primitives import Messenger

from numpyro_levy._arrays import Numeric, concretely_in_float64, take, to_float64
from numpyro_levy._checks import TruncationWarning
from numpyro_levy.analysis.density import posterior_density
from numpyro_levy.analysis.draws import Samples, map_draws, sites_at
from numpyro_levy.analysis.partitions import thinned
from numpyro_levy.distributions.observed_mixture import (
    count_observations,
    innermost,
    is_mixture_site,
)
from numpyro_levy.primitives import Request
from numpyro_levy.truncation.levels import PAIRS_PER_TOLERANCE
from numpyro_levy.truncation.moments import gap

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_TOLERANCE = 0.01
REPORT_DRAWS = 200
GAP_DRAWS = 25


def diagnose(draws: np.ndarray) -> dict[str, float]:
    """Mean, sd, effective sample size and split R-hat of draws shaped (chains, draws)."""
    draws = np.asarray(draws, float)
    if draws.shape[1] < 4 or np.ptp(draws) == 0:
        return {"mean": draws.mean(), "sd": draws.std(), "ess": np.nan, "r_hat": np.nan}
    with np.errstate(divide="ignore", invalid="ignore"):
        ess, r_hat = effective_sample_size(draws), split_gelman_rubin(draws)
    return {"mean": draws.mean(), "sd": draws.std(), "ess": float(ess), "r_hat": float(r_hat)}


def summary(mcmc: MCMC, *args: Any, grid: Numeric = None, **kwargs: Any) -> "pd.DataFrame":
    """Mean, sd, effective sample size and split R-hat of the quantities that have no labels.

    Components swap labels, so R-hat means nothing for one atom or jump. The rows are the other
    sites with up to 10 entries, and with a `grid` and the model's arguments, the mixture's density
    there. Reference: Gelman and others (2013), Bayesian Data Analysis, section 11.4.

    >>> list(nl.summary(galaxy_mcmc, galaxy_data, grid=[20.0]).index)
    ['g_log_u', 'g_num_clusters', 'g_total_mass', 'density(20.0)']
    """
    import pandas as pd

    samples, rows = mcmc.get_samples(group_by_chain=True), {}
    prefixes = [name.removesuffix("_log_jumps") for name in samples if name.endswith("_log_jumps")]
    labelled = tuple(f"{prefix}_{part}" for prefix in prefixes for part in ("log_jumps", "atoms"))
    for name, draws in sorted(samples.items()):
        if not name.startswith(labelled) and np.prod(draws.shape[2:]) <= 10:
            for index in np.ndindex(draws.shape[2:]):
                rows[name + (str(list(index)) if index else "")] = diagnose(
                    np.asarray(draws)[:, :, *index]
                )
    if grid is not None:
        density = np.asarray(
            posterior_density(mcmc.sampler.model, mcmc.get_samples(), grid, *args, **kwargs)
        )
        for point, draws in zip(
            np.asarray(grid, float).round(4).tolist(), np.moveaxis(density, 1, 0), strict=True
        ):
            rows[f"density({point})"] = diagnose(draws.reshape(mcmc.num_chains, -1))
    return pd.DataFrame(rows).T


@dataclasses.dataclass(frozen=True)
class MeasureReport:
    level: int
    tolerance: float
    moment_gap: float
    remainder_share: float
    shared_pairs: float | None

    @property
    def ok(self) -> bool:
        # The pairs were bounded under the prior, so the posterior gets some slack.
        pairs_ok = (
            self.shared_pairs is None
            or self.shared_pairs <= 2 * PAIRS_PER_TOLERANCE * self.tolerance
        )
        return pairs_ok and not self.moment_gap > self.tolerance * (1 + 1e-4)

    def __str__(self) -> str:
        pairs = (
            "" if self.shared_pairs is None else f", {self.shared_pairs:.2g} pairs in dropped atoms"
        )
        verdict = (
            "enough"
            if self.ok
            else "too low: lower moment_match's tolerance or raise crm's truncation"
        )
        return (
            f"level {self.level}, moment gap {self.moment_gap:.2g} (tolerance {self.tolerance:g}), "
            f"{self.remainder_share:.2%} of the mass beyond it{pairs}. The level is {verdict}."
        )


class TruncationReport(dict[str, MeasureReport]):
    @property
    def ok(self) -> bool:
        return all(report.ok for report in self.values())

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {report}" for name, report in self.items())


class _Requests(Messenger):
    def __init__(self) -> None:
        self.found: list[Request] = []
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "crm":
            self.found.append(msg["value"])


def truncation_report(
    model: Callable[..., Any], samples: Samples, *args: Any, **kwargs: Any
) -> TruncationReport:
    """Check each `crm`'s level against the posterior, and warn if it is too low.

    The result prints in words, has ``.ok``, and maps each measure's name to its ``level``,
    ``tolerance``, ``moment_gap`` (the median of :func:`moment_gap` over the posterior of the
    measure's parameters), ``remainder_share`` (the mean share of mass beyond the level) and
    ``shared_pairs``. The last is the posterior mean of n (n - 1) / 2 · Σ_{k>M} p_k² for a mixture
    under a gradient sampler. Gibbs sampling does not depend on it, and reports None.

    >>> nl.truncation_report(galaxy_model, galaxy_samples, galaxy_data).ok
    True
    """
    facts: dict[str, tuple[Request, int | None]] = {}

    def inspect(_: Array, draw: Samples) -> dict[str, tuple]:
        collector = _Requests()
        with collector:
            sites = sites_at(model, draw, args, kwargs)
        mixtures = [
            site for site in sites.values() if is_mixture_site(site) and site["is_observed"]
        ]
        measured = {}
        for request in collector.found:
            site = next(
                s
                for s in sites.values()
                if s["type"] == "sample" and innermost(s["fn"]) is request.law
            )
            name, levy, value = (
                site["name"].removesuffix("_log_jumps"),
                request.typical_levy(),
                site["value"],
            )
            n = sum(
                count_observations(s)
                for s in mixtures
                if innermost(s["fn"]).g._name == request.name
            )
            by_gibbs = innermost(site["fn"]).adopted or f"{name}_log_u" in draw
            facts[name] = (request, None if by_gibbs or not n else n)
            jumps = value[..., :-1] if request.keep else value
            cutoff = jnp.where(jumps == -jnp.inf, jumps.max() if by_gibbs else jumps, jumps).min(-1)
            log_total = jax.nn.logsumexp(value, axis=-1)
            rest, squares = (levy.log_dropped_cumulant(k, cutoff) - k * log_total for k in (1, 2))
            share = jnp.exp(value[..., -1] - log_total) if request.keep else jax.nn.sigmoid(rest)
            measured[name] = (levy, share.mean(), jnp.exp(squares).mean())
        return measured

    draws = jax.device_get(
        map_draws(inspect, {k: thinned(v, REPORT_DRAWS) for k, v in samples.items()}, 1)
    )
    if not draws:
        raise ValueError("The model has no crm: pass the model that the draws came from.")
    report = TruncationReport()
    for name, (levies, shares, squares) in draws.items():
        request, n = facts[name]
        level = request.law.latent_size  # type: ignore[union-attr]
        with concretely_in_float64():
            members = (
                to_float64(take(levies, i)) for i in thinned(np.arange(len(shares)), GAP_DRAWS)
            )
            gaps = [
                np.max(gap(levy, np.full(1, float(level)), request.keep, request.located))
                for levy in members
            ]
        tolerance = request.matcher.tolerance if request.matcher else DEFAULT_TOLERANCE
        pairs = None if n is None else float(n * (n - 1) / 2 * squares.mean())
        # A measure with no moments has no gap, and is judged by its pairs alone.
        report[name] = MeasureReport(
            level, tolerance, float(np.median(gaps)), float(shares.mean()), pairs
        )
    if not report.ok:
        warnings.warn(repr(report), TruncationWarning, stacklevel=2)
    return report
