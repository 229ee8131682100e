"""Every number of `effect()` against its literal form in oracles.py."""

from dataclasses import replace

import numpy as np
import pytest

from hdreg import hdols
from tests.treatment import oracles
from tests.treatment.comparisons import EXACT, NEARLY_FREE, QUADRATURE, assert_same_effect, fit
from tests.treatment.studies import STUDIES, Study


@pytest.mark.parametrize("study", STUDIES, ids=str)
def test_double_selection(study):
    effect, wanted = fit(study).effect("D", "selection"), oracles.double_selection(study.arrays)
    assert_same_effect(effect, wanted, EXACT)
    assert effect.pvalue == pytest.approx(wanted.pvalue, rel=1e-7)


@pytest.mark.half_slow
@pytest.mark.parametrize("study", STUDIES, ids=str)
def test_the_adaptive_effect(study):
    effect, wanted = fit(study).effect("D"), oracles.adaptive(study.arrays)
    assert_same_effect(effect, wanted, QUADRATURE)
    nearer_end = min(np.abs(wanted.conf_int(effect.pvalue)))
    assert nearer_end < 3 * QUADRATURE * wanted.std_error
    assert ("each counts once" in str(effect)) == study.by_unit


def test_the_studies_take_every_path_of_the_adaptive_effect():
    models = [oracles.AdaptiveModel(data, "D", data["y"]) for data in (s.arrays for s in STUDIES)]
    assert sum(model.has_random_effect for model in models) >= 3
    assert sum(model.averaged for model in models) >= 2
    assert sum(len(model.factors) > 0 for model in models) >= 3


@pytest.mark.slow
@pytest.mark.parametrize("study", [Study(units=10, q=70), Study(q=30)], ids=str)
def test_a_finer_quadrature_gives_the_same_adaptive_effect(study):
    wanted = oracles.adaptive(study.arrays, cells=(50, 50, 25))
    assert_same_effect(fit(study).effect("D"), wanted, QUADRATURE)


@pytest.mark.half_slow
@pytest.mark.parametrize("study", [*STUDIES, Study(seed=1, units=8, q=60)], ids=str)
def test_the_randomized_effect(study):
    study = replace(study, confounded=False, units=min(study.units, 16))  # a refit for each row
    effect, wanted = fit(study).effect("D", "randomized"), oracles.randomized(study.arrays)
    assert_same_effect(effect, wanted, NEARLY_FREE)
    assert effect.pvalue == pytest.approx(wanted.pvalue, rel=1e-3)


def test_controls_that_do_not_help_leave_the_difference_in_means():
    study = Study(q=30, cluster="unit", confounded=False)
    data = study.arrays
    data.frame["y"] = data.frame.D + np.random.default_rng(0).normal(size=len(data.frame))
    effects = hdols(study.formula("y ~ unpen(D)"), data.frame, **study.options).effects()
    assert "nothing is adjusted" in str(effects["randomized"])
    for method in ("randomized", "no controls"):
        assert_same_effect(effects[method], oracles.randomized(data), EXACT)
