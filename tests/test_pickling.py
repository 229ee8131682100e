import copy
import pickle
import sys

import pytest

import hdreg
from hdreg import HDOLS, HdregError, compare, hdiv, hdols, hdsynth
from hdreg.sklearn import HDOLSRegressor
from tests.synth.panels import study, with_controls

MAKERS = {
    "a fit": lambda res, data: res,
    "its model": lambda res, data: res.model,
    "a summary": lambda res, data: res.summary(),
    "an effect": lambda res, data: res.effect(),
    "effects": lambda res, data: res.effects(),
    "a test": lambda res, data: res.t_test("D = 0"),
    "a table": lambda res, data: compare([res]),
    "several outcomes": lambda res, data: hdols("y + z ~ x1:x60", data),
    "hdiv": lambda res, data: hdiv("y ~ [D ~ z]", data),
    "first stages": lambda res, data: hdiv("y ~ [D ~ z]", data).first_stages,
    "Hansen's test": lambda res, data: hdiv("y ~ [D ~ z + w]", data).overidentification(),
    "hdsynth": lambda res, data: hdsynth(
        "y ~ unpen(D) + x1 | unit + year", with_controls(study(), 1)
    ),
    "imputation": lambda res, data: hdsynth("y ~ D | unit + year", study(), method="did"),
    "arrays": lambda res, data: HDOLS(data.y, data[["x1", "x2"]]),
    "scikit-learn": lambda res, data: HDOLSRegressor().fit(data[["x1", "x2"]], data.y),
}


@pytest.mark.parametrize("protocol", [0, pickle.HIGHEST_PROTOCOL])
@pytest.mark.parametrize("kind", MAKERS)
def test_only_the_version_that_made_a_pickle_loads_it(kind, protocol, wide, monkeypatch):
    made = MAKERS[kind](hdols("y ~ unpen(D) + x1:x60", wide), wide)
    pickled, version = pickle.dumps(made, protocol), hdreg.__version__
    for twin in (pickle.loads(pickled), copy.copy(made), copy.deepcopy(made)):
        assert type(twin) is type(made) and repr(twin) == repr(made)
    monkeypatch.setattr(hdreg, "__version__", "9.9")
    with pytest.raises(HdregError, match=f"made by hdreg {version}, and this is hdreg 9.9.*refit"):
        pickle.loads(pickled)


def test_the_version_is_checked_before_a_class_that_has_moved(wide, monkeypatch):
    pickled = pickle.dumps(hdols("y ~ x1", wide), 0).replace(b"HDOLSResults", b"RenamedLater")
    monkeypatch.setattr(hdreg, "__version__", "9.9")
    with pytest.raises(HdregError, match="refit"):
        pickle.loads(pickled)


def test_importing_hdreg_adds_no_finder():
    assert not [finder for finder in sys.meta_path if finder.__module__.startswith("hdreg")]


def test_a_pickle_without_a_version_fails_as_python_fails_it():
    with pytest.raises(ModuleNotFoundError, match="hdreg.results.estimation"):
        pickle.loads(b"chdreg.results.estimation\nEstimation\n.")
