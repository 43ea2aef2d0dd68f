"""Regimes beside hmmlearn."""

import dataclasses
import logging
import warnings

import jax
import numpy as np
import numpyro
import pandas as pd
from scipy import stats
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score
from timing import KEY, Clock, Row, compared, peak_memory, unit

import numpyro_levy as nl


def six_series(args):
    """Each as its values and its sequences."""
    read = {name: compared(args, name) for name in ("earthquakes", "elk", "well_log", "mocap")}
    mocap, elk = read["mocap"], read["elk"]
    return {
        "earthquakes": (read["earthquakes"][["count"]], None),
        "geyser": (nl.datasets.geyser(), None),
        "S&P 500": (nl.datasets.sp500(), None),
        "elk": (elk[["log1p_step"]], elk.iloc[:, 0].to_numpy()),
        "well log": (read["well_log"][["response"]], None),
        "motion capture": (mocap.iloc[:, 2:-1], mocap.sequence.to_numpy()),
    }


def by_hmmlearn(table, ids, is_early, is_count):
    """The late steps' mean log density: by the fit of best BIC, or pooled over 5 or 10 if that is better."""
    from hmmlearn import hmm

    logging.disable(logging.WARNING)
    scale = 1 if is_count else table[is_early].std().to_numpy()
    y = table.to_numpy() if is_count else ((table - table[is_early].mean()) / scale).to_numpy()
    lengths, early = (np.bincount(x) for x in (ids, ids[is_early]))
    fits = []
    for states in (6, 10, 14, 18, 22) if y.shape[1] > 2 else range(1, 9):
        for seed in range(5):
            options = {"n_iter": 100, "random_state": seed, "implementation": "log"}
            model = (
                hmm.PoissonHMM(states, **options)
                if is_count
                else hmm.GaussianHMM(states, "full", **options)
            )
            try:
                fits.append(
                    (model.fit(y[is_early], early).bic(y[is_early], early), len(fits), model)
                )
            except ValueError:
                continue
    ranked = [model for *_, model in sorted(fits)]
    each = np.array([log_predictive(model, y, ids, is_count)[~is_early] for model in ranked[:10]])
    pooled = max((logsumexp(each[:size], 0) - np.log(size)).mean() for size in (1, 5, 10))
    return pooled - np.log(scale).sum(), ranked[0].n_components


def log_predictive(model, y, ids, is_count):
    """Each step given those before it."""
    if is_count:
        logs = stats.poisson.logpmf(y, model.lambdas_.T)
    else:
        pairs = zip(model.means_, model.covars_, strict=True)
        logs = np.transpose(
            [stats.multivariate_normal(*x, allow_singular=True).logpdf(y) for x in pairs]
        )
    found, chances = np.zeros(len(y)), model.startprob_
    for step, is_start in enumerate(np.diff(ids, prepend=-1) != 0):
        joint = logs[step] + np.log((model.startprob_ if is_start else chances) + 1e-300)
        found[step] = logsumexp(joint)
        chances = np.exp(joint - found[step]) @ model.transmat_
    return found


def held_out(args):
    warnings.simplefilter("ignore")
    for name, (table, ids) in six_series(args).items():
        ids = np.zeros(len(table), int) if ids is None else pd.factorize(ids)[0]
        groups = pd.Series(ids).groupby(ids)
        is_early = (groups.cumcount() < (0.8 * groups.transform("size")).astype(int)).to_numpy()
        is_count = name == "earthquakes"
        # As plain numbers, so that both give a density of the same thing.
        types = dict.fromkeys(table, "count" if is_count else "number")
        results = []
        for lags in (0, 1) if name == "motion capture" else (0,):
            with Clock() as clock:
                fit = nl.fit_regimes(table[is_early], ids[is_early], lags, types=types)
            late = fit.log_density(table, ids)[:, ~is_early]
            score = (logsumexp(late, axis=0) - np.log(len(late))).mean()
            results.append(
                f"{score:.3f} with {fit.labels.max() + 1} regimes and {lags} lags, in {clock.wall:.0f} s"
            )
        if args.peers:
            results.append(
                "hmmlearn {:.3f} with {}".format(*by_hmmlearn(table, ids, is_early, is_count))
            )
        yield Row(f"Held-out log likelihood a step, {name}", "; ".join(results))


def motion(args):
    mocap = compared(args, "mocap")
    with Clock() as clock:
        fit = nl.fit_regimes(mocap.iloc[:, 2:-1], mocap.sequence, lags=1)
    index = adjusted_rand_score(mocap.label, fit.labels)
    yield Row(
        "Motion capture with one lag",
        f"Rand index {index:.2f}, {fit.labels.max() + 1} regimes, {clock}",
    )


def simulated(num_steps, num_states, seed=0):
    random = np.random.default_rng(seed)
    path = np.cumsum((random.random(num_steps) < 0.05) * random.integers(1, num_states, num_steps))
    return path % num_states, 5.0 * (path % num_states - num_states / 2) + random.normal(
        size=num_steps
    )


@nl.moment_match(tolerance=0.01)
def model(y):
    g0 = nl.crm("g0", nl.GammaProcess(2.0), nl.NormalInverseGamma(0.0, 0.002, 2.0, 1.0))
    numpyro.sample(
        "y", nl.InfiniteHMM(nl.transitions("rows", nl.GammaProcess(3.0), g0, 50.0)), obs=y
    )


def with_labels(state, labels, y):
    """The chain started again from these labels."""
    from numpyro_levy.infer.model import Model
    from numpyro_levy.infer.sweep import Sweeper

    block = dataclasses.replace(
        state.plan.blocks[0], first_labels=lambda *_: jax.numpy.int32(labels)
    )
    snapshot = Sweeper(state.plan, Model(model, (y,), {})).snapshot(state.chain)
    return state._replace(chain=state.chain._replace(blocks={"g0": block.start(KEY, snapshot)}))


def starts(_):
    (truth, y), kernel = simulated(20_000, 8), nl.CRMGibbs(model)
    advance = jax.jit(lambda state: kernel.sample(state, (y,), {}))
    firsts = {"one state": 0 * truth, "thirty states": pd.qcut(y, 30, labels=False)}
    for name, labels in firsts.items():
        found = []
        for key in jax.random.split(KEY, 4):
            state = with_labels(kernel.init(key, 200, None, (y,), {}), labels, y)
            for _ in range(200):
                state = advance(state)
            path = np.asarray(state.chain.blocks["g0"].labels)
            found.append(
                f"{np.sum(np.bincount(path) > 100)} ({adjusted_rand_score(truth, path):.3f})"
            )
        yield Row(
            f"Eight states in 20,000 steps, 200 sweeps from {name}",
            "states (Rand index): " + ", ".join(found),
        )


def sweeps(_):
    from hmmlearn import _hmmc, hmm

    for size in (100_000, 1_000_000):
        (truth, y), kernel = simulated(size, 20), nl.CRMGibbs(model)
        state = with_labels(kernel.init(KEY, 0, None, (y,), {}), truth, y)
        step = jax.jit(lambda state, y, kernel=kernel: kernel.sample(state, (y,), {}))
        state = jax.block_until_ready(step(state, y))
        with Clock() as clock:
            for _ in range(16):
                state = jax.block_until_ready(step(state, y))
        memory, peer = peak_memory(), hmm.GaussianHMM(20, implementation="scaling", n_iter=1)
        peer.fit(y[:5000, None])
        with Clock() as theirs:
            peer.score_samples(y[:, None])
        fits = peer._compute_likelihood(y[:, None]) + 1e-300
        with Clock() as passes:
            scales = _hmmc.forward_scaling(peer.startprob_, peer.transmat_, fits)[2]
            _hmmc.backward_scaling(peer.startprob_, peer.transmat_, fits, scales)
        result = f"{clock.cpu / 16:.3f} s with {state.z['g0_num_clusters']} states, {memory}"
        yield Row(
            f"A sweep of {size:,} steps",
            f"{result}; hmmlearn's two passes {passes.cpu:.3f} s, with emissions {theirs.cpu:.3f} s",
        )


def default_fit(_):
    seconds, y = unit(), simulated(3000, 4)[1]
    with Clock() as clock:
        found = nl.fit_regimes(y).labels.max() + 1
    yield Row("`fit_regimes` on 3,000 steps", f"{found} regimes of 4; {clock.in_units(seconds)}")
