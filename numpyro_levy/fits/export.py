"""A fit as ArviZ's groups."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from numpyro_levy._arrays import take, thinned
from numpyro_levy._arviz import import_arviz
from numpyro_levy.fits.axes import BY_DRAW
from numpyro_levy.fits.family import Posterior
from numpyro_levy.fits.storage import without_slashes
from numpyro_levy.infer.diagnostics import Draws

# The pointwise log likelihood is left out past this many entries, and new data are thinned to these.
MAX_POINTWISE, MAX_REPLICATED = 10**8, 10**7
Groups = dict[str, Any]


def never_constant(logs: np.ndarray) -> np.ndarray:
    """ArviZ 1 refuses a term that is the same in all draws, such as a missing step's, so it is shaken."""
    is_constant = (logs == logs[:1, :1]).all((0, 1)) & np.isfinite(logs[0, 0])
    if not is_constant.any():
        return logs
    noise = np.random.default_rng(0).uniform(-1e-12, 1e-12, logs.shape[:2] + (1,) * (logs.ndim - 2))
    return logs + noise * np.where(is_constant, 1 + np.abs(logs[0, 0]), 0.0)


def _without_missing(logs: Any) -> Any:
    """The group of the log likelihood. A missing or masked observation has the term 0, and is left out."""
    for name in logs.data_vars:
        axis = logs[name].dims[-1]
        is_alone = sum(axis in x.dims for x in logs.data_vars.values()) == 1
        if logs[name].ndim == len(BY_DRAW) + 1 and is_alone:
            is_datum = (logs[name].values != 0).any((0, 1))
            logs = logs if is_datum.all() else logs.isel({axis: is_datum})
    return logs.map(lambda x: x.copy(data=never_constant(x.values)), keep_attrs=True)


def as_arviz(groups: dict[str, Any]) -> Any:
    import xarray

    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict({name: without_slashes(x) for name, x in groups.items()})


def draw_groups(fit: Posterior, aside: Collection[str] = ()) -> Groups:
    axes = fit._family.export.axes(fit)
    stats = {"overflow": fit._run.overflow} | (fit._run.stats or {})
    return {
        "posterior": axes.dataset(fit._run.draws, aside=aside),
        "sample_stats": axes.dataset(stats),
    }


def quick_groups(fit: Posterior, aside: Collection[str] = ()) -> Groups:
    """The draws and the data."""
    fit._family.verify(fit)
    groups = draw_groups(fit, aside)
    if fit.model is not None and not fit._groups and fit._observations:
        groups["observed_data"] = fit._family.export.axes(fit).dataset(fit._observations, ())
    return groups | fit._groups


def log_likelihood_group(fit: Posterior, max_rows: float = math.inf) -> Groups:
    if fit._groups or fit.model is None:
        return {}
    export = fit._family.export
    draws = fit._run.overflow
    rows = sum(len(np.atleast_1d(x)) for x in fit._observations.values())
    if draws.size * rows > MAX_POINTWISE or rows > max_rows:
        return {}
    logs = {
        name: np.broadcast_to(x, (draws.size, *x.shape[1:])).reshape(*draws.shape, *x.shape[1:])
        for name, x in export.log_likelihood(fit).items()
    }
    return {"log_likelihood": _without_missing(export.axes(fit).dataset(logs))} if logs else {}


def _predictive_group(fit: Posterior, draws: Draws, shape: tuple[int, ...]) -> Any:
    """Every draw gets new data, or evenly spaced ones if the data are large."""
    export = fit._family.export
    size = sum(x.size for x in fit._observations.values()) or 1
    kept = thinned(np.arange(shape[1]), max(MAX_REPLICATED // (size * shape[0]), 5))
    places = np.arange(np.prod(shape)).reshape(shape)[:, kept].ravel()
    # The nameless site gives the number of draws, even if the model has no latent one.
    replicates = export.replicates(fit, take(draws, places) | {"": np.zeros(len(places))})
    by_chain = {
        name: x.reshape(shape[0], len(kept), *x.shape[1:]) for name, x in replicates.items()
    }
    return export.axes(fit).dataset(by_chain).assign_coords(draw=kept)


def requested_groups(fit: Posterior, prior: bool, posterior_predictive: bool) -> Groups:
    """All but the log likelihood."""
    export = fit._family.export
    aside = export.labelled(fit)
    groups = quick_groups(fit, aside)
    if posterior_predictive:
        groups["posterior_predictive"] = _predictive_group(
            fit, fit.samples, fit._run.overflow.shape
        )
    if prior:
        draws, is_whole = fit._simulator.prior()
        groups["prior"] = export.axes(fit).dataset(take(draws, None), aside=aside)
        if is_whole and draws:
            shape = (1, groups["prior"].sizes["draw"])
            groups["prior_predictive"] = _predictive_group(fit, draws, shape)
    return groups
