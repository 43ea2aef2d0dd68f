"""Ordinary models around a mixture, each against an answer that owes nothing to the sampler."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_levy as nl
from tests.helpers import KEY, assert_mean, run
from tests.mixtures import exact

BASE = nl.NormalInverseGamma(0.0, 0.3, 3.0, 2.0)
Y = np.array([-2.1, -1.7, 0.2, 0.4, 2.5])


def mixture(levy=nl.GammaProcess(1.0), base=BASE, *args, **options):
    return nl.InfiniteMixture(nl.crm("g", levy, base, 20), *args, **options)


def drawn_statistics(mcmc, rows=slice(None)):
    return exact.statistics(np.asarray(mcmc.get_extra_fields()["labels"])[:, rows])


def test_a_forecast_in_scan_depends_on_itself():
    def model(y):
        numpyro.sample("y", mixture(), obs=y)
        scan(
            lambda x, _: (numpyro.sample("n", dist.Poisson(1 + 0.9 * x)), None), 10, None, length=6
        )
        numpyro.sample("next", dist.Poisson(numpyro.sample("first", dist.Poisson(3.0)) + 1))

    draws = run(nl.CRMGibbs(model), Y, warmup=0, draws=4000).get_samples()
    variance = 10 * (1 - 0.81**5) / 0.19
    assert_mean((draws["n"][:, -1] - 10.0) * (draws["n"][:, -2] - 10.0), 0.9 * variance)
    assert_mean((draws["first"] - 3.0) * (draws["next"] - 4.0), 3.0)


@pytest.mark.parametrize("method", ["collapsed", "conditional"])
@pytest.mark.long
def test_a_run_resumed_with_another_mask(method):
    def model(y, seen):
        numpyro.sample("y", mixture().mask(seen), obs=y)

    first, second = np.arange(5) != 0, np.arange(5) != 4
    mcmc = run(nl.CRMGibbs(model, method), Y, first, draws=3000)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(KEY, Y, second, extra_fields=("labels",))
    expected = exact.expected_statistics(4, exact.flat_prior(1.0, 0.0), exact.normal_marginal(Y))
    assert_mean(drawn_statistics(mcmc, second), expected, chain=True)
    assert (mcmc.last_state.labels >= 0).tolist() == second.tolist()


@pytest.mark.long
def test_a_finite_measure_counts_the_jumps_beyond_its_slots():
    def model(y):
        levy = nl.GeneralizedGammaProcess(numpyro.sample("mass", dist.Exponential(0.05)), -1.0)
        numpyro.sample("y", mixture(levy), obs=y)

    found = run(nl.CRMGibbs(model), Y[:1], draws=10_000).get_samples()["g_num_components"]
    assert_mean(found, 21.0, chain=True)
    prior = numpyro.infer.Predictive(model, num_samples=4000)(KEY, Y[:1])
    assert_mean(prior["g_num_components"], 20.0)


@pytest.mark.long
def test_a_bound_that_moves_holds_without_validation():
    def model(y):
        top = numpyro.sample("top", dist.Gamma(2.0, 1 / 3))
        law = mixture(nl.GammaProcess(1.0), dist.Uniform(0.0, top), lambda x: dist.Normal(x, 0.5))
        numpyro.sample("y", law, obs=y)
        numpyro.sample("z", dist.Uniform(0.0, numpyro.sample("end", dist.Pareto(1, 3.0))), obs=2.0)

    with numpyro.validation_enabled(False):
        y = np.array([0.8, 1.1, 3.9, 4.2, 6.5])
        draws = run(nl.CRMGibbs(model), y, draws=5000).get_samples()
    assert_mean(draws["top"], 8.036, chain=True)
    assert_mean(np.log(draws["end"]), np.log(2) + 1 / 4, chain=True)


def test_a_root_that_is_changed_loses_the_hierarchys_moves():
    def model(y):
        g0 = nl.crm("g0", nl.GammaProcess(1.0), BASE, 8)
        g0.log_jumps = g0.log_jumps + g0.atoms[:, 0]
        with numpyro.plate("group", 2):
            g = nl.crm("g", nl.GammaProcess(2.0), g0)
        numpyro.sample("y", nl.InfiniteMixture(g[np.arange(5) % 2]), obs=y)

    with pytest.warns(UserWarning, match="set aside"):
        assert not nl.CRMGibbs(model).plan(Y).blocks


def test_obs_mask_is_refused_with_subjects():
    def model(y):
        law = mixture(subjects=np.array([0, 0, 1, 1, 1]))
        numpyro.sample("y", law, obs=y, obs_mask=np.arange(5) > 0)

    with pytest.raises(ValueError, match="obs_mask"):
        nl.CRMGibbs(model).plan(Y)


def test_traced_parameters_out_of_range_spoil_the_draws():
    def model(mass, discount, rate):
        base = nl.NormalInverseGamma(0.0, 0.3, 3.0, rate)
        numpyro.sample("y", mixture(nl.GeneralizedGammaProcess(mass, discount), base), obs=Y)

    @jax.jit
    def draw(*parameters):
        kernel = nl.CRMGibbs(model)
        return kernel.sample(kernel.init(KEY, 0, None, parameters, {}), parameters, {})

    assert draw(1.0, 0.5, 1.0).z["g_num_clusters"] > 0
    for bad in [(-1.0, 0.5, 1.0), (0.0, 0.5, 1.0), (1.0, 1.5, 1.0), (1.0, 0.5, -1.0)]:
        with pytest.warns(UserWarning, match="impossible value"):
            assert np.isnan(draw(*bad).z["g_total_mass"])


def test_labels_of_a_subsampled_plate_cover_all_rows():
    def model(y):
        law = mixture()
        with numpyro.plate("row", len(y), subsample_size=2) as rows:
            numpyro.sample("y", law, obs=y[rows])

    prior = numpyro.infer.Predictive(model, num_samples=3)(KEY, jnp.asarray(Y))
    del prior["y"]
    assert nl.cluster_labels(model, prior, jnp.asarray(Y)).shape == (3, 5)


def test_an_offset_that_float32_cannot_hold_is_refused():
    def model(y):
        numpyro.sample("y", mixture(base=nl.NormalInverseGamma(1e5, 0.3, 3.0, 2.0)), obs=y)

    with pytest.raises(ValueError, match="too few digits"):
        nl.CRMGibbs(model).plan(1e5 + np.resize(Y, 20_000))


@pytest.mark.long
def test_a_mixture_inside_scan_beside_another_site():
    def model(y):
        law = mixture()

        def step(_, row):
            numpyro.sample("y", law, obs=row)
            return None, None

        numpyro.sample("other", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=1.0)
        scan(step, None, y)

    mcmc = run(nl.CRMGibbs(model), Y, draws=1000)
    expected = exact.expected_statistics(5, exact.flat_prior(1.0, 0.0), exact.normal_marginal(Y))
    labels = np.asarray(nl.cluster_labels(model, mcmc.get_samples(), Y))
    assert_mean(exact.statistics(labels), expected, chain=True)
    assert_mean(mcmc.get_samples()["mean"], 0.5, chain=True)


@pytest.mark.slow
def test_a_latent_site_inside_the_same_scan():
    def model(y):
        law = nl.InfiniteMixture(nl.crm("g", nl.GammaProcess(1.0), BASE, 3))

        def step(_, row):
            numpyro.sample("other", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=row)
            numpyro.sample("y", law, obs=row)
            return None, None

        scan(step, None, y)

    assert_mean(run(nl.CRMGibbs(model), Y, draws=500).get_samples()["mean"], Y / 2, chain=True)


@pytest.mark.parametrize("coupling", [0.0, 0.8])
@pytest.mark.long
def test_discrete_sites_in_a_plate(coupling):
    def model(y):
        shift = numpyro.sample("shift", dist.Bernoulli(0.4))
        with numpyro.plate("row", len(y)):
            z = numpyro.sample("z", dist.Categorical(jnp.array([0.2, 0.3, 0.5])))
            centre = jnp.array([-1.0, 0.0, 1.0])[z] + shift
            centre = centre + coupling * jnp.roll(z, 1) if coupling else centre
            numpyro.sample("y", dist.Normal(centre), obs=y)

    states = np.array(list(itertools.product(range(2), *[range(3)] * 5)))
    shift, z = states[:, :1], states[:, 1:]
    centres = z - 1 + shift + coupling * np.roll(z, 1, 1)
    logs = (stats.norm.logpdf(Y, centres) + np.log([0.2, 0.3, 0.5])[z]).sum(1)
    chances = special.softmax(logs + np.log([0.6, 0.4])[shift[:, 0]])
    mcmc = run(nl.CRMGibbs(model), Y, draws=6000)
    assert ("independent" in str(mcmc.last_state.plan)) == (not coupling)
    draws = mcmc.get_samples()
    assert_mean(np.column_stack([draws["shift"], draws["z"]]), chances @ states, chain=True)


@pytest.mark.long
def test_three_levels_against_their_urns():
    """With a flat kernel the posterior is the prior, whose chances of a tie have a closed form."""
    school, region = np.array([0, 0, 1, 2]), np.array([0, 0, 1])

    def model(y):
        g0 = nl.crm("g0", nl.GammaProcess(1.5), nl.DirichletCategoricalBase([1.0]), 30)
        with numpyro.plate("region", 2):
            g1 = nl.crm("g1", nl.GammaProcess(2.0), g0)
        with numpyro.plate("school", 3):
            g = nl.crm("g", nl.GammaProcess(3.0), g1[region])
        numpyro.sample("y", nl.InfiniteMixture(g[school]), obs=y)

    mcmc = run(nl.CRMGibbs(model), np.zeros(4, int), draws=10_000, extra_fields=("labels",))
    assert "g0_tables" in str(mcmc.last_state.plan)
    apart = np.cumprod([1.5 / 2.5, 2 / 3, 3 / 4])[::-1]
    assert_mean(drawn_statistics(mcmc)[:, 1:4], 1 - apart, chain=True)


def test_quantiles_of_each_coordinate():
    def model():
        base = dist.Normal(jnp.array([0.0, 5.0]), 1e-4).to_event()
        scale = jnp.array([1.0, 2.0])
        law = mixture(nl.GammaProcess(1.0), base, lambda x: dist.Normal(x, scale).to_event())
        numpyro.sample("effect", law)

    prior = numpyro.infer.Predictive(model, num_samples=2)(KEY)
    expected = stats.norm.ppf([[0.1], [0.8]], [0, 5], [1, 2])
    np.testing.assert_allclose(
        nl.posterior_quantiles(model, prior, [0.1, 0.8])[0], expected, atol=2e-3
    )


@pytest.mark.long
@settings(max_examples=6)
@given(
    st.sampled_from([0.0, 0.4]),
    st.sampled_from(["collapsed", "conditional"]),
    st.sets(st.sampled_from(["mask", "stretch", "switch", "two sites", "forecast"])),
)
def test_models_composed_at_random(discount, method, parts):
    seen = np.arange(5) != (2 if "mask" in parts else 9)
    stretch = 1.5 if "stretch" in parts else 1.0

    def model(y):
        switch = numpyro.sample("switch", dist.Bernoulli(0.5)) if "switch" in parts else 0
        law = mixture(nl.GeneralizedGammaProcess(1.0 + 2 * switch, discount))
        if "forecast" in parts:
            numpyro.sample("new", law)
        law = dist.TransformedDistribution(law, dist.transforms.AffineTransform(0.0, stretch))
        for index, rows in enumerate(np.split(np.arange(5), [2] if "two sites" in parts else [])):
            numpyro.sample(f"y{index}", law.expand([len(rows)]).mask(seen[rows]), obs=y[rows])

    priors = [
        exact.flat_prior(mass, discount) for mass in ([1.0, 3.0] if "switch" in parts else [1.0])
    ]
    expected = exact.expected_statistics(
        seen.sum(), lambda x: sum(p(x) for p in priors), exact.normal_marginal(Y[seen] / stretch)
    )
    mcmc = run(nl.CRMGibbs(model, method), Y, draws=5000, extra_fields=("labels",))
    assert_mean(drawn_statistics(mcmc, seen), expected, chain=True)
