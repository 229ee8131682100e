"""Controls are fitted to the untreated cells, beside two-way effects."""

import numpy as np
import pytest

from hdreg import IdentificationError, hdols, hdsynth
from tests.cautions import codes, text_of
from tests.oracles import assert_close
from tests.synth import oracles
from tests.synth.oracles import imputation_map, imputed_mean, reported, row
from tests.synth.panels import METHODS, castle, long, padded, paths, with_controls

ADOPTIONS = [4, 4, 6]


def case(count, units=12):
    data = with_controls(long(paths(units, 8), ADOPTIONS), count)
    names = [f"x{at + 1}" for at in range(count)]
    return data, f"y ~ unpen(D + x1) + x1:x{count} | unit + year", names


def coefficients(data, fitted, names, ridge):
    return imputation_map(data, fitted, names[:1], names[1:], ridge)[1] @ data.y


def jackknifed(data, names, ridge):
    """Each unit's coefficients from the other units."""
    untreated = data.D == 0
    units = data.unit.unique()
    return np.array([coefficients(data, untreated & (data.unit != u), names, ridge) for u in units])


def explained(data, names, ridge):
    X = (data[names] - data[names].mean()).to_numpy()
    if len(names) == 3:
        return X @ coefficients(data, data.D == 0, names, ridge)
    return np.sum(X * np.repeat(jackknifed(data, names, ridge), 8, axis=0), axis=1)


CASES = [(3, 0.0), (20, 0.0), (120, 0.0), (120, 5.0)]


@pytest.mark.parametrize(("count", "ridge"), CASES)
def test_imputation(count, ridge):
    data, formula, names = case(count)
    left = data.y.to_numpy() - explained(data, names, ridge)
    residuals = left - imputation_map(data, data.D == 0)[0] @ left
    controls = {"free": names[:1], "penalized": names[1:], "ridge": ridge}
    wanted = imputed_mean(data, data.D == 0, data.D == 1, residuals=residuals, **controls)
    sy = hdsynth(formula, data, method="did", ridge=ridge)
    assert_close(reported(sy), row(*wanted))
    assert ("undetermined_controls" in codes(sy)) == (count == 120)


@pytest.mark.half_slow
@pytest.mark.parametrize("method", ["ridge", "interpolator", "sdid"])
@pytest.mark.parametrize(("count", "ridge"), CASES[::3])
def test_a_synthetic_control_of_what_they_leave(method, count, ridge):
    data, formula, names = case(count)
    Y = (data.y.to_numpy() - explained(data, names, ridge)).reshape(12, 8)
    blocks = oracles.blocks_after(method, Y, padded(ADOPTIONS, Y))
    X, imbalance = data[names].to_numpy().reshape(12, 8, -1), 0
    for block, shares in oracles.shares_of(blocks, lambda date, period: True):
        apart = X[block.members].mean(axis=0) - np.tensordot(block.fit.weights, X[block.donors], 1)
        imbalance += shares @ (
            apart[block.later] - block.fit.period_weights.T @ apart[block.earlier]
        )
    shifts = jackknifed(data, names, ridge) - coefficients(data, data.D == 0, names, ridge)
    wanted = oracles.synthetic_mean(blocks, of_controls=(np.sum((shifts @ imbalance) ** 2), 11))
    assert_close(reported(hdsynth(formula, data, method=method, ridge=ridge)), row(*wanted), 1e-6)


@pytest.mark.parametrize("options", [{"standardize": True}, {"ridge": "loo"}], ids=str)
def test_the_options_are_those_of_hdols(options):
    data, formula, _ = case(120)
    data["x5"] *= 100
    treated = data[data.D == 1]
    res = hdols(formula.replace("D + ", ""), data[data.D == 0], **options)
    sy = hdsynth(formula, data, method="did", **options)
    assert_close(sy.estimate, np.mean(treated.y - res.predict(treated)))


@pytest.mark.parametrize("method", METHODS)
def test_collinear_controls_change_nothing(method):
    data = with_controls(long(paths(24), ADOPTIONS), 2)
    data = data.assign(total=data.x1 + data.x2, region=data.unit.str[-1].astype(int))
    plain = hdsynth("y ~ unpen(D) + x1 + x2 | unit + year", data, method=method)
    penalized = hdsynth(
        "y ~ unpen(D) + x1 + x2 + total + region | unit + year", data, method=method
    )
    free = hdsynth("y ~ unpen(D + x1 + x2 + total + region) | unit + year", data, method=method)
    for sy in (penalized, free):
        assert_close(reported(sy), reported(plain), 1e-6)
        assert sy.cautions == plain.cautions
    assert "Dropped 'total', 'region' from unpen()" in " ".join(str(free).split())


def test_a_control_that_is_seen_only_under_treatment_gets_a_caution():
    data = castle().assign(dose=lambda d: d.law * d.poverty)
    sy = hdsynth("l_homicide ~ unpen(law) + dose + poverty | sid + year", data, method="did")
    assert "undetermined_controls" in codes(sy)


def test_a_control_of_one_donor_is_refused_where_placebos_would_flatter():
    data = case(3)[0].assign(strike=lambda d: 1 * ((d.unit == "u007") & (d.year == 2005)))
    with pytest.raises(IdentificationError, match="One unit alone.*'strike'.*method='did'"):
        hdsynth("y ~ unpen(D + strike) | unit + year", data)
    assert hdsynth("y ~ unpen(D + strike) | unit + year", data, method="did").std_error > 0


@pytest.mark.filterwarnings("ignore:.*missing values")
@pytest.mark.parametrize(
    ("terms", "fires"),
    [
        ("y ~ unpen(D) + lag(y, by=unit, time=year)", True),
        ("log(y + 50) ~ unpen(D + lag(y, by=unit, time=year))", True),
        ("I(y - x1) ~ unpen(D) + x1", False),
    ],
)
def test_a_lagged_outcome_gets_a_caution(terms, fires):
    sy = hdsynth(f"{terms} | unit + year", case(3)[0], method="did")
    assert ("control_from_outcome" in codes(sy)) == fires
    if fires:
        assert "time=year)' is computed" in text_of(sy, "control_from_outcome")


def test_a_units_own_trend_adds_nothing_to_a_synthetic_control_and_the_summary_says_so():
    data = case(3)[0]
    sy = hdsynth("y ~ unpen(D) + C(unit):year | unit + year", data)
    assert_close(sy.estimate, hdsynth("y ~ D | unit + year", data).estimate, 1e-6)
    assert "such as its own trend, adds nothing" in " ".join(str(sy).split())


@pytest.mark.parametrize("method", ["ridge", "did"])
def test_penalized_trends_of_the_units_get_a_caution_whose_advice_removes_them(method):
    data = case(3, units=20)[0]
    trending = data.assign(y=data.y + 5 * data.groupby("unit").D.transform("max") * data.year)
    sy = hdsynth("y ~ unpen(D) + C(unit):year | unit + year", trending, method=method)
    assert "C(unit)[u000]:year" in text_of(sy, "own_trend")
    freed, expected = (
        hdsynth("y ~ unpen(D + C(unit):year) | unit + year", one, method="did")
        for one in (trending, data)
    )
    assert "own_trend" not in codes(freed)
    assert_close(freed.conf_int(), expected.conf_int(), 1e-6)


def test_many_rare_dummies_are_no_trends():
    data = case(3)[0]
    sy = hdsynth("y ~ unpen(D) + C(cell) | unit + year", data.assign(cell=data.index // 2))
    assert "own_trend" not in codes(sy)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize(("spread", "fires"), [(1.3, False), (1.7, True)])
def test_sc_doubts_controls_that_spread_the_levels_by_half_again(scale, spread, fires):
    """Without the control's part, the units' levels lie `spread` times as far apart."""
    Y = paths(12)
    levels = Y.mean(axis=1, keepdims=True) - Y.mean()
    within = 100 * np.random.default_rng(0).normal(size=Y.shape)
    within[:, :6] -= within[:, :6].mean(axis=1, keepdims=True)
    within[:, 6:] -= within[:, 6:].mean(axis=1, keepdims=True)
    data = long(scale * (Y + within), [6]).assign(x=(within - (spread - 1) * levels).ravel())
    sy = hdsynth("y ~ unpen(D + x) | unit + year", data, method="sc")
    assert ("undetermined_controls" in codes(sy)) == fires
