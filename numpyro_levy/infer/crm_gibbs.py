"""The Gibbs kernel for models built on completely random measures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.random import fold_in
from numpyro.distributions.transforms import biject_to
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, latent_sample_sites
from numpyro.util import is_prng_key

from numpyro_levy._arrays import PyTree, as_float, concretely, is_traced, split_arrays
from numpyro_levy._checks import Alarm, choice, count
from numpyro_levy.infer.block_kernel import BlockKernel, Kwargs
from numpyro_levy.infer.features.sampler import BuffetSampler, LinearGaussianSampler
from numpyro_levy.infer.field import FieldSampler
from numpyro_levy.infer.mixture.sampler import MixtureSampler
from numpyro_levy.infer.model_view import ModelView, Snapshot, UnsupportedModel
from numpyro_levy.infer.sampler import Options, Sampler, Setup
from numpyro_levy.random.bits import open_uniform

SAMPLERS: tuple[type[Sampler], ...] = (
    MixtureSampler,
    FieldSampler,
    LinearGaussianSampler,
    BuffetSampler,
)
# A slice is first this many interquartile ranges of the prior wide.
SLICE_WIDTH = 4.0


class CRMGibbsState(NamedTuple):
    z: dict[str, Array]
    chain: PyTree
    x: Array
    iteration: Array
    overflow: Array
    alarm: Alarm
    rng_key: Array

    @property
    def labels(self) -> Array:
        """Each observation's index into the atoms of `z`."""
        return self.chain.labels


class CRMGibbs(BlockKernel):
    """Gibbs sampling for a mixture, a Poisson field or a latent feature model.

    Continuous ``numpyro.sample`` sites that feed the measure, the base, the kernel or the data
    are slice-sampled, with no tuning. For ``crm("g", …)`` the draws hold the sites that NUTS would
    give, with more atoms, and ``g_num_clusters``. Ask for ``extra_fields=("labels",)`` to store
    each observation's atom. The kernel is also a block of :class:`numpyro.infer.Gibbs`.
    References: Favaro and Teh (2013), MCMC for normalized random measure mixture models; Arbel and
    Prünster (2017), section 3.2; Jain and Neal (2004) for split-merge moves.

    :param method: ``"collapsed"`` integrates the measure out and visits one observation at a time.
        It needs a conjugate base and a generalised gamma measure. ``"conditional"`` draws the
        measure and then all labels at once. Neither has a truncation error in the clustering.
    :param max_clusters: room for clusters. A chain that runs out after warm-up gives a
        :class:`TruncationWarning` and sets the extra field ``overflow``.
    :param sweeps: sweeps per stored draw. By default small data sets get several.
    :param split_merge: by default on, except for the collapsed method on up to 100 scalars. It
        needs what the collapsed method needs.

    >>> @nl.moment_match(tolerance=0.01)
    ... def model(y):
    ...     g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(20.0, 0.01, 2.0, 1.0))
    ...     numpyro.sample("y", nl.InfiniteMixture(g), obs=y)
    >>> mcmc = MCMC(nl.CRMGibbs(model), num_warmup=200, num_samples=500, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), nl.datasets.galaxies())
    >>> round(float(mcmc.get_samples()["g_num_clusters"].mean()))
    7
    """

    default_fields = ("z", "overflow")

    def __init__(
        self,
        model: Callable[..., Any],
        method: str = "auto",
        *,
        max_clusters: int | None = None,
        sweeps: int | None = None,
        split_merge: bool | None = None,
    ) -> None:
        super().__init__(model)
        self._options = Options(
            choice("method", method, ("auto", "collapsed", "conditional")),
            None if max_clusters is None else count("max_clusters", max_clusters),
            None if sweeps is None else count("sweeps", sweeps),
            choice("split_merge", split_merge, (None, True, False)),
        )
        self._sampler: Any = None
        self._started: Any = None
        self._layout: tuple = ()
        self._widths: Any = None
        self._num_warmup = 0

    @property
    def method(self) -> str:
        """The method in use, which is known for "auto" once a run has started."""
        return self._options.method if self._sampler is None else self._sampler.method

    def _view(self, args: tuple, kwargs: dict[str, Any] | None) -> ModelView:
        return ModelView(self._model, args, kwargs or {}, self._layout, self._widths)

    def _plan(self, args: tuple, kwargs: dict[str, Any]) -> np.ndarray:
        """Choose the sampler and its shapes, and return the hyperparameters' prior median."""
        kwargs = dict(kwargs)
        foreign = kwargs.pop(GIBBS_SITES_KWARG, {})
        on_one_cpu = _on_one_cpu((args, kwargs))
        args, kwargs = jax.tree.map(_readable, (args, kwargs))
        view, found = ModelView(self._model, args, kwargs), []
        jax.eval_shape(lambda: found.append(view.from_prior(jax.random.key(0))))
        kind, own = _choose_sampler(found[0], foreign)
        latent = [name for name in latent_sample_sites(found[0].sites) if name not in own]
        discrete = [name for name in latent if found[0].sites[name]["fn"].support.is_discrete]
        if stuck := [name for name in discrete if name not in foreign]:
            raise UnsupportedModel(
                f"the latent sites {stuck} are discrete. Give them a block of numpyro.infer.Gibbs."
            )
        medians, spreads = view.prior_spread([name for name in latent if name not in discrete])
        names = [name for name in medians if name not in foreign]
        self._layout = tuple((name, medians[name].shape) for name in names)
        self._widths = SLICE_WIDTH * _join([spreads[name] for name in names])
        with concretely():
            like = {name: found[0].sites[name]["value"] for name in (*own, *discrete)}
            values = {name: np.zeros(value.shape, value.dtype) for name, value in like.items()}
            everything = view._replace(layout=tuple((name, x.shape) for name, x in medians.items()))
            snapshot = everything.at(_join(list(medians.values())), values)
            others = {
                name: snapshot.sites[name]["value"] for name in foreign if name in snapshot.sites
            }
            centre = _join([medians[name] for name in names])
            setup = Setup(
                self._view(args, kwargs), centre, snapshot, others, self._options, on_one_cpu
            )
            self._sampler = kind(setup, own)
        self._has_deterministic = any(
            site["type"] == "deterministic" for site in snapshot.sites.values()
        )
        return centre

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: dict[str, Array] | None,
        model_args: tuple,
        model_kwargs: Kwargs,
    ) -> CRMGibbsState:
        call, self._num_warmup = (model_args, model_kwargs or {}), num_warmup
        # Sequential chains start one by one with the very same arguments.
        if not (self._started and _same_objects(self._started[0], call)):
            self._started = (call, self._starter(self._plan(*call), split_arrays(call)[1]))
        start = self._started[1]
        self._started = None if is_traced(call) else self._started
        given = {
            name: value for name, value in (init_params or {}).items() if name in dict(self._layout)
        }
        batched = start if is_prng_key(rng_key) else jax.vmap(start, in_axes=(0, 0, None))
        return batched(rng_key, given, split_arrays(call)[0])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_started": None}

    def _starter(
        self, centre: np.ndarray, rebuild: Callable[..., Any]
    ) -> Callable[..., CRMGibbsState]:
        @jax.jit
        def start(key: Array, given: dict[str, Array], arrays: list[Array]) -> CRMGibbsState:
            view, x = self._view(*rebuild(arrays)), as_float(centre)
            if self._layout:
                jitter = open_uniform(fold_in(key, 1), x.shape) - 0.5
                coordinates = view.split(x + jitter * self._widths / SLICE_WIDTH)
                sites = view.from_prior(key, given).sites if given else {}
                coordinates |= {
                    n: biject_to(sites[n]["fn"].support).inv(v) for n, v in given.items()
                }
                x = jnp.concatenate([jnp.ravel(part) for part in coordinates.values()])
            chain = self._sampler.start(key, view, x)
            calm = jnp.array(False)
            alarm = Alarm(calm, self._sampler.overflow_message)
            return CRMGibbsState(
                self._draws(chain, x, view), chain, x, jnp.int32(0), calm, alarm, key
            )

        return start

    def _draws(self, chain: PyTree, x: Array, view: ModelView) -> dict[str, Array]:
        hyperparameters = (
            view.hyperparameters(view.at(x, self._sampler.values(chain))) if self._layout else {}
        )
        return hyperparameters | self._sampler.draws(chain)

    def sample(
        self, state: CRMGibbsState, model_args: tuple, model_kwargs: Kwargs
    ) -> CRMGibbsState:
        view = self._view(model_args, model_kwargs)

        def step(state: CRMGibbsState, iteration: Array) -> CRMGibbsState:
            # The state keeps one key, and each step derives its own.
            key = fold_in(state.rng_key, iteration + 2)
            chain, x, overflow = self._sampler.step(key, state.chain, state.x, view, iteration)
            raised = state.alarm.raised | (overflow & (iteration >= self._num_warmup))
            alarm = Alarm(raised, state.alarm.message)
            return CRMGibbsState(
                self._draws(chain, x, view), chain, x, iteration + 1, overflow, alarm, state.rng_key
            )

        if is_prng_key(state.rng_key):
            return step(state, state.iteration)
        return jax.vmap(step, in_axes=(0, None))(state, state.iteration[0])

    def get_diagnostics_str(self, state: CRMGibbsState) -> str:
        counts = (name for name in state.z if name.endswith(("_num_clusters", "_num_features")))
        return ", ".join(f"{state.z[name]} {name.rsplit('_', 1)[1]}" for name in counts)


def _readable(argument: Any) -> Any:
    """Ones in place of an argument whose values are traced, or held by other processes."""
    if not isinstance(argument, jax.Array):
        return argument
    if jax.sharding.AxisType.Explicit in jax.typeof(argument).sharding.mesh.axis_types:
        raise ValueError(
            f"An argument is sharded over explicit mesh axes ({jax.typeof(argument)}). CRMGibbs "
            "lets the compiler place its work: use jax.sharding.Mesh, or make_mesh with "
            "AxisType.Auto."
        )
    if is_traced(argument):
        return np.ones(argument.shape, argument.dtype)
    if not argument.is_fully_addressable:
        if not jnp.isfinite(argument).all():
            raise ValueError(
                "A sharded argument holds NaN or infinite values: remove or correct them."
            )
        return np.ones(argument.shape, argument.dtype)
    return argument


def _on_one_cpu(arguments: PyTree) -> bool:
    placed = [x for x in split_arrays(arguments)[0] if not is_traced(x)]
    return jax.default_backend() == "cpu" and all(len(x.sharding.device_set) == 1 for x in placed)


def _same_objects(first: PyTree, second: PyTree) -> bool:
    def identities(tree: PyTree) -> PyTree:
        return jax.tree.map(id, tree)

    return identities(first) == identities(second)


def _join(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def _choose_sampler(snapshot: Snapshot, foreign: dict[str, Any]) -> tuple[type[Sampler], list[str]]:
    for kind in SAMPLERS:
        own = kind.own_sites(snapshot, set(foreign))
        if own is not None:
            return kind, own
    raise UnsupportedModel(
        "it observes no InfiniteMixture or PoissonField on a crm, and has no latent IndianBuffet."
    )
