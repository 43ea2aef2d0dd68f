"""Draws and data as ArviZ's groups, with named axes."""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from numpyro_levy._arviz import import_arviz
from numpyro_levy.infer.diagnostics import Draws, measure_sites

BY_DRAW = ("chain", "draw")
# The attribute of a group that maps the names with a slash to those that it holds.
SCOPED = "scoped_names"


def _labels(values: Any) -> np.ndarray:
    """Numbers and dates as they are, and anything else as text that netCDF can hold."""
    import pandas as pd

    index = pd.Index(values, tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM":
        return index.to_numpy()
    texts = (str(x).replace("\0", " ").encode(errors="replace").decode() for x in index)
    return np.array(list(texts), object)


class Axes(NamedTuple):
    """The names of each site's own axes, from the first, and the labels along those axes."""

    dims: dict[str, list[str | None]]
    coords: dict[str, Any]

    def _names(self, site: str, rank: int, is_measure: bool) -> list[str]:
        given = [*self.dims.get(site, []), *[None] * rank][:rank]
        prefix, _, part = site.removesuffix("_log_jumps").partition("_atoms")
        unnamed = [axis for axis in range(rank) if given[axis] is None]
        usual = [f"{site}_dim_{axis}" for axis in unnamed]
        if is_measure and site.endswith("_log_jumps"):
            usual[-1:] = [f"{prefix}_jump"]
        elif is_measure:
            usual[:3] = [f"{prefix}_atom", f"{prefix}{part}_part", f"{prefix}{part}_column"]
        supply = iter(usual)
        return [next(supply) if name is None else name for name in given]

    def dataset(
        self, arrays: Draws, leading: tuple[str, ...] = BY_DRAW, aside: Collection[str] = ()
    ) -> Any:
        """The sites that are set `aside` become coordinates, which ArviZ's tables and plots pass over."""
        import xarray

        variables, sizes, measures = {}, dict[str, int](), measure_sites(arrays)
        for site, x in arrays.items():
            names = self._names(site, x.ndim - len(leading), site in measures)
            for axis, size in enumerate(x.shape[len(leading) :]):
                # A name cannot serve both a site and an axis, nor axes of two lengths.
                if (
                    names[axis] in (*arrays, *leading)
                    or sizes.setdefault(names[axis], size) != size
                ):
                    names[axis] = f"{site}_{names[axis]}"
            variables[site] = ((*leading, *names), x)
        found = xarray.Dataset(variables, attrs={"inference_library": "numpyro"})
        labels = {
            name: _labels(self.coords[name])
            if len(self.coords.get(name, ())) == size
            else np.arange(size)
            for name, size in found.sizes.items()
        }
        return found.assign_coords(labels).set_coords([x for x in aside if x in arrays])


def never_constant(logs: np.ndarray) -> np.ndarray:
    """ArviZ 1 refuses a term that is the same in all draws, such as a missing step's, so it is shaken."""
    is_constant = (logs == logs[:1, :1]).all((0, 1)) & np.isfinite(logs[0, 0])
    if not is_constant.any():
        return logs
    noise = np.random.default_rng(0).uniform(-1e-12, 1e-12, logs.shape[:2] + (1,) * (logs.ndim - 2))
    return logs + noise * np.where(is_constant, 1 + np.abs(logs[0, 0]), 0.0)


def pointwise(logs: Any) -> Any:
    """The group of the log likelihood. A missing or masked observation has the term 0, and is left out."""
    for name in logs.data_vars:
        axis = logs[name].dims[-1]
        is_alone = sum(axis in x.dims for x in logs.data_vars.values()) == 1
        if logs[name].ndim == len(BY_DRAW) + 1 and is_alone:
            is_datum = (logs[name].values != 0).any((0, 1))
            logs = logs if is_datum.all() else logs.isel({axis: is_datum})
    return logs.map(lambda x: x.copy(data=never_constant(x.values)), keep_attrs=True)


def without_slashes(group: Any) -> Any:
    """HDF5 and a DataTree take the slash of `handlers.scope` for a path, so it becomes a dot."""
    names: dict[str, str] = {}
    for name in (x for x in group.variables if "/" in x):
        names[name] = name.replace("/", ".")
        while names[name] in group.variables:
            names[name] += "_"
    return group.rename(names).assign_attrs({SCOPED: json.dumps(names)}) if names else group


def with_slashes(group: Any) -> Any:
    names = json.loads(group.attrs.pop(SCOPED, "{}"))
    return group.rename({stored: name for name, stored in names.items()})


def as_arviz(groups: dict[str, Any]) -> Any:
    import xarray

    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict({name: without_slashes(x) for name, x in groups.items()})
