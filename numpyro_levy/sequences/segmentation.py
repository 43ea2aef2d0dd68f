"""What users read from a sample of paths."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from numpyro_levy._arrays import Numeric, thinned
from numpyro_levy.clustering.state import ROOT
from numpyro_levy.sequences.timeline import Timeline, number_sequences
from numpyro_levy.special.sums import cross_counts

# The first reference is the most central of this many paths, compared on this many steps.
CANDIDATES, COMPARED_STEPS = 25, 20_000
ROUNDS = 3
# A state that is nowhere the likeliest is kept if it has this probability on this share of the steps.
LEAST_CHANCE, LEAST_SHARE = 0.1, 0.01
# A path's state takes a name only if this share of it lies where that name does.
LEAST_OVERLAP = 0.05


class Segmentation(NamedTuple):
    """What :func:`segmentation` returns. State 0 is the commonest."""

    # Each step's likeliest state, and steps by states, the probability of each.
    labels: np.ndarray
    probabilities: np.ndarray
    # Each step's probability of another state than the step before. It is 0 at a sequence's start.
    change: np.ndarray
    # States by states. A state that is never left, since it only ends sequences, has NaN.
    transition_matrix: np.ndarray
    # The mean number of steps in one stay, as the matrix implies. A sequence's end cuts no stay short.
    dwell_times: np.ndarray


def _overlaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return cross_counts(first, second, (first.max() + 1, second.max() + 1))


def _most_central(paths: np.ndarray) -> np.ndarray:
    """By the variation of information."""
    candidates = thinned(paths, CANDIDATES)
    few = thinned(candidates.T, COMPARED_STEPS).T
    sums = np.array([[xlogy(n := _overlaps(a, b), n).sum() for a in few] for b in few])
    return candidates[np.argmin(np.diag(sums) - 2 * sums.mean(1))]


def _renamed(paths: np.ndarray, profiles: np.ndarray, spare: int | None = None) -> np.ndarray:
    """Each path's states take distinct names, by how they overlap the steps' probabilities of each name.

    A state that is left over takes the `spare` name, or else the name that it overlaps most.
    """
    from scipy.optimize import linear_sum_assignment  # It is slow to import.

    found = np.empty(paths.shape, np.int16)
    size = paths.shape[1]
    for renamed, path in zip(found, paths, strict=True):
        overlaps = (
            sparse.csc_array((np.ones(size, np.float32), path, np.arange(size + 1))) @ profiles
        )
        names = overlaps.argmax(1) if spare is None else np.full(len(overlaps), spare)
        states, matched = linear_sum_assignment(overlaps, maximize=True)
        is_alike = overlaps[states, matched] >= LEAST_OVERLAP * overlaps[states].sum(1)
        names[states[is_alike]] = matched[is_alike]
        renamed[:] = names[path]
    return found


def shares(paths: np.ndarray, num_states: int) -> np.ndarray:
    """Steps by states."""
    found = np.zeros((paths.shape[1], num_states), np.float32)
    steps = np.arange(paths.shape[1])
    for path in paths:
        found[steps, path] += 1
    return found / len(paths)


def aligned(paths: np.ndarray) -> np.ndarray:
    """The paths with common names for their states, from the name that is most often the likeliest."""
    paths = np.array([np.unique(x, return_inverse=True)[1].astype(np.int32) for x in paths])
    central = _most_central(paths)
    profiles = shares(central[None], central.max() + 1)
    for _ in range(ROUNDS):
        size = profiles.shape[1]
        profiles = shares(_renamed(paths, profiles, spare=size), size + 1)
        wins = np.bincount(profiles.argmax(1), minlength=size + 1)
        doubted = np.where(profiles >= LEAST_CHANCE, profiles, 0).mean(0)
        profiles = profiles[:, (wins > 0) | (doubted >= LEAST_SHARE)]
    paths = _renamed(paths, profiles)
    profiles = shares(paths, paths.max() + 1)
    wins = np.bincount(profiles.argmax(1), minlength=profiles.shape[1])
    return np.argsort(np.lexsort((-profiles.sum(0), -wins))).astype(np.int16)[paths]


def segmentation(paths: Numeric, sequences: Numeric = None) -> Segmentation:
    """One set of states for paths of shape (draws, steps), as :func:`cluster_labels` gives them.

    The most central path names the states, each draw's states are matched to them one to one, and
    the vote of the draws then replaces that path. A state that only some draws hold comes after those
    that ``labels`` uses. The result has ``labels``,
    ``probabilities`` (steps by states), ``change`` (the probability of a new state at each step),
    ``transition_matrix`` and ``dwell_times``. `sequences` is that of :class:`InfiniteHMM`.
    Reference: Stephens (2000), Dealing with label switching in mixture models.

    >>> found = nl.segmentation([[4, 4, 4, 7, 7], [1, 1, 1, 0, 0], [2, 2, 5, 5, 5]])
    >>> found.labels.tolist(), found.change.astype(float).round(2).tolist()
    ([0, 0, 0, 1, 1], [0.0, 0.0, 0.33, 0.67, 0.0])
    """
    paths = np.asarray(paths)
    ids = number_sequences(sequences)
    is_matrix = paths.ndim == 2 and paths.size > 0 and paths.dtype.kind in "iu"
    if not is_matrix or (ids is not None and ids.shape != paths.shape[1:]):
        raise ValueError(
            f"paths has shape {paths.shape} and type {paths.dtype}, and sequences has shape "
            f"{np.shape(ids)}: give integers, draws by steps, and one id for each step."
        )
    named = aligned(paths).astype(np.int64)
    timeline = Timeline.of(ids, paths.shape[1])
    size = named.max() + 1
    moves = np.zeros((size, size))
    change = np.zeros(paths.shape[1])
    for own, path in zip(paths.astype(np.int64), named, strict=True):
        follows = (before := timeline.before(path)) != ROOT
        change += follows & (timeline.before(own) != own)
        moves += cross_counts(before[follows], path[follows], (size, size))
    probabilities = shares(named, size)
    with np.errstate(divide="ignore", invalid="ignore"):
        matrix = moves / moves.sum(1, keepdims=True)
        dwell_times = 1 / (1 - np.diag(matrix))
    return Segmentation(
        probabilities.argmax(1), probabilities, change / len(paths), matrix, dwell_times
    )
