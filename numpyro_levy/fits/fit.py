"""What every one-call fit can do, and the way back from its file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from numpyro_levy._arviz import import_arviz
from numpyro_levy.fits import storage
from numpyro_levy.infer.diagnostics import Draws, label_free_rows
from numpyro_levy.infer.runner import Run

if TYPE_CHECKING:
    import pandas as pd

# The pointwise log likelihood is left out past this many entries.
MAX_POINTWISE = 10**8
MAX_TRACES = 8
# The class that each name in a file stands for.
_CLASSES: dict[str, type["Fit"]] = {}


def pooled(draws: Draws) -> Draws:
    """Draws of all chains along one axis."""
    return {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in draws.items()}


def _dataset(arrays: Draws, leading: tuple[str, ...], first: str | None = None) -> Any:
    import xarray

    variables = {}
    for name, x in arrays.items():
        own = [f"{name}_dim_{axis}" for axis in range(x.ndim - len(leading))]
        variables[name] = ((*leading, *([first, *own[1:]] if first else own)), x)
    found = xarray.Dataset(variables, attrs={"inference_library": "numpyro"})
    return found.assign_coords({name: np.arange(size) for name, size in found.sizes.items()})


class Fit:
    """The result of a one-call fit, or draws that were saved without their data.

    ``samples`` holds each site's draws, with all chains along the first axis. ``doubt`` says in
    words how the chains disagree, and is None if they agree.

    >>> fit = nl.fit_species([40, 22, 9, 5, 3, 2, 1, 1, 1], num_samples=100)
    >>> isinstance(fit, nl.Fit), fit.samples["discount"].shape
    (True, (200,))
    """

    # The name in the file.
    _kind: ClassVar[str] = "draws"

    def __init_subclass__(cls) -> None:
        _CLASSES.setdefault(cls._kind, cls)

    def __init__(self, run: Run, groups: dict[str, Any] | None = None) -> None:
        self._run, self._groups = run, groups or {}
        self.samples, self.doubt = pooled(run.draws), run.doubt

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._run.overflow.size:,} draws>"

    def _contents(self) -> dict[str, Any]:
        """What the file holds besides the draws."""
        return {}

    @classmethod
    def _restore(cls, run: Run, contents: dict[str, Any]) -> Self:
        return cls(run, **contents)

    @classmethod
    def _adopt(cls, run: Run, groups: dict[str, Any]) -> Self | None:
        """The fit behind a file that has only ArviZ's groups, if it is of this kind."""
        return None

    def _observed(self) -> Draws:
        """The data by their site, with the observations along the first axis."""
        return {}

    def _log_likelihood(self) -> Draws:
        """By the data's site: draws by observations."""
        return {}

    def summary(self) -> "pd.DataFrame":
        """Mean, sd, effective sample size and split R-hat of the quantities that have no labels."""
        import pandas as pd

        return pd.DataFrame(label_free_rows(self._run.draws)).T

    def plot(self, ax: Any = None) -> Any:
        """Each single number's draws in order, standardised and set one above another."""
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(layout="constrained")[1]
        traces = [(n, x) for n, x in self.samples.items() if x[0].size == 1][:MAX_TRACES]
        for height, (_, x) in enumerate(traces):
            ax.plot(height + (x.ravel() - x.mean()) / (8 * x.std() or 1), linewidth=0.6)
        ax.set_yticks(range(len(traces)), [name for name, _ in traces])
        ax.set_xlabel("draw")
        return ax

    def _arviz_groups(self) -> dict[str, Any]:
        by_draw, shape, observed = ("chain", "draw"), self._run.overflow.shape, self._observed()
        groups = {
            "posterior": _dataset(self._run.draws, by_draw),
            "sample_stats": _dataset({"overflow": self._run.overflow}, by_draw),
        }
        if observed:
            groups["observed_data"] = _dataset(observed, (), "observation")
        if sum(map(len, observed.values())) * self._run.overflow.size <= MAX_POINTWISE:
            pointwise = {n: x.reshape(*shape, -1) for n, x in self._log_likelihood().items()}
            if pointwise:
                groups["log_likelihood"] = _dataset(pointwise, by_draw, "observation")
        return groups | self._groups

    def to_arviz(self) -> Any:
        """The draws for ArviZ. The data and the log likelihood are in the data's own units.

        The pointwise log likelihood is left out if it would have over 10^8 entries.
        """
        import xarray

        arviz, groups = import_arviz(), self._arviz_groups()
        is_old = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if is_old else xarray.DataTree.from_dict(groups)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit as netCDF, whole or not at all. :func:`load_fit` and ArviZ both open it."""
        if self._groups:
            storage.write_groups(self._groups, path)
        else:
            stored = storage.Stored(self._kind, self._run, self._contents())
            storage.save(stored, self._arviz_groups(), path)


def _restore(stored: storage.Stored) -> Fit:
    if stored.kind is None:
        adopted = (kind._adopt(stored.run, **stored.contents) for kind in _CLASSES.values())
        return next(filter(None, adopted), None) or Fit(stored.run, **stored.contents)
    return (_CLASSES | {"draws": Fit})[stored.kind]._restore(stored.run, stored.contents)


def load_fit(path: str | os.PathLike) -> Any:
    """Open what ``fit.save`` or ``--save`` wrote, as the same kind of fit. No code in the file is run.

    A file that holds only draws, as a script writes it, opens as a plain :class:`Fit`.

    >>> import pathlib, tempfile
    >>> fit = nl.fit_mixture(nl.datasets.faithful().eruptions, num_chains=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "fit.nc"))
    ...     bool((nl.load_fit(path).labels == fit.labels).all())
    True
    """
    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    damage = (OSError, ValueError, LookupError, TypeError, RuntimeError, AttributeError)
    try:
        return _restore(storage.read(path))
    except storage.Refused as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    except damage as error:
        raise ValueError(
            f"Cannot load {path}: it is damaged, or is not a file that a fit saved ({error}). Copy "
            "it again, or fit again."
        ) from None
