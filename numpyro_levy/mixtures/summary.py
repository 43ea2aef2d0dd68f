"""Convergence diagnostics on the quantities that have no labels."""

from typing import Any

import numpy as np
import pandas as pd
from numpyro.infer import MCMC

from numpyro_levy._arrays import Numeric
from numpyro_levy.infer.diagnostics import as_records, label_free
from numpyro_levy.mixtures.density import posterior_density


def summary(mcmc: MCMC, *args: Any, grid: Numeric = None, **kwargs: Any) -> pd.DataFrame:
    """Mean, sd, bulk and tail effective sample size and R-hat of the quantities that have no labels.

    Components swap labels, so R-hat means nothing for one atom or jump. The rows are the other
    sites with up to 10 entries, and with a `grid` and the model's arguments, the mixture's density
    there. Reference: Vehtari and others (2021), Rank-normalization, folding, and localization.

    >>> list(nl.summary(galaxy_mcmc, galaxy_data, grid=[20.0]).index)
    ['g_log_u', 'g_num_clusters', 'g_total_mass', 'density(20.0)']
    """
    rows = label_free(mcmc.get_samples(group_by_chain=True))
    if grid is not None:
        density = np.asarray(
            posterior_density(mcmc.sampler.model, mcmc.get_samples(), grid, *args, **kwargs)
        )
        for point, draws in zip(
            np.asarray(grid, float).round(4).tolist(), np.moveaxis(density, 1, 0), strict=True
        ):
            for index in np.ndindex(draws.shape[1:]):
                name = f"density({point})" + (str(list(index)) if index else "")
                rows[name] = draws[:, *index].reshape(mcmc.num_chains, -1)
    return pd.DataFrame(as_records(rows)).T
