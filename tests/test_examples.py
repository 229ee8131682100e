"""The scripts and notebooks in examples/, on their real data."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(script, *arguments):
    command = [sys.executable, EXAMPLES / script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_quickstart_gives_the_values_of_an_independent_svd():
    printed = run("quickstart.py")
    assert re.search(r"lgdp2 +-0\.0247784 +0\.0114935", printed)
    assert re.search(r"Inference df +16\.96", printed)
    assert "Bias from omitting 3 columns" in printed


def test_the_papers_simulations_agree_with_the_exact_bias(tmp_path):
    printed = run("paper.py", "--designs", 8, "--outcomes", 20, "--output", tmp_path)
    # Each gap is a t statistic on 7 degrees of freedom, whose root mean square is 1.18.
    assert 0.8 < float(re.search(r"root mean square ([\d.]+),", printed)[1]) < 1.6
    assert len(list(tmp_path.glob("*.png"))) == 5


def test_the_coverage_study_has_the_designs_of_its_page():
    printed = run("coverage.py", "--draws", 2, "--peer-draws", 0)
    page = (EXAMPLES.parent / "docs" / "intervals.md").read_text("utf-8")
    designs = set(re.findall(r"^\| ([^|]+?) +\| \d", printed, re.M))
    assert len(designs) == 11 and designs <= set(re.findall(r"^\| ([^|]+?) +\|", page, re.M))


@pytest.mark.parametrize("name", ["growth", "experiment"])
def test_a_notebook_runs_and_shows_tables_and_plots(name, tmp_path):
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    client = NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}})
    client.execute(env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {kind for one in outputs for kind in one.get("data", {})}
    assert not [one for one in outputs if "HdregWarning" in one.get("text", "")]
