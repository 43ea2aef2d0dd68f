"""A program is the same in every process, so that JAX's persistent cache finds it again."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import jax, numpyro_levy as nl
for law in (nl.NormalInverseGamma(0.0, 1.0, 2.0, 3.0), nl.TruncatedGamma(1.0, 2.0, 3.0, 4.0)):
    print(jax.jit(lambda law: law.log_prob(law.mean)).lower(law).as_text())
"""


def test_programs_do_not_depend_on_the_hash_seed():
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", SCRIPT],
            env=os.environ | {"PYTHONHASHSEED": seed},
            cwd=Path(__file__).parents[1],
            text=True,
        )
        for seed in ("1", "2")
    )
    assert "stablehlo" in first and first == second
