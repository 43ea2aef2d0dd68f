"""Whether a table's chains agree: on what they predict, and on how they cluster."""

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.fit import pooled
from numpyro_levy.fits.table.data import Encoding
from numpyro_levy.fits.table.draws import components_of
from numpyro_levy.infer.diagnostics import MAX_R_HAT, Draws, diagnose
from numpyro_levy.mixtures.components import Components
from numpyro_levy.mixtures.partitions import coclustering
from numpyro_levy.mixtures.reported import draw_labels

# The chains' mean log densities of a row differ if they are this far apart, and its R-hat is high.
MAX_DIFFERENCE = 0.05
COMPARED_ROWS = 10
# Their clusterings differ if, over the pairs of so many rows, this share of those that one chain puts
# together is apart in another.
MAX_PARTED, PAIRED_ROWS, PAIRED_DRAWS = 0.2, 300, 50


def _some_rows(encoding: Encoding, count: int) -> tuple[np.ndarray, np.ndarray]:
    rows, groups = encoding.training_rows()
    places = (len(rows) * (np.arange(count) + 0.5) / count).astype(int)
    chosen = np.argsort(rows[:, 0])[places]
    return rows[chosen], groups[chosen]


def _components(encoding: Encoding, samples: Draws) -> Components:
    return components_of(encoding.layout, samples, 1e-3 / len(encoding.frame))


def prediction_doubt(encoding: Encoding, draws: Draws) -> str | None:
    """In words, how the chains differ in the density at some observations, if they do."""
    logs = _components(encoding, pooled(draws)).log_density(*_some_rows(encoding, COMPARED_ROWS))
    num_chains = len(next(iter(draws.values())))
    found = [
        (diagnose(x)["r_hat"], np.ptp(x.mean(1)))
        for x in logs.T.reshape(COMPARED_ROWS, num_chains, -1)
    ]
    r_hat, difference = max((x for x in found if x[1] > MAX_DIFFERENCE), default=(1.0, 0.0))
    if not r_hat > MAX_R_HAT:
        return None
    return (
        f"The {num_chains} chains disagree on their predictions: at one observation their densities "
        f"differ by a factor of {np.exp(difference):.3g} (R-hat {r_hat:.2f})."
    )


def clustering_doubt(encoding: Encoding, draws: Draws) -> str | None:
    """In words, how the chains differ in the pairs of rows that they put together, if they do."""
    rows, together = _some_rows(encoding, min(PAIRED_ROWS, len(encoding.frame))), []
    for chain in range(len(next(iter(draws.values())))):
        own = {name: thinned(x[chain], PAIRED_DRAWS) for name, x in draws.items()}
        together.append(np.asarray(coclustering(draw_labels(_components(encoding, own), *rows))))
    parted = max(np.maximum(a - b, 0).sum() / a.sum() for a in together for b in together)
    if parted <= MAX_PARTED:
        return None
    return (
        f"The chains disagree on the clustering: {parted:.0%} of the pairs of rows that one puts "
        "together are apart in another."
    )
