"""The scripts and notebooks in examples/, on their real data."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(script, *arguments, folder=None):
    command = [sys.executable, EXAMPLES / script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_quickstart_gives_the_values_of_an_independent_svd(tmp_path):
    printed = run("quickstart.py", folder=tmp_path)
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") == 5
    assert re.search(r"lgdp2 +-0\.0247784 +0\.0114935", printed)
    assert re.search(r"Inference df +16\.96", printed)
    assert re.search(r"^schooling .*\nhealth .*\nother controls", printed, re.M)


@pytest.mark.slow
def test_the_papers_simulations_agree_with_the_exact_bias(tmp_path):
    printed = run("studies/paper.py", "--designs", 8, "--outcomes", 20, "--output", tmp_path)
    # Each gap is a t statistic on 7 degrees of freedom, whose root mean square is 1.18.
    assert 0.8 < float(re.search(r"root mean square ([\d.]+),", printed)[1]) < 1.6
    assert len(list(tmp_path.glob("*.png"))) == 5


@pytest.fixture
def tables(monkeypatch):
    """The designs of each table of the coverage study."""
    monkeypatch.syspath_prepend(EXAMPLES / "studies")
    every_table = runpy.run_path(EXAMPLES / "studies" / "coverage.py")["TABLES"]
    return {
        name: designs
        for name, (_, designs, _) in every_table.items()
        if name not in ("large", "peers", "average-peers")  # one draw of these takes seconds
    }


def test_the_coverage_study_has_the_designs_of_its_pages(tables):
    pages = "".join(page.read_text("utf-8") for page in (EXAMPLES.parent / "docs").rglob("*.md"))
    designs = set().union(*tables.values())
    assert len(designs) == 152 and designs <= set(re.findall(r"^\| ([^|]+?) +\|", pages, re.M))


@pytest.mark.slow
def test_the_coverage_study_runs(tables):
    printed = run("studies/coverage.py", *tables, "--draws", 1, "--designs", 2)
    ran = re.findall(r"^\| ([^|]+?) +\|.*\d\.\d{3}", printed, re.M)
    assert ran == [design for designs in tables.values() for design in designs[:2]]


def shown(cell):
    """The kinds of a cell's outputs, and the numbers that it prints."""
    data = [one.get("data") or {one.name: one.text} for one in cell.outputs]
    text = " ".join(one.get("text/plain", one.get("stdout", "")) for one in data)
    return {kind for one in data for kind in one}, re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text)


QUICK_NOTEBOOKS = {"growth", "schooling", "synthetic_control"}


@pytest.mark.parametrize("quick", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_notebooks_give_their_stored_numbers(quick, tmp_path):
    paths = sorted(EXAMPLES.glob("*.ipynb"))
    chosen = [path for path in paths if (path.stem in QUICK_NOTEBOOKS) == quick]
    assert len(paths) == 9 and len(chosen) == (3 if quick else 6)
    notebooks = [nbformat.read(path, as_version=4) for path in chosen]
    # One kernel runs them all, as starting it takes longer than most of them do.
    clear, new_cell = "%reset -f", nbformat.v4.new_code_cell
    stored = [c for nb in notebooks for c in (new_cell(clear), *nb.cells) if c.cell_type == "code"]
    fresh = nbformat.v4.new_notebook(cells=[new_cell(cell.source) for cell in stored])
    client = NotebookClient(fresh, timeout=120, resources={"metadata": {"path": tmp_path}})
    client.execute(env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"})
    for before, now in zip(stored, fresh.cells, strict=True):
        (kinds, numbers), (new_kinds, new_numbers) = shown(before), shown(now)
        assert not [one for one in now.outputs if "HdregWarning" in one.get("text", "")]
        assert kinds == new_kinds - {"stderr"}, now.source
        if "image/png" not in kinds:  # a figure prints its size in pixels
            wanted = pytest.approx(list(map(float, numbers)), rel=1e-4, abs=1e-9)
            assert list(map(float, new_numbers)) == wanted, now.source
    assert {"text/html", "image/png"} <= set().union(*(shown(cell)[0] for cell in stored))


@pytest.mark.slow
def test_the_study_of_counterfactuals_has_the_designs_of_its_page():
    castle = ["--csv", "castle", "sid", "year", "l_homicide", "post"]
    printed = run("studies/counterfactuals.py", "--draws", 1, *castle)
    page = (EXAMPLES.parent / "docs/evidence/synthetic.md").read_text("utf-8").replace("×", "x")
    designs = set(re.findall(r"^\| ([^|]+?) +\|.*\d\.\d{3}", printed, re.M))
    assert len(designs) == 28 and "castle l_homicide post, 50 x 11" in designs
    staggered = re.findall(r"^\| ([^|]+?) +\|.*\d\.\d{3}", printed.split("staggered")[1], re.M)
    assert len(staggered) == 20 and all(f"| {design} |" in page for design in staggered)
