"""Step 2, plan: give each latent site one move, and keep only the blocks that pass the check."""

import dataclasses
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
from numpyro.distributions import ImproperUniform
from numpyro.distributions.transforms import biject_to

from numpyro_levy._arrays import is_traced
from numpyro_levy._checks import TruncationWarning
from numpyro_levy._messages import warn
from numpyro_levy.core.draw import drawn_atom
from numpyro_levy.core.foresight import foresee, if_known
from numpyro_levy.core.request import OUTLINE_LEVEL, is_measure_site
from numpyro_levy.distributions.wrappers import laws_in, unmask
from numpyro_levy.infer.block import Block, Declined, Options, offers
from numpyro_levy.infer.check import SOUND, check_blocks, random_state
from numpyro_levy.infer.discrete import DISCRETE_OFFERS
from numpyro_levy.infer.general import GeneralMove
from numpyro_levy.infer.model import Model, Snapshot
from numpyro_levy.infer.plan import Plan
from numpyro_levy.infer.reading import Reading, UnsupportedModel, abstractly, outlined, read

FAILED_CHECK = "at random states, the density that its moves assume is not the model's"


class _Choice(NamedTuple):
    blocks: tuple[Block, ...]
    forward: tuple[str, ...]
    declined: tuple[tuple[str, str], ...]
    unsteady: tuple[str, ...]
    # For each `crm` call, whether a block chooses its size.
    claimed: tuple[bool, ...]
    # The sites of `draw` that no block takes.
    unmoved: tuple[str, ...]


def make_plan(model: Model, options: Options) -> Plan:
    model = outlined(model)
    failed = set[Block]()
    summed: tuple[str, ...] = ()
    causes: tuple[tuple[str, str], ...] = ()
    while True:
        choice = read(model, partial(_choose, options=options, failed=failed))
        if choice.unmoved and not summed:
            model = model._replace(sums=True)
            summed = choice.unmoved
            causes = choice.declined
            continue
        blocks, wrong, is_checked = _check_and_settle(model, choice.blocks, options)
        if not wrong:
            break
        if options.shares and any(block.has_shared_sites for block in wrong):
            options = options._replace(shares=False)
        else:
            failed |= wrong
    if names := sorted({name for block in failed if not block.is_guess for name in block.terms}):
        warn(
            f"The specialised moves for the sites {names} were set aside: {FAILED_CHECK}. Slower "
            "moves take their place. See kernel.plan(*args)."
        )
    _require_method(blocks, choice.declined, options)
    if model.levels is not None:
        model = model._replace(levels=tuple(OUTLINE_LEVEL if c else None for c in choice.claimed))
    general, levels = abstractly(model, lambda snapshot: _leftovers(snapshot, choice))
    if options.method == "nuts" or (options.target_accept and not blocks):
        target_accept = options.target_accept or general.target_accept
        general = dataclasses.replace(
            general,
            max_sliced=0,
            target_accept=target_accept,
            is_near_normal=options.is_near_normal,
        )
    by_default = min((block.sweeps for block in blocks), default=options.sweeps or 1)
    sweeps = min(by_default, options.sweeps or 1) if general.name == "nuts" else by_default
    return Plan(
        blocks,
        general,
        choice.forward,
        causes + choice.declined,
        None if model.levels is None else levels,
        sweeps,
        choice.unsteady,
        checks_at_start=not is_checked,
        summed=summed,
    )


def _forward_sites(reading: Reading) -> tuple[str, ...]:
    """Predictions and masked placeholders, on which no data depend. A general move would wander."""
    measures = {name for name, site in reading.sites.items() if is_measure_site(site)}
    free, wanted = set(), set()
    for name, site in reading.latents.items():
        law, present = unmask(site["fn"])
        if site["scale"] is not None or isinstance(law, ImproperUniform) or name in measures:
            continue
        # A masked site counts only in part, so a draw from its whole distribution cannot serve a child.
        if present is None or not reading.children([name]):
            free.add(name)
        is_awkward = law.support.is_discrete and not hasattr(law, "offer_moves")
        if is_awkward or present is not None or reading.parents[name] & measures:
            wanted.add(name)
    while bound := {name for name in free if set(reading.children([name])) - free}:
        free -= bound
    found = free & wanted
    while children := set(reading.children(found)):
        found |= children
    return tuple(name for name in reading.latents if name in found)


def _choose(reading: Reading, options: Options, failed: set[Block]) -> _Choice:
    reading.forward = _forward_sites(reading)
    blocks: list[Block] = []
    declined: list[tuple[str, str]] = []

    def try_offers(name: str, candidates: Iterable[Callable[..., Block | None]]) -> None:
        if name in reading.forward or name in reading.taken:
            return
        causes: list[str] = []
        for offer in candidates:
            try:
                if (block := offer(name, reading, options)) is not None:
                    _require_complete(block, reading, blocks, failed)
                    blocks.append(block)
                    reading.taken |= {*block.terms, *block.sites}
                break
            except Declined as reason:
                causes.append(_in_model_terms(str(reason), reading))
        # Later offers are fallbacks, so the first refusal is the cause.
        declined.extend((name, cause) for cause in causes[:1])

    for name, site in reading.sites.items():
        law = next((law for law in laws_in(site["fn"]) if hasattr(law, "offer_moves")), None)
        if law is not None and options.method != "nuts":
            try_offers(name, law.offer_moves())
    # Draws come after those, since their moves depend on which sites are left.
    draws = {name: law for name, site in reading.sites.items() if (law := drawn_atom(site))}
    for name, law in draws.items():
        law.check_site(reading.sites[name])
        if options.method != "nuts":
            try_offers(name, offers(law))
    taken = reading.taken
    for name, site in reading.latents.items():
        if site["fn"].support.is_discrete and name not in draws:
            try_offers(name, (partial(offer, taken=taken) for offer in DISCRETE_OFFERS))
    owned = {name for block in blocks if block.chooses_level for name in block.sites}
    return _Choice(
        tuple(blocks),
        reading.forward,
        tuple(declined),
        tuple(name for name in reading.latents if reading.parents[name] & reading.foreign),
        tuple(request.jump_site in owned for request in reading.snapshot.requests.values()),
        tuple(name for name in draws if name not in (*taken, *reading.forward)),
    )


def _in_model_terms(reason: str, reading: Reading) -> str:
    """A message with each measure's own sites called by the measure's name, which the user wrote."""
    measures = {
        site: f'the measure "{name}"'
        for name, request in reading.snapshot.requests.items()
        for site in request.site_laws
    }

    def reworded(found: re.Match) -> str:
        names = re.findall(r"['\"]([^'\"]+)['\"]", found[0])
        return " and ".join(dict.fromkeys(measures.get(name, f'"{name}"') for name in names))

    return re.sub(r"\['.*?'\]|\"[^\"]+\"", reworded, reason)


def _require_complete(
    block: Block, reading: Reading, others: list[Block], failed: set[Block]
) -> None:
    """A block must account for everything that depends on its sites."""
    if block in failed:
        raise Declined(FAILED_CHECK)
    if taken := [name for other in others for name in other.terms if name in block.terms]:
        raise Declined(f"other moves already account for {taken}")
    if block.is_open:
        return
    if unknown := [name for name in reading.children(block.sites) if name not in block.terms]:
        raise Declined(f"the density of {unknown} also depends on {list(block.sites)}")

    def inputs(snapshot: Snapshot) -> dict[str, tuple]:
        constants = reading.values(block.sites)
        return {"": ([*block.log_density(snapshot, constants).values()], block.inspect(snapshot))}

    if circular := sorted(reading.sources(inputs)[""] & set(block.sites)):
        raise Declined(f"what its moves hold fixed, such as a kernel, itself depends on {circular}")


def _check_and_settle(
    model: Model, blocks: tuple[Block, ...], options: Options
) -> tuple[tuple[Block, ...], set[Block], bool]:
    """The blocks with their sizes, those that fail the check, and whether it saw the true data."""
    if not blocks:
        return (), set(), not (options.checks and is_traced((model.args, model.kwargs)))

    def probe() -> tuple:
        typical = random_state(model, blocks, jax.random.key(0), {})
        verdicts = check_blocks(model, blocks) if options.checks else [SOUND] * len(blocks)
        return verdicts, [block.inspect(typical) for block in blocks]

    (verdicts, found), (is_true, is_known) = foresee(probe)
    settled = tuple(
        block.settle({name: if_known(values[name], known[name]) for name in values}, options)
        for block, values, known in zip(blocks, found, is_known, strict=True)
    )
    for block, verdict, known in zip(blocks, verdicts, is_true, strict=True):
        if known.is_undefined and verdict.is_undefined:
            raise ValueError(
                f"The log density of the sites {list(block.checked)} is NaN. Look for missing "
                "values in their data, and for parameters outside their range."
            )
    # On placeholders a failure still counts, since the moves that take over are always right.
    wrong = {block for block, verdict in zip(blocks, verdicts, strict=True) if not verdict.agrees}
    is_checked = not options.checks or all(jax.tree.leaves((is_true, is_known)))
    return settled, wrong, is_checked


def _require_method(
    blocks: tuple[Block, ...], declined: tuple[tuple[str, str], ...], options: Options
) -> None:
    if options.method == "collapsed" and not any(b.method == "collapsed" for b in blocks):
        reasons = "".join(f' For "{name}", {reason}.' for name, reason in declined)
        raise UnsupportedModel(
            'method = "collapsed" needs a mixture on a generalised gamma measure, and a conjugate '
            f'base with its own kernel and uncensored data.{reasons} Use method="conditional" or '
            '"auto".'
        )


def _leftovers(snapshot: Snapshot, choice: _Choice) -> tuple[GeneralMove, tuple[int, ...]]:
    """The general move for the sites that nothing else takes, and every measure's level."""
    taken = {*choice.forward, *(name for block in choice.blocks for name in block.sites)}
    shapes = []
    for name, site in snapshot.latents().items():
        if name in taken:
            continue
        if site["fn"].support.is_discrete:
            reasons = "".join(
                f" Its own moves were declined: {why}." for at, why in choice.declined if at == name
            )
            raise UnsupportedModel(
                f'CRMGibbs has no move for the discrete latent site "{name}".{reasons} Sum it '
                "out, or give it to DiscreteGibbs in another block of numpyro.infer.Gibbs."
            )
        shape = jax.numpy.shape(site["value"])
        shapes.append((name, tuple(biject_to(site["fn"].support).inverse_shape(shape))))
    for request in snapshot.requests.values():
        if request.jump_site in dict(shapes) and getattr(request.law, "refusal", None):
            reasons = "".join(f' For "{name}", {reason}.' for name, reason in choice.declined)
            raise UnsupportedModel(request.law.refusal + reasons)
        if request.jump_site in dict(shapes) and getattr(request.law, "caution", None):
            warn(request.law.caution, TruncationWarning)
    levels = (request.law.event_shape[0] - request.keep for request in snapshot.requests.values())
    return GeneralMove(tuple(shapes)), tuple(levels)
