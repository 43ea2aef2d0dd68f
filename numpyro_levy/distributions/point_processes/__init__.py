"""Point processes in time and on boxes."""

from numpyro_levy.distributions.point_processes.hawkes import HawkesProcess
from numpyro_levy.distributions.point_processes.poisson import PoissonProcess
from numpyro_levy.distributions.point_processes.renewal import RenewalProcess

__all__ = ["HawkesProcess", "PoissonProcess", "RenewalProcess"]
