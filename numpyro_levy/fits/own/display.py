"""What a reader is shown of a user's model."""

from typing import Any

from numpyro_levy._messages import counted
from numpyro_levy.files.frames import literal
from numpyro_levy.fits.family import Display
from numpyro_levy.fits.own.checks import parameters
from numpyro_levy.fits.own.result import ModelFit

MAX_TRACES = 8


def data_summary(fit: ModelFit) -> list[Any]:
    if fit.model is None:
        return ["The file holds only draws."]
    sizes = (f'"{name}" has {counted(x.size, "value")}' for name, x in fit._observations.items())
    return [f"Of the observed sites, {', '.join(sizes) or 'none holds data'}."]


def results(fit: ModelFit) -> list[Any]:
    return ["Each row has its median and its 95% interval.", fit.describe()]


def plot_traces(fit: ModelFit, ax: Any = None) -> Any:
    """Each single number's draws in order, standardised and set one above another."""
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots(layout="constrained")[1]
    traces = sorted(parameters(fit).items(), key=lambda pair: "[" in pair[0])[:MAX_TRACES]
    for height, (_, x) in enumerate(traces):
        ax.plot(height + (x.ravel() - x.mean()) / (8 * x.std() or 1), linewidth=0.6)
    ax.set_yticks(range(len(traces)), [literal(name) for name, _ in traces])
    ax.set_xlabel("draw")
    return ax


DISPLAY = Display(
    title="A fitted model",
    method="The model and its priors are those of the NumPyro program. Random measures have Gibbs moves "
    "where those apply, and other continuous parameters have slice sampling or NUTS.",
    reference="Gelman and others (2013), Bayesian Data Analysis",
    data_summary=data_summary,
    results=results,
    plot=plot_traces,
)
