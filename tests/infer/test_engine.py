"""Read, plan, check, sweep: the engine itself, and the models that it once misread."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Gibbs, init_to_value
from scipy import stats

import numpyro_levy as nl
from numpyro_levy.clustering.rows import ConjugateRows
from numpyro_levy.infer.block import Block, Info, Move
from tests.helpers import KEY, assert_agree, assert_mean, run
from tests.mixtures.test_gibbs import EIGHT, NGG, NORMAL, enumerate_posterior, mixture


class Scatter(dist.Normal):
    """A toy family: unit normal data around the site "mean", whose prior is standard normal."""

    precision = 1.0

    def offer_moves(self):
        def offer(name, reading, options):
            return ScatterBlock(
                name="mean",
                sites=("mean",),
                terms=("mean", name),
                reason="a toy",
                precision=self.precision,
            )

        return (offer,)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScatterBlock(Block):
    precision: float

    def data(self, state, context):
        return context.snapshot.sites[self.terms[1]]["value"]

    def log_density(self, snapshot, values):
        y = snapshot.sites[self.terms[1]]["value"]
        return {
            "mean": -(values["mean"] ** 2) / 2,
            "y": -self.precision * (y - values["mean"]) ** 2 / 2,
        }

    def start(self, key, snapshot):
        return jnp.zeros(())

    def values(self, state):
        return {"mean": state}

    def moves(self):
        def draw(key, state, y):
            precision = 1 + self.precision * len(y)
            return dist.Normal(self.precision * y.sum() / precision, precision**-0.5).sample(
                key
            ), Info(0.25)

        return (Move("normal_draw", draw),)


def toy_model(y):
    numpyro.sample("y", Scatter(numpyro.sample("mean", dist.Normal()), 1.0), obs=y)


def assert_toy_posterior(mcmc):
    draws = mcmc.get_samples()["mean"] - EIGHT.sum() / 9
    assert_mean(np.column_stack([draws, draws**2]), [0, 1 / 9], chain=True)


def test_a_new_family_gets_its_own_move():
    kernel = nl.CRMGibbs(toy_model)
    assert "mean_normal_draw" in str(kernel.plan(EIGHT))
    mcmc = run(kernel, EIGHT, extra_fields=("info.mean_normal_draw",))
    assert_toy_posterior(mcmc)
    assert np.all(mcmc.get_extra_fields()["info.mean_normal_draw"] == 0.25)


def test_the_check_catches_a_broken_move(monkeypatch):
    monkeypatch.setattr(Scatter, "precision", 1.1)
    with pytest.warns(UserWarning, match=r"\['mean', 'y'\] were set aside"):
        assert_toy_posterior(run(kernel := nl.CRMGibbs(toy_model), EIGHT))
    assert kernel.method == "slice"


def test_the_check_catches_a_broken_mixture_move(monkeypatch):
    right = ConjugateRows.log_kernel
    monkeypatch.setattr(ConjugateRows, "log_kernel", lambda *args: 0.9 * right(*args))
    with pytest.warns(UserWarning, match="set aside"):
        plan = nl.CRMGibbs(mixture(NGG, NORMAL, truncation=9)).plan(EIGHT)
    assert "g_log_jumps, g_atoms: NUTS" in str(plan)


def test_a_fault_that_only_the_traced_values_show_spoils_the_draws():
    def model(y, scale):
        numpyro.sample("y", Scatter(numpyro.sample("mean", dist.Normal()), scale), obs=y)

    @jax.jit
    def draws(scale):
        mcmc = run(nl.CRMGibbs(model), EIGHT, scale, warmup=1, draws=2)
        return mcmc.get_samples()["mean"], mcmc.last_state.alarms

    assert np.isfinite(draws(1.0)[0]).all()
    with pytest.warns(nl.TruncationWarning, match="traced data"):
        assert np.isnan(draws(2.0)[0]).all()


def shrunk(y):
    g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(0.0, 3.0), 6)
    numpyro.factor("shrink", -0.5 * jnp.sum((g.atoms / 0.1) ** 2))
    numpyro.sample("y", nl.InfiniteMixture(g, lambda atom: dist.Normal(atom, 30.0)), obs=y)


def test_a_factor_on_the_atoms():
    samples = run(nl.CRMGibbs(shrunk), EIGHT, draws=1000).get_samples()
    assert_mean(samples["g_atoms"] ** 2, 1 / (100 + 1 / 9), chain=True)
    assert samples["g_num_clusters"].min() >= 1


def centred(y):
    g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(0.0, 3.0), 10)
    mean = g.normalize().integrate(lambda atom: atom)
    numpyro.sample("y", nl.InfiniteMixture(g, lambda atom: dist.Normal(atom - mean, 0.5)), obs=y)


class Doubled(nl.InfiniteMixture):
    def log_prob(self, value):
        return 2 * super().log_prob(value)


def scored_by(score, **options):
    def model(y):
        score(nl.crm("g", NGG, NORMAL, 10, **options), y)

    return model


def observe(g, y):
    numpyro.sample("y", nl.InfiniteMixture(g), obs=y)


def reweighted(g, y):
    g.log_jumps = 2 * g.log_jumps
    observe(g, y)


@pytest.mark.parametrize(
    "model, reason",
    [
        (shrunk, '"shrink" also depends'),
        (centred, "such as a kernel, itself depends on"),
        (scored_by(observe, drift=1.0), "drift or fixed atoms"),
        (scored_by(observe, fixed_atoms=[[0.0, 1.0]], fixed_jumps=[1.0]), "drift or fixed atoms"),
        (scored_by(lambda g, y: observe(g, y - g.total_mass)), "itself depends on"),
        (scored_by(lambda g, y: numpyro.sample("y", Doubled(g), obs=y)), "not a plain"),
        (handlers.scale(scored_by(observe), 0.5), 'changed the law of the measure "g"'),
        (handlers.condition(scored_by(observe), {"g_atoms": np.ones((10, 2))}), "is conditioned"),
        (
            scored_by(
                lambda g, y: numpyro.sample(
                    "y", dist.FoldedDistribution(nl.InfiniteMixture(g)), obs=abs(y)
                )
            ),
            "Folded",
        ),
    ],
)
def test_what_is_not_understood_goes_to_nuts(model, reason):
    plan = str(nl.CRMGibbs(model).plan(EIGHT))
    assert reason in plan and ": NUTS" in plan and "Gibbs" not in plan


def test_a_measure_changed_in_place_fails_the_check():
    with pytest.warns(UserWarning, match="set aside"):
        assert ": NUTS" in str(nl.CRMGibbs(scored_by(reweighted)).plan(EIGHT))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [centred, scored_by(observe, drift=1.0, fixed_atoms=[[0.0, 1.0]], fixed_jumps=[1.0])]
)
def test_the_general_move_agrees_with_nuts(model):
    runs = [
        run(kernel(model), EIGHT[2:6], draws=3000).get_samples() for kernel in (nl.CRMGibbs, NUTS)
    ]
    assert_agree(*(nl.posterior_density(model, s, [-1.0, 0.5, 2.0], EIGHT[2:6]) for s in runs))


@pytest.mark.long
def test_several_measures_several_likelihoods_a_mask_and_a_plate():
    """Each of the four partitions has the eight observations, however the model hands them over."""

    def model(y):
        first = nl.crm("first", NGG, NORMAL, 20)
        numpyro.sample("some", nl.InfiniteMixture(first), obs=y[:3])
        numpyro.sample("others", nl.InfiniteMixture(first), obs=y[3:])
        second = nl.InfiniteMixture(nl.crm("second", NGG, NORMAL, 20))
        numpyro.sample(
            "gappy", second, obs=np.r_[np.nan, y, 9.0], obs_mask=np.r_[False, y == y, False]
        )
        with numpyro.plate("copy", 2):
            copies = nl.crm("copies", NGG, NORMAL, 20)
            numpyro.sample("both", nl.InfiniteMixture(copies), obs=np.column_stack([y, -y]))

    samples = run(nl.CRMGibbs(model), EIGHT, draws=4000).get_samples()
    counts = np.column_stack(
        [samples[f"{name}_num_clusters"] for name in ("first", "second", "copies")]
    )
    assert_mean(counts, enumerate_posterior(EIGHT, 1.5, 0.4)[0], chain=True)
    assert samples["gappy"][:, 0].std() > 1 and np.all(
        samples["gappy"][:, 1] == np.float32(EIGHT[0])
    )


@pytest.mark.slow
def test_many_other_sites_and_a_scan():
    def model(y):
        mixture(NGG, NORMAL, truncation=20)(y)
        step = lambda last, _: (numpyro.sample("walk", dist.LogNormal(jnp.log(last), 0.5)),) * 2
        scan(step, 1.0, None, length=3)
        numpyro.sample(
            "seen",
            dist.Normal(numpyro.sample("wide", dist.Normal().expand([30]))),
            obs=np.full(30, 2.0),
        )

    mcmc = run(nl.CRMGibbs(model), EIGHT, extra_fields=("info.nuts", "info.g_collapsed_labels"))
    samples, info = mcmc.get_samples(), mcmc.get_extra_fields()
    assert_mean(samples["wide"], 1.0, chain=True)
    assert_mean(np.log(samples["walk"]) ** 2, [0.25, 0.5, 0.75], chain=True)
    assert 0.6 < info["info.nuts"].mean() < 0.99 and 0 < info["info.g_collapsed_labels"].mean() < 1


def counted(counts):
    g = nl.crm("g", nl.GammaProcess(5.0, 0.05), dist.Uniform(), 50)
    numpyro.sample("counts", nl.PoissonField(g, 0.01, -0.1, 1.1).counts(5), obs=counts)


def test_traced_counts_are_all_seen():
    """All of the kernel's mass is in the box, so the total is Gamma(5 + 100, 1.05)."""
    total = jax.jit(lambda counts: run(nl.CRMGibbs(counted), counts).get_samples()["g_total_mass"])
    assert_mean(total(np.array([20, 30, 10, 25, 15])), 100.0, chain=True)


def latent_mass(y):
    mixture(nl.GammaProcess(numpyro.sample("mass", dist.Gamma(2.0, 2.0))), NORMAL, truncation=9)(y)


def truncated(y):
    numpyro.sample("mass", nl.TruncatedGamma(2.0, 1.0, low=0.25))


@pytest.mark.parametrize(
    "kernel, model, low", [(nl.CRMGibbs, latent_mass, 0.0), (nl.DamienWalker, truncated, 0.25)]
)
def test_starts_follow_numpyro(kernel, model, low):
    start = lambda params, **options: (
        kernel(model, **options).init(KEY, 0, params, (EIGHT,), {}).z["mass"]
    )
    assert start({"mass": np.log(0.5)}) == pytest.approx(low + 0.5)
    assert start(None, init_strategy=init_to_value(values={"mass": 3.0})) == pytest.approx(3.0)
    with pytest.raises(ValueError, match=r'init_params\["mass"\] has shape \(2,\)'):
        start({"mass": np.zeros(2)})


def test_damien_walker_honours_a_scaled_prior():
    def model():
        with handlers.scale(scale=2.0):
            numpyro.sample("x", nl.TruncatedGamma(2.0, 1.0, 1.0, 4.0))

    mcmc = run(nl.DamienWalker(model), draws=6000, extra_fields=("info.x",))
    exact = stats.gamma(3, scale=0.5).expect(lb=1, ub=4, conditional=True)
    assert_mean(mcmc.get_samples()["x"], exact, chain=True)
    assert 0.3 < mcmc.get_extra_fields()["info.x"].mean() < 1


@pytest.mark.slow
def test_a_buffet_whose_columns_differ():
    """Only the first column matters, and it is empty only if all are."""

    def model():
        z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(0.5, 1.0), 1, 7))
        numpyro.factor("first", 2 * z[0, 0])

    some = -np.expm1(-0.5) * np.exp(2)
    samples = run(nl.CRMGibbs(model), draws=6000).get_samples()
    assert_mean(samples["z"][:, 0, 0], some / (some + np.exp(-0.5)), chain=True)


@pytest.mark.slow
@pytest.mark.parametrize("total", [12, pytest.param(200, marks=pytest.mark.slow)])
def test_a_field_as_a_block_beside_nuts(total):
    def model(counts):
        effect = numpyro.sample("effect", dist.Normal())
        g = nl.crm("g", nl.GammaProcess(3.0, 3 / total), dist.Uniform(), 50)
        field = nl.PoissonField(
            g, 0.3, 0.0, 1.0, covariate=jnp.exp(effect * np.array([-0.5, 0, 0.5]))
        )
        numpyro.sample("counts", field.counts(3), obs=counts)

    counts = np.array([1, 4, 7]) * total // 12
    blocks = Gibbs([(nl.CRMGibbs(model), ["g_log_jumps", "g_atoms"]), (NUTS(model), ["effect"])])
    runs = [
        run(kernel, counts, draws=4000).get_samples() for kernel in (blocks, nl.CRMGibbs(model))
    ]
    assert_agree(*(np.column_stack([s["effect"], s["g_total_mass"]]) for s in runs))


@pytest.mark.slow
def test_a_compiled_step_follows_new_data():
    mcmc = MCMC(
        nl.CRMGibbs(counted),
        num_warmup=50,
        num_samples=200,
        progress_bar=False,
        jit_model_args=True,
    )
    for each in (2, 20):
        mcmc.run(KEY, jnp.full(5, each))
        assert_mean(mcmc.get_samples()["g_total_mass"], (5 + 5 * each) / 1.05, chain=True)
