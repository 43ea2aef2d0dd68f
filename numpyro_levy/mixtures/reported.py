"""From the draws' many components to the few clusters that a fit reports.

A mixture spends small components on the tails of clusters that are not quite normal. They improve
the density, and are no groups in the data. So a cluster that is much smaller than its neighbour is
reported only if it pays for its parameters: (log n) / 2 for its weight and each coordinate of its
centre (Schwarz 1978), and 1 for each entry of its covariance (Akaike 1974), which it largely shares
with the others.
"""

import numpy as np

from numpyro_levy.bases.shared import MIN_VARIANCE
from numpyro_levy.mixtures.components import Components, NormalBlock, choose, log_sum_exp
from numpyro_levy.mixtures.partitions import best_clustering, by_size
from numpyro_levy.special.sums import cross_counts

# The rounds in which a dropped cluster's rows choose again. They have settled after a few.
REFITS = 3
# A cluster is no mere tail of its neighbour if it has more than this share of that one's size.
MAX_TAIL = 2 / 3


def draw_labels(components: Components, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each row's component in each draw. A row in the remainder gets a label of its own."""
    rng = np.random.default_rng(0)
    labels = np.empty((len(components.log_weights), len(rows)), int)
    for draws, index, piece in components.pieces(rows):
        labels[draws, index] = choose(rng, piece.memberships(rows[index], groups[index]))
    return np.where(labels == 0, components.log_weights.shape[1] + np.arange(len(rows)), labels)


def overlaps(components: Components, labels: np.ndarray, clustering: np.ndarray) -> np.ndarray:
    """The number of rows that each component has in each cluster: draws by components by clusters."""
    size = components.log_weights.shape[1]
    counts = np.zeros((len(labels), size + 1, clustering.max() + 1))
    np.add.at(counts, (np.arange(len(labels))[:, None], np.minimum(labels, size), clustering), 1)
    return counts[:, :-1]


def _one_component_each(like: Components, rows: np.ndarray, clustering: np.ndarray) -> Components:
    """A single draw with the clusters' own moments, and no remainder. The rows have no gaps."""
    members = 1.0 * (np.arange(-1, clustering.max() + 1)[:, None] == clustering)
    sizes = members.sum(1)
    blocks = []
    for block in like.blocks:
        cells = rows[:, block.columns]
        means = members @ cells / np.maximum(sizes, 1)[:, None]
        gaps = cells - means[clustering + 1]
        scatter = np.stack([gaps[own > 0].T @ gaps[own > 0] for own in members])
        # As in the model, each covariance leans on a shared one, by as many rows as it has columns.
        shared = scatter.sum(0) / len(rows) + MIN_VARIANCE * np.eye(cells.shape[1])
        weight = cells.shape[1] + 1
        covariances = (scatter + weight * shared) / (sizes + weight)[:, None, None]
        blocks.append(
            NormalBlock.of(block.columns, means[None], covariances[None], block.freedom[:1])
        )
    chances = []
    for column, levels in enumerate(like.chances, like.num_numbers):
        counts = (
            cross_counts(
                clustering + 1, rows[:, column].astype(int), (len(sizes), levels.shape[-1])
            )
            + 0.5
        )
        chances.append((counts / counts.sum(1, keepdims=True))[None])
    with np.errstate(divide="ignore"):
        return Components(np.log(sizes / len(rows))[None, :, None], blocks, chances)


def _price(components: Components, num_rows: int) -> float:
    """The log likelihood that a cluster must gain."""
    centres = components.num_numbers + sum(levels.shape[-1] - 1 for levels in components.chances)
    spreads = sum(len(block.columns) * (len(block.columns) + 1) // 2 for block in components.blocks)
    return (1 + centres) / 2 * np.log(num_rows) + spreads


def reported_clustering(components: Components, data: tuple) -> np.ndarray:
    """The clustering of least expected variation of information, less the clusters that do not pay."""
    drawn = draw_labels(components, *data)
    clustering = best_clustering(drawn)
    is_doubtful = not clustering.any()
    if is_doubtful:
        # That loss also gives one cluster where the draws agree on two, and not on their border.
        # Binder's loss parts those, but it cuts up a single cluster too, so then every part must pay.
        clustering = best_clustering(drawn, "binder")
    last = components.take(slice(-1, None))
    rows = last.fill(np.random.default_rng(0), *data)
    rows[:, : last.num_numbers] = last.numbers(rows)[0].T
    price = _price(components, len(rows))

    def log_joints(clustering: np.ndarray) -> np.ndarray:
        refitted = _one_component_each(components, rows, clustering)
        return refitted.log_joint(rows, np.zeros(len(rows), int))[0, 1:]

    def score(clustering: np.ndarray) -> float:
        return log_sum_exp(log_joints(clustering), 0).sum() - price * (clustering.max() + 1)

    def without(cluster: int, logs: np.ndarray) -> np.ndarray:
        """Its rows join their likeliest other cluster, and join again once those are refitted."""
        others = np.where(np.arange(len(logs))[:, None] == cluster, -np.inf, logs)
        shared = by_size(np.where(clustering == cluster, others.argmax(0), clustering))
        for _ in range(REFITS):
            shared = by_size(
                np.where(is_moved | (clustering == cluster), log_joints(shared).argmax(0), shared)
            )
        return shared

    def is_small(cluster: int, logs: np.ndarray) -> bool:
        sizes = np.bincount(clustering)
        nearest = np.delete(logs[:, clustering == cluster], cluster, 0).argmax(0)
        return sizes[cluster] <= MAX_TAIL * np.delete(sizes, cluster)[np.bincount(nearest).argmax()]

    is_moved = np.zeros(len(rows), bool)
    while clustering.max() > 0:
        logs = log_joints(clustering)
        current = score(clustering)
        smallest_first = range(len(logs))[::-1]
        trials = ((k, without(k, logs)) for k in smallest_first if is_doubtful or is_small(k, logs))
        cluster, better = next(
            ((k, trial) for k, trial in trials if score(trial) > current), (0, None)
        )
        if better is None:
            break
        is_moved = is_moved | (clustering == cluster)
        clustering = better
    return clustering
