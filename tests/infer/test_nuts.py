import jax
import jax.numpy as jnp
import numpy as np

from numpyro_levy.infer.general import GeneralMove
from tests.helpers import KEY, assert_mean


def test_the_curvature_gives_long_steps_along_a_ridge():
    covariance = 1e-4 * np.array([[1.0, 9.99], [9.99, 100.0]])
    move = GeneralMove((("x", (2,)),), max_sliced=0, is_near_normal=True)

    def log_density(values):
        return -values["x"] @ np.linalg.inv(covariance) @ values["x"] / 2

    def step(state, sweep):
        state, _ = move.run(jax.random.fold_in(KEY, sweep), state, log_density, sweep, 100)
        return state, state.coordinates["x"]

    last, draws = jax.lax.scan(step, move.start({"x": jnp.full(2, 0.01)}, None), jnp.arange(2100))
    np.testing.assert_allclose(last.tuning.variances, covariance, rtol=1e-2)
    assert last.tuning.step_size > 0.5
    assert_mean(draws[100:] ** 2, np.diag(covariance), chain=True)
