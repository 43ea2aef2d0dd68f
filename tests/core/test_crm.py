import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import initialize_model
from scipy import integrate, special

import numpyro_levy as nl
from tests.helpers import KEY, assert_mean, assert_variance, galaxy_model, run
from tests.measures.test_measures import OnlyDensity

Y = nl.datasets.galaxies()
BASE = nl.NormalInverseGamma(20.0, 0.01, 2.0, 1.0)
SQUARE = dist.Uniform(np.zeros(2), np.ones(2))


def simulate(function, size=10_000):
    return np.asarray(
        jax.jit(jax.vmap(lambda key: handlers.seed(function, key)()))(jax.random.split(KEY, size)),
        float,
    )


def level(model, *args):
    found = []
    jax.eval_shape(lambda: found.append(handlers.trace(handlers.seed(model, 0)).get_trace(*args)))
    return found[0]["g_atoms"]["value"].shape[0]


def test_a_gamma_field_on_a_square():
    def masses():
        g = nl.crm("g", nl.GammaProcess(10.0, 2.0), SQUARE, 100)
        return jnp.stack(
            [
                g([0, 0], [0.5, 0.5]),
                g([0.5, 0], [1, 1]),
                g(lambda s: s[0] < s[1]),
                g.cumulate([0.2, 1], [0.5])[0, 0],
            ]
        )

    draws, areas = simulate(masses), np.array([0.25, 0.5, 0.5, 0.1])
    assert_mean(draws, 5 * areas)
    assert_variance(draws, 2.5 * areas)
    assert_mean(np.exp(-draws[:, 0] - draws[:, 1]), 1.5**-2.5 * 1.5**-5)  # independence


def test_an_inhomogeneous_field_with_drift_and_fixed_atoms():
    def levy(s):
        return nl.GeneralizedGammaProcess(1 + 4 * s, 0.1 + 0.4 * s, 2 - s)

    def integral():
        g = nl.crm(
            "g",
            levy,
            dist.Beta(2.0, 1.0),
            40,
            drift=lambda s: s,
            fixed_atoms=[0.5],
            fixed_jumps=[2.0],
        )
        return g.integrate(lambda s: s)

    def cumulant(order):
        def term(s):
            discount = 0.1 + 0.4 * s
            return (
                2
                * s
                * s**order
                * (1 + 4 * s)
                * special.poch(1 - discount, order - 1)
                * (2 - s) ** (discount - order)
            )

        return integrate.quad(term, 0, 1)[0]

    draws = simulate(integral, 3000)
    assert_mean(draws, cumulant(1) + 0.5 + 1.0)
    assert_variance(draws, cumulant(2))


def test_normalising_gives_the_dirichlet_process_and_subtracting_gives_signed_jumps():
    def values():
        g, h = (nl.crm(name, nl.GammaProcess(3.0), dist.Uniform(), 40) for name in "gh")
        return jnp.stack([g.normalize()(0.0, 0.25), (g - h).total_mass])

    draws = simulate(values)
    assert_mean(draws, [0.25, 0])
    assert_variance(draws, [0.25 * 0.75 / 4, 6])


@pytest.mark.slow
@pytest.mark.parametrize(
    "levy",
    [
        nl.StableBetaProcess(2.0, 0.3, 1.0),
        nl.CompoundPoissonProcess(2.0, dist.Exponential(1.0)),
        nl.SimpleHomogeneousProcess(2.0, 1.5),
        nl.CompoundPoissonProcess(2.0, 1.0),
        OnlyDensity(2.0, 0.3),
    ],
)
def test_each_family_under_nuts(levy):
    """A Poisson count of 1 with mean T gives E T = κ1 + κ2 / κ1 of the measure tilted by 1."""

    @nl.moment_match(tolerance=0.01)
    def model():
        total = nl.crm("g", levy, dist.Uniform()).total_mass
        numpyro.factor("count", jnp.log(total + 1e-30) - total)

    first, second = levy.tilt(1.0).cumulant(np.array([1, 2]))
    samples = run(NUTS(model, max_tree_depth=6), warmup=300, draws=1500).get_samples()
    assert_mean(samples["g_total_mass"], first + second / first, chain=True)


def test_the_three_forms_of_the_handler_agree():
    def model(y):
        numpyro.sample(
            "y", nl.InfiniteMixture(nl.crm("g", nl.InverseGaussianProcess(1.0), BASE)), obs=y
        )

    def in_context(y):
        with nl.moment_match(tolerance=0.01, num_observations=82):
            model(y)

    wrapped = nl.moment_match(model, tolerance=0.01)
    assert (
        level(wrapped, Y)
        == level(nl.moment_match(tolerance=0.01)(model), Y)
        == level(in_context, Y)
    )
    assert level(wrapped, Y[:10]) < level(wrapped, Y) < level(nl.moment_match(model, 0.001), Y)
    assert wrapped.__name__ == "model"
    with pytest.warns(nl.TruncationWarning, match="too few for 820 observations"):
        jax.eval_shape(
            lambda: initialize_model(KEY, in_context, model_args=(np.tile(Y, 10),)).param_info
        )


def test_data_that_the_handler_did_not_foresee_are_reported():
    seen = {"y": Y[:2]}

    def model():
        g = nl.crm("g", nl.InverseGaussianProcess(1.0), BASE)
        numpyro.sample("y", nl.InfiniteMixture(g), obs=seen.get("y"))

    def start(model):
        jax.eval_shape(lambda: initialize_model(KEY, model).param_info)

    reused = nl.moment_match(model)
    start(reused)
    seen["y"] = Y
    with pytest.warns(nl.TruncationWarning, match="too few for 82 observations. Pass the data"):
        start(reused)
    del seen["y"]
    with pytest.warns(nl.TruncationWarning, match="num_observations=82"):
        start(handlers.condition(nl.moment_match(model), {"y": Y}))
    with warnings.catch_warnings():
        warnings.simplefilter("error", nl.TruncationWarning)
        start(handlers.condition(nl.moment_match(model, num_observations=82), {"y": Y}))


def test_the_level_follows_arguments_and_latent_parameters():
    @nl.moment_match(tolerance=0.01)
    def fixed(mass):
        nl.crm("g", nl.GammaProcess(mass), dist.Uniform(), remainder="drop")

    @nl.moment_match(tolerance=0.01)
    def latent():
        nl.crm(
            "g",
            nl.GammaProcess(numpyro.sample("mass", dist.Uniform(1.0, 2.0))),
            dist.Uniform(),
            remainder="drop",
        )

    assert [level(fixed, 1.0), level(fixed, jnp.array(2.0)), level(fixed, 1.0)] == [7, 13, 7]
    assert 11 <= level(latent) <= 13


def test_plate_scope_and_condition():
    @nl.moment_match(tolerance=0.01)
    def model(y=None):
        with handlers.scope(prefix="a"), numpyro.plate("group", 3):
            g = nl.crm("g", nl.GammaProcess(np.array([1.0, 2.0, 3.0])), BASE)
            with numpyro.plate("row", 5, dim=-2):
                numpyro.sample("y", nl.InfiniteMixture(g), obs=y)

    draws = Predictive(model, num_samples=4000, parallel=True)(KEY)
    assert draws["a/y"].shape == (4000, 5, 3)
    assert_mean(draws["a/g_total_mass"], [1, 2, 3])
    one = {name: value[0] for name, value in draws.items()}
    sites = handlers.trace(handlers.condition(model, one)).get_trace()
    assert sites["a/g_log_jumps"]["is_observed"]
    last = handlers.substitute(
        nl.crm, {name: one[f"a/{name}"][2] for name in ("g_log_jumps", "g_atoms")}
    )("g", nl.GammaProcess(3.0), BASE, 1)
    np.testing.assert_allclose(
        sites["a/y"]["fn"].log_prob(one["a/y"])[:, 2],
        nl.InfiniteMixture(last).log_prob(one["a/y"][:, 2]),
        rtol=1e-4,
    )
    assert np.isfinite(
        jax.jit(
            lambda: (
                initialize_model(KEY, model, model_args=(one["a/y"],)).param_info.potential_energy
            )
        )()
    )


def test_the_model_graph():
    relations = get_model_relations(galaxy_model(nl.GammaProcess(1.0)), (Y,))
    assert set(relations["sample_sample"]["y"]) == {"g_log_jumps", "g_atoms"}


@pytest.mark.slow
def test_svi_with_an_autoguide():
    model = galaxy_model(nl.GeneralizedGammaProcess(1.0, 0.25))
    guide = AutoNormal(model)
    result = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO()).run(
        KEY, 2000, Y, progress_bar=False
    )
    density = nl.posterior_density(
        model, guide.sample_posterior(KEY, result.params, Y, sample_shape=(200,)), [13.0, 21.0], Y
    ).mean(0)
    assert result.losses[-200:].mean() < result.losses[:20].mean() and density[1] > 10 * density[0]


@pytest.mark.parametrize("kernel", [NUTS, nl.CRMGibbs])
@pytest.mark.parametrize(
    "model, y, message",
    [
        (galaxy_model(nl.GammaProcess(1.0)), np.array([1.0, np.nan]), r"\[1\] = nan"),
        (galaxy_model(nl.GammaProcess(1.0)), np.array([np.inf]), r"\[0\] = inf"),
        (galaxy_model(nl.GammaProcess(1.0)), np.array([]), "empty"),
        (galaxy_model(nl.StableProcess(1.0, 0.5)), Y, "no moments"),
        (galaxy_model(nl.GammaProcess(1.0)).fn, Y, "no handler"),
        (
            galaxy_model(nl.GeneralizedGammaProcess(1.0, 0.75), remainder="drop"),
            Y,
            "max_level = 10,000",
        ),
    ],
    ids=["nan", "inf", "empty", "stable", "no level", "limit"],
)
def test_bad_input(kernel, model, y, message):
    with pytest.raises(ValueError, match=message):
        run(kernel(model), y)
