"""The Gibbs kernel: read the model, plan its moves, check them, and sweep."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.util import identity, is_prng_key

from numpyro_levy._arrays import (
    Numeric,
    PyTree,
    at_full_precision,
    has_tracer,
    is_traced,
    split_arrays,
)
from numpyro_levy._checks import Alarm, choice, count
from numpyro_levy.core.recorder import Recorder
from numpyro_levy.core.request import Outline
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.block_kernel import BlockKernel, Kwargs
from numpyro_levy.infer.check import is_unsound
from numpyro_levy.infer.model import Model, Values
from numpyro_levy.infer.plan import Plan
from numpyro_levy.infer.planning import make_plan
from numpyro_levy.infer.start import InitStrategy, starting_params
from numpyro_levy.infer.sweep import Chain, Sweeper
from numpyro_levy.random.bits import fold_in

UNSOUND = (
    "These traced data or parameters hold an impossible value, or the model's density on them is "
    "not what the moves of CRMGibbs assume, so the draws are NaN. Run it once outside jit to see "
    "the cause."
)


class CRMGibbsState(NamedTuple):
    z: Values  # The stored draw, under the name that NumPyro expects.
    chain: Chain
    iteration: Array
    overflow: Array
    # Flags that warn once they return to Python: each block's capacity, and a check that failed.
    alarms: dict[str, Alarm]
    plan: Plan
    rng_key: Array

    @property
    def info(self) -> Values:
        """What each move of the plan did in the last sweep, by the move's name."""
        return self.chain.info

    @property
    def diverging(self) -> Array:
        """Whether a trajectory of NUTS diverged on the way to this draw."""
        return self.chain.info.get("nuts_diverging", 0 * self.iteration) > 0

    @property
    def energy(self) -> Array:
        """The energy of the last trajectory of NUTS, or NaN if NUTS moves no site."""
        return self.chain.info.get("nuts_energy", jnp.nan * self.iteration)

    @property
    def labels(self) -> Array:
        """Each observation's index into the atoms of the first measure, or -1 if it is masked."""
        for block in self.plan.blocks:
            if hasattr(self.chain.blocks[block.name], "labels"):
                return self.chain.blocks[block.name].labels
        raise ValueError(
            f"The chain holds no labels, so use cluster_labels on its draws. Its plan is:\n{self.plan}"
        )


class CRMGibbs(BlockKernel):
    """Gibbs sampling of the density that a model's text defines.

    Mixtures, Poisson fields and latent features get specialised moves wherever those account for
    everything that depends on them. All other continuous sites, measures included, get slice
    sampling or NUTS on the model's own density, and discrete ones of finite support are enumerated.
    :meth:`plan` shows the choice. For ``crm("g", …)``
    the draws hold the sites that NUTS would give, and ``g_num_clusters``. The extra field
    ``"labels"`` stores each observation's atom, and ``"info.<move>"`` the acceptance rate of a move
    of the plan. ``"diverging"`` and ``"energy"`` are those of NUTS, where it moves any site. The kernel
    is also a block of :class:`numpyro.infer.Gibbs`. References: Favaro and
    Teh (2013), MCMC for normalized random measure mixture models; Arbel and Prünster (2017),
    section 3.2; Jain and Neal (2004) for split-merge moves.

    :param method: ``"collapsed"`` integrates the measure out and visits one observation at a time.
        It needs a conjugate base and a generalised gamma measure. ``"conditional"`` draws the
        measure and then all labels at once. Neither has a truncation error in the clustering.
    :param max_clusters: capacity for clusters. A chain that runs out after warm-up gives a
        :class:`TruncationWarning` and sets the extra field ``overflow``.
    :param sweeps: sweeps per stored draw. By default small data sets get several.
    :param split_merge: by default on, except for the collapsed method on up to 100 scalars. It
        serves a mixture or a draw, with at most one level of groups.
    :param compact: for a topic model. A draw then holds ``g_labels``, two bytes for each word, in
        place of the atoms, the documents' jumps and the deterministic sites. :meth:`expand` draws
        those for the draws that you choose.
    :param init_strategy: one of NumPyro's, for the sites of the general move. By default they start
        near their prior median. As under NUTS, ``init_params`` are unconstrained values.

    >>> @nl.moment_match(tolerance=0.01)
    ... def model(y):
    ...     g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(20.0, 0.01, 2.0, 1.0))
    ...     numpyro.sample("y", nl.InfiniteMixture(g), obs=y)
    >>> mcmc = MCMC(nl.CRMGibbs(model), num_warmup=200, num_samples=500, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), nl.datasets.galaxies())
    >>> round(float(mcmc.get_samples()["g_num_clusters"].mean()))
    7
    """

    default_fields = ("z", "overflow", "diverging")

    def __init__(
        self,
        model: Callable[..., Any],
        method: str = "auto",
        *,
        max_clusters: int | None = None,
        sweeps: int | None = None,
        split_merge: bool | None = None,
        compact: bool = False,
        init_strategy: InitStrategy | None = None,
    ) -> None:
        super().__init__(model, init_strategy)
        self._options = Options(
            choice("method", method, ("auto", "collapsed", "conditional")),
            None if max_clusters is None else count("max_clusters", max_clusters),
            None if sweeps is None else count("sweeps", sweeps),
            choice("split_merge", split_merge, (None, True, False)),
            compact=choice("compact", compact, (True, False)),
        )
        self._plan: Plan | None = None
        # The arguments of the last start, with its plan and its compiled function.
        self._started: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_started": None}

    @property
    def method(self) -> str:
        """The method in use, which is known for "auto" once a run has started."""
        if self._plan is None:
            return self._options.method
        return self._plan.blocks[0].method if self._plan.blocks else self._plan.general.name

    @at_full_precision
    def plan(self, /, *args: Any, **kwargs: Any) -> Plan:
        """Which move takes which site for these arguments of the model, and why. Print it.

        >>> print(nl.CRMGibbs(galaxy_model).plan(galaxy_data))
        g_log_jumps, g_atoms: collapsed Gibbs
            moves: g_collapsed_labels, g_conjugate_atoms, g_jumps
            why: ...
        """
        options = self._options._replace(on_one_cpu=on_one_cpu((args, kwargs)))
        plan = make_plan(Model(self._model, args, kwargs), options)
        if options.compact and (plan.forward or not plan.compact_blocks):
            raise ValueError(
                "compact = True is for one level of gamma processes on a DirichletCategoricalBase, "
                "under the collapsed method, with no site that is only drawn forward. Leave it out. "
                f"The plan is:\n{plan}"
            )
        return plan

    @at_full_precision
    def expand(self, rng_key: Array, samples: Values, /, *args: Any, **kwargs: Any) -> Values:
        """Ordinary draws from compact ones, given the arguments of the run. They may be large.

        Topics are Dirichlet(base + the counts of their terms), and a document's shares are
        Dirichlet(mass · the root's shares + the counts of its topics), as in Teh and others (2006).

        >>> def model(documents, words):
        ...     base = nl.DirichletCategoricalBase(np.ones(5))
        ...     g0 = nl.crm("g0", nl.GammaProcess(1.0), base, truncation=16)
        ...     with numpyro.plate("document", 2):
        ...         g = nl.crm("g", nl.GammaProcess(1.0), g0)
        ...     numpyro.sample("word", nl.InfiniteMixture(g[documents]), obs=words)
        >>> data, kernel = np.array([[0, 0, 1], [3, 3, 4]]), nl.CRMGibbs(model, compact=True)
        >>> mcmc = MCMC(kernel, num_warmup=10, num_samples=100, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), *data)
        >>> some = {name: x[::25] for name, x in mcmc.get_samples().items()}
        >>> some["g0_labels"].shape, kernel.expand(jax.random.key(1), some, *data)["g0_atoms"].shape
        ((4, 3), (4, 64, 5))
        """
        self._plan = plan = self.plan(*args, **kwargs)
        wanted = [f"{block.name}_labels" for block in plan.compact_blocks]
        if not wanted or any(jnp.ndim(samples.get(name, 0)) != 2 for name in wanted):
            raise ValueError(
                f"samples has the sites {sorted(samples)}: pass some of mcmc.get_samples() from a run "
                "of this kernel with compact=True, without group_by_chain."
            )
        model = plan.applied_to(self._model, args, kwargs)

        def one(key: Array, draw: Values) -> Values:
            for number, block in enumerate(plan.compact_blocks):
                draw = block.expand(fold_in(key, number), draw, model)
            return BlockKernel.postprocess_fn(self, args, kwargs)(draw)

        keys = jax.random.split(rng_key, len(samples[wanted[0]]))
        return jax.lax.map(lambda pair: one(*pair), (keys, dict(samples)))

    def postprocess_fn(self, model_args: tuple, model_kwargs: Kwargs) -> Callable[..., Any]:
        if self._options.compact:
            return identity
        return super().postprocess_fn(model_args, model_kwargs)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Values | None,
        model_args: tuple,
        model_kwargs: Kwargs,
    ) -> CRMGibbsState:
        call = (model_args, model_kwargs or {})
        arrays, rebuild = split_arrays(call)
        # Sequential chains start one by one with the very same arguments.
        signature = (jax.tree.map(id, call), num_warmup, jnp.result_type(float), self._model)
        if self._started is None or self._started[1] != signature:
            planned = self.plan(*call[0], **call[1]).with_warmup(num_warmup)
            compiled = jax.jit(
                lambda key, given, arrays: self.start(planned, key, given, *rebuild(arrays))
            )
            self._started = (call, signature, planned, compiled)
        plan, start = self._started[2:]
        self._plan, self._started = plan, None if has_tracer(call) else self._started
        model = Model(self._model, *call)
        given = starting_params(model, dict(plan.general.shapes), init_params, rng_key)
        batched = start if is_prng_key(rng_key) else jax.vmap(start, in_axes=(0, 0, None))
        state = batched(rng_key, given, arrays)
        _require_valid_start(state)
        return state

    @at_full_precision
    def start(
        self, plan: Plan, key: Array, given: Values, args: tuple, kwargs: dict[str, Any]
    ) -> CRMGibbsState:
        """The pure part of `init`, for a plan that is already made."""
        sweeper = Sweeper(plan, plan.applied_to(self._model, args, kwargs))
        chain = sweeper.start(fold_in(key, 0), self._init_strategy, given)
        calm = jnp.array(False)
        alarms = {block.name: Alarm(calm, block.overflow_message) for block in plan.blocks}
        if plan.checks_at_start:
            alarms[""] = Alarm(is_unsound(sweeper.model, plan.blocks), UNSOUND)
        return CRMGibbsState(sweeper.draws(chain), chain, jnp.int32(0), calm, alarms, plan, key)

    @at_full_precision
    def sample(
        self,
        state: CRMGibbsState,
        model_args: tuple,
        model_kwargs: Kwargs,
        num_warmup: Numeric = None,
    ) -> CRMGibbsState:
        """`num_warmup` overrules that of `init`, and may be traced."""
        plan = state.plan
        num_warmup = plan.num_warmup if num_warmup is None else num_warmup
        model = plan.applied_to(self._model, model_args, model_kwargs or {})
        sweeper = Sweeper(plan, model, num_warmup)

        def step(state: CRMGibbsState, iteration: Array) -> CRMGibbsState:
            chain = sweeper.step(state.rng_key, state.chain, iteration, state.z)
            alarms = dict(state.alarms)
            draws = sweeper.draws(chain)
            for name, overflow in chain.overflows.items():
                raised = alarms[name].raised | (overflow & (iteration >= num_warmup))
                alarms[name] = Alarm(raised, alarms[name].message)
            if plan.checks_at_start:
                draws = jax.tree.map(functools.partial(_spoil, alarms[""].raised), draws)
            overflow = functools.reduce(operator.or_, chain.overflows.values(), jnp.array(False))
            return CRMGibbsState(draws, chain, iteration + 1, overflow, alarms, plan, state.rng_key)

        if is_prng_key(state.rng_key):
            return step(state, state.iteration)
        return jax.vmap(step, in_axes=(0, None))(state, state.iteration[0])

    @at_full_precision
    def replay(self, draw: Values, args: tuple, kwargs: dict[str, Any]) -> None:
        # Blocks have summarised their own measures. The others are summarised as under NUTS.
        model = Model(self._model, args, kwargs, None)
        if self._plan:
            model = self._plan.applied_to(self._model, args, kwargs)
        with (recorder := Recorder()), (outline := Outline(levels=model.levels)):
            handlers.substitute(model.runnable, data=draw)(*args, **kwargs)
        general = self._plan.general.sites if self._plan else ()
        recorder.record([r for r in outline.requests if r.given_level and r.jump_site in general])

    def with_deterministic_sites(
        self, plan: Plan, draw: Values, args: tuple, kwargs: dict
    ) -> Values:
        """The pure part of `postprocess_fn`, for a plan that is already made."""
        self._plan = plan
        return self.postprocess_fn(args, kwargs)(draw)

    def get_diagnostics_str(self, state: CRMGibbsState) -> str:
        counts = (name for name in state.z if name.endswith(("_num_clusters", "_num_features")))
        return ", ".join(f"{np.asarray(state.z[name])} {name.rsplit('_', 1)[1]}" for name in counts)


def _spoil(is_raised: Array, draw: Array) -> Array:
    return jnp.where(is_raised, jnp.nan if draw.dtype.kind == "f" else -1, draw).astype(draw.dtype)


def _require_valid_start(state: CRMGibbsState) -> None:
    if "" in state.alarms and not has_tracer(raised := state.alarms[""].raised) and raised.any():
        raise ValueError(
            "A sharded argument holds an impossible value, or the model's density on it is not "
            "what the moves of CRMGibbs assume. Run the model in one process to see which."
        )
    coordinates = state.chain.general.coordinates
    local = (x for x in coordinates.values() if not is_traced(x))
    if any(np.isnan(np.asarray(point)).any() for point in local):
        raise ValueError(
            f"No start with a finite log density was found for the sites {list(coordinates)}. Look "
            "for missing values in the data, or give another init_strategy or init_params."
        )


def on_one_cpu(arguments: PyTree) -> bool:
    arrays = split_arrays(arguments)[0]
    for array in arrays:
        if jax.sharding.AxisType.Explicit in jax.typeof(array).sharding.mesh.axis_types:
            raise ValueError(
                f"An argument is sharded over explicit mesh axes ({jax.typeof(array)}). CRMGibbs "
                "lets the compiler place its work: use jax.sharding.Mesh, or make_mesh with "
                "AxisType.Auto."
            )
    placed = (array for array in arrays if not has_tracer(array))
    return not policy.on_accelerator() and all(len(x.sharding.device_set) == 1 for x in placed)
