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
NOT_TUNED_ON = {
    "Pima": "Pima.te",
    "birth weights": "birthwt[-1]",
    "crabs": "crabs[-3]",
    "students": "na.omit(survey)",
}
SYNTHETIC_TABLES = 8


def tables():
    yield "ticks", nl.datasets.ticks()
    yield "air quality", nl.datasets.airquality().iloc[:, :5].dropna()
    yield "diamonds", nl.datasets.diamonds()[:600]
    for name, table in ({"Boston": "Boston"} | NOT_TUNED_ON).items():
        if text := run_r("MASS", f"write.csv({table}, row.names = FALSE)"):
            yield name, pd.read_csv(io.StringIO(text), keep_default_na=False)


def by_mice(table):
    """The mean of thirty imputations of the numbers."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        table.to_csv(file.name, index=False)
        text = run_r(
            "mice",
            f"d <- read.csv('{file.name}', stringsAsFactors = TRUE, na.strings = ''); "
            "write.csv(complete(mice(d, m = 30, printFlag = FALSE, seed = 1), 'long'), row.names = FALSE)",
            seconds=300,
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
    """It has the columns' own values as its margins, and sees the same cells as we do."""
    ranks = codes.sample(frac=1, random_state=0).rank(method="first")
    correlation = (ranks / (ranks.count() + 1)).apply(stats.norm.ppf).corr()
    drawn = random.multivariate_normal(np.zeros(codes.shape[1]), correlation, len(codes))
    pairs = zip(codes, stats.norm.cdf(drawn).T, strict=True)
    return np.transpose([np.nanquantile(codes[x], p, method="inverted_cdf") for x, p in pairs])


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
    synthetic = fit.sample(SYNTHETIC_TABLES * len(table))
    impossible = (synthetic[numbers] < 0).sum() @ (table[numbers].min() >= 0)

    def codes(rows):
        texts = table.select_dtypes(exclude="number")
        return rows.assign(
            **{x: pd.Index(texts[x].unique()).get_indexer(rows[x]) for x in texts}
        ).astype(float)

    fakes = (
        np.split(codes(synthetic)[list(table)].to_numpy(), SYNTHETIC_TABLES),
        [by_copula(codes(table).mask(hidden), random) for _ in range(SYNTHETIC_TABLES)],
    )
    return [
        *errors,
        np.concatenate(inside).mean(),
        impossible,
        *(np.mean([detection(codes(real), x) for x in own]) for own in fakes),
    ]


def imputation(args):
    warnings.simplefilter("ignore")
    for name, table in tables():
        found = np.transpose([one_split(table, seed) for seed in range(args.splits or 3)])
        # The peers' figures are given less ours, since all share the noise of a split.
        found[[1, 2, 6]] -= found[[0, 0, 5]]
        cells = [with_error(x, 3) for x in found]
        cells[4] = f"{found[4].sum():.0f} impossible"
        yield Row(name, " | ".join(cells))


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
