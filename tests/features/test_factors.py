"""The linear-Gaussian moves beyond the textbook model, and the same model with its entries summed out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS
from scipy import special, stats

import numpyro_levy as nl
from numpyro_levy.features.cut_normal import draw_between
from tests.helpers import KEY, assert_agree, assert_law, assert_mean, geweke, run

ROOM = 16
CUTS = np.array([[0.0, np.inf], [np.inf, np.inf], [-0.5, 1.0]])
SEEN = np.arange(15).reshape(5, 3) % 4 > 0


def law_of(z, form):
    """Of 5 rows and 3 columns, from the values of the sites."""
    if form == "binary":
        return dist.Normal(z["mean"] + (z["z"] * z["scale"]) @ z["scores"], z["noise"])
    if form == "rows":
        return dist.Normal(
            z["slope"] * np.arange(5.0)[:, None] + (z["z"] * z["slab"]) @ z["scores"], z["noise"]
        )
    loc = z["mean"] + z["scores"] @ (z["z"] * z["slab"]).T
    return nl.CutNormal(loc, z["noise"], CUTS) if form == "cut" else dist.Normal(loc, z["noise"])


def model(y, form):
    rows, on_rows = (5, True) if form in ("binary", "rows") else (3, False)
    levy = nl.StableBetaProcess(numpyro.sample("mass", dist.Gamma(8.0, 8.0)), 0.2, 1.0)
    laws = {
        "z": nl.IndianBuffet(levy, rows, ROOM),
        "noise": dist.LogNormal(jnp.zeros(3), 0.3),
        "scale": dist.LogNormal(jnp.zeros(ROOM), 0.3),
        "scores": dist.Normal().expand([ROOM, 3] if on_rows else [5, ROOM]),
    }
    laws |= {"scale": dist.LogNormal(jnp.zeros(2), 0.3)} if form == "cut" else {}
    laws |= {"slope": dist.Normal()} if form == "rows" else {"mean": dist.Normal(jnp.zeros(3))}
    z = {name: numpyro.sample(name, law) for name, law in laws.items()}
    if form == "cut":  # Its variance is that of the others' slab.
        kinds = dist.Normal(jnp.zeros(2), jnp.exp(0.09) * jnp.sqrt(jnp.array([0.1, 3.1])))
        slab = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.7, 0.3])), kinds)
        z["slab"] = numpyro.sample("slab", slab.expand([rows, ROOM]))
    elif form != "binary":
        z["slab"] = numpyro.sample("slab", dist.Normal(0.0, z["scale"]).expand([rows, ROOM]))
    numpyro.sample("y", law_of(z, form).mask(SEEN), obs=y)


@pytest.mark.parametrize(
    "form",
    ["cut", *(pytest.param(x, marks=pytest.mark.long) for x in ("columns", "binary", "rows"))],
)
def test_joint_distribution(form):
    def record(state):
        z = state.z
        loadings = z["z"] * z.get("slab", z["scale"])
        return jnp.stack(
            [
                z["mass"],
                z["z_num_features"],
                z["z"][0].sum(),
                z["z"][1] @ z["z"][2],
                jnp.log(z["noise"][0]),
                jnp.log(z["noise"][1]) ** 2,
                jnp.log(z["scale"][0]),
                jnp.log(z["scale"][1]) ** 2,
                z["scores"][0, 0] ** 2,
                z["scores"][0, 0] * z["scores"][1, 0],
                (loadings[1] ** 2).sum(),
                z["mean"][2] ** 2 if "mean" in z else z["slope"] ** 2,
            ]
        )

    kernel = nl.CRMGibbs(lambda y: model(y, form), sweeps=1)
    draws = geweke(
        kernel, np.zeros((5, 3)), lambda key, s: law_of(s.z, form).sample(key), record, 20_000
    )
    plan = kernel.plan(np.zeros((5, 3)))
    assert (
        set(plan.general.sites) <= {"mass", "slope", *["scale"] * (form == "cut")}
        and not plan.declined
    )
    count = nl.IndianBuffet(
        nl.StableBetaProcess(1.0, 0.2, 1.0), 3 + 2 * (form in ("binary", "rows")), ROOM
    ).num_features.mean
    assert_mean(draws, [1, count, 1, 0.4, 0, 0.09, 0, 0.09, 1, 0, np.exp(0.18), 1], chain=True)


TINY = np.array([[2.1, -1.0], [1.7, -0.2], [-0.3, 0.9]])


def enumerated_means(most=7):
    """Of the number of features and of the first two rows' overlap, over all matrices up to their order."""
    kinds = np.array(list(itertools.product([0, 1], repeat=3))[1:])
    rates = 0.6 * special.beta(kinds.sum(1), 4 - kinds.sum(1))
    counts = np.array([x for x in itertools.product(range(5), repeat=7) if sum(x) <= most])
    covariances = np.einsum("nk,ki,kj->nij", counts, kinds, kinds) + 0.25 * np.eye(3)
    logs = stats.poisson.logpmf(counts, rates).sum(1) - np.linalg.slogdet(covariances)[1]
    logs -= np.einsum("im,nij,jm->n", TINY, np.linalg.inv(covariances), TINY) / 2
    return special.softmax(logs) @ np.column_stack([counts.sum(1), covariances[:, 0, 1]])


@pytest.mark.long
def test_a_tiny_matrix_against_enumeration_under_gibbs_and_nuts():
    def listed():
        z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(0.6, 1.0), 3, ROOM))
        weights = numpyro.sample("weights", dist.Normal().expand([ROOM, 2]))
        numpyro.sample("y", dist.Normal(z @ weights, 0.5), obs=TINY)
        numpyro.deterministic("new_row", z.sum(0) / 4 @ weights)

    @nl.moment_match(tolerance=0.003)
    def summed():
        g = nl.crm("g", nl.BetaProcess(0.6, 1.0), dist.Normal(jnp.zeros(2)), remainder="drop")
        numpyro.sample("y", nl.LatentFeatures(g, 0.5), obs=TINY)
        numpyro.deterministic("new_row", g.jumps @ g.atoms)

    draws = run(nl.CRMGibbs(listed), draws=6000).get_samples()
    overlaps = (draws["z"][:, 0] * draws["z"][:, 1]).sum(1)
    assert_mean(
        np.column_stack([draws["z_num_features"], overlaps]), enumerated_means(), chain=True
    )
    assert_agree(run(NUTS(summed), draws=4000).get_samples()["new_row"], draws["new_row"])


@pytest.mark.parametrize("slab_scale", [None, np.array([0.5, 1.0, 2.0])])
def test_summed_entries_against_each_pattern(slab_scale, x64):
    with numpyro.handlers.seed(rng_seed=0):
        g = nl.crm("g", nl.BetaProcess(2.0, 1.0), dist.Normal(jnp.zeros(3)), 3, remainder="drop")
    noise, y, total = np.array([0.5, 1.0, 0.7]), np.array([0.4, np.nan, -1.0]), 0.0
    for z in map(np.array, itertools.product([0, 1], repeat=3)):
        used = np.asarray(g.atoms)[:, [0, 2]] * z[:, None]
        mean, spread = (
            (used.sum(0), 0) if slab_scale is None else (np.zeros(2), used.T * slab_scale**2 @ used)
        )
        density = stats.multivariate_normal(0.2 + mean, spread + np.diag(noise[[0, 2]] ** 2)).pdf(
            y[[0, 2]]
        )
        total += density * np.prod(np.where(z, g.jumps, 1 - g.jumps))
    law = nl.LatentFeatures(g, noise, 0.2, slab_scale)
    assert law.log_prob(y) == pytest.approx(np.log(total))
    mean = g.jumps @ g.atoms if slab_scale is None else 0.0
    assert_mean(law.sample(KEY, (20_000,)), 0.2 + mean)


def test_the_cut_normal(double):
    law = nl.CutNormal(0.3, 2.0, CUTS)
    expected = [
        stats.norm.logsf(0, 0.3, 2),
        stats.norm.logpdf(1, 0.3, 2),
        np.log(np.ptp(stats.norm.cdf(CUTS[2], 0.3, 2))),
    ]
    np.testing.assert_allclose(law.log_prob(np.ones(3)), expected, rtol=1e-5)
    assert_mean(law.sample(KEY, (5000,))[:, [0, 2]] == 1, np.exp(expected)[[0, 2]])
    assert np.isfinite(
        jax.grad(lambda x: nl.CutNormal(x, 1.0, CUTS).log_prob(np.array([0, np.nan, 2])).sum())(
            40.0
        )
    )
    with pytest.raises(ValueError, match=r"value.2. = 3"):
        law.log_prob(np.array([0, 0, 3]))


@pytest.mark.parametrize("low, high", [(-1.0, 0.5), (3.5, np.inf), (-9.0, -8.0)])
def test_latent_normals_far_out(low, high, double):
    drawn = draw_between(KEY, jnp.full(20_000, low), jnp.full(20_000, high), 0.0, 1.0)
    assert_law(drawn, stats.truncnorm(low, high).cdf)
