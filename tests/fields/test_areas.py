"""Counts in areas, atoms with scales of their own, and several sites on one field."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import NUTS, Predictive
from scipy import stats

import numpyro_levy as nl
from numpyro_levy.fields.areas import pieces_of
from tests.helpers import KEY, assert_agree, assert_mean, geweke, run

RING = shapely.box(0, 0, 0.6, 0.6).difference(shapely.box(0.2, 0.2, 0.4, 0.4))
ISLANDS = shapely.MultiPolygon([shapely.box(0.7, 0, 0.9, 0.2), shapely.box(0.8, 0.4, 1, 0.6)])
SHAPES = [RING, ISLANDS, shapely.Polygon([(0, 0.6), (1, 0.6), (0.3, 1)])]
AREAS, X = nl.Areas(SHAPES, 2), np.array([-1.0, 0.5, 1.0])
BASE = dist.Uniform(np.full(2, -0.2), 1.2)


def some_field(**options):
    with handlers.seed(rng_seed=1):
        base = {"location": BASE, "scale": dist.LogNormal(0.0, 0.4)}
        g = nl.crm("g", nl.GammaProcess(4.0, 0.1), base, 6, remainder="drop")
    return nl.PoissonField(g, 0.15, [0, 0], [1, 1], baseline=2.0, **options)


def test_means_against_a_fine_grid(x64):
    field, ticks = some_field(), (np.arange(400) + 0.5) / 400
    grid = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)
    atoms = zip(field.g.jumps, field.g.atoms["location"], field.g.atoms["scale"], strict=True)
    by_hand = 2 + sum(
        jump * stats.norm.pdf(grid, at, 0.15 * scale).prod(1) for jump, at, scale in atoms
    )
    np.testing.assert_allclose(field.intensity(grid), by_hand)
    means = np.array([by_hand[shapely.contains_xy(shape, grid)].mean() for shape in SHAPES])
    np.testing.assert_allclose(field.areas(SHAPES).mean, means * shapely.area(SHAPES), rtol=0.01)
    np.testing.assert_allclose(field.expected_count, by_hand.mean(), rtol=1e-4)
    law = field.areas(SHAPES, [1.0, 2.0, 0.5], additive=3.0, concentration=4.0)
    np.testing.assert_allclose(law.mean, (means + 3) * [1, 2, 0.5], rtol=0.01)
    expected = stats.nbinom.logpmf([7, 0, 0], 4, 4 / (4 + law.mean)) * [1, 1, 0]
    np.testing.assert_allclose(law.log_prob(np.array([7, 0, np.nan])), expected)
    assert_mean((law.sample(KEY, (20_000,)) - law.mean) ** 2, law.mean + law.mean**2 / 4)
    np.testing.assert_allclose(field.areas(grid[:3]).mean, by_hand[:3])
    drawn = np.asarray(some_field(max_events=200).sample(KEY, (2000,)))
    assert_mean((drawn < 0.5).all(-1).sum(1), by_hand[(grid < 0.5).all(1)].mean() / 4)


@given(
    st.lists(st.tuples(st.floats(-5, 5), st.floats(-5, 5)), min_size=3, max_size=8, unique=True),
    st.integers(1, 3),
)
def test_the_pieces_keep_a_polygons_moments(corners, side):
    hull = shapely.MultiPoint(corners).convex_hull.buffer(0.1, quad_segs=1)
    (shares, centres, variances), whole = (pieces_of(nl.Areas([hull], x)) for x in (side, 1))
    np.testing.assert_allclose((shares * centres).sum(1)[:, 0], hull.centroid.coords[0], atol=1e-9)
    np.testing.assert_allclose(
        (shares * (variances + centres**2)).sum(1), (whole.variances + whole.centres**2)[:, 0]
    )


def joint_model(data, remainder):
    """The areas' counts, then those of four cells that a window cuts, and then points."""
    mass, effect = (
        numpyro.sample("mass", dist.Gamma(8.0, 4.0)),
        numpyro.sample("effect", dist.Normal(0, 0.5)),
    )
    baseline, scale = (numpyro.sample(x, dist.LogNormal(0.0, 0.3)) for x in ("baseline", "scale"))
    base = {
        "location": BASE,
        "scale": dist.LogNormal(0.0 if remainder == "keep" else jnp.log(scale), 0.4),
    }
    g = nl.crm("g", nl.GammaProcess(mass, 0.5), base, 4, remainder=remainder)
    width = 0.25 * scale if remainder == "keep" else 0.25
    options = {"baseline": baseline, "covariate": jnp.exp(effect * np.eye(2)), "max_events": 60}
    field, cut = (
        nl.PoissonField(g, width, [0, 0], [1, 1], window=x, **options)
        for x in (None, np.tri(4) > 0)
    )
    laws = (
        field.areas(AREAS, jnp.exp(effect * X), additive=0.5, concentration=5.0),
        cut.counts((2, 2)),
        field,
    )
    parts = (
        [None] * 3 if data is None else (data[:3], data[3:7].reshape(2, 2), data[7:].reshape(-1, 2))
    )
    drawn = [
        numpyro.sample(name, law, obs=x)
        for name, law, x in zip(("areas", "cells", "points"), laws, parts, strict=True)
    ]
    return jnp.concatenate([x.ravel() for x in drawn])


def statistics(z):
    jumps, places = z["g_log_jumps"][..., :4], z["g_atoms_location"]
    largest = jnp.take_along_axis(jnp.log(z["g_atoms_scale"]), jumps.argmax(-1)[..., None], -1)[
        ..., 0
    ]
    each = [
        z["mass"],
        z["effect"] ** 2,
        z["baseline"],
        z["scale"],
        jumps.max(-1),
        jumps.min(-1),
        largest,
        largest**2,
    ]
    return jnp.stack([*each, z["g_log_jumps"].sum(-1), ((places - 0.5) ** 2).mean((-2, -1))], -1)


@pytest.mark.parametrize(
    "remainder",
    [pytest.param("drop", marks=pytest.mark.long), pytest.param("keep", marks=pytest.mark.slow)],
)
def test_joint_distribution(remainder):
    def regenerate(key, state):
        return handlers.seed(handlers.substitute(joint_model, state.z), key)(None, remainder)

    kernel = nl.CRMGibbs(lambda data: joint_model(data, remainder))
    first = np.r_[np.zeros(7), np.full(120, np.inf)]
    draws = geweke(kernel, first, regenerate, lambda state: statistics(state.z), 20_000)
    assert "g_atom_turns" in str(kernel.plan(first))
    prior = statistics(Predictive(lambda: joint_model(first, remainder), num_samples=20_000)(KEY))
    assert_mean(
        draws, prior.mean(0), chain=True, reference_error=prior.std(0) / np.sqrt(len(prior))
    )


@pytest.mark.slow
def test_areas_that_are_cells_under_gibbs_and_nuts():
    counts = np.array([[9, 4, 0], [5, 2, 1], [0, 1, 6]])
    cells = [
        shapely.box(i / 3, j / 3, (i + 1) / 3, (j + 1) / 3) for i in range(3) for j in range(3)
    ]

    @nl.moment_match(tolerance=0.01)
    def model(as_areas):
        scale = numpyro.sample("scale", dist.LogNormal(np.log(0.2), 0.3))
        field = nl.PoissonField(
            nl.crm("g", nl.GammaProcess(3.0, 0.1), BASE), scale, [0, 0], [1, 1], baseline=3.0
        )
        numpyro.deterministic("found", jnp.r_[scale, field.counts((3, 3)).mean.ravel()])
        law, y = (
            (field.areas(cells), counts.ravel()) if as_areas else (field.counts((3, 3)), counts)
        )
        numpyro.sample("y", law, obs=y)

    areas, *others = (
        run(kernel(lambda x=x: model(x)), draws=size).get_samples()["found"]
        for kernel, x, size in (
            (nl.CRMGibbs, True, 20_000),
            (nl.CRMGibbs, False, 8000),
            (NUTS, True, 1500),
        )
    )
    for other in others:
        assert_agree(areas, other)


@pytest.mark.parametrize(
    "shapes, exposure, counts, message",
    [
        ([RING, shapely.Polygon()], None, [1, 1], "area 1 is empty"),
        (
            [shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])],
            None,
            [1],
            "area 0 is invalid .Self-inter",
        ),
        ([RING, None], None, [1, 1], "area 1 has None"),
        (SHAPES, [1.0, 0.0, 1.0], [1, 2, 0], r"counts.1. = 2.* exposure"),
        (SHAPES, None, [1, 2, 0.5], r"counts.2. = 0.5"),
        (SHAPES, [1.0, 2.0], [1, 2, 0], "each of the 3 areas"),
    ],
)
def test_bad_input(shapes, exposure, counts, message):
    with pytest.raises(ValueError, match=message):
        some_field().areas(shapes, exposure).log_prob(np.array(counts))
