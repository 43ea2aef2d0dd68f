"""The default model's draws as mixture components."""

import numpy as np

from numpyro_levy.bases.shared import variance_floor
from numpyro_levy.fits.table.model import MIN_VARIANCE, Layout
from numpyro_levy.mixtures.components import Components, NormalBlock, log_sum_exp

SHARED, SHIFTS = "cluster_covariance", "shifts"


def components_of(
    layout: Layout, samples: dict[str, np.ndarray], least_weight: float = 0.0
) -> Components:
    """Atoms that are lighter than `least_weight` in every draw are left out."""
    small = {n: np.asarray(x, float) for n, x in samples.items() if not n.endswith("_atoms")}
    logs = small[f"{layout.measure}_log_jumps"][..., None]
    if layout.num_groups:
        logs = np.concatenate([small["g_log_jumps"].swapaxes(1, 2), logs], axis=2)
    logs = logs - log_sum_exp(logs, 1)[:, None]
    heaviest = logs[:, :-1].max(2)
    count = max((np.exp(heaviest) >= least_weight).sum(1).max(), 1)
    draws = np.arange(len(logs))[:, None]
    order = np.argsort(-heaviest, axis=1)[:, :count]
    atoms = np.asarray(samples[f"{layout.measure}_atoms"])[draws, order].astype(float)
    atoms = atoms.reshape(*order.shape, -1)
    blocks, used = _read_numbers(layout, small, atoms)
    parts = np.split(atoms[..., used:], np.cumsum(layout.num_levels, dtype=int), axis=-1)[:-1]
    chances = [np.concatenate([np.full_like(x[:, :1], 1 / x.shape[-1]), x], 1) for x in parts]
    return Components(
        np.concatenate([logs[:, -1:], logs[draws, order]], 1),
        blocks,
        chances,
        small.get(SHIFTS),
    )


def _read_numbers(
    layout: Layout, small: dict[str, np.ndarray], atoms: np.ndarray
) -> tuple[list[NormalBlock], int]:
    """The blocks, with the base's predictive distribution in front, and the entries of an atom that
    they use.
    """
    size = layout.num_numbers
    if not size:
        return [], 0
    widening = (1 + 1 / small["precision_scale"])[:, None, None]
    variance = small["cluster_variance"][:, None, None]

    def block(
        columns: np.ndarray, loc: np.ndarray, own: np.ndarray, base: np.ndarray, freedom: np.ndarray
    ) -> NormalBlock:
        loc = np.concatenate([np.zeros_like(loc[:, :1]), loc], 1)
        covariance = np.concatenate([(base * widening)[:, None], own], 1)
        return NormalBlock.of(columns, loc, covariance, freedom)

    if not layout.is_full:
        base = (MIN_VARIANCE + variance) / 2
        freedom = np.full(len(atoms), 4.0)
        return [
            block(
                np.array([j]),
                atoms[..., 2 * j, None],
                atoms[..., 2 * j + 1, None, None],
                base,
                freedom,
            )
            for j in range(size)
        ], 2 * size
    tightness = small.get("tightness", np.full(len(atoms), 2.0))
    floor = variance_floor(tightness)[:, None, None] * np.eye(size)
    shared = small.get(SHARED, variance * np.eye(size)) + floor
    tril = atoms[..., size : size * (size + 1)].reshape(*atoms.shape[:2], size, size)
    base = (tightness / (tightness + 2))[:, None, None] * shared
    # A prior draw can be so long and thin that it is singular to rounding.
    own = tril @ tril.swapaxes(-1, -2) * (1 + 1e-12 * np.eye(size))
    return [block(np.arange(size), atoms[..., :size], own, base, tightness + 2)], size * (size + 1)
