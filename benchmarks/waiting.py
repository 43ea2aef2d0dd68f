"""How long a user waits for a table, from the first call."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import numpyro
from sklearn import datasets
from sklearn.mixture import BayesianGaussianMixture
from timing import Clock, Row, ess, run_r, timed_mcmc, unit

import numpyro_levy as nl


def fit(_):
    seconds, iris = unit(), datasets.load_iris().data
    for name, rows, seed in [("first", iris, 0), ("next, 5 rows fewer", iris[5:], 1)]:
        with Clock() as clock:
            nl.fit_mixture(rows, seed).labels.max()
        result = f"{clock}; {clock.cpu / seconds:.2f} units of {seconds:.1f} s"
        yield Row(f"`fit_mixture` and its labels on iris, {name}", result)


def wide(_):
    with Clock() as clock:
        nl.fit_mixture(datasets.load_breast_cancer().data).labels.max()
    yield Row("`fit_mixture` and its labels on breast cancer, 569 by 30", str(clock))


def command(_):
    """One pair of runs is too noisy to give their ratio, so this takes the medians of several."""
    imports = [sys.executable, "-c", "import numpyro, pandas, matplotlib.pyplot"]
    call = [sys.executable, "-m", "numpyro_levy.cli.main", "mixture", "faithful.csv"]

    def seconds(arguments, folder):
        # An installed package has its bytecode, so a checkout may keep its own too.
        settings = os.environ | {"XDG_CACHE_HOME": folder, "PYTHONDONTWRITEBYTECODE": ""}
        with Clock() as clock:
            subprocess.run(arguments, cwd=folder, env=settings, check=True, capture_output=True)
        return clock.wall

    times = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            nl.datasets.faithful().to_csv(Path(folder, "faithful.csv"), index=False)
            times.append([seconds(arguments, folder) for arguments in (call, call, imports)])
    first, second, floor = np.median(times, axis=0)
    result = f"{first:.1f} s, then {second:.1f} s: {second / first:.2f}"
    result += f"; importing NumPyro, pandas and Matplotlib takes {floor:.1f} s"
    yield Row("`numpyro-levy mixture` on Old Faithful, twice, wall clock, median of 5", result)


@nl.moment_match(tolerance=0.01)
def model(z):
    size = z.shape[1]
    base = nl.NormalInverseWishart(np.zeros(size), 0.1, size + 3.0, 0.5 * np.eye(size))
    numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", nl.GammaProcess(1.0), base)), obs=z)


def vectors(_):
    for name, load in {"iris": datasets.load_iris, "wine": datasets.load_wine}.items():
        z = (load().data - load().data.mean(0)) / load().data.std(0)
        run = timed_mcmc(nl.CRMGibbs(model), z, warmup=0, draws=2000)
        with tempfile.NamedTemporaryFile(suffix=".txt") as file:
            np.savetxt(file.name, z)
            peer = run_r(
                "bayesm",
                f"y <- as.matrix(read.table('{file.name}')); invisible(capture.output(t <- system.time("
                "rDPGibbs(list(), list(y = y), list(R = 2000, nprint = 0))))); cat(t[[1]])",
            )
        with Clock() as clock:
            BayesianGaussianMixture(n_components=10, max_iter=2000, random_state=0).fit(z)
        yield Row(
            f"A conjugate mixture on {name}",
            f"{run.seconds / 2:.2f} ms a draw, {ess(run.value['g_num_clusters']) / 20:.1f} effective "
            f"in 100; bayesm {f'{float(peer) / 2:.2f} ms' if peer else 'absent'}; "
            f"a whole `BayesianGaussianMixture` fit {clock.cpu:.2f} s",
            run.compile_seconds,
        )
