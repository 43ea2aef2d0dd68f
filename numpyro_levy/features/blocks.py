"""The order in which the blocks of a latent `IndianBuffet` are offered, the fastest first."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpyro_levy.features.flip_block import offer_flips
from numpyro_levy.features.indian_buffet import IndianBuffet
from numpyro_levy.features.linear_offer import LINEAR_OFFERS
from numpyro_levy.features.row_block import offer_rows
from numpyro_levy.infer.block import offers


@offers.register(IndianBuffet)
def _offers(_: IndianBuffet) -> tuple[Callable[..., Any], ...]:
    flips = (partial(offer_flips, is_exchangeable=flag) for flag in (True, False))
    return (*LINEAR_OFFERS, offer_rows, *flips)
