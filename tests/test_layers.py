import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import sale_botorch

LAYERS = [
    "space",
    "likelihoods",
    "models",
    "sampling",
    "acquisition",
    "generation",
    "search",
    "diagnostics",
    "loop",
    "results",
    "storage",
    "evaluation",
    "runs",
    "integrations",
    "cli",
]
ROOT = Path(sale_botorch.__file__).parent


def rank(name):
    """Private top-level modules sit above every layer, and the package itself below them."""
    return LAYERS.index(name) if name in LAYERS else -1 if name.startswith("_") else len(LAYERS)


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_layer_imports_only_from_those_above_it():
    files = [path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"]
    edges = [
        (path.relative_to(ROOT), [*module.split("."), ""][1])
        for path in files
        for module in imported_modules(path)
        if module.split(".")[0] == "sale_botorch"
    ]
    assert {layer for _, layer in edges} >= {"space", "loop", "storage", "runs"}
    assert [(path, layer) for path, layer in edges if rank(layer) > rank(path.parts[0])] == []


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    paths = {module_name(path): path for path in ROOT.rglob("*.py")}
    graph = {
        name: {m if m in paths else m.rpartition(".")[0] for m in imported_modules(path)} - {name}
        for name, path in paths.items()
    }
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("sale_botorch.loop.algorithm") < order.index("sale_botorch.runs.infer")


def test_no_file_reaches_into_the_private_state_of_another():
    defined, used = {}, {}
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined.setdefault(node.name, set()).add(path)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                if ast.unparse(node.value) not in ("self", "cls", "super()"):
                    used.setdefault(node.attr, set()).add(path)
                elif isinstance(node.ctx, ast.Store):
                    defined.setdefault(node.attr, set()).add(path)
    assert "_run" in used
    # A name that we define nowhere belongs to a library.
    assert {name: paths for name, paths in used.items() if paths - defined.get(name, paths)} == {}
