"""Users' own models, beside NIMBLE, stick-breaking under NUTS and scikit-learn."""

import functools
import io
import os
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import textbook
from scipy import sparse
from timing import Clock, Row, ess, peak_memory, run_r, timed_step, unit

import numpyro_levy as nl

os.environ["NUMPYRO_LEVY_CACHE"] = "0"
warnings.simplefilter("ignore")
WANTED_DRAWS, SLOTS = 1000, 50
# For each model: its code, its constants and data from the table d, its first values, and its shared sites.
NIMBLE = {
    "galaxy": (
        """mass ~ dgamma(2, 2); z[1:n] ~ dCRP(mass, size = n)
        for (k in 1:slots) { v[k] ~ dinvgamma(2, 1); m[k] ~ dnorm(20, var = v[k] / 0.01) }
        for (i in 1:n) y[i] ~ dnorm(m[z[i]], var = v[z[i]])""",
        "list(slots = slots, n = 82), data = list(y = d$X0)",
        "mass = 1, z = rep(1, 82), m = rep(20, slots), v = rep(1, slots)",
        "'mass'",
    ),
    "epilepsy": (
        """b ~ dnorm(0, 1); c ~ dnorm(0, 1); z[1:n] ~ dCRP(1, size = n)
        for (k in 1:slots) theta[k] ~ dnorm(1.5, sd = 1.5)
        for (i in 1:n) for (j in 1:4) y[i, j] ~ dpois(exp(theta[z[i]] + b * treated[i] + c * (j - 2.5)))""",
        "list(slots = slots, n = 59, treated = d$X1[d$X2 == 0.5]), data = list(y = t(matrix(d$X3, 4)))",
        "b = 0, c = 0, z = rep(1:5, length.out = 59), theta = rep(1.5, slots)",
        "'b', 'c'",
    ),
    "rasch": (
        """for (j in 1:15) b[j] ~ dnorm(0, sd = 2); z[1:n] ~ dCRP(1, size = n)
        for (k in 1:slots) { v[k] ~ dinvgamma(3, 1); m[k] ~ dnorm(0, var = v[k] / 0.2) }
        for (i in 1:n) {
            theta[i] ~ dnorm(m[z[i]], var = v[z[i]])
            for (j in 1:15) y[i, j] ~ dbern(expit(theta[i] - b[j]))
        }""",
        "list(slots = slots, n = 500), data = list(y = as.matrix(d))",
        "b = rep(0, 15), theta = rep(0, 500), z = rep(1, 500), m = rep(0, slots), v = rep(1, slots)",
        "'b'",
    ),
    "ticks": (
        """for (j in 1:3) beta[j] ~ dnorm(0, sd = 2); z[1:n] ~ dCRP(1, size = n)
        for (k in 1:slots) { a[k] ~ dnorm(1, sd = 2); r[k] ~ dlnorm(1, sdlog = 1) }
        for (i in 1:n) {
            shift[i] <- inprod(x[i, 1:3], beta[1:3])
            y[i] ~ dnegbin(r[z[i]] / (r[z[i]] + exp(a[z[i]] + shift[i])), r[z[i]])
        }""",
        "list(slots = slots, n = 403, x = as.matrix(d[, 1:3])), data = list(y = d$X3)",
        "beta = rep(0, 3), z = rep(1:3, length.out = 403), a = rep(1, slots), r = rep(1, slots)",
        "'beta'",
    ),
}
RUN_NIMBLE = """
set.seed(1); d <- read.csv('{path}'); slots <- {slots}; cpu <- function() sum(proc.time()[-3])
invisible(capture.output(suppressMessages({{
    model <- nimbleModel(nimbleCode({{ {0} }}), constants = {1}, inits = list({2}))
    chain <- compileNimble(model, buildMCMC(model, monitors = c('z', {3})))[[2]]
    chain$run(1000); warm <- cpu(); chain$run({draws})
}})))
seconds <- cpu() - warm; x <- as.matrix(chain$mvSamples); is_label <- grepl('^z', colnames(x))
clusters <- apply(x[, is_label], 1, function(z) length(unique(z)))
write.csv(data.frame(warm, seconds, clusters, x[, !is_label, drop = FALSE]), row.names = FALSE)
"""


def wait(fixed, sampling, effective, seconds):
    """The CPU time to 1,000 effective draws of the slowest quantity."""
    total = fixed + sampling * WANTED_DRAWS / effective
    return f"{total:.0f} s, or {total / seconds:.1f} units, of which {fixed:.0f} s come before the draws"


def ours(model, data, seconds, **options):
    """One chain. A second call finds its program compiled, so it has only the warm-up and the draws."""
    settings = {"num_chains": 1, "budget": 1} | options
    with Clock() as first:
        nl.fit_model(model, *data, num_samples=4, **settings)
    with Clock() as second:
        fit = nl.fit_model(model, *data, num_samples=8000, **settings)
    shared = fit.summary().filter(regex="^(?!theta|sticks|atoms|g_total_mass)", axis=0)
    means = ", ".join(f"{name} {x:.3g}" for name, x in shared["mean"].items())
    return f"{wait(first.cpu, second.cpu, shared.ess.min(), seconds)}; {means}"


def nimble(name, data, seconds):
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(np.column_stack(data)).to_csv(path := Path(folder, "d.csv"), index=False)
        program = RUN_NIMBLE.format(*NIMBLE[name], path=path, slots=SLOTS, draws=10_000)
        Path(folder, "run.R").write_text(program)
        printed = run_r("nimble", f"source('{folder}/run.R')", 900)
    if printed is None:
        return "R or its package nimble is missing"
    table = pd.read_csv(io.StringIO(printed))
    draws = table.iloc[:, 2:]
    means = ", ".join(f"{name} {x:.3g}" for name, x in draws.mean().items())
    effective = ess(draws.to_numpy()[None]).min()
    return f"{wait(table.warm[0], table.seconds[0], effective, seconds)}; {means}"


def epilepsy_by_sticks(subject, treated, period, y):
    b, c = numpyro.sample("b", dist.Normal()), numpyro.sample("c", dist.Normal())
    sticks = numpyro.sample("sticks", dist.Beta(1.0, 1.0).expand([19]))
    atoms = numpyro.sample("atoms", dist.Normal(1.5, 1.5).expand([20]))
    log_weights = jnp.append(jnp.log(sticks), 0.0) + jnp.append(0.0, jnp.log1p(-sticks).cumsum())
    fits = dist.Poisson(jnp.exp(atoms[:, None] + b * treated + c * period)).log_prob(y)
    by_subject = fits.reshape(20, -1, 4).sum(2) + log_weights[:, None]
    numpyro.factor("y", jnp.logaddexp.reduce(by_subject, 0).sum())


def peers(args):
    seconds = unit()
    yield Row("a unit", f"{seconds:.1f} s")
    for name in ("galaxy", "epilepsy", "epilepsy_as_closure", "ticks", "rasch"):
        model, data = getattr(textbook, name)()
        yield Row(f"{name}: ours", ours(model, data, seconds))
        if args.peers and name in NIMBLE:
            yield Row(f"{name}: NIMBLE", nimble(name, data, seconds))
    if args.peers:
        yield Row("epilepsy: 20 sticks", ours(epilepsy_by_sticks, textbook.seizures(), seconds))


def default_fits(_):
    seconds = unit()
    for name in ("epilepsy", "shifted_diamonds", "nested_schools", "count_features"):
        model, data = getattr(textbook, name)()
        with Clock() as clock:
            fit = nl.fit_model(model, *data)
        yield Row(
            f"a default fit of {name}",
            f"{clock.cpu / seconds:.1f} units; {fit.doubt or 'converged'}",
        )


def sweeps(_):
    """A sweep's time should grow no faster than the rows."""
    for name, size in (("epilepsy", 1), ("shifted", 200), ("nested", 40), ("count_features", 60)):
        times = []
        for factor in (1, 100):
            model, data = getattr(textbook, name)(size * factor)
            kernel = nl.CRMGibbs(functools.partial(model, *data))
            steps = 10 if factor > 1 else 200
            times.append(1000 * timed_step(kernel, warmup=steps, steps=steps).seconds)
        yield Row(
            f"a draw of {name}", "{:.1f} ms, and {:.0f} ms on 100 times the rows".format(*times)
        )


def questions(_):
    """What a user does next."""
    seconds = unit()
    random = np.random.default_rng(0)

    def row(work, function, *args, **options):
        with Clock() as clock:
            jax.block_until_ready(function(*args, **options))
        return Row(work, f"{clock.cpu / seconds:.2f} units, with {clock.compilations} compilations")

    model, (x, y) = textbook.ticks()
    draws = nl.fit_model(model, x, y, budget=1).samples
    yield row(
        "two quantiles of two rows of ticks",
        nl.posterior_quantiles,
        model,
        draws,
        [0.1, 0.9],
        x[:2],
        None,
    )
    model, (y,) = textbook.galaxy()
    nl.fit_model(model, y)
    yield row("`fit_model` again, on other numbers", nl.fit_model, model, y + 0.01)
    columns = ("time", "status", ["age", "sex"])
    nl.fit_survival(table := nl.datasets.kidney(), *columns)
    yield row(
        "`fit_survival` again",
        nl.fit_survival,
        table.assign(age=random.permutation(table.age)),
        *columns,
    )
    fit = nl.fit_model(
        model, random.normal(20, 3, 10**6), num_chains=1, num_warmup=5, num_samples=32, budget=1
    )
    with tempfile.TemporaryDirectory() as folder:
        yield row("`save` with a million rows", fit.save, Path(folder, "fit.nc"))
    counts = sparse.coo_array(
        (np.ones(5000), (np.arange(5000) // 50, random.integers(2**20, size=500).repeat(10))),
        (100, 2**20),
    )
    yield row("`fit_topics` on 5,000 words in 2²⁰ columns", nl.fit_topics, counts, budget=1)
    yield Row("the peak of memory", peak_memory())
    for sites in (50, 500):
        present = random.random((sites, 400)) < random.beta(0.2, 3, 400)
        yield row(f"`fit_species` on {sites} sites", nl.fit_species, 1 * present)


def many_clusters(_):
    from sklearn.metrics import adjusted_rand_score
    from sklearn.mixture import BayesianGaussianMixture

    seconds = unit()
    model, data = textbook.many_clusters()
    with Clock() as clock:
        fit = nl.fit_model(model, *data, num_chains=1, num_warmup=50, num_samples=100, budget=1)
    clusters = np.median(fit.samples["g_num_clusters"])
    result = f"{clusters:.0f} clusters in {clock.cpu / seconds:.1f} units"
    yield Row("150 sweeps of a Wishart mixture on 10,000 rows", result)
    peer = BayesianGaussianMixture(n_components=60, covariance_type="diag", random_state=0)
    for rows in (5000, 50_000):
        y, truth = textbook.separated(rows)
        methods = {"ours": lambda y: nl.fit_mixture(y).labels, "scikit-learn": peer.fit_predict}
        for name, labels_of in methods.items():
            with Clock() as clock:
                index = adjusted_rand_score(truth, labels_of(y))
            result = f"Rand index {index:.2f} in {clock.cpu / seconds:.1f} units; {peak_memory()}"
            yield Row(f"{rows:,} rows of 40 clusters: {name}", result)
