"""From overlapping communities to one clustering, the likeliest missing links, and a drawing."""

from typing import Any

import numpy as np
from scipy import sparse

from numpyro_levy.mixtures.partitions import by_size

ROUNDS = 10
DRAWN_LINKS = 4000
# A pair may be likely through several communities, so each offers this many times the pairs that are wanted.
SPARE = 5
# The bracket of a product's logarithm, and how often it is halved.
LARGEST_LOG, HALVINGS = 2048.0, 36


def _indicators(labels: np.ndarray) -> Any:
    return sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))


def _joined(links: Any, labels: np.ndarray) -> np.ndarray:
    """Groups merge while that raises the modularity (Clauset, Newman and Moore 2004)."""
    while True:
        members = _indicators(labels)
        between = sparse.coo_array(members.T @ links @ members) / links.sum()
        shares = between.sum(1)
        first, second = between.coords
        gains = np.where(first < second, between.data - shares[first] * shares[second], 0.0)
        targets = np.arange(len(shares))
        is_taken = np.zeros(len(shares), bool)
        # Merges among groups that no better merge touches do not change each other's gains.
        for pair in np.argsort(-gains)[: np.sum(gains > 0)]:
            both = [first[pair], second[pair]]
            if not is_taken[both].any():
                targets[both[1]] = both[0]
            is_taken[both] = True
        if not is_taken.any():
            return labels
        labels = np.unique(targets, return_inverse=True)[1][labels]


def _moved(links: Any, labels: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Half of the nodes each join the neighbouring group that raises the modularity most."""
    degrees = links.sum(1)
    near = sparse.coo_array(links @ _indicators(labels))
    nodes, groups = near.coords
    others = np.bincount(labels, degrees)[groups] - degrees[nodes] * (groups == labels[nodes])
    gains = near.data - degrees[nodes] * others / degrees.sum() + 1e-9 * (groups == labels[nodes])
    best = labels.copy()
    order = np.argsort(gains, stable=True)
    best[nodes[order]] = groups[order]
    return np.unique(np.where(random.random(len(labels)) < 0.5, best, labels), return_inverse=True)[
        1
    ]


def recognisable(links: Any, labels: np.ndarray) -> np.ndarray:
    """Each node's chief community, with parts that no link joins split and finer ones merged."""
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array(links)
    random = np.random.default_rng(0)
    is_inside = labels[links.row] == labels[links.col]
    inside = sparse.coo_array(
        (links.data[is_inside], (links.row[is_inside], links.col[is_inside])), links.shape
    )
    labels = connected_components(inside, False)[1]
    links = links.tocsr()
    for _ in range(ROUNDS):
        labels = _moved(links, _joined(links, labels), random)
    return by_size(labels)


def _strongest_pairs(sending: np.ndarray, receiving: np.ndarray, size: int) -> np.ndarray:
    """The pairs with the largest products of two weights: at least `size`, or all that are not 0."""
    first, second = (np.argsort(-x)[: np.sum(x > 0)] for x in (sending, receiving))
    # Each sender reaches the first few receivers, so the pairs above a bound are counted, not listed.
    costs = [-np.log(sending[first]), -np.log(receiving[second])]
    bound = LARGEST_LOG
    for step in LARGEST_LOG / 2.0 ** np.arange(HALVINGS):
        bound -= step * (np.searchsorted(costs[1], bound - step - costs[0]).sum() >= size)
    reaches = np.searchsorted(costs[1], bound - costs[0])
    places = np.arange(reaches.sum()) - (np.cumsum(reaches) - reaches).repeat(reaches)
    return np.column_stack([first.repeat(reaches), second[places]])


def candidates(sending: np.ndarray, receiving: np.ndarray, is_new: Any, size: int) -> np.ndarray:
    """Up to `size` pairs that have no link, from among the strongest in each community."""
    found = []
    wanted = SPARE * size
    for weights in zip(sending.T.astype(float), receiving.T.astype(float), strict=True):
        listed = 4 * wanted
        while True:
            pairs = _strongest_pairs(*weights, listed)
            new = pairs[is_new(*pairs.T)]
            if len(new) >= wanted or len(pairs) < listed:
                break
            listed *= 4
        found.append(new)
    pairs = np.unique(np.concatenate(found), axis=0)
    rates = np.einsum("ik,ik->i", sending[pairs[:, 0]], receiving[pairs[:, 1]])
    return pairs[np.argsort(-rates, stable=True)[:size]]


def draw(ax: Any, links: Any, labels: np.ndarray, names: list[str]) -> None:
    """Each group has a disc on a ring, its hubs in the middle, and a node leans towards its neighbours."""
    import matplotlib
    from matplotlib.collections import LineCollection

    sizes = np.bincount(labels)
    degrees = links.sum(1)
    radii = np.sqrt(sizes / sizes.sum())
    angles = 2 * np.pi * (np.cumsum(radii) - radii / 2) / radii.sum()
    order = np.lexsort((-degrees, labels))
    ranks = np.argsort(order) - (np.cumsum(sizes) - sizes)[labels]
    # The golden angle spreads a disc's nodes evenly.
    home = max(radii.sum() / 2.4, 1.2 * radii[0]) * (len(sizes) > 1) * np.exp(1j * angles[labels])
    places = home + np.sqrt((ranks + 0.5) / sizes.sum()) * np.exp(2.39996j * ranks)
    places += 0.5 * (links @ home / np.maximum(degrees, 1) - home)
    points = np.column_stack([places.real, places.imag])
    pairs = np.column_stack(sparse.triu(links).nonzero())
    some = np.random.default_rng(0).permutation(pairs)[:DRAWN_LINKS]
    ax.add_collection(
        LineCollection(
            list(points[some]), colors="0.5", linewidths=0.4, alpha=min(0.6, 8 / len(some) ** 0.5)
        )
    )
    colours = matplotlib.colormaps["tab10"](labels % 10)
    colours[labels >= 10] = (0.75, 0.75, 0.75, 1)
    ax.scatter(
        *points.T,
        s=np.clip(12 * np.sqrt(degrees * 100 / len(labels)), 2, 120),
        c=colours,
        linewidths=0,
        zorder=2,
    )
    for group, hub in enumerate(order[np.cumsum(sizes) - sizes][:10]):
        if sizes[group] >= 0.01 * len(labels):
            box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
            ax.annotate(
                f"{group}: {names[hub]}",
                points[hub],
                (4, 4),
                textcoords="offset points",
                fontsize=8,
                bbox=box,
            )
    ax.set_aspect("equal")
    ax.set_axis_off()
