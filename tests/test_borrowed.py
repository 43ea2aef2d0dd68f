"""What we use of NumPyro and JAX that is not public. The architecture page lists the same."""

import pickle
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental import serialize_executable
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Gibbs, log_likelihood
from numpyro.infer.util import log_density

from numpyro_levy._checks import Alarm, TruncationWarning
from numpyro_levy._native import COMPILE_SOONER
from numpyro_levy.core.draw import RevisableSite


def test_a_masked_distribution_keeps_its_mask():
    assert dist.Normal().mask(np.array([True, False]))._mask.tolist() == [True, False]


def test_a_trace_keeps_the_copy_that_a_message_gives():
    message = RevisableSite(type="deterministic", name="x", value=1.0)
    with handlers.trace() as sites:
        numpyro.primitives.apply_stack(message)
    assert sites["x"] is message


def test_a_site_inside_scan_knows_its_step():
    seen = []

    def model():
        def step(carry, _):
            return carry + numpyro.sample("x", dist.Normal()), None

        scan(step, 0.0, None, length=2)

    def note(site):
        seen.append("_scan_current_index" in site.get("infer", {}))

    handlers.substitute(handlers.seed(model, 0), substitute_fn=note)()
    assert any(seen)


def test_handlers_pass_on_messages_of_other_types():
    from numpyro.primitives import Messenger, apply_stack

    class listen(Messenger):
        def process_message(self, msg):
            heard.append(msg["type"])

    heard = []
    with listen(), handlers.trace() as trace, handlers.seed(rng_seed=0), numpyro.plate("p", 2):
        apply_stack({"type": "ours", "value": "request"})
    assert heard[-1] == "ours" and list(trace) == ["p"]


def test_provenance_follows_each_input():
    from numpyro.ops.provenance import eval_provenance

    assert eval_provenance(lambda a, b: (a + 1, a * b), a=1.0, b=2.0) == ({"a"}, {"a", "b"})


def test_gibbs_hands_the_other_blocks_sites_over_in_a_keyword():
    from numpyro.infer.gibbs import GIBBS_SITES_KWARG

    seen = []

    class Watching(NUTS):
        def sample(self, state, model_args, model_kwargs):
            seen.append(set(model_kwargs[GIBBS_SITES_KWARG]))
            return state

    def model():
        numpyro.sample("a", dist.Normal(numpyro.sample("b", dist.Normal())))

    kernel = Gibbs([(Watching(model), ["a"]), (Watching(model), ["b"])])
    MCMC(kernel, num_warmup=0, num_samples=1, progress_bar=False).run(jax.random.key(0))
    assert seen[:2] == [{"b"}, {"a"}]


def test_only_the_joint_density_is_given_a_sites_intermediates():
    class Telling(dist.Normal):
        def log_prob(self, value, intermediates=None):
            return jnp.array(1.0 if intermediates else 2.0)

    class mark(numpyro.primitives.Messenger):
        def process_message(self, msg):
            msg["intermediates"] = [True]

    model = mark(lambda: numpyro.sample("y", Telling(), obs=0.0))
    assert log_density(model, (), {}, {})[0] == 1
    assert log_likelihood(model, {"unused": jnp.zeros(1)})["y"] == 2


def test_a_distribution_lists_its_leaves():
    assert {"loc", "scale"} <= set(dist.Normal.gather_pytree_data_fields())


def test_constants_can_be_computed_inside_jit():
    def function(x):
        with jax.core.eval_context():
            constant = float(jnp.exp(0.0))
        assert isinstance(x, jax.core.Tracer)
        return x + constant

    assert jax.jit(function)(1.0) == 2


def test_xla_takes_the_hint_and_the_option():
    from numpyro_levy._native import RUN_ONCE, natively

    loop = lambda x: natively(lambda x: jax.lax.fori_loop(0, 5, lambda _, x: 2 * x, x), x)
    lowered = jax.jit(loop, compiler_options=RUN_ONCE).lower(jnp.ones(3))
    assert "xla_cpu_small_call" in lowered.as_text() and lowered.compile()(jnp.ones(3))[0] == 32


def check_the_hint_on_two_devices():
    from numpyro_levy._native import natively

    def total(x):
        return natively(lambda x: jax.lax.fori_loop(0, 4, lambda i, s: s + x[i], 0.0), x)

    rows = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "rows"), jax.P("rows"))
    x = jnp.arange(4.0)
    for function, data, is_native in [
        (jax.jit(total), x, True),
        (jax.pmap(total), jnp.stack([x, x]), True),
        (jax.jit(total), jax.device_put(x, rows), False),
    ]:
        assert ("xla_cpu_small_call" in function.lower(data).as_text()) == is_native
        assert np.all(function(data) == 6)


def test_only_a_split_program_goes_without_the_hint(pytestconfig):
    script = (
        "import numpyro; numpyro.set_host_device_count(2);"
        "from tests.test_borrowed import check_the_hint_on_two_devices as check; check()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=pytestconfig.rootpath)


def test_a_native_routine_may_ignore_an_argument():
    """XLA would end the process."""
    from numpyro_levy._native import natively

    def step(x, index):
        return natively(lambda x, unused: x + 1, x, jnp.exp(x + index)), None

    assert jax.jit(lambda x: jax.lax.scan(step, x, jnp.arange(4))[0])(jnp.zeros(3))[0] == 4


def test_a_compiled_result_is_rebuilt_in_python():
    check = jax.jit(lambda x: Alarm(x > 0, "raised"))
    with warnings.catch_warnings(action="error"):
        check(-1.0)
    with pytest.warns(TruncationWarning, match="raised"):
        check(1.0)


def test_a_program_compiles_sooner_and_can_be_kept():
    lowered = jax.jit(jnp.linalg.cholesky).lower(jnp.eye(2))
    kept = pickle.dumps(serialize_executable.serialize(lowered.compile(COMPILE_SOONER)))
    again = serialize_executable.deserialize_and_load(
        *pickle.loads(kept), execution_devices=jax.devices()[:1]
    )
    assert again(4 * jnp.eye(2)).tolist() == [[2, 0], [0, 2]]
