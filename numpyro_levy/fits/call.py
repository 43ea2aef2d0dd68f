"""A model of the user's with its arguments, and what a run of it shows of its sites."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_levy._arrays import as_array
from numpyro_levy.bases import NormalInverseGamma
from numpyro_levy.core.draws import HANDLER_LOCK
from numpyro_levy.core.request import is_measure_site
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.features.indian_buffet import BernoulliProcess, IndianBuffet
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.export import Axes
from numpyro_levy.infer.diagnostics import Draws, label_free, measure_sites
from numpyro_levy.infer.model import Model, Snapshot
from numpyro_levy.infer.reading import abstractly, outlined
from numpyro_levy.infer.simulation import holds_data

# A site with more entries than this has no rows in the summary.
MAX_SUMMARIZED = 1000


class Call(NamedTuple):
    """All that such a fit holds besides its draws. From a file, the model and its arguments may be None."""

    model: Callable[..., Any] | None
    args: tuple | None
    kwargs: dict[str, Any] | None
    method: str
    axes: Axes
    # The shape of each site when every measure has a few atoms, and the kinds of some sites.
    shapes: dict[str, tuple]
    deterministic: list[str]
    labelled: list[str]

    @classmethod
    def of(
        cls,
        model: Any,
        args: tuple,
        kwargs: Mapping | None,
        coords: Mapping | None,
        dims: Mapping | None,
        method: str = "auto",
    ) -> "Call":
        if not callable(model):
            raise TypeError(
                f"model is a {type(model).__name__}: give a NumPyro model first, and then its data."
            )
        tables = [
            x for x in map(to_pandas, (*args, *(kwargs or {}).values())) if hasattr(x, "iloc")
        ]
        args, kwargs = tuple(map(_plain, args)), {n: _plain(x) for n, x in (kwargs or {}).items()}
        with HANDLER_LOCK:
            read = functools.partial(
                _read, tables=tables, coords=dict(coords or {}), dims=dict(dims or {})
            )
            return cls(
                model, args, kwargs, method, *abstractly(outlined(Model(model, args, kwargs)), read)
            )

    def labelled_among(self, draws: Draws) -> set[str]:
        """Also any site whose size goes with the number of atoms, such as their weights."""
        grown = (
            name for name, x in draws.items() if x.shape[2:] != self.shapes.get(name, x.shape[2:])
        )
        return {*self.labelled, *measure_sites(draws), *grown} & set(draws)

    def rows(self, draws: Draws) -> Draws:
        """What the summary shows: the user's own sites, and each measure's count and total."""
        hidden = self.labelled_among(draws)
        hidden |= {x for x in draws if x.endswith(("_log_u", "_imputed")) and x not in self.shapes}
        rows = label_free({n: x for n, x in draws.items() if n not in hidden}, MAX_SUMMARIZED)

        def is_fixed(name: str, x: np.ndarray) -> bool:
            """By the model's text, as a correlation matrix's diagonal is, and not by a stuck chain."""
            site = name.partition("[")[0]
            moves_elsewhere = site in draws and (draws[site] != draws[site][:1, :1]).any()
            return (
                x.dtype.kind == "f"
                and x.min() == x.max()
                and (site in self.deterministic or moves_elsewhere)
            )

        return {name: x for name, x in rows.items() if not is_fixed(name, x)}


def _plain(argument: Any) -> Any:
    """A column of numbers as an array, which JAX takes where it refuses a Series."""
    column = to_pandas(argument)
    is_column = hasattr(column, "iloc") and column.ndim == 1 and column.dtype.kind in "biuf"
    return as_array(column) if is_column else column


def _read(
    snapshot: Snapshot, tables: list[Any], coords: dict[str, Any], dims: dict[str, Any]
) -> tuple:
    sites = {n: x for n, x in snapshot.sites.items() if x["type"] in ("sample", "deterministic")}
    shapes = {
        name: np.shape(site["value"])
        for name, site in sites.items()
        if hasattr(site["value"], "shape")
    }
    if unknown := [name for name in dims if name not in sites]:
        raise ValueError(
            f"dims names {unknown}, and the model's sites are {list(sites)}. Name those."
        )
    data, buffets = [name for name, site in sites.items() if holds_data(site)], set()
    named: dict[str, Any] = {}
    labels: dict[str, Any] = {}
    for name, shape in shapes.items():
        site, law = sites[name], sites[name].get("fn")
        own: list[Any] = [None] * len(shape)
        rank = len(shape) - getattr(law, "event_dim", 0)
        for plate in site.get("cond_indep_stack", ()):
            if (
                plate.dim is not None
                and rank + plate.dim >= 0
                and shape[rank + plate.dim] == plate.size
            ):
                own[rank + plate.dim] = plate.name
        if name in data and shape:
            own[0] = own[0] or ("observation" if len(data) == 1 else f"{name}_observation")
            if len(shape) == 2 and not own[1]:
                own[1] = "column" if len(data) == 1 else f"{name}_column"
            labels |= _labels_of(tables, own, shape)
        if is_measure_site(site) and isinstance(unwrap(law), NormalInverseGamma):
            labels[name.replace("_atoms", "") + "_part"] = ["mean", "variance"]
        if (
            site["type"] == "sample"
            and name not in data
            and isinstance(unwrap(law), IndianBuffet | BernoulliProcess)
        ):
            buffets.add(shape[-1])
        named[name] = own
    for name, own in dims.items():
        named[name] = [own] if isinstance(own, str) else list(own)
        for axis, size in zip(named[name], shapes.get(name, ()), strict=False):
            if axis in coords and len(coords[axis]) != size:
                raise ValueError(
                    f'coords["{axis}"] has {len(coords[axis])} labels, and "{name}" has {size} entries '
                    "along that axis: give one for each."
                )
    labelled = [
        n for n, shape in shapes.items() if is_measure_site(sites[n]) or buffets & set(shape)
    ]
    deterministic = [name for name, site in sites.items() if site["type"] == "deterministic"]
    return (
        Axes(named, {n: list(x) for n, x in (labels | coords).items()}),
        shapes,
        deterministic,
        labelled,
    )


def _labels_of(tables: list[Any], names: list[str], shape: tuple) -> dict[str, Any]:
    """The user's own row and column names, if all the tables of this shape agree on them."""
    found = {}
    for name, size, kind in zip(names, shape, ("index", "columns"), strict=False):
        own = [getattr(x, kind) for x in tables if len(getattr(x, kind, ())) == size]
        if own and all(x.equals(own[0]) for x in own):
            found[name] = own[0]
    return found


def with_sharded_apart(call: Call) -> tuple[Callable[..., Any], tuple]:
    """The model as a function of its sharded arrays alone. It sees all other data as they are."""
    leaves, structure = jax.tree.flatten((call.args, call.kwargs))
    is_sharded = [isinstance(x, jax.Array) and len(x.sharding.device_set) > 1 for x in leaves]

    def model(*arrays: Any) -> None:
        given = iter(arrays)
        own = (next(given) if flag else x for x, flag in zip(leaves, is_sharded, strict=True))
        args, kwargs = jax.tree.unflatten(structure, own) if arrays else (call.args, call.kwargs)
        call.model(*args, **kwargs)  # type: ignore[misc, arg-type]

    return model, tuple(x for x, flag in zip(leaves, is_sharded, strict=True) if flag)
