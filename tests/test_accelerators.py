"""Samplers and kernel steps lower for CUDA and TPU. The distributions' test is in test_contract."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_levy as nl
from numpyro_levy.fits.table.model import Layout, default_model
from tests.accelerator import as_on_a_gpu, serial_steps
from tests.features.test_features import linear_model, probit_model
from tests.features.test_other_likelihoods import counts as count_model
from tests.fields.test_field import line_model
from tests.helpers import KEY, assert_lowers
from tests.mixtures.test_draw import SUBJECT, matched
from tests.mixtures.test_gibbs import NGG, NORMAL, WISHART, mixture
from tests.mixtures.test_nested import model as nested_model
from tests.mixtures.test_reweighted import learned as reweighted_model
from tests.mixtures.test_structured import hyperpriors
from tests.sequences.test_hmm import learned as sequence_model

POSTERIORS = [
    family(dist.Weibull(2.0, 1.5), 1.0).condition([1.0, 2.0], [1, 0])
    for family in (nl.BetaStacySurvival, nl.GammaProcessSurvival)
]
SAMPLERS = {
    "ranked_jumps": lambda key: [
        nl.random.ranked_jumps(key, NGG, 5, (1000,), method=m) for m in ("inversion", "rejection")
    ],
    "truncated_total": lambda key: nl.random.truncated_total(key, NGG, 0.5),
    "marginal_jumps": lambda key: nl.random.marginal_jumps(key, nl.GammaProcess(np.ones(3))),
    "dirichlet_process": lambda key: nl.random.dirichlet_process(
        key, 1.0, dist.Normal().sample, 5, observations=[1.0]
    ),
    "damien_walker_gamma": lambda key: nl.random.damien_walker_gamma(key, 1.0, 2.0),
    "damien_walker_beta": lambda key: nl.random.damien_walker_beta(key, 0.5, 2.0, 2.0),
    "damien_walker_normal": lambda key: nl.random.damien_walker_normal(
        key, np.zeros(2), np.zeros(2), np.eye(2)
    ),
    "thinning": lambda key: (
        nl.random.thinning(
            key, lambda t, _: t, 1.0, end=1.0, max_events=9, shape=(2,), stratified=True
        ).times
    ),
    "survival": lambda key: [
        (p.sample_survival(key, jnp.ones(2) * 2), p.sample_lifetime(key)) for p in POSTERIORS
    ],
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_samplers(name):
    assert set(nl.random.__all__) <= set(SAMPLERS)
    assert_lowers(SAMPLERS[name], KEY)


def truncated_model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", nl.TruncatedGamma(2.0, low=1.0))), obs=y)


def graph_model(_):
    edges = np.unique(np.random.default_rng(0).integers(300, size=(2000, 2)), axis=0)
    nl.SparseGraph(nl.GammaProcess(50.0), directed=True).observe("e", edges[np.ptp(edges, 1) > 0])


KERNELS = {
    "collapsed": (nl.CRMGibbs(mixture(NGG, WISHART, truncation=9), "collapsed"), np.ones((9, 2))),
    "conditional": (nl.CRMGibbs(mixture(NGG, NORMAL, truncation=9), "conditional"), np.ones(9)),
    "general": (
        nl.CRMGibbs(mixture(nl.BetaProcess(1.0, 1.0), dist.Normal(), dist.Laplace, truncation=9)),
        np.ones(9),
    ),
    "groups": (nl.CRMGibbs(hyperpriors("pitman-yor groups")), np.ones(9)),
    "subjects": (nl.CRMGibbs(hyperpriors("subjects")), np.ones(9)),
    "effects": (nl.CRMGibbs(hyperpriors("effects")), np.ones(9)),
    "regression": (nl.CRMGibbs(hyperpriors("regression")), np.ones(9)),
    "table": (
        nl.CRMGibbs(lambda z: default_model(z, layout=Layout(2, (2,)))),
        np.array([[np.nan, 0, 1], [1, 2, 0]]),
    ),
    "field": (nl.CRMGibbs(line_model), np.linspace(0, 1, 9)),
    "features": (nl.CRMGibbs(linear_model), np.ones((4, 2))),
    "buffet": (nl.CRMGibbs(probit_model), np.ones(4)),
    "sequences": (nl.CRMGibbs(sequence_model), np.ones(9)),
    "reweighted": (nl.CRMGibbs(reweighted_model), np.ones(8)),
    "draw": (nl.CRMGibbs(lambda y: matched()(SUBJECT, y)), np.ones(9)),
    "counts": (nl.CRMGibbs(count_model), np.ones((4, 2), int)),
    "nested": (nl.CRMGibbs(nested_model), np.ones(6)),
    "graph": (nl.CRMGibbs(graph_model), np.ones(())),
    "own_vectors": (
        nl.CRMGibbs(
            mixture(
                NGG,
                dist.Normal(),
                lambda x: dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2) + x**2),
                truncation=9,
            )
        ),
        np.ones((9, 2)),
    ),
    "damien_walker": (nl.DamienWalker(truncated_model), np.ones(3)),
}


def abstract_state(kernel, y):
    state = jax.eval_shape(lambda key: kernel.init(key, 10, None, (y,), {}), KEY)
    leaves, structure = jax.tree.flatten(state)
    return leaves, lambda leaves, y: jax.tree.leaves(
        kernel.sample(structure.unflatten(leaves), (y,), {})
    )


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_steps(name):
    kernel, y = KERNELS[name]
    leaves, step = abstract_state(kernel, y)
    assert_lowers(step, leaves, y)


@pytest.mark.parametrize("name", ["collapsed", "conditional", "field", "features"])
def test_full_precision_products(name):
    kernel, y = KERNELS[name]
    y = np.resize(y, (177, *y.shape[1:]))
    leaves, step = abstract_state(kernel, y)
    products = re.findall(r"stablehlo.dot_general.*", jax.jit(step).lower(leaves, y).as_text())
    assert all("HIGHEST" in product for product in products) and (
        products or name in ("collapsed", "conditional")
    )


@pytest.mark.parametrize("name", ["collapsed", "table", "own_vectors", "regression"])
@pytest.mark.long
def test_a_cpu_program_never_calls_lapack(name):
    """Two batched calls of it can wait for each other for ever in XLA's thread pool."""
    kernel, y = KERNELS[name]
    leaves, step = abstract_state(kernel, y)
    program = jax.jit(jax.vmap(step, (None, 0))).lower(leaves, np.stack([y, y]))
    # NumPyro's check of a user's covariance is dead code, which only the compiler removes.
    assert "lapack_" not in (program.compile() if name == "own_vectors" else program).as_text()
    assert "lapack" in jax.jit(jnp.linalg.cholesky).lower(np.eye(2)).as_text()


ROWS = np.random.default_rng(0).normal(size=(2000, 2))
ON_A_GPU = {
    "numbers": (mixture(NGG, NORMAL, truncation=9), ROWS[:, 0]),
    "vectors": (mixture(NGG, WISHART, truncation=9), ROWS),
    "own kernel": (mixture(NGG, dist.Normal(), dist.Laplace, truncation=9), ROWS[:, 0]),
    "table": (lambda z: default_model(z, layout=Layout(2, (2,))), np.c_[ROWS, ROWS[:, 0] > 0]),
    "field": (line_model, np.linspace(0.01, 0.99, 90)),
    "features": (linear_model, ROWS[:200]),
    "reweighted": (reweighted_model, np.ones(8)),
    "graph": (graph_model, np.ones(())),
}


@pytest.mark.long
@pytest.mark.parametrize("name", ON_A_GPU)
def test_serial_steps_of_a_draw_on_a_gpu(name):
    model, y = ON_A_GPU[name]
    with as_on_a_gpu():
        kernel = nl.CRMGibbs(model)
        state = kernel.init(KEY, 0, None, (y,), {})
        assert serial_steps(lambda state: kernel.sample(state, (y,), {}).z, state) <= 100


@pytest.mark.parametrize("name", ["features", "regression", "field"])
@pytest.mark.long
def test_a_users_products_are_never_rounded(name):
    """TF32 and bfloat16 touch only the products that do not ask for full precision, in the check too."""
    kernel, y = KERNELS[name]
    start = jax.jit(lambda key, y: kernel.init(key, 0, None, (y,), {})).lower(KEY, y).as_text()
    products = re.findall(r"stablehlo.dot_general.*", start)
    assert all("HIGHEST" in product for product in products) and (products or name != "features")


def test_serial_steps_are_counted():
    def nested(x):
        return jax.lax.fori_loop(
            0, 3, lambda _, x: jax.lax.while_loop(lambda y: y < x + 4, lambda y: y + 1, x), x
        )

    assert serial_steps(jax.jit(nested), 0) == 3 * (1 + 4)


def test_the_check_can_fail():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_lowers(lambda x: jax.pure_callback(np.sin, x, x), jnp.ones(()))
    with jax.enable_x64(True), pytest.raises(AssertionError):
        assert_lowers(jnp.sin, jnp.ones(2))
