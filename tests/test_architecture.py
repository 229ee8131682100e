import ast
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import hdreg
from hdreg.report.result import Result
from hdreg.report.summary import Summary
from hdreg.results.model_view import ModelView

SHARED = {"errors", "memory", "progress"}
MAY_IMPORT = {
    "tables": {"pandas"},
    "formula": {"tables", "pandas", "formulaic"},
    "linalg": set(),
    "inference": {"linalg"},
    "effects": {"linalg", "inference"},
    "instruments": {"linalg", "inference", "effects"},
    "design": {"tables", "formula", "linalg", "pandas"},
    "report": set(),
    "results": {
        "tables",
        "formula",
        "linalg",
        "inference",
        "effects",
        "instruments",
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


def test_the_table_of_the_papers_results_leads_to_documented_functions():
    page = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text("utf-8")
    names = re.findall(r"`((?:inference|linalg|results|simulate)\.[\w.]+)`", page)
    assert len(names) >= 10
    assert all(pkgutil.resolve_name(f"hdreg.{name}").__doc__ for name in names)


def test_every_public_method_has_a_precise_return_type():
    public = [hdreg.HDOLS, Summary, ModelView]
    pending = [Result]
    while pending:
        public.append(pending.pop())
        pending += public[-1].__subclasses__()
    members = [getattr(hdreg, name) for name in hdreg.__all__]
    members += [getattr(hdreg.simulate, name) for name in hdreg.simulate.__all__]
    public += [c for c in hdreg.HDOLSResults.__mro__[:-1] if c not in public]
    members += [m for owner in public for name, m in vars(owner).items() if name[0] != "_"]
    functions = [f for m in members if inspect.isfunction(f := getattr(m, "fget", m))]
    assert len(functions) > 100
    assert not [f for f in functions if "Any" in f.__annotations__["return"]]
