"""The `test` extra declares all that the tests import, so that nothing arrives by accident."""

import ast
import doctest
import re
import sys
from pathlib import Path

import pytest

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
NEEDS_NO_INSTALL = {*sys.stdlib_module_names, "tomllib", "hdreg", "tests"}  # 3.10 lacks tomllib
# Listed here, as Python 3.10 cannot tell which distribution most modules are from.
DISTRIBUTION_OF = {"docx": "python-docx", "sklearn": "scikit-learn"}


def normalized(name):
    return re.sub(r"[-_.]+", "-", name).lower()


def declared(extra):
    """The distributions that hdreg requires with this extra, and with the extras it includes."""
    distributions = set()
    for requirement in PROJECT["dependencies"] + PROJECT["optional-dependencies"][extra]:
        name, included = re.match(r"([\w.-]+)(?:\[(.*?)\])?", requirement).groups()
        if name == "hdreg":
            for other in included.split(","):
                distributions |= declared(other.strip())
        else:
            distributions.add(normalized(name))
    return distributions


def imported(code):
    """The distributions that the code imports, also inside a function."""
    modules = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            modules.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            modules.add(node.module)
    packages = {module.split(".")[0] for module in modules} - NEEDS_NO_INSTALL
    return {normalized(DISTRIBUTION_OF.get(package, package)) for package in packages}


def code_in_tests():
    for path in (ROOT / "tests").rglob("*.py"):
        yield path, path.read_text("utf-8")


def code_in_docstrings():
    for path in (ROOT / "hdreg").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                for example in doctest.DocTestParser().get_examples(ast.get_docstring(node) or ""):
                    yield path, example.source


def code_in_the_manual():
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for block in re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.M | re.S):
            yield path, block


@pytest.mark.parametrize("source", [code_in_tests, code_in_docstrings, code_in_the_manual])
def test_the_test_extra_declares_every_import(source):
    importers = {name: path for path, code in source() for name in imported(code)}
    assert importers
    allowed = declared("test")
    undeclared = {name: path for name, path in importers.items() if name not in allowed}
    assert not undeclared, "Add these to the `test` extra, or their other name to DISTRIBUTION_OF."
