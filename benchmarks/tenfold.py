"""Every fit at ten times the size of its example, asked every question, saved and reported.

Each case runs as this script, in a fresh process.
"""

import sys
import time

import numpy as np
import pandas as pd
from areas import hot_spot
from scipy import sparse
from whole_waits import waited

import numpyro_levy as nl

RANDOM = np.random.default_rng(0)
FOR_EVERY_FIT = "describe() summary() check() doubt to_arviz() save('fit.nc') report('fit.html')"
# `x` is the fitted table. A property is asked by its name.
QUESTIONS = {
    "mixture": "labels settled strangest() describe_clusters() impute() impute(5) classify(x) sample(1000) "
    "log_density(x[:1000]) predict(x.columns[0],x[:100],interval=0.9) "
    "conditional_density(x.columns[0],np.linspace(0.2,2,50),x[:5])",
    "survival": "mean_survival(x,[500,1000]) sample_survival(x[:100],[500,1000]) sample_lifetime(x[:100]) "
    "restricted_mean(x[:100],1000) life_quantile(x[:100],0.1)",
    "species": "coverage() hill_numbers() new_species([10,1000]) pool_size()",
    "field": "intensity(x[:1000]) sample_intensity(x[:1000])",
    "regimes": "labels probabilities change outlier_chances spells() transition_matrix dwell_times "
    "forecast(20) classify(x[:3000]) classify(x[:3000],online=True) log_density(x[:3000])",
    "topics": "top_words() topics proportions() examples() merge(6) perplexity(x[:20]) "
    "prevalence(np.arange(x.shape[0])%10,interval=0.9) word_probability([0,1],[0,1])",
    "graph": "sparse_probability growth() labels describe_groups() missing_links() "
    "link_probability(x.iloc[:1000,:2])",
    "areas": "rates relative_risks exceedance() shares risk([[0.5,0.5]]) rates_in(x.geometry[:100])",
    "factors": "loadings zero_probabilities num_factors variance_explained scores impute() "
    "transform(x[:1000])",
}


def repeated(table, times=10):
    return pd.concat([table] * times, ignore_index=True)


def liver():
    table = repeated(nl.datasets.pbc())
    return table.assign(
        days=table.days * RANDOM.uniform(0.8, 1.2, len(table)), pair=table.index // 2
    )


def presences(sites, species):
    return RANDOM.random((sites, species)) < RANDOM.beta(0.3, 1.0, species)


def returns():
    return repeated(nl.datasets.sp500()) + RANDOM.normal(0, 0.1, (10 * len(nl.datasets.sp500()), 1))


def network():
    return pd.DataFrame((20_000 * RANDOM.random((170_000, 2)) ** 3).astype(int))


def star():
    return pd.DataFrame(
        {"hub": 0, "leaf": np.arange(1, 20_001), "count": np.r_[10**9, np.ones(19_999, int)]}
    )


def strips():
    from shapely import box

    people = RANDOM.lognormal(6, 2, 1000)
    shapes = [box(k / 1000, 0, (k + 1) / 1000, 1) for k in range(1000)]
    cases = RANDOM.poisson(people * 0.01 * np.exp(np.sin(np.arange(1000) / 100)))
    return pd.DataFrame({"geometry": shapes, "people": people, "cases": cases})


def wide():
    scores = RANDOM.normal(size=(100, 3))
    return pd.DataFrame(scores[:, np.arange(300) % 3] + RANDOM.normal(size=(100, 300)))


def long_texts():
    counts = nl.datasets.austen().to_numpy()
    return sparse.csr_array(np.array([x.sum(0) for x in np.array_split(counts, 3)]))


LIFE, COUNTS = ["days", "died", ["age", "bili", "edema"]], ["cases", "people"]
# A case's fit, its data, and its further arguments by position and by name.
IN_ROWS = {
    "6,000 diamonds": ("mixture", nl.datasets.diamonds, [], {}),
    "4,160 patients": ("survival", liver, LIFE, {}),
    "500 sites by 225 species": ("species", lambda: presences(500, 225), [], {}),
    "3,604 trees": ("field", nl.datasets.bei, [], {}),
    "27,800 days": ("regimes", returns, [], {}),
    "256,000 words": ("topics", nl.datasets.austen, [], {}),
    "170,000 edges": ("graph", network, [], {}),
    "1,024 squares": ("areas", lambda: hot_spot(32, 0)[0], COUNTS, {}),
    "28,000 people": ("factors", lambda: repeated(nl.datasets.bfi().iloc[:, :25]), [], {}),
}
AWKWARD = {
    "100 rows by 300 columns": ("mixture", wide, [], {}),
    "2,080 strata of two": ("survival", liver, LIFE, {"strata": "pair"}),
    "5 sites by 22,500 species": ("species", lambda: presences(5, 22_500), [], {}),
    "3,604 trees on a strip 500 times as long as wide": (
        "field",
        lambda: np.asarray(nl.datasets.bei()) / [1, 250],
        [],
        {},
    ),
    "5,560 sequences of five days": (
        "regimes",
        lambda: returns().assign(run=lambda x: x.index // 5),
        [],
        {"sequences": "run"},
    ),
    "3 documents of 85,000 words": ("topics", long_texts, [], {}),
    "a star of 20,000 edges, one with a count of 10⁹": ("graph", star, [], {}),
    "1,000 thin strips": ("areas", strips, COUNTS, {}),
    "100 people by 300 items": ("factors", wide, [], {}),
}


def run_case(kind, make_data, args, settings):
    x, began = make_data(), time.process_time()
    fit = getattr(nl, f"fit_{kind}")(x, *args, **settings)
    seconds = {"the fit": time.process_time() - began}
    for question in f"{QUESTIONS[kind]} {FOR_EVERY_FIT}".split():
        began = time.process_time()
        eval(f"fit.{question}", {"fit": fit, "x": x, "np": np})
        seconds[question] = time.process_time() - began
    print(kind, {name: round(x, 1) for name, x in seconds.items() if x > 1})


def _each(cases):
    works = [(f"`fit_{cases[x][0]}`, {x}", [sys.executable, __file__, x], False) for x in cases]
    return waited(works, {})


def in_rows(_):
    return _each(IN_ROWS)


def in_awkward_shapes(_):
    return _each(AWKWARD)


if __name__ == "__main__":
    run_case(*(IN_ROWS | AWKWARD)[sys.argv[1]])
