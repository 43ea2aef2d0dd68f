import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import numpyro_levy as nl
from numpyro_levy.fits.species import fit as species
from numpyro_levy.fits.species.data import Survey


@pytest.mark.slow
def test_a_skewed_community_and_its_filtered_counts():
    random = np.random.default_rng(0)
    means = random.lognormal(3.0, 2.8, 600)
    counts = random.poisson(means)
    fit = nl.fit_species(counts[counts > 0])
    low, high = nl.credible_band(fit.new_species(counts.sum()))
    assert low < -np.expm1(-means[counts == 0]).sum() < high < 50
    assert fit.coverage().mean() == pytest.approx(1 - np.sum(counts == 1) / counts.sum(), abs=3e-5)
    shares = counts / counts.sum()
    assert np.median(fit.hill_numbers([2])) == pytest.approx(1 / (shares**2).sum(), rel=0.03)
    with pytest.warns(UserWarning, match="seen once|rare"):
        nl.fit_species(counts[counts > 1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_degrees_give_points_per_square_kilometre():
    random = np.random.default_rng(0)
    points = pd.DataFrame({"lon": random.uniform(20, 23, 90), "lat": random.uniform(70, 71, 90)})
    fit = nl.fit_field(points, degrees=True, num_samples=100)
    area = 3 * 111.2 * np.cos(np.radians(70.5)) * 111.2
    assert fit.intensity(points).mean() == pytest.approx(90 / area, rel=0.3)


def test_the_sampler_sees_the_density_of_the_whole_table_of_sites():
    survey = Survey.of(nl.datasets.sipoo(), None, False)
    (model, whole), job = survey.call(), species.job(survey)
    assert job.data[0].shape[1] < whole[0].shape[1]
    draw = {"curvature": 0.1, "bend_spread": 0.2, "standard_bends": np.linspace(-1, 1, 8)}
    draw |= {"discount": -0.3, "rarity": 2.0, "effort_spread": 0.5, "expected_seen": 40.0}
    draw["standard_effort"] = np.linspace(-2, 2, 18)
    score = jax.jit(lambda data, draw: log_density(model, data, {}, draw)[0])
    np.testing.assert_allclose(score(job.data, draw), score(whole, draw), 1e-5)
