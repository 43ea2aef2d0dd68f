"""Whole commands on real files, each in a fresh process, from reading to saving."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC
from timing import KEY, Clock, Row, compared, timed, unit

import numpyro_levy as nl

COMMAND = [sys.executable, "-m", "numpyro_levy.cli.main"]
AIR = "nl.datasets.airquality().iloc[:, :4]"
TABLE = "fit = nl.fit_mixture({}); fit.describe(); fit.impute()"
SHORT_TEXTS = """
from scipy import sparse
r = np.random.default_rng(0)
words = 100 * r.integers(20, size=(50_000, 1)) + r.zipf(1.5, (50_000, 10)) % 100
fit = nl.fit_topics(sparse.coo_array((np.ones(words.size), (np.arange(words.size) // 10, words.ravel()))))
fit.proportions()
"""
MANY_POINTS = """
r = np.random.default_rng(0)
nl.fit_field(r.random((40, 2))[r.integers(40, size=50_000)] + r.normal(0, 0.04, (50_000, 2))).plot()
"""


def script(code):
    return [sys.executable, "-c", f"import numpy as np, numpyro_levy as nl\n{code}"]


def waited(works, files):
    """Each work is a name, its arguments, and whether it keeps the cache of the one before."""
    seconds, cache = unit(), 0
    with tempfile.TemporaryDirectory() as folder:
        for name, table in files.items():
            table.to_csv(Path(folder, name), index=False)
        for name, arguments, is_warm in works:
            cache += not is_warm
            settings = os.environ | {
                "XDG_CACHE_HOME": f"{folder}/{cache}",
                "MPLBACKEND": "Agg",
            }
            start = time.perf_counter()
            process = subprocess.Popen(arguments, cwd=folder, env=settings, stdout=sys.stderr)
            _, status, used = os.wait4(process.pid, 0)
            if status:
                yield Row(name, "FAILED")
                continue
            units = (used.ru_utime + used.ru_stime) / seconds
            result = f"{time.perf_counter() - start:.0f} s; {units:.1f} units of {seconds:.1f} s"
            yield Row(name, f"{result}; {used.ru_maxrss / 2**20:.1f} GB")


def small(args):
    files = {
        "economy.csv": compared(args, "economy")[:461],
        "bci.csv": pd.DataFrame(nl.datasets.bci()),
    }
    again = f"{AIR}.iloc[np.r_[:153, :5]]"
    works = [
        ("the README's table", script(TABLE.format(AIR)), False),
        ("the same in a new process, with 5 rows more", script(TABLE.format(again)), True),
        ("the same with one column fewer", script(TABLE.format(f"{AIR}.iloc[:, :3]")), True),
        ("`regimes` on 461 months", [*COMMAND, "regimes", "economy.csv", "--time", "date"], False),
        ("`species` on 50 plots", [*COMMAND, "species", "bci.csv"], False),
        ("`fit_field` on 300 trees", script("nl.fit_field(nl.datasets.bei()[::12]).plot()"), False),
    ]
    return waited(works, files)


def large(args):
    files = {f"{name}.csv": compared(args, name) for name in ("hotel", "speeches")}
    works = [
        (
            "`mixture` on the hotel's bookings, saved",
            [*COMMAND, "mixture", "hotel.csv", "--save", "f.nc", "--output", "labelled.csv"],
            False,
        ),
        ("`topics` on the speeches", [*COMMAND, "topics", "speeches.csv"], False),
    ]
    return waited(works, files)


def awkward(_):
    works = [
        ("`fit_topics` on 50,000 documents of ten words", script(SHORT_TEXTS), False),
        ("`fit_field` on 50,000 points", script(MANY_POINTS), False),
    ]
    return waited(works, {})


def questions(args):
    """First calls on a finished run, which are timed inside the process."""
    import arviz as az

    seconds, y = unit(), nl.datasets.galaxies()

    @nl.moment_match(tolerance=0.01)
    def model(y):
        levy = nl.GeneralizedGammaProcess(1.0, 0.5)
        g = nl.crm("g", levy, nl.NormalInverseGamma(20.0, 0.01, 2.0, 1.0))
        numpyro.sample("y", nl.InfiniteMixture(g), obs=y)

    mcmc = MCMC(nl.CRMGibbs(model), num_warmup=1000, num_samples=4000, progress_bar=False)
    mcmc.run(KEY, y)
    fans, prior = nl.datasets.fans(), dist.Weibull(30_000.0, 1.0)
    posterior = nl.BetaProcessSurvival(prior, 10.0).condition(fans.hours, fans.failed)
    fit = nl.fit_mixture(compared(args, "hotel"), num_samples=10, num_warmup=100)
    june = compared(args, "hotel_june")
    calls = {
        "`az.from_numpyro` on the Galaxy model": lambda: az.from_numpyro(mcmc),
        "`sample_restricted_mean`": lambda: posterior.sample_restricted_mean(KEY, 1e4, (1000,)),
        "`log_density` of 1,030 bookings at 20 draws": lambda: fit.log_density(june),
    }
    for name, call in calls.items():
        with Clock() as clock:
            jax.block_until_ready(call())
        yield Row(name, f"{clock.wall:.1f} s; {clock.cpu / seconds:.2f} units of {seconds:.1f} s")


def reading(_):
    with tempfile.TemporaryDirectory() as folder:
        for shape in ((10**5, 10), (10**6, 1), (1000, 1000)):
            path = Path(folder, "numbers.csv")
            pd.DataFrame(np.random.default_rng(0).normal(size=shape).round(4)).add_prefix(
                "x"
            ).to_csv(path, index=False)
            ours, peer = (timed(read, path).seconds for read in (nl.read_table, pd.read_csv))
            yield Row(
                f"`read_table`, {shape[0]:,} by {shape[1]:,}",
                f"{ours / peer:.1f} × pandas' {peer:.2f} s",
            )
