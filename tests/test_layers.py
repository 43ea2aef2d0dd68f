"""A layer imports only from the layers below it."""

import ast
import graphlib
import re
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
    "bases",
    "core",
    "infer",
    "clustering",
    "family",
    "plot",
    "fits",
    "cli",
]
FAMILIES = {"mixtures", "sequences", "graphs", "fields", "features", "survival"}
READY_MODELS = sorted(PACKAGE.glob("fits/*/model.py"))
WITHOUT_NUMPYRO = {"special", "measures", "truncation", "random", "datasets"}


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            is_package = node.module == "numpyro_levy"
            yield from (
                [f"numpyro_levy.{x.name}" for x in node.names] if is_package else [node.module]
            )
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def violations(layer, source):
    row = "family" if layer in FAMILIES else layer
    allowed = {layer, *LAYERS[: LAYERS.index(row)]} if row in LAYERS else {layer}
    allowed |= FAMILIES if "family" in allowed else set()
    allowed |= {"files"} if layer == "preprocess" else set()
    allowed |= {"datasets", "files", "preprocess"} if "plot" in allowed - {layer} else set()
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
    folders = {layer for layer in layers.values() if not layer.startswith("_")}
    assert folders == {*LAYERS, *FAMILIES, "datasets", "files", "preprocess"} - {"family"}
    others = {path: layer for path, layer in layers.items() if path not in READY_MODELS}
    found = {str(path): list(violations(layer, path.read_text())) for path, layer in others.items()}
    assert not {name: modules for name, modules in found.items() if modules}


@pytest.mark.parametrize("path", READY_MODELS, ids=lambda path: path.parent.name)
def test_a_ready_model_is_written_in_public_names(path):
    """So a user can copy it. It uses the layers below the fits, through the package's own name."""
    source = path.read_text()
    assert {x for x in imports(source) if x.startswith("numpyro_levy")} <= {"numpyro_levy"}
    for name in re.findall(r"\bnl\.(\w+)", source):
        assert name in nl.__all__ and not getattr(nl, name).__module__.startswith(
            "numpyro_levy.fits"
        )
    assert not re.search(r"\w\._[a-z]", source)
    assert all(
        (path.parent / f"{name}.py").is_file()
        for name in ("data", "result", "checks", "display", "fit")
    )


def imported_files(path):
    """The package's files that this one imports, at the top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("numpyro_levy"):
            source = PACKAGE.parent / node.module.replace(".", "/")
            for alias in node.names:
                options = (source / f"{alias.name}.py", source / alias.name / "__init__.py")
                options += (source.with_suffix(".py"), source / "__init__.py")
                yield next(option for option in options if option.is_file())


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(imported_files(path)) for path in PACKAGE.rglob("*.py")}
    graphlib.TopologicalSorter(graph).prepare()
    graph[PACKAGE / "mixtures/observed.py"].add(PACKAGE / "mixtures/offer.py")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "layer, module",
    [
        ("measures", "numpyro_levy.random"),
        ("random", "numpyro"),
        ("infer", "numpyro_levy.mixtures"),
        ("fields", "numpyro_levy.mixtures.mixture"),
        ("datasets", "numpyro_levy._checks"),
    ],
)
def test_a_wrong_import_is_caught(layer, module):
    assert list(violations(layer, f"import {module}")) == [module]


def test_import_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import numpyro_levy;"
        "assert not {'arviz', 'matplotlib'} & set(sys.modules);"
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


def foreign_private_attributes(source):
    """Private attributes that a file reads from another object, and never defines itself."""
    nodes = list(ast.walk(ast.parse(source)))
    defined = {getattr(node, "name", None) for node in nodes}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    named_tuple = {"_replace", "_asdict", "_fields", "_make"}
    for node in attributes:
        is_own = ast.unparse(node.value) in ("self", "cls", "super()")
        if re.match("_[a-z]", node.attr) and not is_own and node.attr not in defined | named_tuple:
            yield node.attr


def test_no_module_reaches_into_anothers_private_attributes():
    assert list(foreign_private_attributes("g._base")) == ["_base"]
    sources = {str(path.relative_to(PACKAGE)): path.read_text() for path in PACKAGE.rglob("*.py")}
    # A fit's state is shared by the common files of `fits` and by its own family's folder.
    in_fits = [name for name in sources if name.startswith("fits/")]
    for name in in_fits:
        folders = (Path("fits"), Path(name).parent)
        sources[name] = "\n".join(
            (PACKAGE / x).read_text() for x in in_fits if Path(x).parent in folders
        )
    found = {
        (name, attribute)
        for name, source in sources.items()
        for attribute in foreign_private_attributes(source)
    }
    assert found == {
        ("distributions/wrappers.py", "_mask")
    }  # It is NumPyro's, and the architecture page lists it.
