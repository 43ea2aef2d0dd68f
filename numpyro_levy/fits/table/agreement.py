"""Whether a table's chains agree: on what they predict, and on how they cluster."""

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.table.data import Encoding
from numpyro_levy.fits.table.draws import components_of
from numpyro_levy.infer.diagnostics import Draws, pooled
from numpyro_levy.mixtures.components import Components
from numpyro_levy.mixtures.partitions import coclustering
from numpyro_levy.mixtures.reported import draw_labels

# The rows whose densities are judged are found among this many, from this many draws.
SEARCHED_ROWS, SEARCHED_DRAWS = 1000, 8
TYPICAL_ROWS, STRANGE_ROWS = 10, 3
# The chains' clusterings differ if, over the pairs of so many rows, this share of those that one chain puts
# together is apart in another.
MAX_PARTED, PAIRED_ROWS, PAIRED_DRAWS = 0.2, 300, 250


def _some_rows(encoding: Encoding, count: int) -> tuple[np.ndarray, np.ndarray]:
    rows, groups = encoding.training_rows()
    places = (len(rows) * (np.arange(count) + 0.5) / count).astype(int)
    chosen = np.argsort(rows[:, 0])[places]
    return rows[chosen], groups[chosen]


def _components(encoding: Encoding, samples: Draws) -> Components:
    return components_of(encoding.layout, samples, 1e-3 / len(encoding.frame))


def predictions(encoding: Encoding, draws: Draws) -> Draws:
    """Chains by draws of the log density at some typical rows, and at the strangest."""
    components = _components(encoding, pooled(draws))
    rows, groups = _some_rows(encoding, min(SEARCHED_ROWS, len(encoding.frame)))
    stride = max(len(components.log_weights) // SEARCHED_DRAWS, 1)
    order = np.argsort(components.take(slice(None, None, stride)).log_density(rows, groups).mean(0))
    chosen = np.unique(np.r_[order[:STRANGE_ROWS], thinned(order[::-1], TYPICAL_ROWS)])
    logs = components.log_density(rows[chosen], groups[chosen])
    num_chains = len(next(iter(draws.values())))
    return {
        f"the density at test row {number}": x.reshape(num_chains, -1)
        for number, x in enumerate(logs.T, 1)
    }


def clustering_doubt(encoding: Encoding, draws: Draws) -> str | None:
    """In words, how the chains differ in the pairs of rows that they put together, if they do."""
    rows = _some_rows(encoding, min(PAIRED_ROWS, len(encoding.frame)))
    together = []
    for chain in range(len(next(iter(draws.values())))):
        own = {name: thinned(x[chain], PAIRED_DRAWS) for name, x in draws.items()}
        together.append(np.asarray(coclustering(draw_labels(_components(encoding, own), *rows))))
    parted = max(np.maximum(a - b, 0).sum() / a.sum() for a in together for b in together)
    if parted <= MAX_PARTED:
        return None
    return (
        f"The chains have not converged on the clustering: {parted:.0%} of the pairs of rows that one "
        "puts together are apart in another."
    )
