"""What each routine that is written by hand gains over JAX's own, each time in a fresh process."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import textbook
from jax.extend.random import threefry2x32_p
from timing import Row, timed_step

import numpyro_levy as nl
from numpyro_levy import _native
from numpyro_levy.random import bits
from numpyro_levy.special import elementary


def without(routine):
    if routine == "the unrolled generator":
        bits._threefry = lambda words, *counts: threefry2x32_p.bind(
            *jnp.broadcast_arrays(*words, *counts)
        )
    elif routine == "the quick logarithm":
        elementary._quickest = lambda x, quick, plain: plain(x)
    elif routine == "the native hints":
        _native.uses_hints = lambda: False


def gains(_):
    for routine in ("nothing", "the unrolled generator", "the quick logarithm", "the native hints"):
        result = subprocess.check_output([sys.executable, __file__, routine], text=True)
        yield Row(f"JAX {jax.__version__} without {routine}", result.strip())


if __name__ == "__main__":
    without(sys.argv[1])
    model, (y,) = textbook.galaxy()
    many = np.resize(y, 10_000) + np.random.default_rng(0).normal(0, 0.5, 10_000)
    for data, steps in ((y, 10_000), (many, 1000)):
        run = timed_step(nl.CRMGibbs(model), data, warmup=100, steps=steps)
        print(
            f"{len(data):,} rows: {1000 * run.seconds:.2f} ms a draw and "
            f"{run.compile_seconds:.1f} s to compile.",
            end=" ",
        )
