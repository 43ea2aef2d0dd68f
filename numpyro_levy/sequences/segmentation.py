"""What users read from a sample of paths."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from numpyro_levy._arrays import Numeric, thinned
from numpyro_levy.clustering.state import ROOT
from numpyro_levy.sequences.timeline import Timeline, number_sequences
from numpyro_levy.special.sums import cross_counts

# The first reference is the most central of this many paths, compared on this many steps.
CANDIDATES, COMPARED_STEPS = 25, 20_000
ROUNDS = 3


class Segmentation(NamedTuple):
    """What :func:`segmentation` returns. State 0 is the commonest."""

    # Each step's likeliest state, and steps by states, the chance of each.
    labels: np.ndarray
    probabilities: np.ndarray
    # Each step's chance of another state than the step before. It is 0 at a sequence's start.
    change: np.ndarray
    # States by states. A state that is never left, since it only ends sequences, has NaN.
    transition_matrix: np.ndarray
    # The mean number of steps in one stay in each state.
    dwell_times: np.ndarray


def _overlaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return cross_counts(first, second, (first.max() + 1, second.max() + 1))


def _most_central(paths: np.ndarray) -> np.ndarray:
    """By the variation of information."""
    candidates = thinned(paths, CANDIDATES)
    few = thinned(candidates.T, COMPARED_STEPS).T
    sums = np.array([[xlogy(n := _overlaps(a, b), n).sum() for a in few] for b in few])
    return candidates[np.argmin(np.diag(sums) - 2 * sums.mean(1))]


def _renamed(paths: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Each state of each path takes the name of the reference's state that it overlaps most."""
    return np.array([_overlaps(x, reference).argmax(1).astype(np.int16)[x] for x in paths])


def shares(paths: np.ndarray, num_states: int) -> np.ndarray:
    """Steps by states."""
    found, steps = np.zeros((paths.shape[1], num_states), np.float32), np.arange(paths.shape[1])
    for path in paths:
        found[steps, path] += 1
    return found / len(paths)


def aligned(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paths with common names for their states, and the reference that gave those names."""
    paths = np.array([np.unique(x, return_inverse=True)[1].astype(np.int32) for x in paths])
    reference = _most_central(paths)
    for _ in range(ROUNDS):
        likeliest = shares(_renamed(paths, reference), reference.max() + 1).argmax(1)
        _, dense, sizes = np.unique(likeliest, return_inverse=True, return_counts=True)
        reference = np.argsort(np.argsort(-sizes, stable=True))[dense]
    return _renamed(paths, reference), reference


def segmentation(paths: Numeric, sequences: Numeric = None) -> Segmentation:
    """One set of states for paths of shape (draws, steps), as :func:`cluster_labels` gives them.

    The most central path names the states, each state of each draw is matched to the one that it
    overlaps most, and the vote of the draws then replaces that path. The result has ``labels``,
    ``probabilities`` (steps by states), ``change`` (the chance of a new state at each step),
    ``transition_matrix`` and ``dwell_times``. `sequences` is that of :class:`InfiniteHMM`.
    Reference: Stephens (2000), Dealing with label switching in mixture models.

    >>> found = nl.segmentation([[4, 4, 4, 7, 7], [1, 1, 1, 0, 0], [2, 2, 5, 5, 5]])
    >>> found.labels.tolist(), found.change.astype(float).round(2).tolist()
    ([0, 0, 0, 1, 1], [0.0, 0.0, 0.33, 0.67, 0.0])
    """
    paths, ids = np.asarray(paths), number_sequences(sequences)
    is_matrix = paths.ndim == 2 and paths.size > 0 and paths.dtype.kind in "iu"
    if not is_matrix or (ids is not None and ids.shape != paths.shape[1:]):
        raise ValueError(
            f"paths has shape {paths.shape} and type {paths.dtype}, and sequences has shape "
            f"{np.shape(ids)}: give integers, draws by steps, and one id for each step."
        )
    paths, reference = aligned(paths)
    size, timeline = reference.max() + 1, Timeline.of(ids, paths.shape[1])
    moves, change = np.zeros((size, size)), np.zeros(paths.shape[1])
    for path in paths.astype(np.int64):
        follows = (before := timeline.before(path)) != ROOT
        change += follows & (before != path)
        moves += cross_counts(before[follows], path[follows], (size, size))
    probabilities = shares(paths, size)
    with np.errstate(divide="ignore", invalid="ignore"):
        matrix = moves / moves.sum(1, keepdims=True)
        steps = len(paths) * probabilities.sum(0, dtype=float)
        return Segmentation(
            reference, probabilities, change / len(paths), matrix, steps / (steps - np.diag(moves))
        )
