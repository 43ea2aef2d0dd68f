"""Names and labels for the axes of draws and data."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_levy.infer.diagnostics import Draws, measure_sites

BY_DRAW = ("chain", "draw")


def _labels(values: Any) -> np.ndarray:
    """Numbers and dates as they are, and anything else as text that netCDF can hold."""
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

        variables = {}
        sizes = dict[str, int]()
        measures = measure_sites(arrays)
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
