"""The base class of this package's distributions."""

from numpyro.distributions import Distribution


class Law(Distribution):
    """A distribution whose leaves have the same order in every process.

    NumPyro takes the order from a set of names, so it changes with Python's hash seed. The compiled
    program then changes too, and JAX's persistent cache misses it.
    """

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_data_fields()))
