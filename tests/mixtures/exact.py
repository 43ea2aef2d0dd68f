"""Exact posteriors of small mixtures, by a sum over every partition."""

import functools
import itertools

import numpy as np
from scipy import integrate, special, stats


@functools.cache
def partitions(n):
    if n == 1:
        return np.zeros((1, 1), int)
    return np.array([[*labels, k] for labels in partitions(n - 1) for k in range(max(labels) + 2)])


def statistics(labels):
    """The number of clusters, and whether each pair shares one."""
    pairs = itertools.combinations(range(labels.shape[1]), 2)
    together = [labels[:, i] == labels[:, j] for i, j in pairs]
    return np.column_stack([(np.diff(np.sort(labels)) > 0).sum(1) + 1, *together])


@functools.cache
def gibbs_weight(n, k, mass, s):
    """V(n, k) of a normalised generalised gamma process at rate 1."""

    def integrand(log_u):
        log_rate = np.logaddexp(0, log_u)
        exponent = mass * log_rate * special.exprel(s * log_rate)
        return np.exp(n * log_u + (k * s - n) * log_rate - exponent)

    return (
        mass**k
        / special.gamma(n)
        * integrate.quad(integrand, -40, 200, points=[0, 5, 20], limit=200)[0]
    )


def flat_prior(mass, s):
    def prior(clusters):
        sizes = np.array([len(members) for members in clusters])
        return (
            gibbs_weight(sizes.sum(), len(sizes), mass, s) * special.poch(1 - s, sizes - 1).prod()
        )

    return prior


@functools.cache
def stirling(n, t, s):
    if n == 0 or t == 0:
        return float(n == t)
    return stirling(n - 1, t - 1, s) + (n - 1 - t * s) * stirling(n - 1, t, s) if t <= n else 0.0


def franchise_prior(group, root, each):
    """The tables are summed out with Stirling numbers. `root` and `each` are (mass, discount)."""
    sizes = np.bincount(group)

    @functools.cache
    def by_counts(counts):
        cells = [(k, j, n) for k, row in enumerate(counts) for j, n in enumerate(row) if n]
        total = 0.0
        for tables in itertools.product(*(range(1, n + 1) for *_, n in cells)):
            by_dish, by_group = (
                np.bincount([cell[i] for cell in cells], tables).astype(int) for i in (0, 1)
            )
            weight = flat_prior(*root)([range(t) for t in by_dish])
            weight *= np.prod(
                [gibbs_weight(n, t, *each) for n, t in zip(sizes, by_group, strict=True) if n]
            )
            total += weight * np.prod(
                [stirling(n, t, each[1]) for (*_, n), t in zip(cells, tables, strict=True)]
            )
        return total

    def prior(clusters):
        rows = (
            tuple(np.bincount(group[list(members)], minlength=len(sizes))) for members in clusters
        )
        return by_counts(tuple(sorted(rows)))

    return prior


def posterior(n, prior, log_marginal):
    """Every partition of n units, and its posterior probability."""
    labels, log_marginal, scores = partitions(n), functools.cache(log_marginal), []
    for row in labels:
        clusters = [tuple(np.flatnonzero(row == k)) for k in range(row.max() + 1)]
        scores.append(np.log(prior(clusters)) + sum(map(log_marginal, clusters)))
    return labels, special.softmax(scores)


def expected_statistics(n, prior, log_marginal):
    labels, chances = posterior(n, prior, log_marginal)
    return chances @ statistics(labels)


def regression_marginal(x, y, loc, precision_scale, concentration, rate):
    """A cluster's responses are jointly Student's t. With x = 1 it is the normal-inverse-gamma."""

    def log_marginal(members):
        rows = x[list(members)]
        shape = rate / concentration * (np.eye(len(rows)) + rows @ rows.T / precision_scale)
        return stats.multivariate_t(rows @ loc, shape, 2 * concentration).logpdf(y[list(members)])

    return log_marginal


def normal_marginal(y):
    """Under NormalInverseGamma(0, 0.3, 3, 2)."""
    return regression_marginal(np.ones((len(y), 1)), y, np.zeros(1), 0.3, 3.0, 2.0)
