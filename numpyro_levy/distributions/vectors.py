"""NumPyro's laws of vectors and matrices, with densities that call no LAPACK."""

from numpyro import distributions

from numpyro_levy.special.matrices import without_lapack


class NormalVector(distributions.MultivariateNormal):
    log_prob = without_lapack(distributions.MultivariateNormal.log_prob)


class StudentVector(distributions.MultivariateStudentT):
    log_prob = without_lapack(distributions.MultivariateStudentT.log_prob)


class WishartMatrix(distributions.Wishart):
    log_prob = without_lapack(distributions.Wishart.log_prob)
