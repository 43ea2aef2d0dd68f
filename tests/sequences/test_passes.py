"""An accelerator's passes over chunks give what the serial ones give."""

import jax
import numpy as np
import pytest

from numpyro_levy.infer import policy
from numpyro_levy.sequences.passes import MarkovChain, draw_path, forward


@pytest.mark.parametrize("size, sharpness", [(37, 1.0), (3000, 0.3), (3000, 40.0)])
def test_passes_in_chunks(size, sharpness, monkeypatch):
    random = np.random.default_rng(0)
    log_moves = jax.nn.log_softmax(sharpness * random.normal(size=(6, 6)) + 4 * np.eye(6))
    is_start = np.r_[True, random.random(size - 1) < 0.002]
    chain = MarkovChain.of(sharpness * random.normal(size=(size, 6)), log_moves, is_start)[0]
    uniforms = random.random(size).astype(np.float32)
    (path, filtered), totals = draw_path(uniforms, chain), forward(chain)[1]
    monkeypatch.setattr(policy, "on_accelerator", lambda: True)
    np.testing.assert_array_equal(draw_path(uniforms, chain)[0], path)
    np.testing.assert_allclose(forward(chain)[0], filtered, atol=1e-4)
    np.testing.assert_allclose(forward(chain)[1], totals, rtol=1e-3)
