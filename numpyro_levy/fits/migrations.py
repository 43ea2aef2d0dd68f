"""All the code that opens older files. Each function brings something up to the present format.

Format 1 has only ArviZ's groups. Format 2 adds a table's fit, format 3 names the kind of fit, and
format 4 says where the chains stand. Format 5 adds notes, codes for missing values and reference systems.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy.files.frames import as_frame, from_json, unpack_frame
from numpyro_levy.files.maps import DEGREES
from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.own.data import Call
from numpyro_levy.fits.storage import File, Stored, unpacked
from numpyro_levy.fits.survival.data import Study
from numpyro_levy.fits.table.data import Encoding, Table
from numpyro_levy.infer.diagnostics import Draws

LATER_FIELDS = {"shortfall": None, "position": None, "call": "", "notes": ()}


def upgraded(file: File) -> Stored:
    if file.version == 1:
        stored = _from_format_1(file)
    elif file.version == 2:
        stored = _from_format_2(file)
    else:
        stored = unpacked(file._replace(description=LATER_FIELDS | file.description))
    if step := STEPS.get(stored.kind):
        stored = stored._replace(run=stored.run._replace(draws=dict(stored.run.draws)))
        step(stored.contents, stored.run.draws)
    return stored


def _from_format_1(file: File) -> Stored:
    groups = file.groups()
    if {"cluster_variance", "precision_scale", "g_atoms"} <= set(file.run.draws):
        # A table's scaling follows from its data. The mass and the discount are unused.
        frame = as_frame(groups["observed_data"]["y"].values)
        encoding = Encoding.of(frame, dict.fromkeys(frame.columns, "number"), missing=())
        return Stored("mixture", file.run, Table(encoding, 1.0, 0.0).contents())
    posterior = groups["posterior"]
    dims = {name: list(x.dims[2:]) for name, x in posterior.data_vars.items()}
    coords = {name: x.values.tolist() for name, x in posterior.coords.items() if x.ndim == 1}
    call = Call(None, None, None, "auto", Axes(dims, coords), {}, [], [])
    return Stored("model", file.run, call.contents())


def _from_format_2(file: File) -> Stored:
    about = file.description
    parts = [file.arrays[f"part_{i}"] for i in range(len(file.arrays) - 1)]
    contents = {
        "frame": unpack_frame(about["frame"], parts),
        "columns": [{k: from_json(v) for k, v in column.items()} for column in about["columns"]],
        "standardized": file.arrays["standardized"],
    }
    return Stored("mixture", file.run, about | contents)


def _mixture(contents: dict[str, Any], draws: Draws) -> None:
    """In format 1 the clusters were round with a tightness of 2, and up to format 2 nothing was shifted."""
    contents.setdefault("codes", {})
    layout = Encoding.restore(contents).layout
    ones = np.ones_like(draws[f"{layout.measure}_log_jumps"][..., 0])
    if layout.is_full and "cluster_covariance" not in draws:
        draws["tightness"] = 2 * ones
        draws["cluster_covariance"] = np.multiply.outer(
            draws["cluster_variance"], np.eye(layout.num_numbers, dtype=ones.dtype)
        )
    if layout.shifts_shape and "shifts" not in draws:
        draws["shift_scale"] = ones
        draws["shifts"] = np.zeros((*ones.shape, *layout.shifts_shape), ones.dtype)


def _regimes(contents: dict[str, Any], _: Draws) -> None:
    """Format 3 has no times."""
    contents.setdefault("codes", {})
    contents.setdefault("time_column", None)
    index = contents["frame"].index
    contents.setdefault("rows", pd.DataFrame({"step": np.arange(len(index))}, index))


def _survival(contents: dict[str, Any], draws: Draws) -> None:
    """Format 3 holds none of the model's latent sites, which follow from those that it has."""
    contents.pop("num_incomplete", None)
    if "standardized" in draws and "rotated" not in draws:
        axes = Study(**contents).arguments.axes
        standard = draws["standardized"]
        draws["rotated"] = standard.reshape(*standard.shape[:2], -1, len(axes)) @ axes
    if "frailty" in draws and "frailty_sd" not in draws:
        draws["frailty_sd"] = np.sqrt(draws["frailty_variance"])
        draws["standard_frailty"] = draws["frailty"] / draws["frailty_sd"][..., None]


def _species(contents: dict[str, Any], draws: Draws) -> None:
    """The first files of abundances have no floor, which is a floor without a drop."""
    if contents["counts"].ndim == 1 and "floor_drop" not in draws:
        draws["log_floor"] = np.zeros_like(draws["discount"])
        draws["floor_drop"] = draws["log_floor"] + 1e-30
        draws["discount_above_floor"] = draws["discount"]


def _graph(contents: dict[str, Any], draws: Draws) -> None:
    contents.setdefault("sides", "")
    contents.setdefault("has_communities", "num_communities" in draws)


def _areas(contents: dict[str, Any], _: Draws) -> None:
    contents.pop("num_incomplete", None)
    contents.setdefault("crs", DEGREES if contents["degrees"] else None)


def _field(contents: dict[str, Any], _: Draws) -> None:
    contents.setdefault("crs", None if contents["longitude"] is None else DEGREES)


STEPS: dict[str, Callable[[dict[str, Any], Draws], Any]] = {
    "mixture": _mixture,
    "regimes": _regimes,
    "survival": _survival,
    "inspections": _survival,
    "species": _species,
    "areas": _areas,
    "field": _field,
    "factors": lambda contents, _: contents.setdefault("codes", {}),
    "graph": _graph,
    "two-sided graph": _graph,
}
