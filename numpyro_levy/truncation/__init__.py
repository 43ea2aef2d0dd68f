"""How good a truncation is, and which level to take."""

from numpyro_levy.truncation.bounds import tail_sum_bound
from numpyro_levy.truncation.moments import moment_gap, truncation_level
from numpyro_levy.truncation.shares import relative_error_index

__all__ = ["moment_gap", "relative_error_index", "tail_sum_bound", "truncation_level"]
