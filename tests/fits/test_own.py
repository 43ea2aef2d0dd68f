"""`fit_model` on users' own models, and the runner behind every fit."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import NUTS, Predictive

import numpyro_levy as nl
from numpyro_levy._compiled import run_compiled
from numpyro_levy.infer import chains
from numpyro_levy.infer.runner import Run
from tests.helpers import KEY, assert_mean, galaxy_model, run

TABLE = pd.DataFrame({"x": [-1.0, 0.0, 0.5, 2.0], "y": [0.3, 1.1, 0.9, 2.8]}, index=list("abcd"))


def line(x, y, noise=1.0):
    with numpyro.plate("term", 2):
        beta = numpyro.sample("beta", dist.Normal())
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal(beta[0] + beta[1] * x, noise), obs=y)


def fit_line(**settings):
    named = {"model_kwargs": {"noise": 0.5}, "coords": {"term": ["intercept", "slope"]}}
    return nl.fit_model(line, TABLE.x, jnp.asarray(TABLE.y.to_numpy()), **named | settings)


@pytest.fixture(scope="module")
def fit():
    return fit_line()


def test_a_model_without_a_measure_against_its_closed_form(fit):
    design = np.column_stack([np.ones(4), TABLE.x])
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / 0.25)
    mean = covariance @ design.T @ TABLE.y / 0.25
    assert_mean(fit.samples["beta"], mean, chain=True)
    assert_mean((fit.samples["beta"] - mean) ** 2, np.diag(covariance), chain=True)
    assert fit.doubt is None and list(fit.summary().index) == ["beta[0]", "beta[1]"]
    assert not fit.check().failed.any()


def test_arviz_gets_names_energies_and_predictions(fit):
    data = fit.to_arviz(prior=True, posterior_predictive=True)
    assert list(data["posterior"]["beta"].term) == ["intercept", "slope"]
    assert list(data["log_likelihood"]["y"].row) == list("abcd")
    assert {"diverging", "energy"} <= set(data["sample_stats"].data_vars)
    expected = numpyro.infer.log_likelihood(fit.model, fit.samples, *fit.model_args)["y"]
    np.testing.assert_allclose(
        data["log_likelihood"]["y"].values.reshape(-1, 4), expected, atol=1e-5
    )
    means = fit.samples["beta"][:, :1] + fit.samples["beta"][:, 1:] * TABLE.x.to_numpy()
    assert_mean((data["posterior_predictive"]["y"].values.reshape(-1, 4) - means) ** 2, 0.25)
    assert_mean(data["prior_predictive"]["y"].values[0] ** 2, 1.25 + TABLE.x.to_numpy() ** 2)


def test_the_file_opens_without_the_model_and_runs_on_with_it(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    bare = nl.load_fit(path)
    pd.testing.assert_frame_equal(bare.summary(), fit.summary())
    assert bare.model is None and bare.to_arviz()["log_likelihood"]["y"].shape == (4, 1000, 4)
    with pytest.raises(ValueError, match=r"load_fit\(path, model\)"):
        bare.check()
    longer = nl.load_fit(path, line).resume()
    np.testing.assert_array_equal(
        longer.samples["beta"], fit_line(num_samples=2000).samples["beta"]
    )


def test_the_draws_are_saved_before_the_log_likelihood(fit, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("numpyro_levy.infer.simulation.Simulator.log_likelihood", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        nl.load_fit(tmp_path / "fit.nc").samples["beta"], fit.samples["beta"]
    )


def test_other_lengths_compile_nothing_and_the_pace_changes_no_draw(fit, monkeypatch):
    compiled = []

    def note(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    short = fit_line(num_warmup=77, num_samples=123)
    jax.monitoring.unregister_event_duration_listener(note)
    monkeypatch.setattr(chains, "CALL_SECONDS", 0.0)
    np.testing.assert_array_equal(
        fit_line(num_warmup=77, num_samples=123).samples["beta"], short.samples["beta"]
    )
    assert not compiled


def test_a_time_limit_shortens_both_stages(fit):
    with pytest.warns(UserWarning, match="time limit.*warm-up"):
        short = fit_line(num_warmup=10**9, num_samples=10**9, time_limit=3.0)
    assert 0 < len(short.samples["beta"]) < 10**7 and "time limit" in short.doubt


@pytest.mark.skipif(os.name == "nt", reason="It sends a signal.")
def test_an_interrupt_returns_the_draws_so_far(fit, monkeypatch):
    step, once = chains._Chain.step, threading.Lock()

    def interrupting(chain, *args):
        if chain.num_draws > 300 and once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return step(chain, *args)

    monkeypatch.setattr(chains._Chain, "step", interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(UserWarning, match="interrupted"):
        cut = fit_line(num_samples=10**9)
    signal.signal(signal.SIGINT, previous)
    np.testing.assert_array_equal(cut.samples["beta"][:4], fit.samples["beta"][:4])


def funnel():
    scale = jnp.exp(numpyro.sample("log_scale", dist.Normal(0.0, 3.0)))
    numpyro.sample("x", dist.Normal(0.0, scale).expand([9]).to_event())


def test_divergences_are_reported_by_the_kernel_and_by_the_fit():
    mcmc = run(nl.CRMGibbs(funnel), draws=1000)
    count = int(mcmc.get_extra_fields()["diverging"].sum())
    assert count and f"{count:,} of 1,000 draws diverged" in nl.Fit.from_mcmc(mcmc).doubt


@pytest.mark.parametrize(
    "bad", [np.nan, 1.0, np.arange(2.0)[:, None]], ids=["NaN", "stuck", "apart"]
)
def test_doubt_covers_every_row(bad, fit):
    good = np.random.default_rng(0).normal(size=(2, 500))
    calm, count = np.zeros((2, 500), bool), np.ones((2, 500), int)
    assert fit._family.fit(Run({"good": good, "count": count}, calm), fit._data).doubt is None
    assert (
        '"bad"'
        in fit._family.fit(Run({"good": good, "bad": bad + 0 * good}, calm), fit._data).doubt
    )


@pytest.mark.long
def test_a_run_of_ones_own_hides_what_has_labels():
    model, y = galaxy_model(nl.GeneralizedGammaProcess(1.0, 0.5)), nl.datasets.galaxies()
    mcmc = run(nl.CRMGibbs(model), y, warmup=50, draws=100)
    data = nl.Fit.from_mcmc(mcmc, y).to_arviz()
    assert list(data["posterior"]["g_atoms"].g_part) == ["mean", "variance"]
    assert set(az.summary(data).index) == {"g_log_u", "g_num_clusters", "g_total_mass"}
    az.plot_trace(data)
    for args in ((y,), (None,)):
        prior = Predictive(model, num_samples=400)(KEY, *args)
        assert "g_log_u" in az.from_numpyro(mcmc, prior=prior)["prior"]
    # U times the total mass is a gamma variable whose shape is the number of observations.
    assert_mean(np.exp(prior["g_log_u"]) * prior["g_total_mass"], 1.0)


def test_bad_calls():
    with pytest.raises(TypeError, match="give a NumPyro model first"):
        nl.fit_model(TABLE.y)
    with pytest.raises(ValueError, match=r'coords\["term"\] has 1 labels'):
        fit_line(coords={"term": ["one"]}, dims={"beta": ["term"]})
    with pytest.raises(ValueError, match="has run"):
        nl.Fit.from_mcmc(numpyro.infer.MCMC(NUTS(line), num_warmup=1, num_samples=1))


ON_DEVICES = """
import jax, numpy as np, numpyro_levy as nl
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpyro_levy.infer import chains
from tests.fits.test_own import fit_line, line
step, used = chains._Chain.step, set()
chains._Chain.step = lambda own, *args: used.update(own.state[0].devices()) or step(own, *args)
print(fit_line().samples["beta"].mean(), len(used))
rows = NamedSharding(Mesh(np.array(jax.devices()), "rows"), PartitionSpec("rows"))
print(nl.fit_model(line, *jax.device_put((np.zeros(8), np.full(8, 9.0)), rows)).samples["beta"][:, 0].mean())
"""


def python(script, **environment):
    settings = {
        n: x for n, x in os.environ.items() if n != "JAX_COMPILATION_CACHE_DIR"
    } | environment
    line = [sys.executable, "-c", script]
    return subprocess.check_output(
        line, env=settings, cwd=Path(__file__).parents[2], text=True
    ).split()


@pytest.mark.long
def test_chains_spread_over_devices_and_sharded_rows_stay(fit):
    mean, used, sharded = python(ON_DEVICES, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert used == "2" and float(mean) == pytest.approx(fit.samples["beta"].mean(), abs=0.02)
    assert float(sharded) == pytest.approx(8.0, abs=0.04)


KEPT = """
import jax
from tests.fits.test_own import fit_line
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
print(fit_line(num_samples=50).samples["beta"].sum(), sum("backend_compile" in x for x in compiled))
"""


@pytest.mark.long
def test_programs_are_kept_in_a_private_folder(tmp_path):
    home = {"XDG_CACHE_HOME": str(tmp_path), "PYTHONHASHSEED": "0"}
    first = python(KEPT, **home)
    programs = list((folder := tmp_path / "numpyro-levy").iterdir())
    second = python(KEPT, **home)
    assert first[0] == second[0] and int(second[1]) <= int(first[1]) - 2
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *programs))
    for program in programs:
        program.write_bytes(b"damaged")
    assert python(KEPT, **home) == first and all(x.stat().st_size > 1000 for x in programs)


WITH_LAPACK = """
import jax, numpy as np
from numpyro_levy import _cache
matrix = np.diag([4.0, 9.0]).astype(np.float32)
compile_all = lambda: [jax.jit(jax.numpy.linalg.eigvalsh).lower(matrix).compile()]
print(*_cache.kept("eigenvalues", compile_all, jax.devices()[0])[0](matrix).tolist())
"""


@pytest.mark.long
def test_a_kept_program_that_calls_lapack_runs_in_a_new_process(tmp_path):
    for _ in range(2):
        assert python(WITH_LAPACK, XDG_CACHE_HOME=str(tmp_path)) == ["4.0", "9.0"]
        assert len(list((tmp_path / "numpyro-levy").iterdir())) == 1


def test_the_cache_can_be_off_shared_or_unwritable(tmp_path, monkeypatch):
    from numpyro_levy import _cache

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert _cache.folder() is None  # The tests use JAX's own.
    with jax._src.config.enable_compilation_cache(False):
        assert _cache.folder() == tmp_path / "numpyro-levy"
        _cache.folder().chmod(0o777)
        assert _cache.folder() is None
        (tmp_path / "file").touch()
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
        assert _cache.folder() is None
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
        monkeypatch.setenv(_cache.SWITCH, "0")
        assert _cache.folder() is None and not (tmp_path / "other").exists()


def test_a_program_is_known_by_the_arrays_that_it_encloses():
    """Newer JAX keeps a large array out of a program's text, so the text alone would mix two up."""

    def total_of(array):
        return run_compiled(jax.jit(lambda x: x + array.sum()), 1.0)

    assert [total_of(jnp.full(2000, x)) for x in (1.0, 2.0)] == [2001, 4001]
