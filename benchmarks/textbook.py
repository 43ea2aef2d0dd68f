"""Textbook models as a statistician first writes them, each with its data."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

import numpyro_levy as nl


def galaxy():
    @nl.moment_match()
    def model(y):
        mass = numpyro.sample("mass", dist.Gamma(2.0, 2.0))
        g = nl.crm("g", nl.GammaProcess(mass), nl.NormalInverseGamma(20.0, 0.01, 2.0, 1.0))
        numpyro.sample("y", nl.InfiniteMixture(g), obs=y)

    return model, (np.asarray(nl.datasets.galaxies()),)


def seizures(copies=1):
    """Several copies of the trial make a larger one."""
    table = nl.datasets.epil()
    subject = table.subject.to_numpy() - 1 + 59 * np.arange(copies)[:, None]
    columns = 1.0 * (table.trt != "placebo"), table.period - 2.5, table.y
    return subject.ravel(), *(np.tile(x, copies) for x in columns)


def epilepsy(copies=1):
    @nl.moment_match()
    def model(subject, treated, period, y):
        b = numpyro.sample("b", dist.Normal())
        c = numpyro.sample("c", dist.Normal())
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(1.5, 1.5))
        with numpyro.plate("subject", 59 * copies):
            theta = nl.draw("theta", g)
        numpyro.sample("y", dist.Poisson(jnp.exp(theta[subject] + b * treated + c * period)), obs=y)

    return model, seizures(copies)


def epilepsy_as_closure():
    @nl.moment_match()
    def model(subject, treated, period, y):
        b = numpyro.sample("b", dist.Normal())
        c = numpyro.sample("c", dist.Normal())
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(1.5, 1.5))

        def kernel(theta):
            return dist.Poisson(jnp.exp(theta + b * treated + c * period))

        numpyro.sample("y", nl.InfiniteMixture(g, kernel, subjects=subject), obs=y)

    return model, seizures()


def ticks():
    @nl.moment_match()
    def model(x, y):
        beta = numpyro.sample("beta", dist.Normal(0.0, 2.0).expand([3]).to_event(1))
        base = {"a": dist.Normal(1.0, 2.0), "r": dist.LogNormal(1.0, 1.0)}
        g = nl.crm("g", nl.GammaProcess(1.0), base)

        def kernel(atom):
            return dist.NegativeBinomial2(jnp.exp(atom["a"] + x @ beta), atom["r"])

        numpyro.sample("y", nl.InfiniteMixture(g, kernel), obs=y)

    table = nl.datasets.ticks().rename(columns=str.lower)
    x = np.c_[(table.height - 460) / 36, table.year % 100 == 96, table.year % 100 == 97]
    return model, (x, table.ticks.to_numpy())


def shifted(rows=200):
    """A regression whose errors are a mixture."""

    @nl.moment_match()
    def model(x, y):
        slope = numpyro.sample("slope", dist.Normal(0.0, 3.0))
        g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(0.0, 0.1, 2.0, 0.5))
        errors = nl.InfiniteMixture(g).expand([len(x)])
        law = dist.TransformedDistribution(errors, AffineTransform(slope * x, 1.0))
        numpyro.sample("y", law, obs=y)

    random = np.random.default_rng(1)
    x = random.normal(size=rows)
    return model, (x, 2 * x + random.choice([-1.0, 2.0], rows) + random.normal(0, 0.5, rows))


def shifted_diamonds():
    table = nl.datasets.diamonds()[::12]
    return shifted()[0], (np.log(table.carat).to_numpy(), np.log(table.price / 4000).to_numpy())


def nested_schools():
    table = nl.datasets.exam().query("school <= 12")
    return nested()[0], (table.school.to_numpy() - 1, table.score.to_numpy())


def rasch(people=500, items=15):
    @nl.moment_match()
    def model(y):
        difficulty = numpyro.sample("difficulty", dist.Normal(0.0, 2.0).expand([items]).to_event(1))
        g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(0.0, 0.2, 3.0, 1.0))
        with numpyro.plate("person", people):
            theta = numpyro.sample("theta", nl.InfiniteMixture(g))
        numpyro.sample("y", dist.Bernoulli(logits=theta[:, None] - difficulty), obs=y)

    random = np.random.default_rng(1)
    abilities = random.choice([-1.5, 1.0], (people, 1)) + random.normal(0, 0.5, (people, 1))
    return model, (
        1 * (random.logistic(size=(people, items)) < abilities - np.linspace(-2, 2, items)),
    )


def nested(group_size=40):
    @nl.moment_match()
    def model(group, y):
        root = nl.crm("root", nl.GammaProcess(1.0), nl.NormalInverseGamma(0.0, 0.05, 3.0, 2.0))
        with numpyro.plate("kind", 8):
            g = nl.crm("g", nl.GammaProcess(2.0), root)
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(8) / 8))
        with numpyro.plate("group", 12):
            chosen = numpyro.sample("chosen", dist.Categorical(shares))
        numpyro.sample("y", nl.InfiniteMixture(g[chosen[group]]), obs=y)

    random, group = np.random.default_rng(1), np.repeat(np.arange(12), group_size)
    weights = np.array([[0.8, 0.2, 0.0], [0.1, 0.5, 0.4], [0.0, 0.1, 0.9]])
    means = np.array([-4.0, 0.0, 4.0])[random.multinomial(1, weights[group % 3]).argmax(1)]
    return model, (group, means + random.normal(size=len(group)))


def count_features(rows=60):
    def model(y):
        z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(1.0, 1.0), len(y), 12))
        background = numpyro.sample("background", dist.Gamma(2.0, 2.0))
        rates = numpyro.sample("rates", dist.Gamma(1.0, 0.3).expand([12, 16]).to_event(2))
        numpyro.sample("y", dist.Poisson(background + z @ rates).to_event(2), obs=y)

    random = np.random.default_rng(1)
    patterns = np.array([np.isin(np.arange(16), 5 * k + np.arange(6)) for k in range(3)])
    return model, (random.poisson(0.5 + (random.random((rows, 3)) < 0.4) @ (5.0 * patterns)),)


def separated(rows):
    """Rows of 64 columns in 40 clusters, and their labels."""
    random = np.random.default_rng(1)
    labels = random.integers(40, size=rows)
    noise = random.standard_normal((rows, 64), np.float32)
    return random.standard_normal((40, 64), np.float32)[labels] + noise, labels


def many_clusters(rows=10_000):
    @nl.moment_match()
    def model(y):
        base = nl.NormalInverseWishart(np.zeros(64), 0.5, 1000.0, 935 * np.eye(64))
        numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", nl.GammaProcess(1.0), base)), obs=y)

    return model, (separated(rows)[0],)
