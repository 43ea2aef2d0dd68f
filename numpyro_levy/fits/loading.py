"""The way back from a fit's file."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from numpyro_levy._files import require_file
from numpyro_levy.fits import migrations, storage
from numpyro_levy.fits.family import family_named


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
        file = storage.read(path)
        stored = migrations.upgraded(file)
        family = family_named(stored.kind)
        fit = family.fit(stored.run, family.unpack(stored.contents))
        if fit.model is None:
            fit = family.result(family, stored.run, fit._data, file.groups())
    except storage.Refused as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    except damage as error:
        raise ValueError(
            f"Cannot load {path}: it is damaged, or is not a file that a fit saved ({error}). Copy "
            "it again, or fit again."
        ) from None
    if model is None:
        return fit
    if fit.model is not None:
        raise ValueError(
            f"The file holds a {type(fit).__name__}, which has its own model: leave model out."
        )
    return family.fit(stored.run, fit._data.with_model(model, args, model_kwargs))
