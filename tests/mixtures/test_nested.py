"""Groups that choose among measures, against a sum over all choices and partitions."""

import itertools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

import numpyro_levy as nl
from tests.helpers import Z_LIMIT, assert_mean, run, z_scores
from tests.mixtures import exact

GROUP = np.array([0, 0, 1, 1, 2, 2])
Y = np.array([-2.1, -1.7, -2.4, 1.0, 2.2, 2.6])
SHARES = np.array([0.2, 0.3, 0.5])


@nl.moment_match(tolerance=0.01)
def model(y):
    root = nl.crm("root", nl.GammaProcess(2.0), nl.NormalInverseGamma(0.0, 0.3, 3.0, 2.0))
    with numpyro.plate("kind", 3):
        g = nl.crm("g", nl.GammaProcess(0.5), root)
    with numpyro.plate("group", 3):
        chosen = numpyro.sample("chosen", dist.Categorical(SHARES))
    numpyro.sample("y", nl.InfiniteMixture(g[chosen[GROUP]]), obs=y)


def answers(choices, labels):
    ties = exact.statistics(choices)[:, 1:]
    return np.column_stack([ties, choices[:, 0] == 2, exact.statistics(labels)[:, [0, 1, 2, 13]]])


def exact_answers(mass):
    marginal, labels = exact.normal_marginal(Y), exact.partitions(6)
    clusters = [[tuple(np.flatnonzero(x == k)) for k in range(x.max() + 1)] for x in labels]
    fits = np.array([sum(map(marginal, own)) for own in clusters])
    logs, found = [], []
    for choice in map(np.array, itertools.product(range(3), repeat=3)):
        prior = exact.franchise_prior(choice[GROUP], (2.0, 0.0), (mass, 0.0))
        logs.append(np.log(SHARES[choice]).sum() + np.log(list(map(prior, clusters))) + fits)
        found.append(answers(np.tile(choice, (len(labels), 1)), labels))
    return special.softmax(np.concatenate(logs)) @ np.concatenate(found)


@pytest.mark.long
@pytest.mark.parametrize("streams", [False, True])
def test_three_groups_against_all_choices_and_partitions(streams, monkeypatch):
    monkeypatch.setattr("numpyro_levy.infer.policy.streams", lambda *_: streams)
    kernel = nl.CRMGibbs(model)
    assert "choices" in str(kernel.plan(Y))
    samples = run(kernel, Y, draws=12_000).get_samples()
    found = answers(np.asarray(samples["chosen"]), np.asarray(nl.cluster_labels(model, samples, Y)))
    assert_mean(found, exact_answers(0.5), chain=True)
    assert abs(z_scores(found, exact_answers(2.0), chain=True)).max() > Z_LIMIT


def test_a_measure_as_an_atom_is_shown_the_form_that_works():
    with numpyro.handlers.seed(rng_seed=0), pytest.raises((TypeError, ValueError), match="chosen"):
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(), truncation=4)
        nl.crm("outer", nl.GammaProcess(1.0), {"inner": g}, truncation=4)
