import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS
from scipy import integrate, stats

import numpyro_levy as nl
from numpyro_levy.fields import block, joint
from numpyro_levy.infer import policy
from numpyro_levy.infer.general import GeneralMove
from numpyro_levy.infer.model import Model
from tests.helpers import KEY, assert_agree, assert_mean, run

COVARIATE = np.array([0.5, 1.0, 2.0])
ROOM = 90


def line_model(x, located=False, cells=False):
    mass, scale = (
        numpyro.sample("mass", dist.Gamma(6.0, 2.0)),
        numpyro.sample("scale", dist.LogNormal(-1.5, 0.3)),
    )
    levy = (
        (lambda s: nl.GeneralizedGammaProcess(2 * s * mass, 0.2, 1 + s))
        if located
        else nl.GammaProcess(mass, 1.5)
    )
    baseline = numpyro.sample("baseline", dist.Gamma(2.0, 2.0))
    field = nl.PoissonField(
        nl.crm("g", levy, dist.Uniform(), 60),
        scale,
        0.0,
        1.0,
        baseline=baseline,
        covariate=COVARIATE,
    )
    numpyro.sample("x", field.counts(3) if cells else field, obs=x)


@pytest.mark.parametrize(
    "located, cells",
    [
        (False, False),
        pytest.param(True, False, marks=pytest.mark.slow),
        pytest.param(False, True, marks=pytest.mark.slow),
    ],
)
def test_joint_distribution(located, cells):
    assert_joint_distribution(located, cells)


@pytest.fixture
def only_hamiltonian(monkeypatch):
    """No other move is left for the hyperparameters and the occupied atoms."""
    monkeypatch.setattr(policy, "MIN_JOINT_POINTS", 0)
    monkeypatch.setattr(policy, "POINTS_PER_CELL", ROOM)
    monkeypatch.setattr(block.FieldBlock, "moves", lambda self: ())
    monkeypatch.setattr(GeneralMove, "run", lambda self, key, state, *_, **__: (state, {}))


@pytest.mark.long
@pytest.mark.parametrize(
    "located, cells", [(False, False), pytest.param(True, True, marks=pytest.mark.slow)]
)
def test_the_hamiltonian_move_alone(only_hamiltonian, located, cells):
    assert_joint_distribution(located, cells)


@pytest.mark.slow
def test_a_hamiltonian_move_without_its_jacobian_would_fail(only_hamiltonian, monkeypatch):
    right = joint._Offsets.locations
    monkeypatch.setattr(joint._Offsets, "locations", lambda *args: (right(*args)[0], 0.0))
    with pytest.raises(AssertionError):
        assert_joint_distribution(False, False)


def test_a_model_without_a_gradient_goes_without_that_move():
    def model(x):
        start = numpyro.sample("start", dist.Uniform(0.1, 1.0))
        scale = jax.lax.while_loop(lambda s: s > 0.2, lambda s: s / 2, start)
        g = nl.crm("g", nl.GammaProcess(5.0, 0.05), dist.Uniform(), 30)
        numpyro.sample("x", nl.PoissonField(g, scale, 0.0, 1.0), obs=x)

    kernel, x = nl.CRMGibbs(model), np.linspace(0, 1, 100)
    assert "g_hamiltonian" in str(kernel.plan(x))
    with pytest.warns(UserWarning, match="has no gradient"):
        jax.eval_shape(lambda: kernel.sample(kernel.init(KEY, 0, None, (x,), {}), (x,), {}))


@pytest.mark.parametrize("scale, error", [(0.1, 1e-4), (0.02, 1e-4), (0.005, 5e-3)])
def test_the_laplace_exponent_in_the_plane(scale, error):
    def model(points):
        g = nl.crm("g", nl.GammaProcess(50.0, 0.04), dist.Uniform(np.full(2, -0.15), 1.15), 10)
        numpyro.sample("x", nl.PoissonField(g, scale, [0, 0], [1, 1]), obs=points)

    points = np.full((1, 2), 0.5)
    snapshot = Model(model, (points,), {}).run({}, key=KEY)
    found = nl.CRMGibbs(model).plan(points).blocks[0].pattern(snapshot).laplace_exponent()
    places = -0.15 + 1.3 * (np.arange(2000) + 0.5) / 2000
    shares = stats.norm.cdf(1, places, scale) - stats.norm.cdf(0, places, scale)
    assert found == pytest.approx(50 * np.log1p(np.outer(shares, shares) / 0.04).mean(), rel=error)


def assert_joint_distribution(located, cells):
    """Fresh points and their labels come from thinning each atom's offspring, not from the field."""
    kernel, options = nl.CRMGibbs(line_model), {"located": located, "cells": cells}

    def regenerate(key, z):
        count_key, source_key, place_key, flat_key, keep_key = jax.random.split(key, 5)
        masses = jnp.append(jnp.exp(z["g_log_jumps"][:-1]), z["baseline"])
        labels = jax.random.choice(source_key, len(masses), (ROOM,), p=masses)
        offspring = z["g_atoms"][labels] + z["scale"] * jax.random.normal(place_key, (ROOM,))
        x = jnp.where(labels == len(masses) - 1, jax.random.uniform(flat_key, (ROOM,)), offspring)
        kept = (
            (jnp.arange(ROOM) < jax.random.poisson(count_key, 2 * masses.sum())) & (x > 0) & (x < 1)
        )
        kept &= (
            2 * jax.random.uniform(keep_key, (ROOM,)) < jnp.asarray(COVARIATE)[(3 * x).astype(int)]
        )
        x, labels = jnp.where(kept, x, jnp.inf), jnp.where(kept, labels, len(masses) - 1)
        data = jnp.sum(jnp.floor(3 * x)[:, None] == jnp.arange(3), axis=0) if cells else jnp.sort(x)
        return data, labels[jnp.argsort(x)].astype(jnp.int32)

    def step(carry, key):
        state = kernel.sample(carry[0], (carry[1],), options)
        z, (data, labels) = state.z, regenerate(key, state.z)
        moment = jnp.exp(z["g_log_jumps"][:-1]) @ z["g_atoms"] ** 2
        record = jnp.stack(
            [z["mass"], jnp.log(z["scale"]), z["baseline"], z["g_total_mass"], moment]
        )
        slots = state.chain.blocks["g"]
        if "counts" in slots.latent:
            cell = jnp.searchsorted(jnp.cumsum(data), jnp.arange(ROOM), side="right")
            counts = jnp.zeros_like(slots.latent["counts"]).at[labels, cell].add(1, mode="drop")
            slots = slots._replace(latent=slots.latent | {"counts": counts})
        else:
            slots = slots._replace(labels=labels)
        return (state._replace(chain=state.chain._replace(blocks={"g": slots})), data), record

    data = jnp.full(3, ROOM // 3) if cells else jnp.linspace(0, 1, ROOM)
    state = kernel.init(KEY, 500, None, (data,), options)
    draws = jax.jit(
        lambda: jax.lax.scan(step, (state, data), jax.random.split(jax.random.key(1), 8500))[1][
            500:
        ]
    )()
    moments = [
        integrate.quad(lambda s, k=k: s**k * (6 * s * (1 + s) ** -0.8 if located else 2), 0, 1)[0]
        for k in (0, 2)
    ]
    assert_mean(draws, [3, -1.5, 1, *moments], chain=True)


def hickories():
    trees = nl.datasets.lansing()
    return trees.loc[trees.species == "hickory", ["x", "y"]].to_numpy()


@nl.moment_match(tolerance=0.01)
def forest(points):
    g = nl.crm(
        "g", nl.GammaProcess(15.0, 15 / 1.2**2 / len(points)), dist.Uniform(np.full(2, -0.1), 1.1)
    )
    field = nl.PoissonField(g, 0.1, [0, 0], [1, 1])
    numpyro.deterministic("total", field.expected_count)
    numpyro.sample("points", field, obs=points)


@pytest.mark.slow
def test_half_of_the_hickories_predict_the_other_half():
    points = hickories()
    half = np.random.default_rng(0).uniform(size=703) < 0.5
    samples = run(nl.CRMGibbs(forest), points[half], warmup=300, draws=500).get_samples()
    assert abs(samples["total"].mean() - half.sum()) < 0.3 * half.sum() ** 0.5
    shape = (
        nl.posterior_intensity(forest, samples, points[~half], points[half]).mean(0)
        / samples["total"].mean()
    )
    assert stats.ttest_1samp(np.log(shape), 0, alternative="greater").pvalue < 1e-3


@pytest.mark.slow
def test_gibbs_and_nuts_agree_on_the_hickories():
    points, grid = hickories(), np.array([[0.1, 0.9], [0.5, 0.3], [0.9, 0.6], [0.0, 0.0]])
    runs = [
        run(nl.CRMGibbs(forest), points, draws=8000).get_samples(),
        run(NUTS(forest, max_tree_depth=7), points, warmup=300, draws=500).get_samples(),
    ]
    assert_agree(
        *(
            np.column_stack([nl.posterior_intensity(forest, s, grid, points), s["total"]])
            for s in runs
        )
    )
    assert runs[0]["total"].mean() == pytest.approx(703, abs=5)


@pytest.mark.parametrize(
    "x", [np.zeros(0), np.array([0.0, 0.5, 0.5, 1.0])], ids=["empty", "edges and duplicates"]
)
@pytest.mark.slow
def test_degenerate_patterns(x):
    assert all(
        np.isfinite(value).all()
        for value in run(nl.CRMGibbs(line_model), x, warmup=10, draws=20).get_samples().values()
    )
