"""Discrete sites that move the data or act together, against enumeration."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import numpyro_levy as nl
from numpyro_levy.clustering import rows
from numpyro_levy.core.owners import is_elementwise
from numpyro_levy.fits.table.model import Layout, default_model
from tests.helpers import assert_mean, run

Y = np.array([4, 5, 7, 9, 12])


def misread(base, y=Y):
    g = nl.crm("g", nl.GammaProcess(1.0), base, 20)
    with numpyro.plate("row", len(y)):
        slips = 3 * numpyro.sample("slipped", dist.Bernoulli(0.3))
        numpyro.sample("y", nl.InfiniteMixture(g), obs=y - slips.reshape(-1, *[1] * (y.ndim - 1)))


def partitions(items):
    if not items:
        yield []
    for rest in partitions(items[1:]) if items else ():
        for place in range(len(rest) + 1):
            yield [*rest[:place], [items[0], *(rest[place:] or [[]])[0]], *rest[place + 1 :]]


def exact_slips(next_chance, y):
    """`next_chance` is that of a value given the earlier ones in its cluster."""
    flags = np.array(list(itertools.product((0, 1), repeat=len(y))))

    def weight(own, blocks):
        x, total = y - 3 * own, np.prod(np.where(own, 0.3, 0.7))
        for block in blocks if x.min() >= 0 else [None]:
            if block is None:
                return 0.0
            total *= special.gamma(len(block)) * np.prod(
                [next_chance(x[i], x[block[:k]]) for k, i in enumerate(block)]
            )
        return total

    weights = [
        sum(weight(own, blocks) for blocks in partitions(list(range(len(y))))) for own in flags
    ]
    return weights @ flags / sum(weights)


def of_poisson(x, before):
    return stats.nbinom.pmf(x, 2 + before.sum(), 1 - 1 / (1.4 + len(before)))


def of_binomial(x, before):
    return stats.betabinom.pmf(x, 12, 1 + before.sum(), 1 + 12 * len(before) - before.sum())


def test_slips_under_a_poisson_base():
    kernel = nl.CRMGibbs(lambda: misread(nl.GammaPoissonBase(2.0, 0.4)))
    draws = run(kernel, draws=6000).get_samples()
    assert kernel.method == "collapsed"
    assert_mean(draws["slipped"], [0.156, 0.214, 0.336, 0.453, 0.593], chain=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "base, next_chance",
    [
        (nl.BetaBinomialBase(1.0, 1.0, 12), of_binomial),
        (nl.ProductBase([nl.GammaPoissonBase(2.0, 0.4)]), of_poisson),
        (
            nl.DirichletCategoricalBase(np.ones(13)),
            lambda x, before: (1 + np.sum(before == x)) / (13 + len(before)),
        ),
    ],
    ids=["binomial", "product", "categorical"],
)
def test_slips_under_the_other_bases_stay_in_their_support(base, next_chance):
    y = np.array([2, 5, 8, 12])
    data = y[:, None].astype(float) if isinstance(base, nl.ProductBase) else y
    kernel = nl.CRMGibbs(lambda: misread(base, data))
    slipped = run(kernel, draws=6000).get_samples()["slipped"]
    assert kernel.method == "collapsed" and not slipped[:, 0].any()
    assert_mean(slipped[:, 1:], exact_slips(next_chance, y)[1:], chain=True)


def test_the_check_tests_the_evidence_that_the_moves_use(monkeypatch):
    def without_carriers(self, labels, size):
        return self.base.log_evidence(self.summarize(labels, size)).sum()

    monkeypatch.setattr(rows.ConjugateRows, "log_evidence", without_carriers)
    with pytest.warns(UserWarning, match="set aside"):
        nl.CRMGibbs(lambda: misread(nl.GammaPoissonBase(2.0, 0.4))).plan()


def test_rare_flags_that_act_together():
    y = 2.0 * (np.arange(12) >= 4)

    def model():
        with numpyro.plate("step", 12):
            flags = numpyro.sample("flags", dist.Bernoulli(0.01))
            numpyro.sample("y", dist.Normal(2 * jnp.cumsum(flags), 1.0), obs=y)

    flags = np.array(list(itertools.product((0, 1), repeat=12)))
    weights = special.softmax(
        flags.sum(1) * special.logit(0.01) - ((y - 2 * flags.cumsum(1)) ** 2).sum(1) / 2
    )
    kernel = nl.CRMGibbs(model)
    counts = np.asarray(run(kernel, draws=4000).get_samples()["flags"].sum(1))
    assert counts.mean() == pytest.approx(weights @ flags.sum(1), abs=0.01)
    assert str(kernel.plan()).count("together") == 1


TABLE = jnp.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    "function, is_apart",
    [
        (lambda z: dist.Normal(TABLE[z, 0], 1.0).log_prob(1.0), True),
        (lambda z: dist.Normal(TABLE[z], 1.0).to_event(1).log_prob(TABLE), True),
        (lambda z: (jnp.eye(4)[z] @ TABLE).sum(1), True),
        (lambda z: jnp.where(z > 0, TABLE.T, 0).T[:, 1], True),
        (lambda z: jnp.take_along_axis(TABLE, z[:, None], 1)[:, 0], True),
        (lambda z: dist.Categorical(logits=TABLE[z]).log_prob(jnp.ones(4, int)), True),
        (lambda z: jnp.cumsum(z), False),
        (lambda z: z[::-1], False),
        (lambda z: jnp.roll(z, 1), False),
        (lambda z: z[jnp.array([0, 1, 2, 2])], False),
        (lambda z: z * (z.sum() > 100), False),
        (lambda z: z + z[0], False),
        (lambda z: jnp.ones((4, 4)) @ z, False),
        (lambda z: (z[:, None] * z).sum(1), False),
        (lambda z: z.reshape(2, 2).T.ravel(), False),
        (lambda z: jnp.sort(z), False),
    ],
)
def test_independence_is_read_from_the_operations(function, is_apart):
    assert is_elementwise(function, jnp.zeros(4, int)) == is_apart


@pytest.mark.parametrize("change", ["as it is", "doubled", "used again"])
def test_a_shared_site_moves_on_its_own_only_as_its_move_assumes(change):
    def model(y):
        prior = nl.SharedCovariance(2, 0.5, 5.0)
        shared = numpyro.sample("shared", prior)
        base = prior.base(shared * (2.0 if change == "doubled" else 1.0), 0.1)
        numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", nl.GammaProcess(1.0), base, 16)), obs=y)
        if change == "used again":
            numpyro.sample("other", dist.Normal(shared[0, 0], 1.0), obs=0.3)

    plan = nl.CRMGibbs(model).plan(np.random.default_rng(0).normal(size=(10, 2)))
    assert ("shared_covariance" in str(plan)) == (change == "as it is") and "collapsed" in str(plan)


def test_a_decline_names_its_cause_once_in_the_models_terms():
    def model(y):
        g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(0.0, 1.0, 2.0, 1.0), 8)
        for name in ("first", "second"):
            numpyro.sample(name, nl.InfiniteMixture(g), obs=y)
        numpyro.factor("penalty", -g.total_mass)

    (line,) = [x for x in str(nl.CRMGibbs(model).plan(np.zeros(3))).splitlines() if "declined" in x]
    assert '"penalty"' in line and 'the measure "g"' in line and "g_log_jumps" not in line


@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_table_with_categories_keeps_both_shared_moves(has_gaps):
    kernel = nl.CRMGibbs(lambda z: default_model(z, layout=Layout(2, (2,), has_gaps)))
    plan = str(kernel.plan(np.array([[np.nan if has_gaps else 0.5, 0, 1], [1, 2, 0]])))
    assert "g_shared_covariance" in plan and "g_category_shifts" in plan
