import ast
from pathlib import Path

import pytest

import hdreg

SHARED = {"errors", "memory"}
MAY_IMPORT = {
    "tables": {"pandas"},
    "formula": {"tables", "pandas", "formulaic"},
    "linalg": set(),
    "inference": {"linalg"},
    "effects": {"linalg", "inference"},
    "design": {"tables", "formula", "linalg", "pandas"},
    "report": set(),
    "results": {
        "tables",
        "formula",
        "linalg",
        "inference",
        "effects",
        "design",
        "report",
        "pandas",
    },
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in [node.module] if hasattr(node, "module") else [a.name for a in node.names]:
                top, *rest = name.split(".")
                if top in ("hdreg", "pandas", "formulaic"):
                    yield rest[0] if top == "hdreg" and rest else top


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    files = list((Path(hdreg.__file__).parent / layer).glob("*.py"))
    assert files
    for path in files:
        assert set(imported(path)) <= MAY_IMPORT[layer] | SHARED | {layer}, path
        assert "formulaic" not in set(imported(path)) or path.name == "_formulaic.py"
