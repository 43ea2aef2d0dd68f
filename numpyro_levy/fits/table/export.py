"""A table's fit in ArviZ's terms."""

from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.family import Export
from numpyro_levy.fits.table.result import MixtureFit
from numpyro_levy.infer.diagnostics import Draws


def axes(fit: MixtureFit) -> Axes:
    if (column := fit._encoding.group_column) is None:
        return fit._encoding.axes({})
    dims = {"g_log_jumps": ["group", "g0_jump"], "g_total_mass": ["group"]}
    return fit._encoding.axes(dims, group=column.levels)


def log_likelihood(fit: MixtureFit) -> Draws:
    # A fitted row has a cluster of its own to lie in, so the lightest atoms add nothing to it.
    return {"y": fit._log_density(fit._encoding.frame, len(fit.num_clusters))}


def replicates(fit: MixtureFit, samples: Draws) -> Draws:
    return {
        "y": fit._encoding.as_observed(fit._new_rows(samples, fit._encoding.training_rows()[1]))
    }


EXPORT = Export(axes, lambda fit: {"y": fit._encoding.observed()}, log_likelihood, replicates)
