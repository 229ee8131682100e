"""docs/architecture.md is true."""

import ast
import graphlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import hdreg
from hdreg.pickling import Versioned
from hdreg.sklearn import HDOLSRegressor

PACKAGE = Path(hdreg.__file__).parent
PAGE = (PACKAGE.parent / "docs" / "architecture.md").read_text("utf-8")
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}
SHARED = {"caution", "choices", "errors", "memory", "pickling", "progress"}
ARRAYS_ONLY = {"numerics", "storage", "linalg", "ols", "covariance"}
STATISTICS = {"ols", "covariance", "estimation", "checks", "analysis", "treatment", "results", "iv"}
SOLVERS_AND_STORAGES = {
    *(
        f"linalg.{name}"
        for name in ("gram", "refined", "qr", "tall_sparse", "tall_matrix", "listed")
    ),
    *("storage.local", "storage.dask_storage"),
}


def layer(module):
    return module.split(".")[0]


def imported(module):
    """Every import, also inside a function or for types alone. hdreg's own lose their prefix."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name.removeprefix("hdreg.") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}".removeprefix("hdreg.")
                yield submodule if submodule in MODULES else node.module.removeprefix("hdreg.")


def builds_on():
    """From the page's table: each package, and all that it may import."""
    allowed = {}
    for name, below in re.findall(r"^\| `(\w+)/` \|.*\|(.*)\|$", PAGE, re.M):
        direct = re.findall(r"`(\w+)`", below)
        allowed[name] = {name, *(x for one in direct for x in allowed[one])}
    return allowed


def test_the_page_lists_every_package():
    assert set(builds_on()) == {layer(module) for module in MODULES if "." in module}


@pytest.mark.parametrize("package", builds_on())
def test_imports_point_one_way(package):
    own = {layer(module) for module in MODULES} | {"hdreg"}
    for module in (module for module in MODULES if layer(module) == package):
        used = set(map(layer, imported(module)))
        assert used & own <= builds_on()[package] | SHARED, module
        assert "pandas" not in used or package not in ARRAYS_ONLY, module
        assert "formulaic" not in used or module == "formula._formulaic"


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imported(module)) & set(MODULES) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_statistic_imports_a_solver_or_a_storage():
    assert set(MODULES) >= SOLVERS_AND_STORAGES
    for module in (module for module in MODULES if layer(module) in STATISTICS):
        assert not SOLVERS_AND_STORAGES & set(imported(module)), module


def test_no_two_classes_share_a_name():
    nodes = (node for tree in MODULES.values() for node in ast.walk(tree))
    names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    assert not {name for name in names if names.count(name) > 1}


def test_every_tolerance_has_a_name():
    inline = [
        f"{module}:{node.lineno}"
        for module, tree in MODULES.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant) and type(node.value) is float and 0 < node.value < 0.001
    ]
    assert not inline


def test_the_names_and_files_on_the_page_exist():
    names = re.findall(rf"`((?:{'|'.join(builds_on())}|simulate)\.(?!py`)[\w.]+)`", PAGE)
    assert len(names) >= 20
    assert [name for name in names if not pkgutil.resolve_name(f"hdreg.{name}").__doc__] == []
    for file in re.findall(r"`([\w/]+\.py)`", PAGE):
        assert any(PACKAGE.rglob(file)) or (PACKAGE.parent / file).exists(), file


def docstrings():
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                yield f"{module}:{getattr(node, 'name', '')}", ast.get_docstring(node) or ""


def test_no_docstring_opens_with_a_fragment():
    fragment = re.compile(r"(The same|Of|For|With|Without|As|Else|Or|And|If|None if|NaN|Those)\b|`")
    assert [name for name, text in docstrings() if fragment.match(text)] == []


def test_the_sections_that_docstrings_cite_exist():
    cited = {
        (page, title)
        for _, text in docstrings()
        for page, title in re.findall(r'(docs/\w+\.md),\s+"([^"]+)"', text)
    }
    assert len(cited) >= 25
    for page, title in cited:
        headings = re.findall(r"^#+ (.*)", (PACKAGE.parent / page).read_text("utf-8"), re.M)
        assert " ".join(title.split()) in headings, (page, title)


def public_members():
    owners, pending = [HDOLSRegressor, *hdreg.HDOLSResults.__mro__[:-1]], [Versioned]
    while pending:
        owners.append(pending.pop())
        pending += owners[-1].__subclasses__()
    members = [getattr(m, name) for m in (hdreg, hdreg.simulate) for name in m.__all__]
    members += [m for owner in set(owners) for name, m in vars(owner).items() if name[0] != "_"]
    return [m for m in members if getattr(getattr(m, "fget", m), "__module__", "")[:5] == "hdreg"]


def test_every_public_function_documents_its_parameters_and_a_precise_result():
    functions = list(filter(inspect.isfunction, public_members()))
    assert len(functions) > 70
    for function in functions:
        sections = dict(
            re.findall(r"^(\w+)\n-+\n(.*?)(?=\n\n|\Z)", inspect.getdoc(function), re.M | re.S)
        )
        named = " ".join(re.findall(r"^\S.*", sections.get("Parameters", ""), re.M))
        parameters = set(inspect.signature(function).parameters) - {"self"}
        assert set(re.findall(r"\w+", named)) == parameters, function.__qualname__
        assert "Returns" in sections, function.__qualname__
        assert "Any" not in function.__annotations__["return"], function.__qualname__


def test_every_public_property_is_documented_and_has_a_precise_type():
    getters = [member.fget for member in public_members() if isinstance(member, property)]
    assert len(getters) > 70
    assert not [f for f in getters if not f.__doc__ or "Any" in f.__annotations__["return"]]
