"""A fit's file. It is ArviZ's netCDF, with all else that the fit needs in a further group.

That group, "numpyro_levy", holds a JSON description and the arrays to which it points, so that
reading it runs no code. `migrations.py` opens the earlier formats.
"""

import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_levy._files import whole_or_nothing
from numpyro_levy._messages import Note
from numpyro_levy.files.frames import from_json, pack_frame, to_json, unpack_frame
from numpyro_levy.infer.runner import Effort, Position, Run

FORMAT_VERSION = 5
GROUP = "numpyro_levy"
# The attribute of a group that maps the names with a slash to those that it holds.
SCOPED = "scoped_names"
# Floats hardly shrink, so more of them than this are not worth the seconds of compressing.
MAX_COMPRESSED_FLOATS = 10**6


class Stored(NamedTuple):
    # The name of its family.
    kind: str
    run: Run
    contents: dict[str, Any]


class File(NamedTuple):
    """A file of any format, read and not yet understood."""

    version: int
    run: Run
    description: dict[str, Any]
    arrays: dict[str, np.ndarray]
    # It reads ArviZ's groups, which only a fit without its model needs.
    groups: Callable[[], dict[str, Any]]


class Refused(ValueError):
    """The file is sound, and still cannot be used."""


def is_storable(value: Any) -> bool:
    """Whether a model's argument would come back from the file as it is."""
    if type(value) in (list, tuple):
        return all(map(is_storable, value))
    if type(value) is dict:
        return is_storable(list(value.items()))
    if type(value) is np.ndarray or isinstance(value, jax.Array):
        return value.dtype.kind in "biuf"
    return (
        value is None
        or hasattr(value, "columns")
        or isinstance(value, bool | int | float | str | np.number)
    )


def _pack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for nested lists, dicts, arrays and frames. The arrays go to `arrays`."""
    if hasattr(value, "columns"):
        about, parts = pack_frame(value)
        return {"frame": about, "parts": _pack(parts, arrays)}
    if isinstance(value, jax.Array):
        return {"jax": _pack(np.asarray(value), arrays)}
    if isinstance(value, tuple):
        return {"sequence": _pack(list(value), arrays)}
    if isinstance(value, np.ndarray):
        name = f"part_{len(arrays)}"
        arrays[name] = value.astype(np.uint8) if value.dtype == bool else value
        return {"array": name, "dtype": value.dtype.name}
    if isinstance(value, dict):
        return {"dict": [_pack(list(pair), arrays) for pair in value.items()]}
    return [_pack(x, arrays) for x in value] if isinstance(value, list) else to_json(value)


def _unpack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_unpack(part, arrays) for part in value]
    tag = next(iter(value)) if isinstance(value, dict) else None
    if tag == "frame":
        return unpack_frame(value["frame"], _unpack(value["parts"], arrays))
    if tag in ("jax", "sequence"):
        return (jax.numpy.asarray if tag == "jax" else tuple)(_unpack(value[tag], arrays))
    if tag == "array":
        return arrays[value["array"]].astype(value["dtype"])
    return dict(_unpack(value["dict"], arrays)) if tag == "dict" else from_json(value)


def _checksum(description: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(arrays):
        digest.update(name.encode() + np.ascontiguousarray(arrays[name], "<f8").tobytes())
    return digest.hexdigest()


def _append(groups: dict[str, Any], content: io.BytesIO, path: str | os.PathLike) -> None:
    """The file is made in memory, since HDF5 crashes the process if its own write fails."""
    for name, group in zip(groups, map(without_slashes, groups.values()), strict=True):
        encoding = {
            key: {"zlib": True, "complevel": 1}
            for key, x in group.items()
            if x.size > 1 and (x.dtype.kind != "f" or x.size <= MAX_COMPRESSED_FLOATS)
        }
        mode = "a" if content.getbuffer().nbytes else "w"
        group.to_netcdf(content, mode=mode, group=name, engine="h5netcdf", encoding=encoding)
    with whole_or_nothing(path) as partial:
        Path(partial).write_bytes(content.getbuffer())


def _own_group(stored: Stored) -> Any:
    import xarray

    arrays = dict[str, np.ndarray]()
    run = stored.run
    about = {"kind": stored.kind, "doubt": run.doubt, "shortfall": run.shortfall, "call": run.call}
    packed = {
        "notes": run.notes,
        "contents": _pack(stored.contents, arrays),
        "position": _pack(run.position, arrays),
    }
    description = json.dumps(about | packed)
    variables = {
        name: ([f"{name}_dim_{axis}" for axis in range(x.ndim)], x) for name, x in arrays.items()
    }
    variables["description"] = (["byte"], np.frombuffer(description.encode(), np.uint8))
    checksum = _checksum(description, arrays | run.draws)
    return xarray.Dataset(variables, attrs={"format_version": FORMAT_VERSION, "checksum": checksum})


def save(
    stored: Stored,
    groups: dict[str, Any],
    slow_groups: Callable[[], dict[str, Any]],
    path: str | os.PathLike,
) -> None:
    """A whole file is there before the slow groups are computed, so nothing can lose the draws."""
    content = io.BytesIO()
    _append(groups | {GROUP: _own_group(stored)}, content, path)
    if further := slow_groups():
        _append(further, content, path)


def read(path: Path) -> File:
    import h5netcdf
    import xarray

    def group(name: str) -> Any:
        return with_slashes(
            xarray.load_dataset(path, group=name, engine="h5netcdf", mask_and_scale=False)
        )

    def arrays_of(name: str) -> dict[str, np.ndarray]:
        variables = group(name).data_vars if name in names else {}
        return {key: variable.values for key, variable in variables.items()}

    with h5netcdf.File(path, "r") as file:
        names = list(file.groups)
    attributes = group(GROUP).attrs if GROUP in names else {"format_version": 1}
    if (version := int(attributes["format_version"])) > FORMAT_VERSION:
        raise Refused(
            f"it has format version {version}, which is newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade numpyro-levy."
        )
    draws = arrays_of("posterior")
    sizes = group("posterior").sizes
    stats = arrays_of("sample_stats")
    overflow = stats.get("overflow", np.zeros((sizes["chain"], sizes["draw"]))).astype(bool)
    run = Run(
        draws,
        overflow,
        stats={n: x for n, x in stats.items() if n in ("diverging", "energy")} or None,
    )

    def groups() -> dict[str, Any]:
        skipped = () if version == 1 else (GROUP, "posterior")
        return {name: group(name) for name in names if name not in skipped}

    if version == 1:
        return File(version, run, {}, {}, groups)
    arrays = arrays_of(GROUP)
    description = arrays.pop("description").tobytes().decode()
    if _checksum(description, arrays | draws) != attributes["checksum"]:
        raise ValueError("its checksum does not match")
    return File(version, run, json.loads(description), arrays, groups)


def unpacked(file: File) -> Stored:
    about = file.description
    position = _unpack(about["position"], file.arrays)
    run = file.run._replace(
        doubt=about["doubt"],
        shortfall=about["shortfall"],
        position=position and Position(*position)._replace(effort=Effort(*position[-1])),
        call=about["call"],
        notes=tuple(Note(*x) for x in about["notes"]),
    )
    return Stored(about["kind"], run, _unpack(about["contents"], file.arrays))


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
