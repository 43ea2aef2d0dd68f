"""A small fit of every kind, and one answer that each gives. As a script, it saves them, or those
that are named next, in a folder.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl

FEW = {"num_samples": 10, "budget": 1}
SHORT = FEW | {"num_warmup": 30}
TEXTS = ["oak elm ash oak elm", "cod eel ray cod", "", "eel", "ash oak elm"] * 3
TICKS, KIDNEY = nl.datasets.ticks()[::10], nl.datasets.kidney()
VISITS, ITEMS = nl.datasets.cosmesis(), nl.datasets.bfi().filter(regex="^[CN][1-3]")[:150]
COUNTIES = nl.datasets.sids()[:30].eval("nonwhite = nonwhite_births_1974 / births_1974")
COUNTIES = COUNTIES.assign(
    later=COUNTIES.deaths_1979, deaths_1974=COUNTIES.deaths_1974.mask(COUNTIES.index == "Ashe")
)
TREES, TERRAIN = np.asarray(nl.datasets.bei())[::40], nl.datasets.bei_terrain()[::7]
NAMES = nl.datasets.miserables()[:40]


@nl.moment_match(tolerance=0.01)
def own_model(y):
    centre = numpyro.sample("centre", dist.Normal(20.0, 5.0))
    g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(centre, 0.01, 2.0, 1.0))
    numpyro.deterministic("shares", g.normalize().jumps)
    with numpyro.plate("galaxy", len(y)):
        numpyro.sample("y", nl.InfiniteMixture(g), obs=y)


def fit_of(kind, **settings):
    function, args, own = CALLS[kind]
    return function(*args, **own | settings)


CALLS = {
    "mixture": (nl.fit_mixture, [TICKS], SHORT | {"num_chains": 2}),
    "survival": (nl.fit_survival, [KIDNEY, "time", "status", ["age"]], FEW | {"frailty": "id"}),
    "species": (nl.fit_species, [[40, 22, 9, 5, 3, 2, 1, 1, 1]], FEW),
    "sites": (nl.fit_species, [nl.datasets.sipoo()[:6]], SHORT),
    "field": (nl.fit_field, [nl.datasets.coal()], FEW),
    "regimes": (nl.fit_regimes, [nl.datasets.geyser()[:40].waiting], SHORT | {"max_clusters": 12}),
    "topics": (nl.fit_topics, [TEXTS], SHORT),
    "graph": (nl.fit_graph, [NAMES], SHORT),
    "communities": (nl.fit_graph, [NAMES.iloc[:, :2]], SHORT | {"communities": True}),
    "inspections": (
        nl.fit_survival,
        [VISITS, "lower", None, ["treatment"]],
        FEW | {"upper": "upper"},
    ),
    "factors": (
        nl.fit_factors,
        [ITEMS],
        FEW | {"types": {"C1": "number"}, "max_clusters": 12, "num_warmup": 200},
    ),
    "areas": (
        nl.fit_areas,
        [COUNTIES, "deaths_1974", "births_1974", ["nonwhite"]],
        FEW | {"additive": ["later"]},
    ),
    "plane": (nl.fit_field, [TREES, ((0, 0), (1000, 500))], SHORT | {"covariates": TERRAIN}),
    "directed": (nl.fit_graph, [NAMES.iloc[:, :2], True], SHORT),
    "model": (nl.fit_model, [own_model, nl.datasets.galaxies()[::4]], SHORT),
}
ANSWERS = {
    "mixture": lambda fit: fit.log_density(TICKS[:3]).mean(0),
    "survival": lambda fit: fit.mean_survival(KIDNEY[:2], [100.0]),
    "species": lambda fit: fit.coverage(),
    "sites": lambda fit: fit.coverage(),
    "inspections": lambda fit: fit.mean_survival(VISITS[:1], [12.5, 30.0]),
    "factors": lambda fit: fit.transform(ITEMS[:3]),
    "areas": lambda fit: fit.risk([[-80.0, 36.2]]).mean(0),
    "plane": lambda fit: fit.intensity([[300.0, 200.0]]),
    "directed": lambda fit: fit.link_probability([("Myriel", "Valjean"), ("Valjean", "Myriel")]),
    "model": lambda fit: fit.summary()["mean"],
    "field": lambda fit: fit.intensity([1870.0, 1920.0]),
    "regimes": lambda fit: fit.log_density([55, 80, 71]).mean(0),
    "topics": lambda fit: fit.word_probability([0, 2], [1, 3]),
    "graph": lambda fit: fit.link_probability([("Myriel", "Valjean")]),
    "communities": lambda fit: fit.link_probability([("Myriel", "Valjean")]),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    answers = json.loads((folder / "answers.json").read_text()) if sys.argv[2:] else {}
    for kind in sys.argv[2:] or CALLS:
        (fit := fit_of(kind)).save(folder / f"{kind}.nc")
        answers[kind] = np.asarray(ANSWERS[kind](fit), float).tolist()
    (folder / "answers.json").write_text(json.dumps(answers))
