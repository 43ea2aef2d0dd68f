"""A model of the user's with its arguments, and what a run of it shows of its sites."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_levy._arrays import as_array, is_traced, thinned
from numpyro_levy.bases import NormalInverseGamma
from numpyro_levy.core.draws import HANDLER_LOCK
from numpyro_levy.core.recorder import summarized_law
from numpyro_levy.core.request import AtLeast, is_measure_site
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.features.indian_buffet import BernoulliProcess, IndianBuffet
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.storage import is_storable
from numpyro_levy.infer.diagnostics import Draws, label_free, measure_sites, pooled
from numpyro_levy.infer.forward import fingerprint
from numpyro_levy.infer.model import Model, Snapshot
from numpyro_levy.infer.reading import Reading, abstractly, outlined
from numpyro_levy.infer.runner import Run
from numpyro_levy.infer.simulation import holds_data

# A site with more entries than this has no rows in the summary.
MAX_SUMMARIZED = 1000
# This many of its entries are still judged.
SPOT_CHECKS = 200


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
    # The sites that are diagnosed, if the user chose them.
    var_names: list[str] | None = None
    # The least level of each `crm` call, where the posterior needed more than the prior.
    levels: tuple[int, ...] = ()
    # Each site's log density at the last draw, as the model gave it then.
    fingerprint: dict[str, float] | None = None

    @property
    def bound(self) -> Model:
        return Model(self.model, self.args, self.kwargs)  # type: ignore[arg-type]

    @classmethod
    def of(
        cls,
        model: Any,
        args: tuple,
        kwargs: Mapping | None,
        coords: Mapping | None = None,
        dims: Mapping | None = None,
        method: str = "auto",
    ) -> "Call":
        if not callable(model):
            raise TypeError(
                f"model is a {type(model).__name__}: give a NumPyro model first, and then its data."
            )
        tables = [
            x for x in map(to_pandas, (*args, *(kwargs or {}).values())) if hasattr(x, "iloc")
        ]
        args, kwargs = plain_arguments(args, kwargs)
        with HANDLER_LOCK:
            read = functools.partial(
                _read, tables=tables, coords=dict(coords or {}), dims=dict(dims or {})
            )
            return cls(
                model, args, kwargs, method, *abstractly(outlined(Model(model, args, kwargs)), read)
            )

    def with_fingerprint(self, run: Run) -> "Call":
        """With a note of the model's density, by which a later change is noticed."""
        return self._replace(fingerprint=fingerprint(self.bound, pooled(run.draws)))

    def with_model(self, model: Any, args: tuple, kwargs: Mapping | None) -> "Call":
        """A saved call with its model again. A file of draws alone knows nothing of its sites."""
        if not self.shapes:
            return Call.of(model, args, kwargs)
        if not args and kwargs is None:
            if self.args is None:
                raise ValueError(
                    "The model's arguments could not be saved. Pass them too: load_fit(path, model, *args)."
                )
            args, kwargs = self.args, self.kwargs
        args, kwargs = plain_arguments(args, kwargs)
        return self._replace(model=model, args=args, kwargs=kwargs)

    def contents(self) -> dict[str, Any]:
        contents = self._asdict() | {"model": None, "axes": list(self.axes)}
        if is_storable([self.args, self.kwargs]):
            return contents
        return contents | {"args": None, "kwargs": None}

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Call":
        return cls(**contents)._replace(axes=Axes(*contents["axes"]))

    def labelled_among(self, draws: Draws) -> set[str]:
        """Also any site whose size goes with the number of atoms, such as their weights."""
        grown = (
            name for name, x in draws.items() if x.shape[2:] != self.shapes.get(name, x.shape[2:])
        )
        return {*self.labelled, *measure_sites(draws), *grown} & set(draws)

    def _diagnosed_sites(self, draws: Draws) -> Draws:
        if self.var_names is not None:
            return {name: draws[name] for name in self.var_names if name in draws}
        hidden = self.labelled_among(draws)
        hidden |= {x for x in draws if x.endswith(("_log_u", "_imputed")) and x not in self.shapes}

        def shared_first(name: str) -> tuple:
            return any(self.axes.dims.get(name, ())), draws[name][0, 0].size, name

        return {name: draws[name] for name in sorted(set(draws) - hidden, key=shared_first)}

    def spot_checks(self, draws: Draws) -> Draws:
        """Evenly spaced entries of the sites that are too large for the summary."""
        rows = {}
        for name, x in self._diagnosed_sites(draws).items():
            if (size := x[0, 0].size) > MAX_SUMMARIZED:
                for place in thinned(np.arange(size), SPOT_CHECKS):
                    index = list(map(int, np.unravel_index(place, x.shape[2:])))
                    rows[f"{name}{index}"] = x.reshape(*x.shape[:2], -1)[:, :, place]
        return {name: x for name, x in rows.items() if x.min() != x.max()}

    def rows(self, draws: Draws) -> Draws:
        """What the summary shows: the shared parameters, and then the sites in plates."""
        rows: Draws = {}
        for name, x in self._diagnosed_sites(draws).items():
            rows |= label_free({name: x}, MAX_SUMMARIZED)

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


def plain_arguments(args: tuple, kwargs: Mapping | None) -> tuple[tuple, dict[str, Any]]:
    """With copies of all that the caller could change afterwards."""

    def copied(leaf: Any) -> Any:
        return leaf.copy() if isinstance(leaf, np.ndarray) or hasattr(leaf, "iloc") else leaf

    def own(argument: Any) -> Any:
        if type(argument) in (list, tuple):
            return type(argument)(map(own, argument))
        if type(argument) is dict:
            return {name: own(x) for name, x in argument.items()}
        return copied(argument)

    plain = tuple(map(_plain, args)), {name: _plain(x) for name, x in (kwargs or {}).items()}
    return own(plain)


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
    data = [name for name, site in sites.items() if holds_data(site)]
    buffets = set()
    named: dict[str, Any] = {}
    labels: dict[str, Any] = {}
    for name, shape in shapes.items():
        site = sites[name]
        law = sites[name].get("fn")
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
    labelled += _choices_of_measures(snapshot, shapes)
    deterministic = [name for name, site in sites.items() if site["type"] == "deterministic"]
    return (
        Axes(named, {n: list(x) for n, x in (labels | coords).items()}),
        shapes,
        deterministic,
        labelled,
    )


def _choices_of_measures(snapshot: Snapshot, shapes: dict[str, tuple]) -> list[str]:
    """Where groups choose among measures, those swap labels, and so does all that is listed by them."""
    laws = (law for law in map(summarized_law, snapshot.samples().values()) if law is not None)
    sizes = {law.g.num_members for law in laws if is_traced(law.g.members)}
    if not sizes:
        return []
    reading = Reading(snapshot.model, snapshot)
    found = {
        name
        for name, site in reading.latents.items()
        if np.shape(getattr(unwrap(site["fn"]), "probs", 0))[-1:] in [(size,) for size in sizes]
    }
    if not found:
        return []
    found |= {parent for name in found for parent in reading.parents[name] if shapes[parent]}
    is_deterministic = {
        name: site["type"] == "deterministic" for name, site in snapshot.sites.items()
    }
    return [
        x
        for x, shape in shapes.items()
        if x in found or (is_deterministic[x] and sizes & set(shape))
    ]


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
        with AtLeast(call.levels):
            call.model(*args, **kwargs)  # type: ignore[misc, arg-type]

    return model, tuple(x for x, flag in zip(leaves, is_sharded, strict=True) if flag)
