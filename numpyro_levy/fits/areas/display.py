"""What a reader is shown of a fit of areas."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import counted, readable
from numpyro_levy.fields.window import import_shapely
from numpyro_levy.files.frames import literal
from numpyro_levy.fits.areas.data import Atlas
from numpyro_levy.fits.areas.result import AreaFit
from numpyro_levy.fits.family import Display, RowResults
from numpyro_levy.fits.intervals import bands
from numpyro_levy.fits.page import Folded

SHOWN_AREAS = 5
HIGH_MARKS, LOW_MARKS = "12345", "abcde"


def data_summary(fit: AreaFit) -> list[Any]:
    atlas = fit._atlas
    least = np.nansum(atlas.cases)
    most = np.nansum(atlas.cases + atlas.widths)
    total = counted(least, "case") if least == most else f"{least:,.0f} to {most:,.0f} cases"
    parts = [f"{total} in {len(atlas.table):,} areas."]
    if num_missing := np.isnan(atlas.cases).sum():
        parts.append(f"The model predicts {counted(num_missing, 'missing count')}.")
    if (is_suppressed := atlas.widths > 0).any():
        first = is_suppressed.argmax()
        parts.append(
            f"It takes {counted(is_suppressed.sum(), 'suppressed count')} as a range: the first as "
            f"{atlas.cases[first]:.0f} to {atlas.cases[first] + atlas.widths[first]:.0f}."
        )
    return [" ".join(parts)]


def _scale(atlas: Atlas) -> int:
    """Rates are shown for so many units of exposure."""
    return next((x for x in (1, 1000) if atlas.crude_rate * x >= 0.5), 100_000)


def _extremes(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The places of the highest and of the lowest areas."""
    order = np.argsort(table.risk.to_numpy())
    size = min(SHOWN_AREAS, len(order) // 2)
    return order[::-1][:size], order[:size]


def _listed(table: pd.DataFrame, marks: Iterable[Any], scale: int) -> pd.DataFrame:
    def interval(name: str, factor: int) -> list[str]:
        rows = factor * table[[name, f"{name}_low", f"{name}_high"]].to_numpy()
        return ["{} ({} to {})".format(*map(readable, row)) for row in rows]

    columns = {
        "on the map": list(marks)[: len(table)],
        "cases": table["count"],
        "expected": table.expected,
        f"rate per {scale:,} (95%)": interval("rate", scale),
        "relative risk (95%)": interval("risk", 1),
        "probability above 1": table.chance_above_1.round(3),
    }
    return pd.DataFrame(columns, table.index).rename_axis(table.index.name or "area")


def results(fit: AreaFit) -> list[Any]:
    atlas = fit._atlas
    table = fit.describe()
    scale = _scale(atlas)
    unit = "km²" if atlas.degrees else "units of area"
    unit = unit if atlas.exposure is None else f'"{atlas.exposure}"'
    parts = [
        f"The overall rate is {readable(scale * fit._overall_rate)} per {scale:,} {unit}. "
        "A relative risk compares an "
        "area's smoothed rate with it. With a probability over 95%, the rate is higher in "
        f"{counted(np.sum(table.chance_above_1 > 0.95), 'area')} and lower in "
        f"{np.sum(table.chance_above_1 < 0.05)}."
    ]
    effects = {
        f"rate ratio for 1 more of {name}": np.exp(x) for name, x in fit.coefficients.items()
    }
    effects |= {f"share of the cases due to {name}": x for name, x in fit.shares.items()}
    if effects:
        parts.append(bands(effects))
    highest, lowest = _extremes(table)
    return [
        *parts,
        "The highest rates:",
        _listed(table.iloc[highest], HIGH_MARKS, scale),
        "The lowest rates:",
        _listed(table.iloc[lowest], LOW_MARKS, scale),
        Folded("All areas", _listed(table, [""] * len(table), scale).drop(columns="on the map")),
    ]


def fitted_rows(fit: AreaFit) -> RowResults:
    table = fit.describe()
    if (scale := _scale(fit._atlas)) > 1:
        table[f"rate_per_{scale}"] = scale * table.rate
    return RowResults(dict(table.items()))


def _fill(ax: Any, shapes: np.ndarray, **style: Any) -> Any:
    from matplotlib.collections import PatchCollection
    from shapely.plotting import patch_from_polygon

    shapely = import_shapely()
    radius = 0.35 / np.sqrt(len(shapes))
    solid = [x.buffer(0 if x.area else radius) for x in shapes]
    patches = [patch_from_polygon(shapely.normalize(x)) for x in solid]
    drawn = ax.add_collection(
        PatchCollection(patches, edgecolor="0.4", linewidth=3 / np.sqrt(len(shapes) + 10), **style)
    )
    ax.autoscale_view()
    return drawn


def plot_maps(fit: AreaFit, ax: Any) -> Any:
    """With `ax`, only the first of the two."""
    import matplotlib.pyplot as plt
    from matplotlib import colors, patheffects

    table = fit.describe()
    shapes = fit._atlas.shapes
    width, height = fit._atlas.sides
    if ax:
        axes = [ax]
    elif width > 1.6 * height:
        axes = plt.subplots(2, 1, figsize=(9, 1 + 14 * height / width), layout="constrained")[1]
    else:
        axes = plt.subplots(
            1, 2, figsize=(11, min(1 + 4 * height / width, 9)), layout="constrained"
        )[1]
    reach = np.clip(np.exp(np.abs(np.log(table.risk)).max()), 1.25, 8)
    maps = (
        (
            table.risk,
            colors.LogNorm(1 / reach, reach),
            "RdBu_r",
            f"relative risk of {literal(fit._atlas.counts)}",
        ),
        (table.chance_above_1, colors.Normalize(0, 1), "PuOr_r", "probability that it is above 1"),
    )
    for own, (values, norm, palette, title) in zip(axes, maps, strict=False):
        drawn = _fill(own, shapes, array=values.to_numpy(), norm=norm, cmap=palette)
        bar = own.figure.colorbar(drawn, ax=own, shrink=0.7, format="{x:.2g}")
        bar.set_ticks(norm.inverse(np.linspace(0, 1, 5)))
        bar.minorticks_off()
        own.set(title=title, aspect="equal")
        own.set_axis_off()
    outline = [patheffects.withStroke(linewidth=2.5, foreground="white")]
    for areas, marks in zip(_extremes(table), (HIGH_MARKS, LOW_MARKS), strict=True):
        for shape, mark in zip(shapes[areas], marks, strict=False):
            inside = shape.point_on_surface()
            axes[0].text(inside.x, inside.y, mark, ha="center", va="center", path_effects=outline)
    return axes[0]


DISPLAY = Display(
    title="Rates by area",
    method="Each count is Poisson, with a mean in proportion to the exposure. Its rate has a smooth part"
    " from a gamma random field, a gamma factor of the area's own, and any covariates. It is "
    "fitted by Metropolis-within-Gibbs sampling.",
    reference="Best, Ickstadt and Wolpert (2000), Spatial Poisson regression for health and exposure data",
    data_summary=data_summary,
    results=results,
    plot=plot_maps,
    fitted_rows=fitted_rows,
)
