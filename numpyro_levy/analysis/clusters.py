"""Cluster labels from the draws of either sampler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric
from numpyro_levy._checks import finite_data
from numpyro_levy.analysis.draws import Samples, Site, map_mixture
from numpyro_levy.distributions.observed_mixture import ObservedMixture


def _observed(site: Site) -> ObservedMixture:
    data = ObservedMixture(site)
    if not site["is_observed"] or data.mixture.g.batch_shape:
        raise ValueError(
            f'Labels need data at the site "{site["name"]}" and a crm outside any plate. Pass the '
            "model's arguments after samples."
        )
    return data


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
    meaning. The arguments are those of :func:`posterior_density`.

    >>> nl.cluster_labels(galaxy_model, galaxy_samples, galaxy_data).shape
    (400, 82)
    """

    def labels(key: Array, site: Site) -> Array:
        return _observed(site).draw_labels(key)

    return map_mixture(labels, model, samples, _size(args, kwargs), args, kwargs, site, seed)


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
        return _observed(site).draw_num_clusters(key)

    return map_mixture(counts, model, samples, _size(args, kwargs), args, kwargs, site, seed)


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
    points, clustering = finite_data("points", points), np.asarray(clustering)
    if clustering.dtype.kind not in "iu" or clustering.min() < 0:
        raise ValueError(f"clustering = {clustering}: label the observations 0, 1, 2 and so on.")
    size = int(clustering.max()) + 1

    def probabilities(key: Array, site: Site) -> Array:
        data = _observed(site)
        if clustering.shape != data.y.shape[:1]:
            raise ValueError(
                f"clustering has shape {clustering.shape}: give one label for each of the "
                f"{len(data.y)} observations."
            )
        new = ObservedMixture(site | {"fn": data.mixture, "value": points})
        memberships = jax.nn.softmax(new.log_memberships(), axis=0)
        counts = (
            jnp.zeros((len(memberships) - 1, size))
            .at[data.draw_labels(key), clustering]
            .add(1, mode="drop")
        )
        shares = counts / jnp.maximum(counts.sum(1, keepdims=True), 1)
        known = jnp.matmul(memberships[:-1].T, shares, precision="highest")
        return jnp.column_stack([known, jnp.maximum(1 - known.sum(1), 0)])

    work = _size(args, kwargs) + points.size
    return np.asarray(
        map_mixture(probabilities, model, samples, work, args, kwargs, site, seed)
    ).mean(0)
