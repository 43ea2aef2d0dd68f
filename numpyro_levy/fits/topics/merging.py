"""Fewer topics, by joining those that have similar words and occur in the same documents."""

import numpy as np

from numpyro_levy.infer.diagnostics import Draws


def grouped(by_term: np.ndarray, by_document: np.ndarray, size: int) -> np.ndarray:
    """Each topic's group, from its counts: topics by terms, and topics by documents.

    It is Ward's (1963) method on the square roots of both, so small topics join first.
    """
    sizes = by_term.sum(1)
    groups = np.arange(len(by_term))
    roots = [
        np.sqrt(x / np.maximum(x.sum(1, keepdims=True), 1e-30)) for x in (by_term, by_document)
    ]
    overlaps = sum(x @ x.T for x in roots)
    distances = np.maximum(4 - 2 * overlaps, 0) * np.outer(sizes, sizes) / (sizes + sizes[:, None])
    np.fill_diagonal(distances, np.inf)
    for _ in range(len(groups) - size):
        kept, gone = np.unravel_index(distances.argmin(), distances.shape)
        joined = (sizes[kept] + sizes) * distances[kept] + (sizes[gone] + sizes) * distances[gone]
        joined = (joined - sizes * distances[kept, gone]) / (sizes[kept] + sizes[gone] + sizes)
        distances[kept] = distances[:, kept] = joined
        distances[gone] = distances[:, gone] = np.inf
        sizes[kept] += sizes[gone]
        groups[groups == gone] = kept
    return np.unique(groups, return_inverse=True)[1]


def merged(draws: Draws, groups: np.ndarray) -> Draws:
    """The first chain's draws, with each slot's words and weight given to its group."""
    own = {name: x[:1] for name, x in draws.items()}
    size = groups.max() + 1
    jumps = np.exp(own["g0_log_jumps"].astype(float))
    summed = np.concatenate([jumps[..., :-1] @ np.eye(size)[groups], jumps[..., -1:]], -1)
    return own | {
        "topic": groups[own["topic"]].astype(own["topic"].dtype),
        "g0_log_jumps": np.log(summed + 1e-300).astype(np.float32),
        "g0_num_clusters": np.full_like(own["g0_num_clusters"], size),
    }
