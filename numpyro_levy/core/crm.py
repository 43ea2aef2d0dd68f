"""The `crm` primitive."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution
from numpyro.primitives import apply_stack

from numpyro_levy._arrays import Numeric, PyTree, as_float
from numpyro_levy._checks import choice, count, parameter
from numpyro_levy.core.atoms import NESTED_FORM, AtomLaw
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.core.request import Request
from numpyro_levy.distributions.exchangeable_jumps import ExchangeableJumps, log_dropped_means
from numpyro_levy.distributions.ferguson_klass import require_measure
from numpyro_levy.distributions.shared_jumps import SharedJumps
from numpyro_levy.distributions.sticks import PitmanYorProcess
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure
from numpyro_levy.random.bits import key_from_digits
from numpyro_levy.random.ferguson_klass import count_below
from numpyro_levy.truncation.moments import REMAINDERS

LocatedLevy = Callable[[PyTree], LevyMeasure]


def crm(
    name: str,
    levy: LevyMeasure | PitmanYorProcess | LocatedLevy,
    base: Distribution | dict[str, Distribution] | RandomMeasure,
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
        Another `crm` makes a hierarchy (Teh and others 2006): the base is then that measure,
        normalised, so the members of a plate share its atoms. `levy` must then be generalised
        gamma or Pitman-Yor, the jumps are the exact masses on those atoms, and there is no
        ``{name}_atoms`` site.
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
    parent = base if isinstance(base, RandomMeasure) else None
    atom_law = base.base if isinstance(base, RandomMeasure) else AtomLaw(base)
    has_fixed_parts = drift is not None or fixed_atoms is not None
    request = Request(name, levy, atom_law, parent, truncation, keep, has_fixed_parts)
    apply_stack({"type": "crm", "value": request})
    if parent is not None:
        g = _draw_on_parent(request, parent)
    else:
        level = truncation or request.given_level or request.require_matcher().level(request)
        level = max(level, request.least_level)
        g = _draw_located(request, level) if request.located else _draw_homogeneous(request, level)
    drawn = g.log_jumps
    if drift is not None:
        _add_drift(g, drift)
    if fixed_atoms is not None:
        _add_fixed_atoms(g, fixed_atoms, fixed_jumps)
    numpyro.deterministic(f"{name}_total_mass", g.total_mass)
    if request.is_finite:
        numpyro.deterministic(f"{name}_num_components", g.num_atoms + _num_dropped(request, drawn))
    return g


def _num_dropped(request: Request, log_jumps: Array) -> Numeric:
    """The jumps that the remainder of a finite measure stands for."""
    if not request.keep:
        return 0
    return count_below(key_from_digits(log_jumps), request.levy, log_jumps.min(-1))


def _draw_atoms(request: Request, level: int) -> PyTree:
    return request.base.build(
        lambda name, part: request.sample(
            AtomLaw.site_name(request.name, name), part.expand((level,)).to_event(1)
        )
    )


def _draw_jumps(request: Request, law: ExchangeableJumps) -> tuple[Array, Array | None]:
    law.refusal = request.refusal
    value = request.sample_jumps(law)
    law.adopt(value)
    return (value[..., :-1], value[..., -1]) if request.keep else (value, None)


def _draw_on_parent(request: Request, parent: RandomMeasure) -> RandomMeasure:
    if not parent.shares_atoms:
        raise ValueError(
            f'The base of crm("{request.name}") is a measure of batch shape {parent.batch_shape}, '
            "whose members have atoms of their own. Draw one root measure outside the plates, so "
            f"that the groups share it. {NESTED_FORM}"
        )
    shares = parent.normalize()
    keep = request.keep = request.keep and shares.log_rest is not None
    rest: Any = shares.log_rest
    log_shares = shares.log_jumps
    if keep:
        log_shares = jnp.concatenate([log_shares, rest[..., None]], -1)
    value = request.sample_jumps(SharedJumps(request.levy, log_shares))
    if value.shape[-1] != log_shares.shape[-1]:
        raise ValueError(
            f'crm("{request.name}") was given {value.shape[-1]} log jumps, and its base has '
            f"{log_shares.shape[-1]}. Take both from the same draw."
        )
    return RandomMeasure(
        request.prefix,
        request.base,
        parent.stored_atoms,
        value[..., :-1] if keep else value,
        value[..., -1] if keep else None,
        parent.log_spread,
        root=parent.root or parent.name,
    )


def _draw_homogeneous(request: Request, level: int) -> RandomMeasure:
    log_jumps, log_remainder = _draw_jumps(
        request, ExchangeableJumps(request.levy, level, request.keep)
    )
    atoms = _draw_atoms(request, log_jumps.shape[-1])
    name, part = next(iter(request.base.parts.items()))
    shape = jnp.shape(AtomLaw.part_of(atoms, name))
    if not shape:
        raise ValueError(
            f'crm("{request.name}") was given a single number for its atoms. If the draws are '
            "compact, pass them through CRMGibbs.expand first."
        )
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
    return RandomMeasure(request.prefix, request.base, atoms, log_jumps, log_remainder)


def _draw_located(request: Request, level: int) -> RandomMeasure:
    atoms = _draw_atoms(request, level)
    name, part = next(iter(request.base.parts.items()))
    shape = jnp.shape(AtomLaw.part_of(atoms, name))
    if len(shape) > part.event_dim + 1:
        raise ValueError(
            f'crm("{request.name}") is inhomogeneous and inside a plate, which is not supported. '
            "Use one crm for each group, or jax.vmap the seeded model."
        )
    levy = request.levy_at(atoms)
    pooled = request.levy_at(request.base.pool())
    log_jumps, log_remainder = _draw_jumps(
        request, ExchangeableJumps(levy, shape[0], request.keep, pooled)
    )
    log_spread = remainder_spread(request, atoms, log_jumps) if request.keep else None
    return RandomMeasure(request.prefix, request.base, atoms, log_jumps, log_remainder, log_spread)


def remainder_spread(request: Request, atoms: PyTree, log_jumps: Array) -> Array:
    """An inhomogeneous remainder's log share at each fixed point of the base."""
    last_arrival = jnp.exp(request.levy_at(atoms).log_tail(log_jumps).max())
    by_location = log_dropped_means(request.levy_at(request.base.pool()), last_arrival)
    return jax.nn.log_softmax(jnp.maximum(by_location, -1e30))


def _add_drift(g: RandomMeasure, drift: Any) -> None:
    if not callable(drift) and g.log_spread is None:
        g.log_rest = jnp.logaddexp(g.log_remainder, jnp.log(parameter("drift", drift, closed=True)))
        return
    if g.batch_shape:
        raise ValueError(
            "drift is a function and the crm is inside a plate: give a number instead."
        )
    pool, log_shares = g.pool()
    density = parameter("drift", jax.vmap(drift)(pool) if callable(drift) else drift, closed=True)
    masses = jnp.logaddexp(g.log_remainder + log_shares, jnp.log(density / len(log_shares)))
    g.log_rest = jax.nn.logsumexp(masses)
    g.log_spread = jax.nn.log_softmax(masses)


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
    all_atoms = g.base.build(
        lambda name, _: append(part_of(g.atoms, name), as_float(part_of(atoms, name)))
    )
    g.atoms, g.log_jumps = all_atoms, append(g.log_jumps, log_jumps)
