"""Whether a measure's level was enough for the posterior."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import PyTree, concretely_in_float64, is_traced, take, thinned, to_float64
from numpyro_levy._checks import TruncationWarning
from numpyro_levy._messages import warn
from numpyro_levy.core.draws import Samples, map_draws, run_at
from numpyro_levy.core.random_measure import ReweightedMeasure
from numpyro_levy.core.recorder import summarized_law
from numpyro_levy.core.request import Request, Site
from numpyro_levy.core.usage import Load, Tally
from numpyro_levy.truncation.levels import PAIRS_PER_TOLERANCE
from numpyro_levy.truncation.moments import gap

DEFAULT_TOLERANCE = 0.01
REPORT_DRAWS = 200
GAP_DRAWS = 25
# The pairs were bounded under the prior, so the posterior gets this much slack.
PAIRS_SLACK = 2
MAX_SHARE_FULL = 0.05


@dataclasses.dataclass(frozen=True)
class MeasureReport:
    level: int
    tolerance: float
    moment_gap: float
    remainder_share: float
    shared_pairs: float | None
    # The share of the draws that use every atom. Their remainder may be small only for want of more.
    share_full: float = 0.0

    @property
    def ok(self) -> bool:
        most_pairs = PAIRS_SLACK * PAIRS_PER_TOLERANCE * self.tolerance
        pairs_ok = self.shared_pairs is None or self.shared_pairs <= most_pairs
        return (
            pairs_ok
            and self.share_full <= MAX_SHARE_FULL
            and not self.moment_gap > self.tolerance * (1 + 1e-4)
        )

    def __str__(self) -> str:
        gap_ = "" if np.isnan(self.moment_gap) else f"moment gap {self.moment_gap:.2g}, "
        pairs = (
            "" if self.shared_pairs is None else f", {self.shared_pairs:.2g} pairs in dropped atoms"
        )
        if self.share_full:
            pairs += f", and {self.share_full:.0%} of the draws use every atom"
        cure = "too low: lower moment_match's tolerance or raise crm's truncation"
        return (
            f"level {self.level}, {gap_}tolerance {self.tolerance:g}, {self.remainder_share:.2%} of "
            f"the mass beyond it{pairs}. The level is {'enough' if self.ok else cure}."
        )


class TruncationReport(dict[str, MeasureReport]):
    @property
    def ok(self) -> bool:
        return all(report.ok for report in self.values())

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {report}" for name, report in self.items())


class _Dropped(NamedTuple):
    """At one draw: the Lévy measure, and the sum and the sum of squares of the dropped weights."""

    levy: PyTree
    share: Array
    squares: Array


def _dropped(request: Request, value: Array, by_gibbs: bool) -> _Dropped:
    levy = request.typical_levy()
    jumps = value[..., :-1] if request.keep else value
    cutoff = jnp.where(jumps == -jnp.inf, jumps.max() if by_gibbs else jumps, jumps).min(-1)
    log_total = jax.nn.logsumexp(value, axis=-1)
    rest, squares = (levy.log_dropped_cumulant(k, cutoff) - k * log_total for k in (1, 2))
    share = jnp.exp(value[..., -1] - log_total) if request.keep else jax.nn.sigmoid(rest)
    return _Dropped(levy, share.mean(), jnp.exp(squares).mean())


def _with_covariates(dropped: _Dropped, name: str, sites: dict[str, Site]) -> _Dropped:
    """Reweighting changes the remainder's share, row by row. The dropped weights grow with it."""
    measures = (law.g for law in map(summarized_law, sites.values()) if law is not None)
    own = [g for g in measures if isinstance(g, ReweightedMeasure) and g.root == name]
    if not own or own[0].log_rest is None:
        return dropped
    share = jnp.concatenate([g.normalize().remainder for g in own]).mean()
    growth = share / jnp.maximum(dropped.share, 1e-30)
    return _Dropped(dropped.levy, share, dropped.squares * growth**2)


def _moment_gap(request: Request, levies: PyTree, count: int) -> float:
    level = np.full(1, float(request.law.latent_size))
    with concretely_in_float64():
        members = (to_float64(take(levies, i)) for i in thinned(np.arange(count), GAP_DRAWS))
        return float(
            np.median([np.max(gap(x, level, request.keep, request.located)) for x in members])
        )


def report_on(
    model: Callable[..., Any],
    samples: Samples,
    args: tuple,
    kwargs: dict[str, Any],
    with_gaps: bool,
) -> TruncationReport:
    requests: dict[str, Request] = {}
    loads: dict[str, Load] = {}

    def count(draw: Samples) -> None:
        with (tally := Tally()):
            sites = run_at(model, draw, args, kwargs)[1]
        loads.update(tally.loads(x for n, x in sites.items() if x.get("is_observed") or n in draw))

    def inspect(_: Array, draw: Samples) -> dict[str, _Dropped]:
        found, sites = run_at(model, draw, args, kwargs)
        # A measure on another measure has exact masses, and only its root is truncated.
        requests.update({request.prefix: request for request in found if request.parent is None})
        return {
            name: _with_covariates(
                _dropped(request, sites[request.jump_site]["value"], f"{name}_log_u" in draw),
                name,
                sites,
            )
            for name, request in requests.items()
        }

    some = {name: thinned(draws, REPORT_DRAWS) for name, draws in samples.items()}
    draws = jax.device_get(map_draws(inspect, some, 1))
    report = TruncationReport()
    jax.eval_shape(count, take(jax.device_get(some), 0))
    for name, (levies, shares, squares) in draws.items():
        request = requests[name]
        n, group_pairs = loads.get(name, Load())
        pairs = float(n * (n - 1) / 2 * squares.mean() + group_pairs * shares.mean())
        is_truncated = f"{name}_log_u" not in samples
        clusters = np.asarray(samples.get(f"{name}_num_clusters", 0))
        report[name] = MeasureReport(
            request.law.latent_size,
            request.matcher.tolerance if request.matcher else DEFAULT_TOLERANCE,
            # A measure with no moments has no gap, and is judged by its pairs alone.
            _moment_gap(request, levies, len(shares)) if with_gaps else np.nan,
            float(shares.mean()),
            pairs if is_truncated and n else None,
            float(np.mean(clusters >= request.law.latent_size))
            if is_truncated and request.keep
            else 0.0,
        )
    return report


def _with_warning(report: TruncationReport) -> TruncationReport:
    if not report.ok:
        warn(repr(report), TruncationWarning)
    return report


def warn_if_truncated(
    model: Callable[..., Any], samples: Samples, args: tuple, kwargs: dict[str, Any]
) -> None:
    """The test of pairs, for a mixture's draws that did not come from its own Gibbs moves."""
    if not is_traced((samples, args, kwargs)) and not any(
        name.endswith("_log_u") for name in samples
    ):
        _with_warning(report_on(model, samples, args, kwargs, with_gaps=False))


def truncation_report(
    model: Callable[..., Any], samples: Samples, *args: Any, **kwargs: Any
) -> TruncationReport:
    """Check each `crm`'s level against the posterior, and warn if it is too low.

    The result prints in words, has ``.ok``, and maps each measure's name to its ``level``,
    ``tolerance``, ``moment_gap`` (the median of :func:`moment_gap` over the posterior of the
    measure's parameters), ``remainder_share`` (the mean share of mass beyond the level) and
    ``shared_pairs``. The last is the posterior mean of n (n - 1) / 2 · Σ_{k>M} p_k² for a mixture
    under a gradient sampler. A mixture's own Gibbs moves do not depend on it, and report None.
    After ``g.reweight`` both samplers depend on it, and the shares are the reweighted ones.

    >>> nl.truncation_report(galaxy_model, galaxy_samples, galaxy_data).ok
    True
    """
    report = _with_warning(report_on(model, samples, args, kwargs, with_gaps=True))
    if not report:
        raise ValueError("The model has no crm: pass the model that the draws came from.")
    return report
