"""Imports point down the layers of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "adhmm_sklearn"
LAYERS = [
    ["model", "messages", "_version"],
    ["inference"],
    ["learning"],
    ["io"],
    ["archive"],
    ["estimator"],
    ["events"],
    ["summaries"],
    ["subjectwise"],
    ["plotting", "metrics", "activity"],
    ["report"],
    ["cli", "distributed"],
    ["__init__", "__main__"],
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names}
ONLY_IN = {"matplotlib": "plotting", "dask": "distributed", "distributed": "distributed"}


def nodes_of(layer):
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert files
    return [node for file in files for node in ast.walk(ast.parse(file.read_text()))]


@pytest.mark.parametrize("layer", sorted(HEIGHTS.keys() - {"__init__", "__main__"}))
def test_imports_point_down(layer):
    for node in nodes_of(layer):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        for alias in node.names:
            top, *rest = [*getattr(node, "module", "").split("."), *alias.name.split(".")][
                isinstance(node, ast.Import) :
            ]
            assert ONLY_IN.get(top, layer) == layer
            assert top != "pandas" or HEIGHTS[layer] >= HEIGHTS["io"]
            if top == "adhmm_sklearn" and rest[0] != layer:
                assert HEIGHTS[rest[0]] < HEIGHTS[layer], ast.unparse(node)


def test_the_estimators_modules_import_each_other_in_no_circle():
    imports = {}
    for file in PACKAGE.glob("estimator/[!_]*.py"):
        nodes = [n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)]
        names = [f"{node.module}.{alias.name}".split(".") for node in nodes for alias in node.names]
        imports[file.stem] = {name[2] for name in names if name[:2] == [PACKAGE.name, "estimator"]}
    assert list(TopologicalSorter(imports).static_order())[-1] == "hmm"


def test_every_module_has_a_layer():
    assert {
        path.relative_to(PACKAGE).with_suffix("").parts[0] for path in PACKAGE.rglob("*.py")
    } <= set(HEIGHTS)


def _private(name):
    return name.startswith("_") and not name.endswith("__")


@pytest.mark.parametrize("layer", sorted(HEIGHTS.keys() - {"__init__", "__main__"}))
def test_no_package_uses_anothers_private_names(layer):
    """A private name that a package reads must be one that it defines, or a named tuple's."""
    defined, used = {"_replace", "_make", "_fields", "_asdict"}, set()
    for node in nodes_of(layer):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (defined if own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module.split(".")[1:2] != [layer]:
            assert not [alias.name for alias in node.names if _private(alias.name)]
    assert not {name for name in used - defined if _private(name)}
