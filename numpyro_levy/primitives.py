"""The `crm` primitive."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, ImproperUniform
from numpyro.infer import init_to_uniform
from numpyro.primitives import Messenger, apply_stack

from numpyro_levy._arrays import Numeric, PyTree, as_float
from numpyro_levy._checks import choice, count, parameter
from numpyro_levy.distributions.atoms import AtomLaw, unwrap
from numpyro_levy.distributions.exchangeable_jumps import ExchangeableJumps, log_dropped_means
from numpyro_levy.distributions.ferguson_klass import require_measure
from numpyro_levy.distributions.random_measure import RandomMeasure
from numpyro_levy.distributions.sticks import PitmanYorProcess
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure
from numpyro_levy.truncation.moments import REMAINDERS

LocatedLevy = Callable[[PyTree], LevyMeasure]
LOCATIONS_FOR_LEVEL = 32


@dataclasses.dataclass
class Request:
    """What a `crm` call tells the handlers above it, as the value of a message of type "crm"."""

    name: str
    levy: Any  # a LevyMeasure, or a function from an atom to one
    base: AtomLaw
    truncation: int | None
    keep: bool
    has_fixed_parts: bool
    # Set by moment_match, and asked for a level only if one is needed.
    matcher: Any = None
    # Set by a handler that wants the model's structure and no draw. No site is then made.
    stand_in: RandomMeasure | None = None
    # Set by moment_match if the level cannot serve a gradient sampler.
    refusal: str = ""
    # The jump site's law, which handlers may flag once they have seen the likelihood.
    law: ExchangeableJumps | None = None
    # The name with the prefixes of the enclosing scopes, as an Outline learns it.
    prefix: str = ""
    in_plate: bool = False

    @property
    def located(self) -> bool:
        return not isinstance(self.levy, LevyMeasure)

    def levy_at(self, atoms: PyTree) -> LevyMeasure:
        """The measure at each atom, as one batched measure."""
        return (
            jax.vmap(lambda atom: require_measure(self.levy(atom)))(atoms)
            if self.located
            else self.levy
        )

    def typical_levy(self) -> LevyMeasure:
        return self.levy_at(self.base.pool(LOCATIONS_FOR_LEVEL)) if self.located else self.levy

    def require_matcher(self) -> Any:
        if self.matcher is None:
            raise ValueError(
                f'crm("{self.name}") has truncation = None and no handler to choose it. Decorate '
                "the model with @moment_match(tolerance=0.01), or give crm a truncation."
            )
        return self.matcher


class Outline(Messenger):
    """Run a model with a stand-in for every measure, and collect its `crm` requests."""

    def __init__(self, fn: Callable[..., Any] | None = None, log_jump: Numeric = 0.0) -> None:
        self.log_jump = log_jump
        self.requests: list[Request] = []
        super().__init__(fn)

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "crm":
            request = msg["value"]
            batch = () if request.located else request.levy.batch_shape
            atoms = request.base.build(
                lambda _, part: np.ones((*batch, 1, *part.event_shape), np.float32)
            )
            log_jumps = self.log_jump + np.zeros((*batch, 1), np.float32) - 1
            remainder = log_jumps[..., 0] if request.keep else None
            request.stand_in = RandomMeasure(
                request.name, request.base, atoms, log_jumps, remainder
            )
            self.requests.append(request)
        elif msg["type"] == "deterministic" and isinstance(msg["value"], Request):
            msg["value"].prefix, msg["value"].in_plate = msg["name"], bool(msg["cond_indep_stack"])
            msg["stop"] = True


def from_prior(model: Callable[..., Any], key: Array) -> Callable[..., Any]:
    """The model with its latent sites drawn, even those whose prior is improper."""

    def draw(site: dict[str, Any]) -> Any:
        improper = site["type"] == "sample" and isinstance(unwrap(site["fn"]), ImproperUniform)
        return init_to_uniform(site) if improper and site["value"] is None else None

    return handlers.substitute(handlers.seed(model, key), substitute_fn=draw)


def crm(
    name: str,
    levy: LevyMeasure | PitmanYorProcess | LocatedLevy,
    base: Distribution | dict[str, Distribution],
    truncation: int | None = None,
    remainder: str = "keep",
    *,
    drift: Numeric = None,
    fixed_atoms: PyTree = None,
    fixed_jumps: Numeric = None,
) -> RandomMeasure:
    """Draw a completely random measure Σ_k J_k δ(atom_k) in a model.

    The J_k are the `truncation` largest jumps of `levy`, and the atoms are independent draws from
    `base`. The sites are ``{name}_log_jumps`` (the M log jumps in no order, then the log remainder
    if it is kept), ``{name}_atoms`` (``{name}_atoms_{key}`` for a dict) and the deterministic
    ``{name}_total_mass``. References: Arbel and Prünster (2017); Wolpert and Ickstadt (1998).

    :param levy: a Lévy measure, or a function from an atom to one for an inhomogeneous field. The
        field's intensity is then levy(s)(dv) · base(ds).
    :param base: a distribution, or a dict of independent ones, which makes each atom a dict.
    :param truncation: the number of jumps. :class:`moment_match` chooses it if it is None.
    :param remainder: ``"keep"`` spreads the expected sum of the dropped jumps over the base, and
        ``"drop"`` leaves it out.
    :param drift: a non-random mass spread over the base, or a function that gives its density
        with respect to the base.
    :param fixed_atoms: locations, along the first axis, that always hold `fixed_jumps`. Draw
        those with ``numpyro.sample`` to make them random.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g = nl.crm("g", lambda s: nl.GammaProcess(1 + s), dist.Uniform(), truncation=30)
    >>> g.jumps.shape
    (30,)
    """
    keep = choice("remainder", remainder, REMAINDERS) == "keep"
    if isinstance(levy, PitmanYorProcess):
        levy = GeneralizedGammaProcess(
            numpyro.sample(f"{name}_mass", levy.mass_prior()), levy.discount
        )
    if not callable(levy):
        require_measure(levy)
    if (fixed_atoms is None) != (fixed_jumps is None):
        raise ValueError("Only one of fixed_atoms and fixed_jumps was given: give both or neither.")
    truncation = None if truncation is None else count("truncation", truncation)
    request = Request(
        name, levy, AtomLaw(base), truncation, keep, drift is not None or fixed_atoms is not None
    )
    apply_stack({"type": "crm", "value": request})
    if request.stand_in is not None:
        # An empty site, through which the handlers reveal the name that a scope gives.
        numpyro.deterministic(name, request)
        g = request.stand_in
    else:
        level = truncation or request.require_matcher().level(request)
        g = _draw_located(request, level) if request.located else _draw_homogeneous(request, level)
    if drift is not None:
        _add_drift(g, drift)
    if fixed_atoms is not None:
        _add_fixed_atoms(g, fixed_atoms, fixed_jumps)
    if request.stand_in is None:
        numpyro.deterministic(f"{name}_total_mass", g.total_mass)
    return g


def _draw_atoms(request: Request, level: int) -> PyTree:
    return request.base.build(
        lambda name, part: numpyro.sample(
            AtomLaw.site_name(request.name, name), part.expand((level,)).to_event(1)
        )
    )


def _draw_jumps(request: Request, law: ExchangeableJumps) -> tuple[Array, Array | None]:
    request.law, law.refusal = law, request.refusal
    value = jnp.asarray(numpyro.sample(f"{request.name}_log_jumps", law))
    law.adopt(value)
    return (value[..., :-1], value[..., -1]) if request.keep else (value, None)


def _draw_homogeneous(request: Request, level: int) -> RandomMeasure:
    log_jumps, log_remainder = _draw_jumps(
        request, ExchangeableJumps(request.levy, level, request.keep)
    )
    atoms = _draw_atoms(request, log_jumps.shape[-1])
    name, part = next(iter(request.base.parts.items()))
    shape = jnp.shape(AtomLaw.part_of(atoms, name))
    if shape[: len(shape) - part.event_dim] != log_jumps.shape:
        raise ValueError(
            f'crm("{request.name}") has jumps of shape {log_jumps.shape} and atoms of shape {shape}. '
            "Put a batched Lévy measure inside a numpyro.plate of its size."
        )
    if log_jumps.ndim > 1 and request.base.was_batched:
        raise ValueError(
            f'crm("{request.name}") is inside a plate and its base has a batch shape, which is '
            "ambiguous. Call to_event() on the base if those axes belong to one atom. The groups "
            "of a plate share their base."
        )
    return RandomMeasure(request.name, request.base, atoms, log_jumps, log_remainder)


def _draw_located(request: Request, level: int) -> RandomMeasure:
    atoms = _draw_atoms(request, level)
    name, part = next(iter(request.base.parts.items()))
    shape = jnp.shape(AtomLaw.part_of(atoms, name))
    if len(shape) > part.event_dim + 1:
        raise ValueError(
            f'crm("{request.name}") is inhomogeneous and inside a plate, which is not supported. '
            "Use one crm for each group, or jax.vmap the seeded model."
        )
    levy, pooled = request.levy_at(atoms), request.levy_at(request.base.pool())
    log_jumps, log_remainder = _draw_jumps(
        request, ExchangeableJumps(levy, shape[0], request.keep, pooled)
    )
    log_spread = None
    if request.keep:
        by_location = log_dropped_means(pooled, jnp.exp(levy.log_tail(log_jumps).max()))
        log_spread = jax.nn.log_softmax(jnp.maximum(by_location, -1e30))
    return RandomMeasure(request.name, request.base, atoms, log_jumps, log_remainder, log_spread)


def _add_drift(g: RandomMeasure, drift: Any) -> None:
    if not callable(drift) and g._log_spread is None:
        g._log_remainder = jnp.logaddexp(
            g.log_remainder, jnp.log(parameter("drift", drift, closed=True))
        )
        return
    if g.batch_shape:
        raise ValueError(
            "drift is a function and the crm is inside a plate: give a number instead."
        )
    pool, log_shares = g._pool()
    density = parameter("drift", jax.vmap(drift)(pool) if callable(drift) else drift, closed=True)
    masses = jnp.logaddexp(g.log_remainder + log_shares, jnp.log(density / len(log_shares)))
    g._log_remainder, g._log_spread = jax.nn.logsumexp(masses), jax.nn.log_softmax(masses)


def _add_fixed_atoms(g: RandomMeasure, atoms: PyTree, jumps: Numeric) -> None:
    axis = len(g.batch_shape)
    log_jumps = jnp.log(jnp.atleast_1d(parameter("fixed_jumps", jumps, closed=True)))

    def append(drawn: Array, fixed: Array) -> Array:
        shape = (*g.batch_shape, log_jumps.shape[-1], *drawn.shape[axis + 1 :])
        if fixed.shape != shape[len(shape) - fixed.ndim :] or fixed.ndim < len(shape) - axis:
            raise ValueError(
                f"fixed_atoms has shape {fixed.shape}: give one atom for each of the fixed_jumps, "
                f"in the shape {shape[axis:]}."
            )
        return jnp.concatenate([drawn, jnp.broadcast_to(fixed, shape)], axis)

    part_of = AtomLaw.part_of
    g.atoms = g._base.build(
        lambda name, _: append(part_of(g.atoms, name), as_float(part_of(atoms, name)))
    )
    g.log_jumps = append(g.log_jumps, log_jumps)
