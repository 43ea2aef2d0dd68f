"""The yardstick: a collapsed Gibbs sampler in C for a normal mixture, which needs `cc`."""

import ctypes
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.special import exprel, logsumexp


def open_weights(n, mass, discount, rate):
    """V(n, k+1) / V(n, k) for k = 0..n-1, by the trapezoid rule over log u."""
    log_u = np.linspace(-40, 40 + 60 / mass * (discount < 0.05), 20_001)
    log_shifted = np.logaddexp(log_u, np.log(rate))
    gap = log_shifted - np.log(rate)
    laplace = mass * rate**discount * gap * exprel(discount * gap)
    log_v = [
        k * np.log(mass) + logsumexp(n * log_u + (k * discount - n) * log_shifted - laplace)
        for k in range(1, n + 1)
    ]
    return np.exp(np.r_[0.0, np.diff(log_v)])


def sample(y, mass, discount, rate, base, sweeps, grid=(), seed=1):
    """Return cluster counts, density draws on the grid, and the CPU seconds they took."""
    y, grid, base = (np.array(x, float) for x in (y, grid, base))
    opening = open_weights(len(y), mass, discount, rate)
    following = open_weights(len(y) + 1, mass, discount, rate)
    counts, density = np.zeros(sweeps, np.intc), np.zeros((sweeps, len(grid)))
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/sampler.so"
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O3", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        run = ctypes.CDLL(library).run
        start = time.process_time()
        run(len(y), y.ctypes, base.ctypes, ctypes.c_double(discount), opening.ctypes,
            following.ctypes, sweeps, ctypes.c_uint64(seed), len(grid), grid.ctypes,
            counts.ctypes, density.ctypes)  # fmt: skip
        return counts, density, time.process_time() - start
