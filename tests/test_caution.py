"""Every code of a caution is raised, can be reached, and is in the manual."""

import ast
import copy
import pickle
import re
from pathlib import Path
from typing import get_args

import pytest

import hdreg
from hdreg import Caution
from hdreg.caution import CautionCode
from tests.cautioned import CASES

CODES = get_args(CautionCode)
PACKAGE = Path(hdreg.__file__).parent
TEXT = "There are only 10 clusters."


@pytest.mark.parametrize("code", CODES)
def test_each_code_fires_in_its_cases(code):
    assert CASES.get(code), f"tests/cautioned.py has no case for {code!r}."
    for case in CASES[code]:
        assert code in [caution.code for caution in case().cautions], case.__name__


def test_no_case_has_an_unknown_code():
    assert set(CASES) <= set(CODES)


def test_the_manual_has_one_row_for_each_code():
    page = (PACKAGE.parent / "docs" / "cautions.md").read_text("utf-8")
    listed = re.findall(r"^\| `(\w+)` \|", page, flags=re.MULTILINE)
    assert sorted(listed) == sorted(CODES)


def codes_raised_in(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Caution":
            # The first argument may be a choice between two codes.
            parts = ast.walk(node.args[0])
            yield from (part.value for part in parts if isinstance(part, ast.Constant))


def test_the_source_raises_every_code_and_no_other():
    raised = {code for path in PACKAGE.rglob("*.py") for code in codes_raised_in(path)}
    assert raised == set(CODES)


def test_a_caution_is_its_text():
    caution = Caution("few_clusters", TEXT)
    assert isinstance(caution, str)
    assert caution == str(caution) == TEXT
    assert hash(caution) == hash(TEXT)
    assert caution.code == "few_clusters"
    assert caution.about == ()


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("duplicate", [through_pickle, copy.copy, copy.deepcopy])
def test_a_duplicate_keeps_the_code_and_the_models(duplicate):
    caution = duplicate(Caution("few_clusters", TEXT, ["short", "long"]))
    assert type(caution) is Caution
    assert caution == TEXT
    assert caution.code == "few_clusters"
    assert caution.about == ("short", "long")


@pytest.mark.parametrize("attribute", ["code", "about"])
def test_the_code_and_the_models_cannot_be_set(attribute):
    with pytest.raises(AttributeError):
        setattr(Caution("few_clusters", TEXT), attribute, "confounding")
