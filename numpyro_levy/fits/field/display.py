"""What a reader is shown of a field's fit."""

from typing import Any

import numpy as np

from numpyro_levy import plot
from numpyro_levy._messages import counted, readable
from numpyro_levy.files.frames import literal
from numpyro_levy.fits.family import Display
from numpyro_levy.fits.field.result import AVERAGED_DRAWS, FieldFit


def data_summary(fit: FieldFit) -> list[Any]:
    pattern = fit._pattern
    points = counted(len(pattern.points), "point")
    shape = "a polygon" if pattern.region else "a window"
    if pattern.longitude is not None:
        width, height = map(readable, pattern.high - pattern.low)
        return [f"{points}, in {shape} of {width} by {height} km."]
    low, high = (np.round(fit._chart.back(x), 4).tolist() for x in (pattern.low, pattern.high))
    return [f"{points}, in {shape} from {low} to {high}."]


def results(fit: FieldFit) -> list[Any]:
    from scipy import integrate, stats

    pattern = fit._pattern
    parts = [
        "The intensity is a sum of smooth patches, whose typical width is the kernel's scale. Each row has "
        "its median and its 95% interval.",
        fit.describe(),
    ]
    if pattern.low.ndim:
        return parts
    grid = np.linspace(pattern.low, pattern.high, 300)
    expected = integrate.cumulative_trapezoid(fit._intensities(grid, 1000).mean(0), grid, initial=0)
    waits = np.diff(np.interp(np.sort(pattern.points), grid, expected), prepend=0)
    return [
        *parts,
        "Rescaled by the fitted rate, the waiting times should be exponential. A Kolmogorov–Smirnov test of "
        f"that has p = {stats.kstest(waits, 'expon').pvalue:.2f}, and a value near 0 "
        "speaks against the model.",
    ]


def plot_intensity(fit: FieldFit, ax: Any) -> Any:
    """On a line, the intensity with its band. In the plane, maps of its mean and of its sd.

    With `ax`, only the mean is mapped.
    """
    import matplotlib.pyplot as plt

    points, low, high = fit._pattern[:3]
    names = fit._pattern.names
    longitude = fit._pattern.longitude
    origin = fit._pattern.origin if longitude is None else np.zeros(2)
    if not low.ndim:
        grid = np.linspace(low, high, 300)
        ax = plot.intensity(grid + origin, fit._intensities(grid, 1000), points + origin, ax=ax)
        ax.set_xlabel(literal(names[0]))
        return ax
    x, y = np.linspace(low, high, 90).T
    found = fit._intensities(np.stack(np.meshgrid(x, y, indexing="ij"), -1), AVERAGED_DRAWS)
    found = np.where(found.any(0), found, np.nan)  # Outside the region it is left blank.
    size = (11, 1 + 3.8 * min(np.ptp(y) / np.ptp(x), 1.5))
    axes = [ax] if ax else plt.subplots(1, 2, figsize=size, layout="constrained")[1]
    maps = [
        (found.mean(0), points + origin, "mean intensity"),
        (found.std(0), None, "standard deviation"),
    ]
    labels = list(map(literal, names)) if longitude is None else ["km east", "km north"]
    for own, (values, marks, label) in zip(axes, maps, strict=False):
        plot.heatmap(x + origin[0], y + origin[1], values, marks, label=label, ax=own)
        if (polygon := fit._pattern.polygon()) is not None:
            for part in getattr(polygon, "geoms", [polygon]):
                own.plot(*(np.array(part.exterior.coords) + origin).T, color="0.3", linewidth=1)
        own.set(xlabel=labels[0], ylabel=labels[1])
        own.locator_params(nbins=4)
    return axes[0]


DISPLAY = Display(
    title="Intensity",
    method="The points are a Poisson process, whose intensity is a gamma random measure smoothed by "
    "normal kernels. It is fitted by Markov chain Monte Carlo.",
    reference="Wolpert and Ickstadt (1998), Poisson/gamma random field models for spatial statistics",
    data_summary=data_summary,
    results=results,
    plot=plot_intensity,
)
