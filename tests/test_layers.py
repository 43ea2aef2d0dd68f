"""A layer imports only from the layers below it."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import numpyro_levy as nl

PACKAGE = Path(nl.__file__).parent
LAYERS = [
    "special",
    "measures",
    "truncation",
    "random",
    "distributions",
    "primitives",
    "handlers",
    "infer",
    "analysis",
]
WITHOUT_NUMPYRO = {"special", "measures", "truncation", "random", "datasets"}


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def violations(layer, source):
    allowed = {layer, *LAYERS[: LAYERS.index(layer)]} if layer in LAYERS else {layer}
    for module in imports(source):
        top, _, inner = module.partition(".")
        inner = inner.split(".")[0]
        utility = inner.startswith("_") and layer != "datasets"
        if top == "numpyro_levy" and inner not in allowed and not utility:
            yield module
        if top == "numpyro" and (layer in WITHOUT_NUMPYRO or layer.startswith("_")):
            yield module


def test_imports_follow_the_layers():
    files = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    layers = {path: path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in files}
    assert set(LAYERS) <= set(layers.values())
    found = {path.name: list(violations(layer, path.read_text())) for path, layer in layers.items()}
    assert not {name: modules for name, modules in found.items() if modules}


@pytest.mark.parametrize(
    "layer, module",
    [
        ("measures", "numpyro_levy.random"),
        ("random", "numpyro"),
        ("datasets", "numpyro_levy._checks"),
    ],
)
def test_a_wrong_import_is_caught(layer, module):
    assert list(violations(layer, f"import {module}")) == [module]


def test_import_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import numpyro_levy;"
        "assert not {'arviz', 'pandas', 'matplotlib'} & set(sys.modules);"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=PACKAGE.parent)


def test_every_public_name_has_an_example():
    names = [
        getattr(module, name)
        for module in (nl, nl.random, nl.plot, nl.datasets)
        for name in module.__all__
    ]
    missing = [x.__name__ for x in names if callable(x) and ">>>" not in (x.__doc__ or "")]
    assert missing == ["TruncationWarning"]
