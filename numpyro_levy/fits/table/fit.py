"""A mixture for a table, in one call."""

import functools
import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_levy._messages import taking_notes
from numpyro_levy.clustering.block import SLOT_BLOCK
from numpyro_levy.files.frames import as_frame
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import fitted
from numpyro_levy.fits.table.checks import CHECKS
from numpyro_levy.fits.table.data import Encoding, Table
from numpyro_levy.fits.table.display import DISPLAY
from numpyro_levy.fits.table.export import EXPORT
from numpyro_levy.fits.table.model import default_model
from numpyro_levy.fits.table.result import MixtureFit
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.preprocess.roles import named_rows

# The values that a default fit may visit in all its sweeps: some two minutes of CPU.
SWEPT_VALUES = 2 * 10**8
# By default a fit stores no more numbers than this for its atoms, and thins its draws instead.
MAX_STORED = 2 * 10**7
# The same goes for its log likelihood's draws times rows, where four counts cost as much as the rest of
# a row.
MAX_TERMS = 2 * 10**6


def default_effort(encoding: Encoding) -> Effort:
    """Large tables pin the density down in few draws, so the chains shorten as the table grows."""
    (rows, width), layout = encoding.standardized.shape, encoding.layout
    # A full covariance matrix costs the square of its numbers, in steps that take eight at once.
    values = rows * (width + (layout.num_numbers**2 // 8 if layout.is_full else 0))
    num_chains = 4 if values <= 3000 else 2
    affordable = SWEPT_VALUES // (num_chains * (values + 2000))
    length = int(np.clip(affordable // 2, 90, 700))
    num_warmup = int(np.clip(length // 3, 40, 200))
    rooms = (32, 128, 512) if rows < 2000 else (128, 512)
    stored = (rooms[0] + 2 * SLOT_BLOCK) * layout.atom_size / MAX_STORED
    terms = rows * (1 + sum(column.kind == "count" for column in encoding.columns) / 4) / MAX_TERMS
    stride = math.ceil(num_chains * (length - num_warmup) * max(stored, terms))
    stride = min(stride, (length - num_warmup) // 50 or 1)
    budget = int(np.clip(affordable // length, 1, 32))
    return Effort(num_chains, num_warmup, (length - num_warmup) // stride, budget, stride, rooms)


def job(table: Table) -> Job:
    encoding, mass, discount = table
    # The default measure needs fewer spare atoms than a sweep holds anyway, so nothing is matched.
    is_default = (mass, discount, encoding.layout.num_groups) == (1, 0, 0)
    settings = {"layout": encoding.layout, "mass": mass, "discount": discount}
    settings["truncation"] = SLOT_BLOCK if is_default else None
    # A hierarchy's sweep is costly enough as it is, and the others get several on small tables.
    options = Options(sweeps=1 if encoding.layout.num_groups else None, checks=False)
    rows, present = policy.padded_rows(len(encoding.frame))
    group = encoding.group_index()
    return Job(
        Recipe(default_model, tuple(settings.items()), options, replays=False),
        (encoding.model_input()[rows], None if group is None else group[rows], present),
        default_effort(encoding),
    )


def _with_defaults(defaults: dict[str, Any], *args: Any, **kwargs: Any) -> None:
    """The default model, with a fit's own settings in place of those that are not given."""
    given = inspect.signature(default_model).bind_partial(*args, **kwargs).arguments
    default_model(**defaults | given)


def model_call(fit: MixtureFit) -> tuple[Any, tuple]:
    encoding, mass, discount = fit._data
    settings = {"layout": encoding.layout, "mass": mass, "discount": discount}
    arguments = (fit.standardized, fit.group_index, None, *settings.values())
    return functools.partial(_with_defaults, settings), arguments


FAMILY = Family(
    name="mixture",
    function="fit_mixture",
    result=MixtureFit,
    job=job,
    call=model_call,
    pack=Table.contents,
    unpack=Table.restore,
    checks=CHECKS,
    display=DISPLAY,
    export=EXPORT,
)


@taking_notes()
def fit_mixture(
    y: Any,
    seed: int = 0,
    *,
    groups: Any = None,
    types: Mapping[Any, Any] | None = None,
    missing: Any = None,
    id: Any = None,
    mass: float = 1.0,
    discount: float = 0.0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> MixtureFit:
    """Fit an infinite mixture to an array, list, Series or DataFrame whose rows are observations.

    Columns may hold numbers or categories, with missing values anywhere, and no row is dropped. Numbers are
    standardised, so the result does not depend on their units. Within a cluster they are jointly
    normal, with a covariance near a learned one that all clusters share, and categories are
    independent. Each category also shifts the numbers.
    Past 40 numbers the covariance is diagonal. The limits are 1,000 columns and 100
    categories in one. The weights come from a normalised generalised gamma process, by default the
    Dirichlet process. References: Escobar and West (1995); Müller, Erkanli and West (1996).

    :param groups: the name of a column whose values are groups. They share the clusters, each with
        its own weights.
    :param types: ``"number"``, ``"positive"``, ``"count"``, ``"proportion"``, ``"category"``,
        ``"ordinal"`` or ``"ignore"`` for any columns whose inferred type, which ``fit.columns``
        shows, is not the one wanted. A date is modelled if it is given as a number. A list of
        levels, from low to high, makes a column ordinal.
    :param missing: the codes for a missing value, such as -999: a list for all columns, or a dict by
        column. An empty list says that there are none. By default a value that looks like one is refused.
    :param id: the column that names the rows.
    :param num_chains: by default 4, each of 200 warm-up sweeps and 500 draws. Past 3,000 values
        there are 2 chains, which get shorter as the table grows, down to 40 and 50.
    :param budget: until the chains converge, sampling continues for up to this many times their
        first length: by default from 32 on the smallest tables to 1 on large ones. If they have not
        converged there is a warning, and ``fit.settled`` says whether that concerns the predictions or
        the clustering.

    The other settings are those of :func:`fit_model`.

    >>> fit = nl.fit_mixture(nl.datasets.faithful().eruptions, num_chains=2)
    >>> fit.density([2.0, 3.0, 4.4]).shape, int(fit.labels[0] == fit.labels[1])
    ((1000, 3), 0)
    """
    settings = Settings.among(locals())
    levy = GeneralizedGammaProcess(mass, discount)
    encoding = Encoding.of(named_rows(as_frame(y), id), types, groups, settings.seed, missing)
    return fitted(FAMILY, Table(encoding, float(levy.mass), float(levy.discount)), settings)
