"""Cluster labels from the draws of either sampler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, as_column
from numpyro_levy._checks import finite_data
from numpyro_levy.core.draws import Samples
from numpyro_levy.core.recorder import Summarized, summarized_law
from numpyro_levy.core.request import Site
from numpyro_levy.mixtures.density import groups_and_root, map_mixture, row_law
from numpyro_levy.mixtures.observed import ObservedMixture, draw_labels


def _with_data(site: Site) -> Site:
    if not site["has_data"]:
        raise ValueError(
            f'Labels need data at the site "{site["name"]}". Pass the model\'s arguments after samples.'
        )
    return site


def _shares(key: Array, site: Site, clustering: np.ndarray) -> Array:
    """For each atom, the share of its observations that lie in each cluster of `clustering`."""
    data = ObservedMixture(_with_data(site))
    if clustering.shape != (data.num_units,) or not data.mixture.g.shares_atoms:
        raise ValueError(
            f"clustering has shape {clustering.shape}: give one label for each of the "
            f"{data.num_units} observations, which must share their atoms."
        )
    labels, size = draw_labels(key, [data])
    counts = jnp.zeros((size, clustering.max() + 1))
    counts = counts.at[jnp.where(labels < 0, size, labels), clustering].add(1, mode="drop")
    return counts / jnp.maximum(counts.sum(1, keepdims=True), 1)


def _by_cluster(weights: Array, shares: Array) -> Array:
    """From rows of weights on the atoms, to weights on the clusters and last on a new one."""
    known = jnp.matmul(weights, shares, precision="highest")
    return jnp.column_stack([known, jnp.maximum(1 - known.sum(1), 0)])


def _checked_clustering(clustering: Numeric) -> np.ndarray:
    clustering = np.asarray(as_column(clustering))
    if clustering.dtype.kind not in "iu" or clustering.min() < 0:
        raise ValueError(f"clustering = {clustering}: label the observations 0, 1, 2 and so on.")
    return clustering


def _size(args: tuple, kwargs: dict[str, Any]) -> int:
    return max((np.size(leaf) for leaf in jax.tree.leaves((args, kwargs))), default=1)


def cluster_labels(
    model: Callable[..., Any],
    samples: Samples,
    *args: Any,
    site: str | None = None,
    seed: int = 0,
    **kwargs: Any,
) -> Array:
    """One posterior clustering for each draw: draws by observations.

    Observation i takes atom k with probability proportional to jump_k · kernel(y_i | atom_k), or
    falls in the remainder and gets a label of its own. Only equality of labels within a draw has
    meaning. With `subjects` there is one label for each subject, and a masked row gets -1. For an
    :class:`InfiniteHMM` each draw is a whole path, missing steps included. The
    arguments are those of :func:`posterior_density`.

    >>> nl.cluster_labels(galaxy_model, galaxy_samples, galaxy_data).shape
    (400, 82)
    """

    def labels(key: Array, site: Site) -> Array:
        law: Any = summarized_law(_with_data(site))
        return law.labels(key, site)

    return map_mixture(
        labels, model, samples, _size(args, kwargs), (args, kwargs), site, seed, Summarized
    )


def cluster_counts(
    model: Callable[..., Any],
    samples: Samples,
    *args: Any,
    site: str | None = None,
    seed: int = 0,
    **kwargs: Any,
) -> Array:
    """The number of distinct :func:`cluster_labels` in each draw, without storing the labels.

    >>> nl.cluster_counts(galaxy_model, galaxy_samples, galaxy_data).shape
    (400,)
    """

    def counts(key: Array, site: Site) -> Array:
        law: Any = summarized_law(_with_data(site))
        return law.count_clusters(key, [site])

    return map_mixture(
        counts, model, samples, _size(args, kwargs), (args, kwargs), site, seed, Summarized
    )


def cluster_probabilities(
    model: Callable[..., Any],
    samples: Samples,
    points: Numeric,
    clustering: Numeric,
    *args: Any,
    site: str | None = None,
    seed: int = 0,
    **kwargs: Any,
) -> np.ndarray:
    """For new points, the probability of each cluster of `clustering`, and last of a new cluster.

    `clustering` labels the model's observations 0..K-1, as :func:`best_clustering` does. A point
    takes an atom as in :func:`cluster_labels`, and then the cluster of a random observation in that
    atom. The result has shape ``(len(points), K + 1)``.

    >>> fast = (galaxy_data > 15).astype(int)
    >>> chances = nl.cluster_probabilities(galaxy_model, galaxy_samples, [9.5, 21], fast, galaxy_data)
    >>> chances.argmax(1).tolist()
    [0, 1]
    """
    clustering = _checked_clustering(clustering)
    finite_data("points", points, may_be_empty=True)
    if not np.size(points):
        return np.zeros((0, clustering.max() + 2))

    def probabilities(key: Array, site: Site) -> Array:
        new = ObservedMixture(site | {"fn": row_law(site), "value": points})
        memberships = jax.nn.softmax(new.log_memberships(), axis=0)
        return _by_cluster(memberships[:-1].T, _shares(key, site, clustering))

    work = _size(args, kwargs) + np.size(points)
    found = map_mixture(probabilities, model, samples, work, (args, kwargs), site, seed)
    return np.asarray(found).mean(0)


def group_weights(
    model: Callable[..., Any],
    samples: Samples,
    clustering: Numeric,
    *args: Any,
    site: str | None = None,
    seed: int = 0,
    **kwargs: Any,
) -> Array:
    """In a hierarchy, each group's weight on each cluster of `clustering`: draws by J + 1 by K + 1.

    The last row is the root's, which a new group expects, and the last column is the weight of all
    other clusters. An atom's weight goes to the clusters of its observations, as in
    :func:`cluster_probabilities`, so the result is free of label switching.

    >>> def model(group, y):
    ...     root = nl.crm("g0", nl.GammaProcess(1.0), nl.NormalInverseGamma(0, 1, 2, 1), 20)
    ...     with numpyro.plate("group", 3):
    ...         g = nl.crm("g", nl.GammaProcess(1.0), root)
    ...     numpyro.sample("y", nl.InfiniteMixture(g[group]), obs=y)
    >>> data = ([0, 2], jnp.array([-1.0, 1.0]))
    >>> prior = numpyro.infer.Predictive(model, num_samples=10)(jax.random.key(0), *data)
    >>> nl.group_weights(model, prior, [0, 1], *data).shape
    (10, 4, 3)
    """
    clustering = _checked_clustering(clustering)

    def weights(key: Array, site: Site) -> Array:
        return _by_cluster(groups_and_root(site).normalize().jumps, _shares(key, site, clustering))

    return map_mixture(weights, model, samples, _size(args, kwargs), (args, kwargs), site, seed)
