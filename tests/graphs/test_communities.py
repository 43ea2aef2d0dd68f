import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_levy as nl
from numpyro_levy.graphs.communities import SITE, observe_communities
from numpyro_levy.graphs.edges import Network
from numpyro_levy.graphs.totals import Tempered
from tests.helpers import KEY, assert_mean, z_scores

ROOM, DISCOUNT = 4, -1.0


def prior_paths(size):
    """The mass, and the communities in use, of the prior's graphs that are a path of two links."""
    random = np.random.default_rng(0)
    mass = random.gamma(4.0, 1.0, size)
    root = random.gamma(1.0, size=(size, 30)) * (np.arange(30) < random.poisson(mass)[:, None])
    counts = random.poisson(random.gamma(1 / ROOM, 2.0, (size, ROOM)))
    found = []
    for row in np.flatnonzero((counts.sum(1) >= 2) & (root[:, 2] > 0) & (counts.sum(1) < 25)):
        own = root[row][root[row] > 0]
        ends = [random.choice(len(own), (n, 2), p=random.dirichlet(own)) for n in counts[row] if n]
        links = {tuple(sorted(pair)) for pair in np.vstack(ends).tolist()}
        if len(links) == 2 and len(set().union(*links)) == 3 and all(a != b for a, b in links):
            found.append([mass[row], len(ends), own.sum()])
    return np.array(found)


@pytest.mark.slow
def test_joint_distribution():
    def model():
        measure = Tempered(jax.numpy.log(numpyro.sample("mass", dist.Gamma(4.0))), DISCOUNT, 1.0)
        observe_communities(measure, Network.of([(0, 1), (1, 2)], False, False).links, 3, False)

    def step(state, _):
        state = kernel.sample(state, (), {})
        own = state.chain.blocks[SITE]
        return state, (
            state.z["mass"],
            (own.ends.sum(0) > 0).sum(),
            jax.numpy.exp(own.log_root).sum(),
        )

    kernel, drawn = nl.CRMGibbs(model, max_clusters=ROOM), prior_paths(400_000)
    start = kernel.init(KEY, 100, None, (), {})
    found = np.column_stack(jax.jit(lambda x: jax.lax.scan(step, x, length=20_000)[1])(start))[200:]
    assert_mean(found, drawn.mean(0), True, stats.sem(drawn))
    assert abs(z_scores(found[:, 0], 4.0, True)) > 5
