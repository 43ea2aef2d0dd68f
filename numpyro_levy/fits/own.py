"""A fit of any NumPyro model, and the way back from any fit's file."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from numpyro_levy._checks import choice
from numpyro_levy._files import require_file
from numpyro_levy.fits import storage
from numpyro_levy.fits.call import Call, with_sharded_apart
from numpyro_levy.fits.fit import Fit, disagreement, fitted, job_for, restored, with_model
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings

METHODS = ("auto", "collapsed", "conditional", "nuts")
# NumPyro's own 0.8 lets a few trajectories diverge on harmless models, and each one is reported.
TARGET_ACCEPT = 0.9


@job_for.register
def _(call: Call) -> Job:
    model, data = with_sharded_apart(call)
    recipe = Recipe(
        model, options=Options(call.method, target_accept=TARGET_ACCEPT), is_closed=True
    )
    effort = Effort(num_chains=4, num_warmup=500, num_samples=1000, rooms=(None, 512))
    return Job(recipe, data, effort, lambda draws: disagreement(call.rows(draws)))


def fit_model(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
    method: str = "auto",
    seed: int = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> Fit:
    """Sample the posterior of ``model(*args, **model_kwargs)``, with or without a random measure.

    The moves are those of :class:`CRMGibbs`, checked against the model's own density. A model with no
    use for them gets NUTS. Chains run side by side, on several devices if there are any. An interrupt
    returns the draws so far. The settings from `seed` on are those of every fit. Reference: Gelman and
    others (2013), Bayesian Data Analysis, chapter 11.

    :param args: NumPy or JAX arrays, a frame's columns, or anything else that the model takes.
    :param coords: the labels along named axes, as in ArviZ. A column's index labels its rows anyway.
    :param dims: the names of a site's axes. Plates name theirs anyway.
    :param method: that of :class:`CRMGibbs`, or ``"nuts"`` for NUTS on all continuous sites.
    :param num_chains: here 4 by default, each of 500 warm-up sweeps and 1,000 draws.
    :param max_clusters: room for clusters. By default a fit that runs out starts again with more.
    :param budget: chains that disagree run on, up to this many times their first length.
    :param time_limit: in seconds by the clock, compilation included. It shortens the warm-up and the
        draws alike, but cannot stop the compiler.
    :param progress_bar: by default shown on a terminal and in a notebook.

    >>> fit = nl.fit_model(galaxy_model, galaxy_data, num_chains=2)
    >>> "g_num_clusters" in fit.summary().index, fit.samples["g_total_mass"].shape
    (True, (2000,))
    """
    settings = Settings.among(locals())
    return fitted(
        Fit,
        Call.of(model, args, model_kwargs, coords, dims, choice("method", method, METHODS)),
        settings,
    )


def load_fit(
    path: str | os.PathLike,
    model: Callable[..., Any] | None = None,
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Open what ``fit.save`` or ``--save`` wrote, as the same kind of fit. No code in the file is run.

    A fit of your own model opens without it. To check it, simulate from it or run it on, pass the
    `model`. Its arguments are in the file, unless one of them was no array, table or plain value.

    >>> import pathlib, tempfile
    >>> fit = nl.fit_mixture(nl.datasets.faithful().eruptions, num_chains=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "fit.nc"))
    ...     bool((nl.load_fit(path).labels == fit.labels).all())
    True
    """
    path = require_file(path)
    damage = (OSError, ValueError, LookupError, TypeError, RuntimeError, AttributeError)
    try:
        fit = restored(storage.read(path))
    except storage.Refused as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    except damage as error:
        raise ValueError(
            f"Cannot load {path}: it is damaged, or is not a file that a fit saved ({error}). Copy "
            "it again, or fit again."
        ) from None
    return fit if model is None else with_model(fit, model, args, model_kwargs)
