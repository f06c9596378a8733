import ast
from pathlib import Path

import sale_botorch

LAYERS = [
    "space",
    "models",
    "sampling",
    "acquisition",
    "generation",
    "results",
    "loop",
    "integrations",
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
    assert {layer for _, layer in edges} >= set(LAYERS[:-1])
    assert [(path, layer) for path, layer in edges if rank(layer) > rank(path.parts[0])] == []
