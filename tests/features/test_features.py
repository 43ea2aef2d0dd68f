import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs

import numpyro_levy as nl
from tests.helpers import assert_agree, assert_mean, geweke, run

ROOM = 16


def linear_model(y, observed=True):
    levy = nl.StableBetaProcess(numpyro.sample("mass", dist.Gamma(8.0, 8.0)), 0.2, 1.0)
    noise, scale = (
        numpyro.sample("noise", dist.LogNormal(0.0, 0.3)),
        numpyro.sample("scale", dist.LogNormal(0.0, 0.3)),
    )
    z = numpyro.sample("z", nl.IndianBuffet(levy, len(y), ROOM))
    weights = numpyro.sample(
        "weights", dist.Normal(0.0, scale).expand([ROOM, y.shape[1]]).to_event(2)
    )
    mean = jnp.matmul(z, weights, precision="highest")
    numpyro.sample("y", dist.Normal(mean, noise).mask(observed).to_event(2), obs=y)


def probit_model(y):
    z = numpyro.sample("z", nl.IndianBuffet(nl.StableBetaProcess(1.0, 0.2, 1.0), len(y), ROOM))
    numpyro.sample("y", dist.Bernoulli(jax.scipy.special.ndtr(0.7 * z.sum(1) - 1)), obs=y)


PRIOR_FEATURES = 1 + 1.2 / 2 + 1.2 * 2.2 / 6 + 1.2 * 2.2 * 3.2 / 24


@pytest.mark.parametrize(
    "observed",
    [np.arange(8).reshape(4, 2) % 3 > 0, pytest.param(True, marks=pytest.mark.slow)],
    ids=["missing", "complete"],
)
def test_joint_distribution(observed):
    def regenerate(key, state):
        return dist.Normal(state.z["z"] @ state.z["weights"], state.z["noise"]).sample(key)

    def record(state):
        z = state.z
        structure = [
            z["z_num_features"],
            z["z"][0].sum(),
            z["z"][1] @ z["z"][3],
            z["weights"][0, 0] ** 2,
        ]
        return jnp.stack([z["mass"], jnp.log(z["noise"]), jnp.log(z["scale"]), *structure])

    draws = geweke(
        nl.CRMGibbs(lambda y: linear_model(y, observed), sweeps=1),
        np.zeros((4, 2)),
        regenerate,
        record,
        15_000,
    )
    assert_mean(draws, [1, 0, 0, PRIOR_FEATURES, 1, 0.4, np.exp(0.18)], chain=True)


@pytest.mark.slow
def test_joint_distribution_under_another_likelihood():
    def regenerate(key, state):
        return jax.random.normal(key, (4,)) < 0.7 * state.z["z"].sum(1) - 1

    draws = geweke(
        nl.CRMGibbs(probit_model),
        np.zeros(4, int),
        regenerate,
        lambda s: jnp.stack([s.z["z_num_features"], s.z["z"][1] @ s.z["z"][3]]),
        10_000,
    )
    assert_mean(draws, [PRIOR_FEATURES, 0.4], chain=True)


@pytest.mark.slow
def test_both_routes_agree():
    y = np.array([[2.0, 2.1], [1.8, 2.4], [0.1, -0.3], [-1.5, 0.2]])
    blocks = Gibbs([(nl.CRMGibbs(linear_model), ["z"]), (NUTS(linear_model), None)])
    runs = [
        run(kernel, y, draws=5000).get_samples() for kernel in (blocks, nl.CRMGibbs(linear_model))
    ]
    assert_agree(
        *(
            np.column_stack([s["z"].any(1).sum(1), s["noise"], (s["z"] @ s["weights"])[:, 0]])
            for s in runs
        )
    )


@pytest.mark.slow
def test_four_patterns_are_recovered():
    from features import PATTERNS, model, noisy_images

    mcmc, recovered = (
        MCMC(
            nl.CRMGibbs(model),
            num_warmup=500,
            num_samples=1,
            progress_bar=False,
            jit_model_args=True,
        ),
        0,
    )
    for seed in range(10):
        mcmc.run(jax.random.key(seed), jnp.asarray(noisy_images(seed)))
        z, weights = (np.asarray(mcmc.get_samples()[name][0]) for name in ("z", "weights"))
        found = weights[z.sum(0) > 5] > 0.5
        recovered += sorted(map(tuple, found)) == sorted(map(tuple, PATTERNS > 0))
    assert recovered >= 9


def test_running_out_of_columns_is_reported():
    y = 4 * np.random.default_rng(0).normal(size=(40, 30))

    def model(y):
        z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(1.0, 1.0), 40, 2))
        weights = numpyro.sample("weights", dist.Normal(0, 4).expand([2, 30]))
        numpyro.sample("y", dist.Normal(z @ weights, 0.5), obs=y, obs_mask=y > -8)

    with pytest.warns(nl.TruncationWarning, match="max_features"):
        samples = run(nl.CRMGibbs(model), y, warmup=20, draws=20).get_samples()
    assert np.array_equal(samples["y"][0] == np.float32(y), y > -8)


@pytest.mark.slow
def test_rows_that_act_together_get_flips_and_nuts():
    def model(y):
        z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(1.0, 1.0), 4, 9))
        numpyro.sample(
            "y",
            dist.Normal(
                jnp.cumsum(z, 0) @ (numpyro.sample("weights", dist.Normal().expand([9, 2])))
            ),
            obs=y,
        )

    plan = str(nl.CRMGibbs(model).plan(np.zeros((4, 2))))
    assert "z_flips" in plan and "all its columns alike" in plan and "weights: NUTS" in plan
