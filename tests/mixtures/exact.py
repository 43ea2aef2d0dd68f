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


def franchise_prior(group, root, each, above=None):
    """The tables are summed out with Stirling numbers. `root` and `each` are (mass, discount).

    `above` lists the levels between them, from the lowest up, as the parents of the groups below
    and (mass, discount).
    """
    levels = [(np.arange(max(group) + 1), each), *(above or [])]

    @functools.cache
    def by_counts(counts, depth):
        """`counts` are clusters by the members of the level below."""
        if depth == len(levels):
            return flat_prior(*root)([range(sum(row)) for row in counts])
        parents, law = levels[depth]
        counts = (np.array(counts) @ np.eye(max(parents) + 1)[parents]).astype(int)
        total = 0.0
        for tables in itertools.product(*(range(min(n, 1), n + 1) for n in counts.flat)):
            tables = np.reshape(tables, counts.shape)
            weight = by_counts(tuple(sorted(map(tuple, tables.tolist()))), depth + 1)
            for n, t in zip(counts.sum(0), tables.sum(0), strict=True):
                weight *= gibbs_weight(n, t, *law) if n else 1.0
            for n, t in zip(counts.flat, tables.flat, strict=True):
                weight *= stirling(n, t, law[1])
            total += weight
        return total

    def prior(clusters):
        rows = (np.bincount(group[list(x)], minlength=max(group) + 1).tolist() for x in clusters)
        return by_counts(tuple(sorted(map(tuple, rows))), 0)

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
