"""A fit's file. It is ArviZ's netCDF, with the table and the columns' types in a further group.

Format 2 has the group "numpyro_levy". Format 1 has only ArviZ's groups, and is a fit to numbers.
"""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from numpyro_levy._arviz import import_arviz
from numpyro_levy._files import whole_or_nothing
from numpyro_levy.tables.columns import Column, as_frame, modelled, read_columns, standardized
from numpyro_levy.tables.frames import from_json, pack_frame, to_json, unpack_frame
from numpyro_levy.tables.record import Record

FORMAT_VERSION = 2
GROUP = "numpyro_levy"
# The pointwise log likelihood is left out past this many entries.
MAX_POINTWISE = 10**8


def _arviz_groups(record: Record, log_likelihood: Callable[[], np.ndarray]) -> dict[str, Any]:
    import xarray

    def dataset(
        arrays: dict[str, np.ndarray], leading: tuple[str, ...], first: dict[str, str]
    ) -> Any:
        variables = {}
        for name, x in arrays.items():
            own = [f"{name}_dim_{axis}" for axis in range(x.ndim - len(leading))]
            variables[name] = ((*leading, *([first[name], *own[1:]] if name in first else own)), x)
        found = xarray.Dataset(variables, attrs={"inference_library": "numpyro"})
        return found.assign_coords({name: np.arange(size) for name, size in found.sizes.items()})

    columns, by_draw, by_row = modelled(record.columns), ("chain", "draw"), {"y": "observation"}
    y = np.column_stack([c.centre + c.scale * c.encode(record.frame[c.name]) for c in columns])
    groups = {
        "posterior": dataset(record.draws, by_draw, {}),
        "sample_stats": dataset({"overflow": record.overflow}, by_draw, {}),
        "observed_data": dataset({"y": y.reshape(record.model_input().shape)}, (), by_row),
    }
    if len(y) * record.overflow.size <= MAX_POINTWISE:
        pointwise = log_likelihood().reshape(*record.overflow.shape, -1)
        groups["log_likelihood"] = dataset({"y": pointwise}, by_draw, by_row)
    return groups


def to_arviz(record: Record, log_likelihood: Callable[[], np.ndarray]) -> Any:
    import xarray

    arviz = import_arviz()
    groups = _arviz_groups(record, log_likelihood)
    is_old = arviz.__version__.startswith("0.")
    return arviz.InferenceData(**groups) if is_old else xarray.DataTree.from_dict(groups)


def _checksum(description: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(arrays):
        digest.update(name.encode() + np.ascontiguousarray(arrays[name], "<f8").tobytes())
    return digest.hexdigest()


def save(record: Record, path: str | os.PathLike, log_likelihood: Callable[[], np.ndarray]) -> None:
    import xarray

    about, parts = pack_frame(record.frame)
    columns = [{k: to_json(v) for k, v in vars(column).items()} for column in record.columns]
    description = json.dumps(
        {"frame": about, "columns": columns, "mass": record.mass, "discount": record.discount}
    )
    arrays = {f"part_{i}": x for i, x in enumerate(parts)} | {"standardized": record.standardized}
    variables = {name: (("row", "column")[: x.ndim], x) for name, x in arrays.items()}
    variables["description"] = (("byte",), np.frombuffer(description.encode(), np.uint8))
    attributes = {
        "format_version": FORMAT_VERSION,
        "checksum": _checksum(description, arrays | record.draws),
    }
    with whole_or_nothing(path) as partial:
        groups = _arviz_groups(record, log_likelihood) | {
            GROUP: xarray.Dataset(variables, attrs=attributes)
        }
        for index, (name, group) in enumerate(groups.items()):
            encoding = {key: {"zlib": True, "complevel": 1} for key in group.data_vars}
            group.to_netcdf(
                partial,
                mode="a" if index else "w",
                group=name,
                engine="h5netcdf",
                encoding=encoding,
            )


class _Refused(ValueError):
    """The file is sound, and still cannot be used."""


def load(path: str | os.PathLike) -> Record:
    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    try:
        return _read(path)
    except _Refused as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        RuntimeError,
        AttributeError,
    ) as error:
        raise ValueError(
            f"Cannot load {path}: it is damaged, or is not a file that MixtureFit.save wrote "
            f"({error}). Copy it again, or fit again."
        ) from None


def _read(path: Path) -> Record:
    import h5netcdf
    import xarray

    def group(name: str) -> Any:
        return xarray.load_dataset(path, group=name, engine="h5netcdf", mask_and_scale=False)

    def arrays_of(dataset: Any) -> dict[str, np.ndarray]:
        return {name: variable.values for name, variable in dataset.data_vars.items()}

    with h5netcdf.File(path, "r") as file:
        own = group(GROUP) if GROUP in file.groups else None
    if own is not None and (version := int(own.attrs["format_version"])) > FORMAT_VERSION:
        raise _Refused(
            f"it has format version {version}, which is newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade numpyro-levy."
        )
    draws = arrays_of(group("posterior"))
    if own is None:
        return _from_format_1(draws, group("observed_data"))
    arrays = arrays_of(own)
    description = arrays.pop("description").tobytes().decode()
    if _checksum(description, arrays | draws) != own.attrs["checksum"]:
        raise ValueError("its checksum does not match")
    about = json.loads(description)
    frame = unpack_frame(about["frame"], [arrays[f"part_{i}"] for i in range(len(arrays) - 1)])
    columns = [
        Column(**{k: from_json(v) for k, v in column.items()}) for column in about["columns"]
    ]
    overflow = group("sample_stats")["overflow"].values.astype(bool)
    return Record(
        frame, columns, arrays["standardized"], about["mass"], about["discount"], draws, overflow
    )


def _from_format_1(draws: dict[str, np.ndarray], observed: Any) -> Record:
    """The scaling follows from the data. The mass and the discount were not stored, and are unused."""
    if not {"cluster_variance", "precision_scale", "g_atoms"} <= set(draws):
        raise _Refused(
            f"it holds draws of {sorted(draws)}, and not a result of fit_mixture. Open it with "
            "arviz.from_netcdf."
        )
    frame = as_frame(observed["y"].values)
    columns = read_columns(frame, dict.fromkeys(frame.columns, "number"), None)
    overflow = np.zeros(draws["cluster_variance"].shape, bool)
    return Record(frame, columns, standardized(frame, columns, 0), 1.0, 0.0, draws, overflow)
