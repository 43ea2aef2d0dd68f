"""A small fit of every kind, and one answer that each gives. As a script, it saves them in a folder."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import numpyro_levy as nl

FEW = {"num_samples": 10, "budget": 1}
SHORT = FEW | {"num_warmup": 30}
TEXTS = ["oak elm ash oak elm", "cod eel ray cod", "", "eel", "ash oak elm"] * 3
TICKS, KIDNEY = nl.datasets.ticks()[::10], nl.datasets.kidney()
NAMES = nl.datasets.miserables()[:40]
FITS = {
    "mixture": lambda: nl.fit_mixture(TICKS, num_chains=2, **SHORT),
    "survival": lambda: nl.fit_survival(KIDNEY, "time", "status", ["age"], frailty="id", **FEW),
    "species": lambda: nl.fit_species([40, 22, 9, 5, 3, 2, 1, 1, 1], **FEW),
    "field": lambda: nl.fit_field(nl.datasets.coal(), **FEW),
    "regimes": lambda: nl.fit_regimes(nl.datasets.geyser()[:40].waiting, max_clusters=12, **SHORT),
    "topics": lambda: nl.fit_topics(TEXTS, **SHORT),
    "graph": lambda: nl.fit_graph(NAMES, **SHORT),
    "communities": lambda: nl.fit_graph(NAMES.iloc[:, :2], communities=True, **SHORT),
}
ANSWERS = {
    "mixture": lambda fit: fit.log_density(TICKS[:3]).mean(0),
    "survival": lambda fit: fit.mean_survival(KIDNEY[:2], [100.0]),
    "species": lambda fit: fit.coverage(),
    "field": lambda fit: fit.intensity([1870.0, 1920.0]),
    "regimes": lambda fit: fit.log_density([55, 80, 71]).mean(0),
    "topics": lambda fit: fit.word_probability([0, 2], [1, 3]),
    "graph": lambda fit: fit.link_probability([("Myriel", "Valjean")]),
    "communities": lambda fit: fit.link_probability([("Myriel", "Valjean")]),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, answers = Path(sys.argv[1]), {}
    for kind, make in FITS.items():
        (fit := make()).save(folder / f"{kind}.nc")
        answers[kind] = np.asarray(ANSWERS[kind](fit), float).tolist()
    (folder / "answers.json").write_text(json.dumps(answers))
