"""The buffet under a Poisson likelihood, and under normal weights that are not centred."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_levy as nl
from numpyro_levy.features import linear_block, row_block
from tests.helpers import assert_mean, geweke, run

ROOM = 16
# For four rows at mass 1 and concentration 1: features, those of a row, and those that two rows share.
PRIOR_STRUCTURE = [1 + 1 / 2 + 1 / 3 + 1 / 4, 1.0, 0.5]


def buffet(y):
    return numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(1.0, 1.0), len(y), ROOM))


def structure(z):
    return [z.any(0).sum(), z[0].sum(), z[1] @ z[3]]


def counts(y):
    z = buffet(y)
    background = numpyro.sample("background", dist.Gamma(4.0, 4.0))
    rates = numpyro.sample("rates", dist.Gamma(2.0, 2.0).expand([ROOM, y.shape[1]]).to_event(2))
    numpyro.sample("y", dist.Poisson(background + z @ rates).to_event(2), obs=y)


def assert_counts_keep_their_prior(steps):
    def mean(z):
        return z["background"] + z["z"] @ z["rates"]

    def record(state):
        z = state.z
        return jnp.stack([*structure(z["z"]), z["background"], mean(z)[2, 0], mean(z)[0, 1] ** 2])

    kernel = nl.CRMGibbs(counts, sweeps=1)
    assert "births_and_deaths" in str(kernel.plan(np.zeros((4, 2), int)))
    draws = geweke(
        kernel, np.zeros((4, 2), int), lambda k, s: dist.Poisson(mean(s.z)).sample(k), record, steps
    )
    assert_mean(draws, [*PRIOR_STRUCTURE, 1.0, 2.0, 4 + 0.25 + 1.5], chain=True)


@pytest.mark.long
def test_joint_distribution_of_counts():
    assert_counts_keep_their_prior(20_000)


@pytest.mark.slow
def test_a_wrong_rate_of_columns_is_caught(monkeypatch):
    right = row_block._log_rates
    monkeypatch.setattr(row_block, "_log_rates", lambda *x: right(*x) + 0.3)
    with pytest.raises(AssertionError):
        assert_counts_keep_their_prior(20_000)


def shifted_weights(y, noise=1.0):
    z, mean = buffet(y), numpyro.sample("mean", dist.Normal())
    scales = np.linspace(0.5, 1.5, y.shape[1])
    law = dist.Normal(mean, scales).expand([ROOM, y.shape[1]])
    weights = numpyro.sample("weights", law.to_event(2))
    numpyro.sample("y", dist.Normal(z @ weights, noise).to_event(2), obs=y)


@pytest.mark.long
def test_joint_distribution_with_a_mean_and_a_scale_for_each_column():
    def record(state):
        z = state.z
        fitted = z["z"][0] @ z["weights"]
        return jnp.stack([*structure(z["z"]), z["mean"] ** 2, z["mean"] * fitted[0], *fitted**2])

    def regenerate(key, state):
        return dist.Normal(state.z["z"] @ state.z["weights"]).sample(key)

    kernel = nl.CRMGibbs(shifted_weights, sweeps=1)
    assert "normal noise" not in str(kernel.plan(np.zeros((4, 2)))).partition("declined")[2]
    draws = geweke(kernel, np.zeros((4, 2)), regenerate, record, 20_000)
    assert_mean(draws, [*PRIOR_STRUCTURE, 1.0, 1.0, 2.25, 4.25], chain=True)


def sharp_data():
    random = np.random.default_rng(0)
    weights = random.normal(1.2, np.linspace(0.5, 1.5, 10), (3, 10))
    return (random.random((100, 3)) < 0.5) @ weights + random.normal(0, 0.2, (100, 10))


@pytest.mark.long
def test_the_mean_of_the_weights_is_learned_from_sharp_data():
    samples = run(nl.CRMGibbs(shifted_weights), sharp_data(), 0.2, draws=1000).get_samples()
    # Given the weights in use, the mean's law is normal.
    precisions = np.asarray(samples["z"]).any(1)[:, :, None] / np.linspace(0.5, 1.5, 10) ** 2
    total = 1 + precisions.sum((1, 2))
    scores = (samples["mean"] - (precisions * samples["weights"]).sum((1, 2)) / total) * total**0.5
    assert_mean(np.column_stack([scores, scores**2]), [0.0, 1.0], chain=True)
    assert samples["mean"].std() < 0.3


def test_a_wrong_prior_is_noticed_beside_a_far_larger_likelihood(monkeypatch):
    right = linear_block.LinearGaussianBlock.log_density

    def wrong(self, *args):
        terms = right(self, *args)
        (name,) = (x for x in terms if "weights" in x)
        return terms | {name: 1.05 * terms[name]}

    data = np.tile(sharp_data(), (10, 1)), 0.02
    assert "declined" not in str(nl.CRMGibbs(shifted_weights).plan(*data))
    monkeypatch.setattr(linear_block.LinearGaussianBlock, "log_density", wrong)
    assert "declined" in str(nl.CRMGibbs(lambda *x: shifted_weights(*x)).plan(*data))
