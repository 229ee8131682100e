"""The manual is true: its examples print what it shows, and its reference is complete."""

import inspect
import re
from pathlib import Path

import pytest

import hdreg
from hdreg import HDOLS, hdols, simulate
from hdreg.storage import dask_storage
from tests.synth.panels import study

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
REFERENCE = (ROOT / "docs" / "reference.md").read_text("utf-8")


def lines(text):
    return [line.rstrip() for line in text.splitlines()]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dask_storage, "_QUIET_SECONDS", 600)  # a slow machine would print a bar
    text, names = page.read_text("utf-8"), {}
    examples = EXAMPLE.findall(text)
    assert len(examples) == text.count("```python")
    for code, shown in examples:
        exec(code, names)
        assert lines(capsys.readouterr().out) == lines(shown), code


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
                assert anchor in slugs, (page.name, anchor)


def test_the_readme_lists_every_page_and_ci_runs_its_command():
    readme = PAGES[0].read_text("utf-8")
    evidence = (ROOT / "docs" / "evidence.md").read_text("utf-8")
    names = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    assert all(f"({n})" in evidence if "/" in n else f"(docs/{n})" in readme for n in names)
    contents = (ROOT / "docs" / "index.rst").read_text("utf-8").split()
    assert all(name.removesuffix(".md") in contents for name in names)
    command = re.search(r"^(pip .*pytest)", readme, re.M)[1]
    assert command in (ROOT / ".ci" / "run").read_text("utf-8")


def as_listed(name, member):
    """A name as the reference writes it: a function comes with its arguments."""
    if not (inspect.isfunction(member) or member is HDOLS):
        return f"`{name}`"
    parts = []
    for argument in inspect.signature(member).parameters.values():
        if argument.kind is argument.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        parts += [argument.name] * (argument.name != "self")
    return f"`{name}({', '.join(parts)})`"


def unlisted(owner, names, text):
    wanted = (as_listed(name, getattr(owner, name)) for name in names if name[0] != "_")
    return [name for name in wanted if name not in text]


def test_the_reference_has_every_public_name_and_argument(wide):
    assert not unlisted(hdreg, hdreg.__all__, REFERENCE)
    assert not unlisted(HDOLS, dir(HDOLS), REFERENCE)
    assert not unlisted(simulate, simulate.__all__, REFERENCE)
    sections = dict(re.findall(r"^#+ ([^\n]*)\n(.*?)(?=^#|\Z)", REFERENCE, re.M | re.S))
    res = hdols("y ~ unpen(D) + x1:x60", wide)
    results = {
        "HDOLSResults": res,
        "model": res.model,
        "ovb": res.ovb("x1"),
        "Decomposition": res.effect().ovb("x1"),
        "Stability": res.effect().stability("x1"),
        "ovb without terms": res.ovb(),
        "get_prediction": res.get_prediction(wide),
        "backtest": hdols("y ~ x1", wide, time=range(30)).backtest(),
        "HDIVResults": hdreg.hdiv("y ~ [D ~ z]", wide),
        "overidentification": hdreg.hdiv("y ~ [D ~ z + w]", wide).overidentification(),
        "HDSynthResults": hdreg.hdsynth("y ~ D | unit + year", study()),
        "JointEffects": res.effect(["D", "x1"]),
        "Report": res.effect(["D", "x1"]).report(),
        "Tables": hdreg.compare([res]),
        "Several outcomes": hdols("y + z ~ x1", wide),
        "wald_test_terms": res.wald_test_terms(),
        "wildboottest": hdols("y ~ unpen(D)", wide).wildboottest(reps=9),
        "t_test": res.t_test("D = 0"),
        "f_test": res.f_test("D = 0"),
    }
    for name in (
        "summary",
        "ritest",
        "sensitivity",
        "effect",
        "effects",
        "debiased",
        "diagnostics",
    ):
        results[name] = getattr(res, name)()
    sections["ovb"] += sections["Decomposition"]
    for title, result in results.items():
        own = [name for name in dir(result) if name not in dir(dict)]
        assert not unlisted(type(result), own, sections[title] + sections["Every result"]), title


def test_every_public_function_has_an_example():
    owners = [(hdreg, hdreg.__all__), (simulate, simulate.__all__)]
    owners += [(owner, dir(owner)) for owner in (HDOLS, hdreg.HDOLSResults)]
    owners.append((hdreg.Effect, ["ovb", "stability", "sensitivity", "ritest", "report"]))
    members = [getattr(owner, name) for owner, names in owners for name in names if name[0] != "_"]
    functions = [HDOLS, *filter(inspect.isfunction, members)]
    assert len(functions) > 35 and not [f for f in functions if ">>>" not in f.__doc__]
