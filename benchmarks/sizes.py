"""Default fits at real sizes, how they mix, and what the policy's choices gain."""

import warnings
from unittest import mock

import jax
import numpy as np
import numpyro
import pandas as pd
from groups import shared
from numpyro.infer import MCMC
from real_tables import mclust
from sklearn.metrics import adjusted_rand_score
from timing import KEY, Clock, Row, ess, peak_memory, timed_step, unit

import numpyro_levy as nl
from numpyro_levy.fits.table.model import Layout, default_model
from numpyro_levy.infer import policy, runner
from numpyro_levy.infer.diagnostics import diagnose


def mixed_table(size):
    """Five clusters in four numbers and two categories, with 5% of the cells missing."""
    random = np.random.default_rng(0)
    truth = random.integers(5, size=size)
    table = pd.DataFrame(3 * random.normal(size=(5, 4))[truth] + random.normal(size=(size, 4)))
    for name in ("a", "b"):
        codes = np.where(random.random(size) < 0.6, truth % 3, random.integers(3, size=size))
        table[name] = np.array(list("uvw"))[codes]
    return truth, table.mask(random.random(table.shape) < 0.05), table.iloc[:, :4].to_numpy()


def rung(size, args):
    (truth, table, numbers), seconds, starts = mixed_table(size), unit(), []
    warm_up = runner.Chains.warm_up

    def noting_the_start(*arguments):
        starts.append(clock.so_far())
        return warm_up(*arguments)

    with Clock() as clock, mock.patch.object(runner.Chains, "warm_up", noting_the_start):
        labels = nl.fit_mixture(table).labels
    result = f"{clock.in_units(seconds)}; first sweep after {starts[0] / seconds:.1f} units; "
    result += f"{peak_memory()}; Rand index {adjusted_rand_score(truth, labels):.2f}"
    if args.peers:
        with Clock() as clock:
            theirs = mclust(numbers, numbers[:2])[0]
        index = adjusted_rand_score(truth, np.nan_to_num(theirs))
        result += f"; mclust on the numbers without gaps {index:.2f} in {clock.wall:.0f} s"
    yield Row(f"`fit_mixture` and its labels, {size:,} mixed rows", result)


def small(args):
    return rung(600, args)


def medium(args):
    return rung(6000, args)


def large(args):
    return rung(60_000, args)


def gaps(_):
    table, found = mixed_table(3000)[1], []
    plain = np.column_stack([mixed_table(3000)[2], np.random.default_rng(1).normal(size=(3000, 2))])
    for z, layout in (
        (nl.EncodedTable(table).values, Layout(4, (3, 3), True)),
        (plain / 3, Layout(6)),
    ):
        kernel = nl.CRMGibbs(
            lambda z, layout=layout: default_model(z, layout=layout, truncation=16)
        )
        found.append(1e6 * timed_step(kernel, z, warmup=100, steps=100).seconds / len(z))
    result = f"{found[0]:.2f} µs a row, {found[0] / found[1]:.1f} times one of six plain numbers"
    yield Row("A sweep of 3,000 rows with categories and gaps", result)


def schools_mixing(_):
    exam, seconds = nl.datasets.exam(), unit()
    data = (pd.factorize(exam.school)[0], nl.EncodedTable(exam.score).values)
    with Clock() as clock:
        mcmc = MCMC(
            nl.CRMGibbs(shared),
            num_warmup=500,
            num_samples=1000,
            num_chains=4,
            chain_method="vectorized",
            progress_bar=False,
        )
        mcmc.run(KEY, *data, 65, nl.NormalInverseGamma(0.0, 0.3, 2.0, 0.5))
        draws = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    found = {name: diagnose(draws[name]) for name in ("g0_num_clusters", "similarity")}
    result = "; ".join(
        f"{x}: R-hat {y['r_hat']:.2f}, {y['ess']:.0f} effective" for x, y in found.items()
    )
    yield Row("The schools, 4 × 1,000 draws", f"{result}; {clock.in_units(seconds)}")


@nl.moment_match(tolerance=0.01)
def normals(y):
    g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(0.0, 0.1, 2.0, 1.0))
    numpyro.sample("y", nl.InfiniteMixture(g), obs=y)


def three_normals(args):
    """The fourth cluster's share in each chain, just after 200 sweeps and over the next 200."""
    chains = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(
        nl.CRMGibbs(normals), num_warmup=200, num_samples=200, jit_model_args=True, **chains
    )
    for seed in range(args.splits or 3):
        random = np.random.default_rng(seed)
        y = random.normal(size=60_000) + 6 * random.integers(-1, 2, size=60_000)
        mcmc.run(jax.random.key(seed), y)
        shares = jax.nn.softmax(mcmc.get_samples(group_by_chain=True)["g_log_jumps"])
        fourth = np.sort(shares)[..., -4]
        yield Row(
            "A fourth cluster among 60,000 rows from three normals",
            f"{', '.join(f'{x:.1%}' for x in fourth[:, 0])}; later above 2% in "
            f"{np.mean(fourth > 0.02):.0%} of the draws",
        )


def choices(_):
    """Each choice of the policy, beside the same model without it."""
    warnings.simplefilter("ignore")
    for choice, size, without in (
        ("seating rows in turn", 2000, {"MAX_SEATED_ROWS": 0}),
        ("a pilot's start", 50_000, {"PILOT_ROWS": 2}),
        ("streamed kernels", 300_000, {"STREAMED_SIZE": 10**9}),
    ):
        random, found = np.random.default_rng(0), []
        y = random.normal(size=size) + 4 * random.integers(2, size=size)
        for changes in ({"MAX_SLICED": policy.MAX_SLICED}, without):
            mcmc = MCMC(nl.CRMGibbs(normals), num_warmup=100, num_samples=300, progress_bar=False)
            with mock.patch.multiple(policy, **changes), Clock() as clock:
                mcmc.run(KEY, y)
                counts = np.asarray(mcmc.get_samples()["g_num_clusters"])
                weights = jax.nn.softmax(mcmc.get_samples()["g_log_jumps"])
            found.append(
                f"{clock.after_compiling[0]:.1f} s, {ess(counts[None]):.0f} effective, two sizeable "
                f"clusters in {np.mean((weights > 0.01).sum(1) == 2):.0%}"
            )
        yield Row(f"{size:,} rows with {choice}, and without", "; ".join(found))
