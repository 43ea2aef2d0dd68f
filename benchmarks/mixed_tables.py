"""Gaps, predictions and synthetic rows on real tables of mixed columns."""

import io
import tempfile
import warnings

import numpy as np
import pandas as pd
from real_tables import split
from scipy import stats
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from timing import Row, run_r, with_error

import numpyro_levy as nl

# No default was chosen on these tables of R's MASS.
NOT_TUNED_ON = {"Boston": "Boston", "Pima": "Pima.te", "birth weights": "birthwt[-1]"}


def six_tables():
    yield "ticks", nl.datasets.ticks()
    yield "air quality", nl.datasets.airquality().iloc[:, :5].dropna()
    yield "diamonds", nl.datasets.diamonds()[:600]
    for name, table in NOT_TUNED_ON.items():
        if text := run_r("MASS", f"write.csv({table}, row.names = FALSE)"):
            yield name, pd.read_csv(io.StringIO(text))


def by_mice(table):
    """The mean of five imputations of the numbers."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        table.to_csv(file.name, index=False)
        text = run_r(
            "mice",
            f"d <- read.csv('{file.name}', stringsAsFactors = TRUE, na.strings = ''); "
            "write.csv(complete(mice(d, printFlag = FALSE, seed = 1), 'long'), row.names = FALSE)",
            seconds=20,
        )
    if text is None:
        return table
    return (
        pd.read_csv(io.StringIO(text)).groupby(".id").mean(numeric_only=True).set_axis(table.index)
    )


def by_iterating(table):
    coded = pd.get_dummies(table, dtype=float)
    filled = (
        IterativeImputer(max_iter=30).fit_transform(coded / coded.std()) * coded.std().to_numpy()
    )
    return pd.DataFrame(filled, coded.index, coded.columns)


def by_copula(codes, random):
    normal = stats.norm.ppf(
        codes.sample(frac=1, random_state=0).rank(method="first") / (len(codes) + 1)
    )
    drawn = random.multivariate_normal(np.zeros(codes.shape[1]), np.corrcoef(normal.T), len(codes))
    shares = stats.norm.cdf(drawn).T
    return np.transpose(
        [np.quantile(codes[x], p, method="nearest") for x, p in zip(codes, shares, strict=True)]
    )


def detection(real, fake):
    """The area under the ROC curve of a classifier that tells them apart. At 0.5 it cannot."""
    classifier, is_fake = (
        HistGradientBoostingClassifier(max_iter=60),
        np.repeat([0, 1], [len(real), len(fake)]),
    )
    return cross_val_score(
        classifier, np.vstack([real, fake]), is_fake, cv=3, scoring="roc_auc"
    ).mean()


def one_split(table, seed):
    random, (train, test) = np.random.default_rng(seed), split(len(table), seed)
    real, table = table.iloc[test], table.iloc[train]
    hidden = pd.DataFrame(random.random(table.shape) < 0.1, table.index, table.columns)
    fit = nl.fit_mixture(gappy := table.mask(hidden), seed, budget=1)
    kinds = fit.columns.type
    numbers = list(kinds.index[kinds.isin(["number", "positive", "count", "proportion"])])
    errors = [
        np.sqrt(
            np.mean(
                ((filled[numbers] - table[numbers]) / table[numbers].std()).values[hidden[numbers]]
                ** 2
            )
        )
        for filled in (fit.impute(), by_iterating(gappy), by_mice(gappy))
    ]
    bands = (fit.predict(name, gappy[hidden[name]], interval=0.9) for name in numbers)
    inside = [
        table[x][hidden[x]].between(band.low, band.high)
        for x, band in zip(numbers, bands, strict=True)
    ]
    synthetic = fit.sample(len(table))
    impossible = (synthetic[numbers] < 0).sum() @ (table[numbers].min() >= 0)

    def codes(rows):
        texts = table.select_dtypes(exclude="number")
        return rows.assign(
            **{x: pd.Index(texts[x].unique()).get_indexer(rows[x]) for x in texts}
        ).astype(float)

    fakes = (codes(synthetic)[list(table)], by_copula(codes(table), random))
    return [
        *errors,
        np.concatenate(inside).mean(),
        impossible,
        *(detection(codes(real), x) for x in fakes),
    ]


def imputation(args):
    warnings.simplefilter("ignore")
    for name, table in six_tables():
        found = np.transpose([one_split(table, seed) for seed in range(args.splits or 3)])
        ours, iterated, mice, covered, _, seen, copula = (with_error(x, 2) for x in found)
        yield Row(
            name,
            f"{ours} | {iterated} | {mice} | {covered} | {found[4].sum():.0f} | {seen} | {copula}",
        )


def diamonds(args):
    warnings.simplefilter("ignore")
    table, found = nl.datasets.diamonds(), []
    x = pd.get_dummies(table.drop(columns="price").assign(carat=np.log(table.carat)), dtype=float)
    for seed in range(args.splits or 3):
        train, test = split(len(table), seed)
        peer = np.exp(
            LinearRegression().fit(x.iloc[train], np.log(table.price[train])).predict(x.iloc[test])
        )
        ours = nl.fit_mixture(table.iloc[train], seed).predict("price", table.iloc[test])
        found.append(
            [
                [np.abs(e).mean(), np.sqrt(np.mean(e**2))]
                for e in (ours - table.price[test].values, peer - table.price[test].values)
            ]
        )
    for name, (ours, theirs) in zip(("absolute", "root square"), np.transpose(found), strict=True):
        yield Row(
            f"Diamonds, mean {name} error in price",
            f"{with_error(ours, 0)}; log-linear {with_error(theirs, 0)}",
        )
