"""A fit of any NumPyro model."""

import functools
import time
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from numpyro_levy._checks import TruncationWarning, choice
from numpyro_levy._messages import warn
from numpyro_levy.core.draws import HANDLER_LOCK
from numpyro_levy.core.truncation_report import report_on
from numpyro_levy.fits.family import Export, Family
from numpyro_levy.fits.fit import needed_by, with_warnings
from numpyro_levy.fits.own.checks import CHECKS, parameters, verify
from numpyro_levy.fits.own.data import Call, with_sharded_apart
from numpyro_levy.fits.own.display import DISPLAY
from numpyro_levy.fits.own.result import ModelFit
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.diagnostics import pooled
from numpyro_levy.infer.model import Snapshot
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.reading import abstractly, outlined
from numpyro_levy.infer.runner import Effort, Job, Run, Settings, run_chains
from numpyro_levy.infer.slips import refuse_slips

METHODS = ("auto", "collapsed", "conditional", "nuts")
# NumPyro's own 0.8 lets a few trajectories diverge on harmless models, and each one is reported.
TARGET_ACCEPT = 0.9
# On data of up to this many numbers sweeps are cheap, so the chains get the larger budget.
FEW_VALUES, BUDGETS = 5000, (16, 4)
# A level that is too low for the posterior is doubled, at most this many times.
MAX_DOUBLINGS = 4


def job(call: Call) -> Job:
    model, data = with_sharded_apart(call)
    recipe = Recipe(
        model, options=Options(call.method, target_accept=TARGET_ACCEPT), is_closed=True
    )
    size = sum(getattr(x, "size", 1) for x in jax.tree.leaves((call.args, call.kwargs)))
    budget = BUDGETS[0] if size <= FEW_VALUES else BUDGETS[1]
    effort = Effort(
        num_chains=4, num_warmup=500, num_samples=1000, budget=budget, rooms=(None, 512)
    )
    return Job(recipe, data, effort)


def model_call(fit: ModelFit) -> tuple[Any, Any]:
    call = fit._data
    if call.model is not None and call.kwargs:
        return functools.partial(call.model, **call.kwargs), call.args
    return call.model, call.args


def _labelled(fit: ModelFit) -> Collection[str]:
    return fit._data.labelled_among(fit._run.draws) if parameters(fit) else ()


FAMILY = Family(
    name="model",
    function="fit_model",
    result=ModelFit,
    job=job,
    call=model_call,
    pack=Call.contents,
    unpack=Call.restore,
    checks=CHECKS,
    display=DISPLAY,
    export=Export(axes=lambda fit: fit._data.axes, labelled=_labelled),
    verify=verify,
)


def _checked_names(call: Call, var_names: Collection[str] | None) -> list[str] | None:
    if var_names is None:
        return None
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    counts = ("_num_clusters", "_num_features")
    known = [name for name in call.shapes if name not in call.labelled]
    if unknown := [x for x in names if x not in call.shapes and not x.endswith(counts)]:
        raise ValueError(f"var_names has {unknown}, and the model's sites are {known}. Name those.")
    return names


def _levels_needed(call: Call, run: Run) -> tuple[tuple[int, ...], str]:
    """Doubled levels for the measures whose truncation the posterior has outgrown, and the report."""

    def measures(snapshot: Snapshot) -> list[tuple[str, bool]]:
        # A stated truncation that drops its remainder is a finite model, and is left as it is.
        return [(name, x.keep or not x.truncation) for name, x in snapshot.requests.items()]

    roots = [x.removesuffix("_log_jumps") for x in run.draws if x.endswith("_log_jumps")]
    is_truncated = any(f"{x}_num_clusters" in run.draws or call.method == "nuts" for x in roots)
    if not is_truncated or any(name.endswith("_log_u") for name in run.draws):
        return call.levels, ""
    with HANDLER_LOCK:
        found = abstractly(outlined(call.bound), measures)
        report = report_on(call.model, pooled(run.draws), call.args, call.kwargs, with_gaps=False)  # type: ignore[arg-type]
    low = {name: 2 * own.level for name, own in report.items() if not own.ok}
    levels = [low.get(name, 0) if may_rise else 0 for name, may_rise in found]
    if not any(levels):
        return call.levels, repr(report) if low else ""
    return tuple(map(int, np.maximum(levels, call.levels or 0))), repr(report)


def _fitted(call: Call, settings: Settings) -> ModelFit:
    for doublings in range(MAX_DOUBLINGS + 1):
        run = run_chains(job(call), settings, needed_by(FAMILY, call))
        try:
            levels, report = _levels_needed(call, run)
            is_last = (
                run.shortfall or doublings == MAX_DOUBLINGS or time.monotonic() > settings.deadline
            )
            if levels == call.levels or is_last:
                break
        except KeyboardInterrupt:
            return FAMILY.fit(run, call)
        call = call._replace(levels=levels)
    if report:
        warn(report, TruncationWarning)
        run = run._replace(doubt=f"The truncation is too low for the posterior. {report}")
    try:
        return with_warnings(FAMILY.fit(run, call.with_fingerprint(run)))
    except KeyboardInterrupt:
        return FAMILY.fit(run, call)


def fit_model(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
    method: str = "auto",
    var_names: Collection[str] | None = None,
    seed: int = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> ModelFit:
    """Sample the posterior of ``model(*args, **model_kwargs)``, with or without a random measure.

    The moves are those of :class:`CRMGibbs`, checked against the model's own density. A model with no
    use for them gets NUTS. Chains run side by side, on several devices if there are any. An interrupt
    returns the draws so far. The settings from `seed` on are those of every fit. Reference: Gelman and
    others (2013), Bayesian Data Analysis, chapter 11.

    :param args: NumPy or JAX arrays, a frame's columns, or anything else that the model takes.
    :param coords: the labels along named axes, as in ArviZ. A column's index labels its rows anyway.
    :param dims: the names of a site's axes. Plates name theirs anyway.
    :param method: that of :class:`CRMGibbs`, or ``"nuts"`` for NUTS on all continuous sites. If the
        posterior needs a higher truncation level than NUTS had, the model is fitted again with one.
    :param var_names: the sites that are diagnosed. By default they are all that have no labels.
    :param num_chains: here 4 by default, each of 500 warm-up sweeps and 1,000 draws. Draws
        that would take over 512 MB are thinned.
    :param max_clusters: capacity for clusters. By default a fit that runs out starts again with more.
    :param budget: until the chains converge, sampling continues for up to this many times their
        first length: by default 16 on small data, and otherwise 4.
    :param time_limit: in seconds by the clock, compilation included. It shortens the warm-up and the
        draws alike, but cannot stop the compiler.
    :param progress_bar: by default shown on a terminal and in a notebook.

    >>> fit = nl.fit_model(galaxy_model, galaxy_data, num_chains=2)
    >>> "g_num_clusters" in fit.summary().index, fit.samples["g_total_mass"].shape
    (True, (2000,))
    """
    settings = Settings.among(locals())
    call = Call.of(model, args, model_kwargs, coords, dims, choice("method", method, METHODS))
    with HANDLER_LOCK:
        abstractly(outlined(call.bound), refuse_slips)
    return _fitted(call._replace(var_names=_checked_names(call, var_names)), settings)
