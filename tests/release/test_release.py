"""What was released keeps working: the manual's programs, and the draws that were saved."""

from pathlib import Path

import arviz as az
import numpy as np
import pytest

import numpyro_levy as nl

HERE = Path(__file__).parent


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(HERE.glob("manual_3ce525a/*.txt")), ids=lambda x: x.stem)
def test_the_released_manual_runs(path):
    names = {}
    exec(compile(path.read_text(), str(path), "exec"), names)
    assert names["nl"] is nl


def saved_draws(name):
    posterior = az.from_netcdf(HERE / "format_1" / f"{name}.nc")["posterior"]
    return {key: x.values.reshape(-1, *x.shape[2:]) for key, x in posterior.data_vars.items()}


def test_draws_saved_by_the_release_give_what_they_gave_then(x64):
    import coal
    import galaxy

    y, times = nl.datasets.galaxies(), nl.datasets.coal()
    draws = saved_draws("galaxy")
    density = nl.posterior_density(galaxy.model, draws, [10.0, 20.0, 23.0], y, 0.5, 20.0, 1.0)
    np.testing.assert_allclose(density.mean(0), [0.04142969538, 0.2094074447, 0.1306996336])
    assert nl.truncation_report(galaxy.model, draws, y, 0.5, 20.0, 1.0).ok
    assert nl.cluster_labels(galaxy.model, draws, y, 0.5, 20.0, 1.0).shape == (20, 82)
    window = (times, times[0], times[-1])
    rate = nl.posterior_intensity(coal.model, saved_draws("coal"), [1860.0, 1900.0], *window)
    np.testing.assert_allclose(rate.mean(0), [2.877439175, 1.113928783])
