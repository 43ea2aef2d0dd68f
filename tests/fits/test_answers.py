"""Every public answer of every fit, held to its model at the same draws or to a closed form."""

import dataclasses
import functools
import itertools
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from numpyro import handlers
from numpyro.infer import log_likelihood
from scipy import sparse, special, stats

import numpyro_levy as nl
from numpyro_levy.fits.graph.groups import recognisable
from numpyro_levy.fits.regimes.ordering import later_times
from numpyro_levy.fits.species.model import log_bend
from numpyro_levy.fits.table.contrasts import stability, what_sets_apart
from numpyro_levy.fits.topics.merging import grouped
from numpyro_levy.preprocess.columns import Column
from tests.fits.kinds_of_fit import (
    COUNTIES,
    ITEMS,
    KIDNEY,
    NAMES,
    TERRAIN,
    TEXTS,
    TICKS,
    TREES,
    VISITS,
)
from tests.helpers import KEY, assert_law, assert_mean

SAVED = Path(__file__).parents[1] / "release" / "format_4"
# `test_every_kind.py` and `test_own.py` hold these.
VERBS = {"check", "describe", "doubt", "from_mcmc", "model", "model_args", "plot", "resume"}
VERBS |= {"report", "samples", "save", "summary", "to_arviz"}
HELD = {}


@functools.cache
def saved(kind):
    return nl.load_fit(SAVED / f"{kind}.nc")


def holds(kind, members):
    """The test gets a saved fit of that kind, and stands for these of its answers."""

    def register(test):
        HELD.setdefault(kind, set()).update(members.split())
        return pytest.mark.parametrize("fit", [kind], indirect=True)(test)

    return register


@pytest.fixture
def fit(request):
    return saved(request.param)


@pytest.mark.parametrize(
    "kind",
    [
        "mixture",
        "survival",
        "species",
        "field",
        "regimes",
        "topics",
        "graph",
        "model",
        "factors",
        "areas",
    ],
)
def test_every_answer_is_listed(kind):
    assert {name for name in dir(saved(kind)) if name[0] != "_"} - VERBS == HELD.get(kind, set())


def at_each_draw(fit, function):
    """function(key, the model's sites), as an array over the draws."""
    sites = lambda draw: handlers.trace(handlers.substitute(fit.model, draw)).get_trace(
        *fit.model_args
    )
    keys = jax.random.split(KEY, len(next(iter(fit.samples.values()))))
    return np.asarray(
        jax.jit(jax.vmap(lambda key, draw: function(key, sites(draw))))(keys, fit.samples), float
    )


def own_log_likelihood(fit):
    (values,) = fit.to_arviz()["log_likelihood"].data_vars.values()
    return values.values.reshape(-1, values.shape[-1])


@holds("model", "simulate")
def test_a_file_without_its_model_cannot_simulate(fit):
    with pytest.raises(ValueError, match="load_fit.path, model"):
        fit.simulate()


# ---- Tables


@functools.cache
def simulated_ticks():
    """Rows from the model's own law, with the shifts put back, in the table's units."""
    fit = saved("mixture")
    rows = at_each_draw(fit, lambda key, sites: sites["y"]["fn"].sample(key, (100,))).reshape(
        20, -1, 3
    )
    rows[..., :2] += fit.samples["shifts"][np.arange(20)[:, None], 0, rows[..., 2].astype(int)]
    return nl.EncodedTable(TICKS).decode(rows.reshape(-1, 3))


@holds("mixture", "log_density density conditional_density predict impute sample")
def test_a_tables_predictions(fit):
    rows, gaps = simulated_ticks(), {"ticks": np.nan, "height": np.nan}
    own, given = rows[rows.year == 96], pd.DataFrame([gaps | {"year": 96}])
    assert_mean(rows.year == 96, fit.density(given).mean())
    assert_mean(
        (rows.ticks == 1) & (rows.year == 96), np.exp(fit.log_density(given.assign(ticks=1))).mean()
    )
    # Given the year, the simulated rows weigh each draw by its chance of that year.
    weights = fit.density(given)[:, 0] / fit.density(given).sum()
    assert_mean(own.ticks == 2, weights @ fit.conditional_density("ticks", [2], given)[:, 0, 0])
    band = fit.predict("height", given.assign(year=np.nan), interval=0.8).iloc[0]
    assert_mean(
        np.column_stack([rows.height < band.low, rows.height < band.high]),
        [0.1, 0.9],
        reference_error=0.004,
    )
    assert_mean(rows.height, band["mean"])
    blank = pd.DataFrame([gaps | {"year": np.nan}] * 200)
    assert fit.impute(rows=blank[:1]).height[0] == round(band["mean"])
    for drawn in (fit.sample(8000), pd.concat(fit.impute(200, rows=blank[:10]))):
        assert_mean(
            drawn.height < band["mean"], np.mean(rows.height < band["mean"]), reference_error=0.005
        )


@holds("mixture", "standardized group_index columns num_clusters settled coclustering")
def test_a_tables_draws(fit):
    np.testing.assert_array_equal(fit.standardized, nl.EncodedTable(TICKS).values)
    pd.testing.assert_frame_equal(fit.columns, nl.EncodedTable(TICKS).columns)
    assert fit.group_index is None and fit.settled["clustering"] == (
        "clustering" not in (fit.doubt or "")
    )
    np.testing.assert_array_equal(fit.num_clusters, fit.samples["g_num_clusters"])
    many = {name: np.repeat(x, 50, 0) for name, x in fit.samples.items()}
    together = nl.coclustering(nl.cluster_labels(fit.model, many, *fit.model_args))
    # Its 20 draws give each chance an error of 0.11 at most.
    assert np.sqrt(np.mean((fit.coclustering() - together) ** 2)) < 0.5 / np.sqrt(20)


@holds("mixture", "cdf quantiles labels cluster_probabilities describe_clusters")
def test_one_column_and_its_clusters(fit):
    y = np.r_[np.random.default_rng(0).normal(0, 1, 50), np.random.default_rng(1).normal(30, 1, 32)]
    fit, grid = nl.fit_mixture(y, num_chains=1, num_samples=40), np.array([-0.5, 10.0, 30.5])
    slope, offset = np.polyfit(y, fit.standardized, 1)
    by_model = nl.posterior_cdf(fit.model, fit.samples, slope * grid + offset, *fit.model_args)
    np.testing.assert_allclose(fit.cdf(grid), by_model, atol=2e-4)
    np.testing.assert_allclose(np.diag(fit.cdf(fit.quantiles([0.3])[:, 0])), 0.3, atol=1e-5)
    assert fit.labels.tolist() == [0] * 50 + [1] * 32
    np.testing.assert_allclose(fit.cluster_probabilities([0.0, 30.0]), np.eye(3)[:2], atol=0.01)
    np.testing.assert_allclose(fit.describe_clusters(), [[50, y[:50].mean()], [32, y[50:].mean()]])


# ---- Regimes


@holds("regimes", "log_density columns forecast")
def test_a_series_density_and_forecast(fit):
    y, (z, *rest) = nl.datasets.geyser().waiting[:40].to_numpy(float), fit.model_args
    slope, offset = np.polyfit(y, z[:, 0], 1)  # Ties were spread, so this is the line to a percent.
    scaling, (column,) = fit._series.scaling, fit._series.encoding.columns
    exact = ((column.standardize(y) - scaling.centre) / scaling.scale)[:, None]
    np.testing.assert_allclose(exact[:, 0], slope * y + offset, atol=0.02)
    draws = {name: x for name, x in fit.samples.items() if name not in ("path", "is_outlier")}
    expected = jax.jit(lambda x: log_likelihood(fit.model, x, exact, *rest)["y"])(draws) + np.log(
        np.ptp(exact) / np.ptp(y)
    )
    # The fit leaves its lightest unused atoms to the remainder.
    np.testing.assert_allclose(
        np.exp(fit.log_density(y)).mean(0), np.exp(expected).mean(0), rtol=0.03
    )
    np.testing.assert_allclose(own_log_likelihood(fit), fit.log_density(y), atol=1e-5)
    assert fit.columns.type.tolist() == ["number"]

    moves, index = special.softmax(draws["rows_log_jumps"], -1), np.arange(20)
    chances, atoms = moves[index, fit.samples["path"][:, -1]], draws["g0_atoms"]
    for level, end in zip((0.5, 0.1, 0.9), fit.forecast(1, interval=0.8).iloc[0, :3], strict=True):
        at = (column.standardize(end + np.array([-0.5, 0.5])) - scaling.centre) / scaling.scale
        below = [
            (chances[:, :-1] * stats.norm.cdf(x, atoms[..., 0], atoms[..., 1] ** 0.5)).sum(1).mean()
            for x in at
        ]
        error = 4.5 * np.sqrt(level * (1 - level) / 2000)
        assert below[0] - error < level < below[1] + chances[:, -1].mean() + error


@holds(
    "regimes",
    "labels probabilities change transition_matrix dwell_times outlier_chances describe_regimes",
)
def test_a_series_paths(fit):
    paths = fit.samples["path"]
    np.testing.assert_allclose(fit.change[1:], (np.diff(paths) != 0).mean(0))
    np.testing.assert_allclose(fit.outlier_chances, fit.samples["is_outlier"].mean(0))
    np.testing.assert_array_equal(fit.labels, fit.probabilities.argmax(1))
    np.testing.assert_allclose(fit.dwell_times, 1 / (1 - np.diag(fit.transition_matrix)))
    assert fit.describe_regimes().steps.tolist() == np.bincount(fit.labels).tolist()

    shifted = np.array([[7] * 100] * 60 + [[3] * 70 + [5] * 30] * 40)
    found = nl.segmentation(shifted)
    assert found.change[70] == 0.4 and not found.labels.any()
    np.testing.assert_allclose(found.probabilities[[0, 99]], [[1, 0], [0.6, 0.4]], atol=1e-6)
    random = np.random.default_rng(0)
    first = random.integers(2, size=20_000)
    pairs = np.column_stack([first, first ^ (random.random(len(first)) < 0.1)]).ravel()
    np.testing.assert_allclose(
        nl.segmentation(pairs[None], np.arange(len(pairs)) // 2).dwell_times, 10, rtol=0.14
    )


# ---- Survival


@holds("survival", "coefficients causes typical_subjects")
def test_the_regression_is_the_models(fit):
    np.testing.assert_allclose(fit.coefficients, fit.samples["coefficients"], rtol=1e-5)
    assert fit.causes == (1,) and fit.typical_subjects()[0].age[0] == KIDNEY.age.mean()
    by_model = log_likelihood(fit.model, fit.samples, *fit.model_args)["lifetimes"]
    np.testing.assert_allclose(own_log_likelihood(fit), by_model, atol=1e-4)


@holds("survival", "mean_survival sample_survival incidence sample_incidence sample_lifetime")
def test_curves_against_the_gamma_process(fit):
    times, (nodes, weights) = [20.0, 100.0, 300.0], np.polynomial.hermite_e.hermegauss(15)
    process = nl.GammaProcessSurvival(
        dist.Exponential(KIDNEY.status.sum() / KIDNEY.time.sum()), 0.1
    )
    ages, groups = (KIDNEY.age - KIDNEY.age.mean()).to_numpy(), pd.factorize(KIDNEY.id)[0]

    def curves(slope, frailty, variance):
        posterior = process.condition(
            KIDNEY.time, KIDNEY.status, log_relative_risk=slope * ages + frailty[groups]
        )
        own = jax.numpy.append(variance**0.5 * nodes, frailty[0])
        return posterior.mean_survival(times, log_relative_risk=slope * ages[0] + own)

    draws = (fit.samples[name] for name in ("coefficients", "frailty", "frailty_variance"))
    each = np.asarray(jax.jit(jax.vmap(curves))(*draws)).mean(0)
    expected, subjects = (
        np.array([each[-1], weights @ each[:-1] / weights.sum()]),
        KIDNEY.iloc[[0, 0]].assign(id=[KIDNEY.id[0], -1]),
    )
    # That process takes tied failures as simultaneous, and the fit one after another.
    np.testing.assert_allclose(found := fit.mean_survival(subjects, times), expected, atol=0.005)
    np.testing.assert_allclose(fit.incidence(subjects, times), 1 - found)
    assert_mean(fit.sample_survival(subjects, times, 2000), found, reference_error=0.002)
    assert_mean(
        fit.sample_incidence(subjects, times, None, 2000, seed=1), 1 - found, reference_error=0.002
    )
    assert_mean(fit.sample_lifetime(subjects, 2000)[..., None] > times, found)
    assert np.ptp(fit.mean_survival(subjects.iloc[[1] * 4000], 100.0)) == 0


@holds("survival", "restricted_mean life_quantile")
def test_restricted_means_and_quantiles_against_the_mean_curve(fit):
    subjects, middles = (
        nl.datasets.kidney()[[*fit._study.covariates, "id"]][:3:2],
        np.arange(0.25, 150, 0.5),
    )
    assert_mean(
        fit.restricted_mean(subjects, 150, 2000), fit.mean_survival(subjects, middles).sum(1) / 2
    )
    # A share q has failed by t exactly when the curve at t is at or below 1 - q.
    curves = fit.sample_survival(subjects, 35.5, 2000, seed=1)
    assert_mean((fit.life_quantile(subjects, 0.4, 2000) <= 35.5) - 1.0 * (curves <= 0.6), 0.0)


def test_tied_lifetimes_in_any_order():
    fit = saved("survival")
    years = KIDNEY.assign(time=np.ceil(KIDNEY.time / 100), id=pd.factorize(KIDNEY.id)[0])
    orders = (years, pd.concat([years[::2], years[:0:-2]]))
    found = [fit._family.fit(fit._run, dataclasses.replace(fit._data, table=x)) for x in orders]
    np.testing.assert_allclose(*(x.mean_survival(years[:5], [1.0, 3.0]) for x in found), rtol=1e-9)


# ---- Species


@holds("species", "num_seen sampled new_species pool_size coverage hill_numbers")
def test_species_against_quadrature(fit):
    counts, z, logs = np.array([40, 22, 9, 5, 3, 2, 1, 1, 1]), fit.samples, np.arange(-60, 9, 0.02)
    assert fit.num_seen == 9 and fit.sampled == (84, "individuals")
    many = fit._family.fit(
        fit._run._replace(
            draws={n: np.repeat(x[:1, :1], 200, 1) for n, x in fit._run.draws.items()},
            overflow=np.zeros((1, 200), bool),
        ),
        fit._data,
    )
    sizes = np.exp(logs)
    numbers = np.exp(
        -z["discount"][0] * logs
        - z["rate"][0] * sizes
        + np.asarray(log_bend(z["bends"][0], logs), float)
    )
    numbers *= z["expected_seen"][0] / (numbers @ -np.expm1(-sizes))
    unseen = numbers * np.exp(-sizes)
    draws = lambda ask: np.concatenate([ask(seed=seed) for seed in range(10)])
    assert_mean(draws(functools.partial(many.new_species, 168)), unseen @ -np.expm1(-2 * sizes))
    if z["discount"][0] < -0.2:
        assert_mean(draws(many.pool_size), 9 + unseen.sum())
    assert (np.isinf(fit.pool_size()) == (z["discount"] >= 0)).all()

    # Whole communities are drawn: each seen species' size given its count, and the unseen ones.
    random, is_listed = np.random.default_rng(0), logs > -10
    chances = special.softmax(np.log(numbers + 1e-300) + counts[:, None] * logs - sizes, 1)
    seen = np.column_stack([random.choice(sizes, 2000, p=own) for own in chances])
    others = random.poisson(unseen[is_listed], (2000, is_listed.sum()))
    totals = seen.sum(1) + others @ sizes[is_listed] + unseen[~is_listed] @ sizes[~is_listed]
    coverage, simpson = (
        seen.sum(1) / totals,
        totals**2 / ((seen**2).sum(1) + others @ sizes[is_listed] ** 2),
    )
    found = draws(many.coverage)
    for own, truth in (
        (found, coverage),
        ((found - coverage.mean()) ** 2, (coverage - coverage.mean()) ** 2),
        (draws(functools.partial(many.hill_numbers, 2)), simpson),
    ):
        assert_mean(own, truth.mean(), reference_error=stats.sem(truth))


# ---- Fields, topics and networks


@holds("field", "intensity sample_intensity")
def test_an_intensity_is_the_models(fit):
    points, seen = np.array([1860.0, 1900.0]), fit.model_args[0]
    expected = at_each_draw(fit, lambda _, sites: sites["points"]["fn"].intensity(points))
    np.testing.assert_allclose(fit.sample_intensity(points), expected, rtol=1e-3)
    np.testing.assert_allclose(fit.intensity(points), expected.mean(0), rtol=1e-3)
    whole = at_each_draw(fit, lambda _, sites: sites["points"]["fn"].log_prob(seen))
    np.testing.assert_allclose(own_log_likelihood(fit).sum(1), whole, rtol=1e-3, atol=0.01)


def dirichlet_parameters(fit, draw, without=()):
    """Documents by topics, and topics by terms."""
    (documents, terms, shape), z = fit.model_args, fit.samples
    of_documents = np.tile(
        z["document_mass"][draw] * special.softmax(z["g0_log_jumps"][draw].astype(float)),
        (shape[0], 1),
    )
    of_topics = np.full((of_documents.shape[1], shape[1]), float(z["word_concentration"][draw]))
    for word in set(range(len(terms))) - set(without):
        of_documents[documents[word], z["topic"][draw, word]] += 1
        of_topics[z["topic"][draw, word], terms[word]] += 1
    return [x / x.sum(1, keepdims=True) for x in (of_documents, of_topics)]


@holds("topics", "vocabulary word_probability topics top_words shares proportions perplexity")
def test_topics_against_their_dirichlet_laws(fit):
    (documents, terms, shape), means = (
        fit.model_args,
        [dirichlet_parameters(fit, draw) for draw in range(20)],
    )
    assert sorted(fit.vocabulary[terms]) == sorted(" ".join(TEXTS).split())
    chances = np.mean([shares @ topics for shares, topics in means], 0)
    np.testing.assert_allclose(fit.word_probability(*np.indices(shape)), chances, rtol=1e-4)
    left_out = np.matmul(*dirichlet_parameters(fit, 3, without=[7]))[documents[7], terms[7]]
    assert own_log_likelihood(fit)[3, 7] == pytest.approx(np.log(left_out), abs=1e-3)

    sizes = np.mean(
        [np.bincount(x, minlength=len(means[0][1])) for x in fit.samples["topic"][:10]], 0
    )
    slots = np.argsort(-sizes, stable=True)[: len(fit.shares)]
    np.testing.assert_allclose(fit.shares, sizes[slots] / len(terms))
    np.testing.assert_allclose(fit.topics, np.mean([x[slots] for _, x in means[:10]], 0), rtol=1e-4)
    assert fit.top_words(1)[0].tolist() == fit.topics.idxmax(axis=1).tolist()
    own = [x[:, slots] / x[:, slots].sum(1, keepdims=True) for x, _ in means[:10]]
    np.testing.assert_allclose(fit.proportions(), np.mean(own, 0), atol=1e-4)

    # Given one word of a new document, its topic is summed out, and so the second has a closed form.
    def second_chance(draw, term):
        mass, (shares, topics) = fit.samples["document_mass"][draw], means[draw]
        root, own = shares[2], topics[:, term]  # Document 2 is empty, and has the root's shares.
        return (mass * root @ own + root[:-1] @ own[:-1] ** 2 / (root[:-1] @ own[:-1])) / (mass + 1)

    expected = np.mean([second_chance(draw, 0) for draw in range(20)])
    assert fit.perplexity([[fit.vocabulary[0]] * 2] * 500) == pytest.approx(1 / expected, rel=0.03)


@pytest.mark.parametrize("kind", ["graph", "communities"])
def test_links_are_the_models(kind):
    fit = saved(kind)
    links = fit.model_args[0].links
    rates = np.exp(
        at_each_draw(fit, lambda _, sites: (law := sites["edges"]["fn"]).log_rates(law.log_jumps))
    )
    pairs = np.column_stack([fit.nodes[links.sources], fit.nodes[links.targets]])
    np.testing.assert_allclose(fit.link_probability(pairs), -np.expm1(-rates).mean(0), rtol=1e-3)
    if kind == "communities":  # A plain graph's density has its unseen mass integrated out.
        whole = at_each_draw(fit, lambda _, sites: sites["edges"]["fn"].log_prob(links.counts))
        np.testing.assert_allclose(own_log_likelihood(fit).sum(1), whole, rtol=1e-3)


@holds("graph", "nodes link_probability sparse_probability growth memberships")
def test_a_networks_growth_and_communities(fit):
    z = fit.samples
    assert set(fit.nodes) == set(NAMES.source) | set(NAMES.target)
    assert fit.sparse_probability == np.mean(z["discount"] >= 0)
    # In a multigraph the new edges are Poisson(2 T N + N²), and N has the measure's own moments.
    total, mean = (
        z["sociability"].sum(1) + z["unseen_mass"],
        np.exp(z["log_mass"]) * z["rate"] ** (z["discount"] - 1),
    )
    expected = np.mean(2 * total * mean + mean**2 + mean * (1 - z["discount"]) / z["rate"])
    assert_mean(
        [fit.growth(2.0, seed=seed).loc["new edges", "mean"] for seed in range(40)], expected
    )
    strengths = saved("communities").samples["strength"][:10].astype(float)
    ends = np.mean(strengths[:, :-1] * strengths.sum(1, keepdims=True), 0)
    largest = ends[:, ends.sum(0).argmax()] / ends.sum(1)
    np.testing.assert_allclose(saved("communities").memberships[0], largest, atol=0.05)


@holds("graph", "missing_links labels describe_groups")
def test_missing_links_and_groups(fit):
    linked = {frozenset(x) for x in NAMES.iloc[:, :2].to_numpy()}
    pairs = [x for x in itertools.combinations(fit.nodes, 2) if frozenset(x) not in linked]
    for own in (fit, saved("communities")):
        np.testing.assert_allclose(
            own.missing_links(4).chance, np.sort(own.link_probability(pairs))[:-5:-1]
        )
    labels, table = saved("communities").labels, saved("communities").describe_groups()
    ends = labels[NAMES.iloc[:, :2].to_numpy().ravel()].to_numpy().reshape(-1, 2)
    assert table["links inside"][0] == pytest.approx(
        2 * (ends == 0).all(1).sum() / (ends == 0).sum()
    )
    assert table["size"].tolist() == labels.value_counts().tolist() and not fit.labels.any()


def test_groups_split_what_no_link_joins_and_merge_what_is_too_fine():
    cliques = np.arange(96) // 8
    links = sparse.csr_array((cliques == cliques[:, None]) - np.eye(96))
    for communities in (cliques // 3, np.arange(96) // 4):
        found = recognisable(links, communities)
        assert found.max() == 11 and len(set(zip(found, cliques, strict=True))) == 12


@holds("mixture", "classify strangest")
def test_new_rows_of_a_table(fit):
    rows = TICKS[:4].assign(year=[95, 96, 1999, 97])
    found = fit.classify(rows.iloc[:, ::-1])
    np.testing.assert_allclose(
        found, fit.cluster_probabilities(rows.assign(year=[95, 96, np.nan, 97]))
    )
    with pytest.warns(UserWarning, match="lack the columns .'height'"):
        np.testing.assert_allclose(
            fit.classify(rows[["ticks", "year"]]), fit.classify(rows.assign(height=np.nan))
        )
    assert found.index.equals(rows.index) and found.columns[-1] == "new"
    odd = fit.strangest(2, rows.assign(height=[460, 900, 470, 480]))
    assert odd.index[0] == rows.index[1] and odd.because.iloc[0].startswith("height = 900")


def test_what_sets_a_cluster_apart():
    flag, is_member = Column("repeat", "category", levels=(0, 1)), np.arange(200) < 100
    values = np.r_[np.arange(100) < 49, np.arange(100) < 2].astype(float)
    assert what_sets_apart([(flag, values)], is_member) == "repeat = 1 in 49% (others 2%)"
    np.testing.assert_allclose(
        stability(np.array([0, 0, 0, 1]), np.array([[5, 5, 7, 7], [2, 2, 2, 3]])), [5 / 6, 3 / 4]
    )


@holds("regimes", "classify spells")
def test_new_steps_and_spells(fit):
    y, spells = nl.datasets.geyser()[:40].waiting, fit.spells()
    assert np.repeat(spells.regime, spells.steps).tolist() == fit.labels.tolist()
    assert (spells.end - spells.start + 1).equals(spells.steps)
    found = fit.classify(y)
    # The paths are 20 draws of what `classify` sums over.
    assert np.abs(found.to_numpy()[:, :-1] - fit.probabilities).mean() < 0.5 / np.sqrt(20)
    online = fit.classify(y, online=True)
    np.testing.assert_allclose(online.iloc[24], fit.classify(y[:25]).iloc[-1], atol=1e-5)
    np.testing.assert_allclose(online.sum(axis=1), 1, atol=1e-5)


@pytest.mark.parametrize("rule", ["MS", "ME", "B", "W", "6h", "QS", "YS"])
def test_a_forecast_keeps_the_calendar(rule):
    dates = pd.Series(pd.date_range("2020-01-01", periods=25, freq=rule))
    assert later_times(dates[:20], 5) == dates[20:].tolist()


@holds("topics", "examples prevalence merge")
def test_examples_prevalence_and_merged_topics(fit):
    shares, by = fit.proportions(), np.arange(len(TEXTS)) % 5
    best = fit.examples(1)
    assert best.document.tolist() == shares.idxmax().tolist()
    np.testing.assert_allclose(fit.prevalence(by).loc[1], shares[by == 1].mean())
    band = fit.prevalence(by, interval=0.9)
    assert ((band.low < band["mean"]) & (band["mean"] < band.high)).all()
    one = fit.merge(1)
    counts = pd.Series(" ".join(TEXTS).split()).value_counts()[fit.vocabulary]
    np.testing.assert_allclose(one.topics.iloc[0], counts / counts.sum(), atol=0.01)
    counts = np.array([[9.0, 1, 0, 0], [0, 0, 5, 5], [8, 3, 0, 0], [0, 1, 4, 6]])
    assert grouped(counts, counts, 2).tolist() == [0, 1, 0, 1]


@holds("field", "coefficients")
def test_a_field_with_covariates(fit):
    plane = saved("plane")
    assert fit.coefficients.shape == (20, 0)
    grid = plane.model_args[5]
    np.testing.assert_allclose(
        plane.coefficients * TERRAIN.iloc[:, 2:].std(), plane.samples["effects"], rtol=0.2
    )
    cells = (TERRAIN[["x", "y"]].to_numpy() / [1000, 500] * grid.shape[:2]).astype(int)
    assert np.corrcoef(grid[*cells.T, 0], TERRAIN.elevation)[0, 1] > 0.98
    by_model = at_each_draw(plane, lambda _, sites: sites["points"]["fn"].intensity(TREES[:3]))
    np.testing.assert_allclose(plane.sample_intensity(TREES[:3]), by_model, rtol=1e-4)


# ---- Areas


@holds("areas", "rates relative_risks exceedance coefficients shares risk rates_in")
def test_rates_and_risks(fit):
    def of_the_law(_, sites):
        law = sites["counts"]["fn"]
        places = law.field.intensity(np.array([fit._atlas.project(np.array([-80.0, 36.2]))]))
        parts = (
            law.mean,
            law.concentration,
            law.log_prob(sites["counts"]["value"]),
            law.additive / law.rates,
            places,
        )
        return jax.numpy.stack(jax.numpy.broadcast_arrays(*parts))

    means, shapes, logs, added, places = at_each_draw(fit, of_the_law).swapaxes(0, 1)
    np.testing.assert_allclose(own_log_likelihood(fit), logs[:, 1:], atol=1e-3)  # One is missing.
    np.testing.assert_allclose(fit.risk([[-80.0, 36.2]]), places[:, :1], rtol=1e-4)
    cases, births = COUNTIES.deaths_1974.to_numpy(), COUNTIES.births_1974.to_numpy()
    # Given a draw, an area's own factor is a gamma variable.
    levels = stats.gamma.cdf(
        fit.rates * births / means * (shapes + means * ~np.isnan(cases)),
        shapes + np.nan_to_num(cases),
    )
    assert_law(levels.ravel(), "uniform")
    np.testing.assert_allclose(fit.rates / fit.relative_risks, np.nansum(cases) / births[1:].sum())
    np.testing.assert_allclose(fit.exceedance(1.2), (fit.relative_risks > 1.2).mean(0))
    np.testing.assert_allclose(
        fit.shares["later"], np.average(added, 1, fit.rates * births), rtol=1e-4
    )
    np.testing.assert_allclose(
        fit.coefficients.nonwhite * COUNTIES.nonwhite.std(ddof=0),
        fit.samples["effects"][:, 0],
        rtol=1e-5,
    )
    both = shapely.union_all([shapely.geometry.shape(x) for x in COUNTIES.geometry[:2]])
    found = fit.rates_in([both, shapely.box(0, 0, 1, 1)])
    np.testing.assert_allclose(found[:, 0], np.average(fit.rates[:, :2], 1, births[:2]), rtol=0.02)
    assert np.isnan(found[:, 1]).all()


# ---- Factors


@holds("factors", "loadings zero_probabilities variance_explained num_factors")
def test_factors_are_aligned_whatever_their_order_and_sign(fit):
    random, draws = np.random.default_rng(0), {name: x.copy() for name, x in fit._run.draws.items()}
    for place in np.ndindex(2, 10):
        order, signs = random.permutation(12), random.choice([-1, 1], 12)
        draws["z"][place], draws["values"][place] = (
            draws["z"][place][:, order],
            draws["values"][place][:, order] * signs,
        )
    shuffled = fit._family.fit(fit._run._replace(draws=draws), fit._data)
    for name in ("loadings", "zero_probabilities", "variance_explained", "num_factors", "scores"):
        np.testing.assert_allclose(getattr(shuffled, name), getattr(fit, name), atol=1e-5)
    assert (
        sorted(fit.loadings.abs().idxmax().str[0]) == ["C", "N"] and np.median(fit.num_factors) == 2
    )
    observed = ITEMS.corr().to_numpy() - fit.loadings.to_numpy() @ fit.loadings.to_numpy().T
    assert np.abs(observed[np.triu_indices(6, 1)]).max() < 2 / np.sqrt(150)
    np.testing.assert_allclose(fit.variance_explained.mean(0), (fit.loadings**2).mean(), atol=0.03)
    assert (fit.zero_probabilities.to_numpy()[fit.loadings.abs() > 0.5] == 0).all()


@holds("factors", "scores transform impute")
def test_rows_against_scores_from_the_prior_weighted_by_the_model(fit):
    row, (y, cutpoints, room) = ITEMS[:1].assign(N1=np.nan), fit.model_args
    seen, scores = (
        np.where(row.isna(), np.nan, y[:1]),
        np.random.default_rng(0).normal(size=(100_000, room)),
    )

    def at(draw):
        sites = handlers.trace(handlers.substitute(fit.model, draw | {"scores": scores})).get_trace(
            np.repeat(seen, len(scores), 0), cutpoints, room
        )
        law = sites["y"]["fn"]
        logs = law.log_prob(seen).sum(1)
        answers = 1 + law.sample(KEY)[:, 3]
        return jax.nn.softmax(logs) @ jax.numpy.column_stack([answers, scores]), jax.nn.logmeanexp(
            logs + law.log_prob(y[:1])[:, 3]
        )

    means, logs = jax.lax.map(at, fit.samples)
    assert fit.impute(row).N1.iloc[0] == pytest.approx(float(means[:, 0].mean()), abs=0.02)
    np.testing.assert_allclose(
        fit.transform(row).iloc[0], fit._alignment.mean(np.asarray(means[:, 1:])), atol=0.02
    )
    np.testing.assert_allclose(own_log_likelihood(fit)[:, 0], logs, atol=0.06)
    np.testing.assert_allclose(fit.scores[:3], fit.transform(ITEMS[:3]))


# ---- No answer depends on the others in its call, on their order, or on a file.

PAIRS = NAMES.iloc[:6, :2]
QUESTIONS = [
    ("mixture", TICKS[:6], lambda fit, rows: fit.log_density(rows).T),
    ("mixture", TICKS[:6], lambda fit, rows: fit.predict("height", rows, interval=0.9)),
    ("mixture", TICKS[:6], lambda fit, rows: fit.cluster_probabilities(rows)),
    ("mixture", TICKS[:6], lambda fit, rows: fit.impute(rows=rows.assign(height=np.nan)).height),
    ("mixture", TICKS[:6], lambda fit, rows: fit.conditional_density("year", [95], rows)[..., 0].T),
    ("survival", KIDNEY[:6], lambda fit, rows: fit.mean_survival(rows, [50.0])),
    ("survival", KIDNEY[:6], lambda fit, rows: fit.incidence(rows[["age"]], [50.0])),
    ("survival", KIDNEY[:6], lambda fit, rows: fit.sample_survival(rows[["age"]], 50.0, 9).T),
    ("field", pd.Series(np.linspace(1860, 1950, 6)), lambda fit, rows: fit.intensity(rows)),
    ("topics", pd.Series(range(6)), lambda fit, rows: fit.word_probability(1, rows)),
    ("factors", ITEMS[:6], lambda fit, rows: fit.impute(rows.assign(N1=np.nan)).N1),
    ("inspections", VISITS[40:52:2], lambda fit, rows: fit.mean_survival(rows, [12.5])),
    ("directed", PAIRS, lambda fit, rows: fit.link_probability(rows)),
    ("communities", PAIRS, lambda fit, rows: fit.link_probability(rows)),
]


@pytest.mark.parametrize("kind, rows, ask", QUESTIONS)
def test_an_answer_stands_alone(kind, rows, ask, tmp_path):
    together = np.asarray(ask(saved(kind), rows), float)
    np.testing.assert_allclose(
        np.asarray(ask(saved(kind), rows.iloc[[4, 1]]), float), together[[4, 1]], rtol=1e-5
    )
    saved(kind).save(tmp_path / "fit.nc")
    np.testing.assert_allclose(
        np.asarray(ask(nl.load_fit(tmp_path / "fit.nc"), rows), float), together, rtol=1e-6
    )
