import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import NUTS
from scipy import stats

import numpyro_levy as nl
from numpyro_levy.infer import policy
from numpyro_levy.infer.model import Model
from tests.helpers import KEY, assert_agree, assert_mean, geweke, run

X, Y = np.linspace(-1.5, 1.5, 8), np.array([-2.1, -1.6, -2.4, 0.3, -1.2, 1.9, 2.4, 1.5])
NORMAL = nl.NormalInverseGamma(0.0, 0.3, 3.0, 2.0)


def reweighted(x, mass=1.0, spread=1.5, kernel=None, level=8):
    g = nl.crm("g", nl.GammaProcess(mass), {"slope": dist.Normal(), "y": NORMAL}, level)
    return nl.InfiniteMixture(g.reweight(lambda atom: spread * atom["slope"] * x), kernel)


@pytest.mark.long
def test_the_density_and_the_draws_by_hand():
    with handlers.seed(rng_seed=1), handlers.trace() as sites:
        law = reweighted(X, mass=4.0, level=3)
    jumps, pool = np.exp(sites["g_log_jumps"]["value"]), law.g.base.pool()
    atoms = {name: np.r_[sites[f"g_atoms_{name}"]["value"], pool[name]] for name in pool}
    weights = np.r_[jumps[:3], np.full(256, jumps[3] / 256)] * np.exp(
        1.5 * np.outer(X, atoms["slope"])
    )
    weights /= weights.sum(1, keepdims=True)
    kernels = stats.norm(atoms["y"][:, 0], atoms["y"][:, 1] ** 0.5)
    np.testing.assert_allclose(
        np.exp(law.log_prob(Y)), (weights * kernels.pdf(Y[:, None])).sum(1), 1e-4
    )
    np.testing.assert_allclose(law.cdf(Y), (weights * kernels.cdf(Y[:, None])).sum(1), 1e-4)
    np.testing.assert_allclose(law.mean, weights @ atoms["y"][:, 0], atol=1e-4)
    assert_mean(law.sample(KEY, (5000,)), weights @ atoms["y"][:, 0])


def learned(y, kernel=None):
    mass, spread = numpyro.sample("x", dist.Gamma(4.0, 4.0).expand([2]))
    numpyro.sample("y", reweighted(X, mass, spread, kernel), obs=y)


@pytest.mark.parametrize(
    "kernel", [None, pytest.param(lambda atom: NORMAL.kernel(atom["y"]), marks=pytest.mark.slow)]
)
def test_joint_distribution(kernel):
    def model(y):
        learned(y, kernel)

    def regenerate(key, state):
        # Given its label, as the chain holds that too. The remainder's rows draw from its own law.
        law = handlers.trace(handlers.substitute(model, state.z)).get_trace(Y)["y"]["fn"]
        labels, (rest_key, key) = state.chain.blocks["g"].labels, jax.random.split(key)
        fresh = law.g.pool()[0]["y"][jax.random.categorical(rest_key, law.g.log_spread)]
        atoms = jnp.where(labels[:, None] == 8, fresh, state.z["g_atoms_y"][labels])
        return NORMAL.kernel(atoms).sample(key)

    def record(state):
        log_jumps, slopes = state.z["g_log_jumps"][:-1], state.z["g_atoms_slope"]
        # At a mass below 0.1 the last jump is too small for float32, though its logarithm is not.
        arrival = jnp.exp(nl.GammaProcess(state.z["x"][0]).log_tail(log_jumps[-1]))
        heaviest = jnp.argmax(log_jumps)
        atom = jnp.array([slopes[heaviest] ** 2, state.z["g_atoms_y"][heaviest, 0] ** 2])
        return jnp.r_[state.z["x"], state.z["g_total_mass"], arrival, atom]

    assert "row_weights" in str(nl.CRMGibbs(model).plan(Y))
    found = geweke(nl.CRMGibbs(model), Y, regenerate, record, 8000)
    assert_mean(found, [1, 1, 1, 8, 1, 1 / 0.3], chain=True)


WRAPPERS = {
    "left": lambda law: dist.LeftCensoredDistribution(law, Y < -2),
    "right": lambda law: dist.RightCensoredDistribution(law, Y > 1.8),
    "interval": lambda law: dist.IntervalCensoredDistribution(law, Y < -2, Y > 1.8),
    "mask": lambda law: law.mask(Y < 2),
    "transform": lambda law: dist.TransformedDistribution(
        law, dist.transforms.AffineTransform(1.0, 2.0)
    ),
}


@pytest.mark.parametrize(
    "wrapper",
    [pytest.param(x, marks=() if x == "right" else pytest.mark.slow) for x in WRAPPERS],
)
def test_a_wrapped_mixture_keeps_its_own_moves(wrapper):
    def model(y):
        numpyro.sample("y", WRAPPERS[wrapper](reweighted(X)), obs=y)

    y = np.column_stack([Y, Y + 0.5]) if wrapper == "interval" else Y
    assert "row_weights" in str(nl.CRMGibbs(model).plan(y))


@pytest.mark.slow
@pytest.mark.parametrize("is_censored", [False, True])
def test_gibbs_and_nuts_agree_at_new_covariates(is_censored):
    def model(x, y=None):
        law = reweighted(x, level=10)
        if is_censored and y is not None:
            law = dist.RightCensoredDistribution(law, Y > 1.8)
        numpyro.sample("y", law, obs=y)

    def chances(sampler, draws):
        samples = run(sampler(model), X, Y, draws=draws).get_samples()
        assert nl.truncation_report(model, samples, X, Y)["g"].shared_pairs is not None
        return nl.posterior_cdf(model, samples, [-1.0, 2.0], np.array([-1.0, 0.0, 2.0])).reshape(
            draws, -1
        )

    assert "row_weights" in str(nl.CRMGibbs(model).plan(X, Y))
    assert_agree(chances(nl.CRMGibbs, 5000), chances(NUTS, 1500))


def test_the_report_sees_the_reweighted_remainder():
    def model(y):
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(), 12)
        numpyro.sample(
            "y", nl.InfiniteMixture(g.reweight(lambda m: 9 * m + 0 * X), dist.Normal), obs=y
        )

    samples = {"g_atoms": -np.ones((2, 12)), "g_log_jumps": np.tile(-np.arange(13.0), (2, 1))}
    with pytest.warns(nl.TruncationWarning):
        assert nl.truncation_report(model, samples, Y)["g"].remainder_share > 0.99


def test_a_factor_must_give_one_number_for_each_row():
    with handlers.seed(rng_seed=0), pytest.raises(ValueError, match="one number for each row"):
        reweighted(np.ones((4, 2)))


def test_the_remainders_points_give_the_same_density_in_batches(monkeypatch):
    def model():
        base = {"slope": dist.Normal(0.0, 3.0), "y": NORMAL}
        g = nl.crm("g", nl.GammaProcess(5.0), base, truncation=3)  # a large remainder
        numpyro.sample("y", nl.InfiniteMixture(g.reweight(lambda atom: atom["slope"] * X)), obs=Y)

    (block,) = nl.CRMGibbs(model).plan().blocks
    snapshot = Model(model, (), {}).run({}, key=KEY)
    at_once = block.log_density(snapshot, snapshot.values(block.sites))
    monkeypatch.setattr(policy, "STREAMED_SIZE", 0)
    in_turn = block.log_density(snapshot, snapshot.values(block.sites))
    np.testing.assert_allclose(in_turn["y",], at_once["y",], rtol=1e-5)
