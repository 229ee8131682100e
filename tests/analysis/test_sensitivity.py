from dataclasses import replace

import causaldata
import numpy as np
import pytest
import statsmodels.formula.api as smf

from hdreg import HdregError, HdregWarning, hdols
from tests.oracles import VARIANTS, problem


def inner_product(p):
    """P of the model if it fits every row or has a ridge, and N otherwise."""
    C = p.coefficient_map()
    R = np.eye(24) - p.X @ C
    m = p.T.shape[1]
    return (p.root**2)[:, None] * R if R.trace() > 1e-6 else C[m:].T @ C[m:]


def r2(S, a, b):
    return (a @ S @ b) ** 2 / ((a @ S @ a) * (b @ S @ b))


def strength(p, u):
    return r2(inner_product(replace(p, T=p.T[:, :1])), p.T[:, 1], u), r2(inner_product(p), p.y, u)


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", ["wide", "centred", "tall", "low rank"])
def test_the_formula_is_the_bias_from_really_adding_a_confounder(kind, weighted, ridge, rng):
    p = problem(kind, weighted, ridge)
    u = p.T[:, 1] + 0.3 * p.y + rng.normal(size=24)
    sensitivity, tau = p.fit().sensitivity(), p.solve()[1]
    bias = sensitivity.bias(*strength(p, u))
    assert bias == pytest.approx(abs(replace(p, T=np.c_[p.T, u]).solve()[1] - tau), rel=1e-9)
    assert abs(replace(p, W=np.c_[p.W, u]).solve()[1] - tau) <= bias * (1 + 1e-9)
    P0 = inner_product(replace(p, T=p.T[:, :1]))
    assert sensitivity.partial_r2 == pytest.approx(r2(P0, p.T[:, 1], p.y))
    value = sensitivity.robustness_value
    assert sensitivity.bias(value, value) == pytest.approx(abs(tau))


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", ["wide", "tall"])
@pytest.mark.parametrize("freed", [False, True])
def test_a_benchmark_is_measured_in_the_model_without_it(kind, weighted, ridge, freed):
    p = problem(kind, weighted, ridge)
    u, rest = p.W[:, 0], replace(p, W=p.W[:, 1:])
    r2_d, r2_y = strength(rest, u)
    res = replace(rest, T=np.c_[p.T, u]).fit() if freed else p.fit()
    row = res.sensitivity("t2", "t3" if freed else "x1").bounds.iloc[0]
    collider = r2_d**2 / (1 - r2_d) ** 2
    assert row.r2_d == pytest.approx(r2_d / (1 - r2_d))
    assert row.r2_y == pytest.approx((1 + collider**0.5) ** 2 / (1 - collider) * r2_y / (1 - r2_y))


def test_the_classical_case_from_statsmodels_t_values():
    """Cinelli and Hazlett (2020) state everything through t statistics."""
    data = causaldata.nsw_mixtape.load_pandas().data.astype({"re78": float, "age": float})
    controls = "age + educ + black + marr"
    ref, first = (
        smf.ols(f, data).fit() for f in (f"re78 ~ treat + {controls}", f"treat ~ {controls}")
    )
    sensitivity = hdols(f"re78 ~ unpen(treat) + {controls}", data).sensitivity(
        benchmark="educ", kd=2
    )
    f2 = ref.tvalues["treat"] ** 2 / ref.df_resid
    assert sensitivity.partial_r2 == pytest.approx(f2 / (1 + f2))
    assert sensitivity.robustness_value == pytest.approx((np.sqrt(f2**2 + 4 * f2) - f2) / 2)
    row = sensitivity.bounds.loc["2x educ"]
    assert row.r2_d == pytest.approx(2 * first.tvalues["educ"] ** 2 / first.df_resid)
    bias = ref.bse["treat"] * np.sqrt(ref.df_resid * row.r2_d * row.r2_y / (1 - row.r2_d))
    assert row.adjusted_estimate == pytest.approx(ref.params["treat"] - bias)


@pytest.mark.filterwarnings("ignore:The factor 'village'")
@pytest.mark.parametrize("wrap", ["{}", "unpen({})"])
def test_cinelli_and_hazletts_darfur_example(wrap):
    data = pytest.importorskip("sensemakr").load_darfur()  # not an extra: it requires Jupyter
    controls = "age + farmer_dar + herder_dar + pastvoted + hhsize_darfur + female + village"
    res = hdols(f"peacefactor ~ unpen(directlyharmed) + {wrap.format(controls)}", data)
    found = res.sensitivity("directlyharmed", "female", kd=[1, 2, 3])
    figures = [found.estimate, res.bse["directlyharmed"], found.partial_r2, found.robustness_value]
    assert figures == pytest.approx([0.09731582, 0.02325654, 0.02187309, 0.13877635], abs=5e-9)
    assert found.robustness_value_alpha == pytest.approx(0.07625797, abs=5e-9)
    adjusted = list(found.bounds.adjusted_estimate)
    assert adjusted == pytest.approx([0.0752203, 0.0529152, 0.0303960], abs=5e-8)


def test_a_whole_penalized_factor_as_the_benchmark(tall):
    options = {"treatment": "D", "benchmark": "C(g)"}
    penalized = hdols("y ~ unpen(D) + x1 + C(g)", tall).sensitivity(**options).bounds
    free = hdols("y ~ unpen(D + C(g)) + x1", tall).sensitivity(**options).bounds
    np.testing.assert_allclose(penalized, free, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"benchmark": "x1", "kd": 1e6}, "Use kd below"),
        ({"benchmark": "x1", "kd": -1}, "at least 0"),
        ({"benchmark": "D"}, "includes the treatment"),
        ({"benchmark": "age"}, "not a term of the model"),
        ({"alpha": 5}, "between 0 and 1"),
    ],
)
def test_bad_requests(wide, options, message):
    with pytest.raises(HdregError, match=message):
        hdols("y ~ unpen(D) + x1:x60", wide).sensitivity(**options)


def test_a_bound_that_explains_all_of_the_outcome_has_no_interval(tall):
    res = hdols("y ~ unpen(D) + x1", tall.assign(D=tall.D + tall.x1 / 5, y=tall.y + 4 * tall.x1))
    with pytest.warns(HdregWarning, match="no interval"):
        bounds = res.sensitivity(benchmark="x1", kd=2).bounds
    assert bounds.r2_y.tolist() == [1] and bounds.adjusted_se.isna().all()
