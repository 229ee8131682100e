"""Jackknife+ intervals for new rows, against refits and against one row at a time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdreg import HdregWarning, hdols
from hdreg.analysis import jackknife_plus
from tests.oracles import KINDS, VARIANTS, assert_close, problem
from tests.panels import frame

BOUNDS = ["obs_ci_lower", "obs_ci_upper"]


def screened(res, new, alpha):
    """The bounds, and the largest number of fitted rows that a batch had to read."""
    near, counts = jackknife_plus._Screened._near, []

    def counting(*arguments):
        found = near(*arguments)
        counts.append(len(found[0]))
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jackknife_plus._Screened, "_near", counting)
        patch.setattr(jackknife_plus, "_BATCH", 16)
        return res.get_prediction(new).summary_frame(alpha)[BOUNDS], max(counts)


def test_a_weighted_panel_against_refits():
    data = frame(units=20, years=6).query("unit < 'u20'")
    new = data.assign(x1=data.x2, D=1 - data.D)
    X, new_X = (
        pd.get_dummies(d[["D", "x1", "x2", "unit", "year"]].astype({"year": str})).to_numpy(float)
        for d in (data, new)
    )
    root, y = np.sqrt(data.w.to_numpy()), data.y.to_numpy()
    lower, upper = [], []
    for i in range(len(data)):
        rest = np.arange(len(data)) != i
        beta = np.linalg.lstsq((root[:, None] * X)[rest], (root * y)[rest], rcond=1e-10)[0]
        miss = abs(y[i] - X[i] @ beta)
        lower.append(new_X @ beta - miss)
        upper.append(new_X @ beta + miss)
    k = int(0.2 * (len(data) + 1))
    wanted = np.column_stack([np.sort(lower, axis=0)[k - 1], np.sort(upper, axis=0)[-k]])
    res = hdols("y ~ unpen(D) + x1 + x2 | unit + year", data, weights="w")
    assert_close(screened(res, new, 0.2)[0], wanted)


@given(
    st.integers(0, 10**6),
    st.sampled_from(["", "| unit", "| unit + year", "| year + unit + trade", "+ I(x1 + x2)"]),
    st.sampled_from([{}, {"weights": "w"}, {"ridge": 20.0, "standardize": True}]),
    st.floats(0.01, 0.9),
)
def test_screening_changes_nothing(seed, rest, options, alpha):
    data = frame(seed, units=60)
    res = hdols(f"y ~ unpen(D) + x1:x3 {rest}", data, **options)
    new = data[:50].assign(x1=data.x2 * np.where(data.index % 20, 1, 300))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jackknife_plus, "_width", lambda fit: np.inf)
        wanted = res.get_prediction(new).summary_frame(alpha)[BOUNDS]
    assert_close(screened(res, new, alpha)[0], wanted)


def test_a_tall_fit_reads_few_of_its_rows():
    data = frame(units=1000)
    res = hdols("y ~ unpen(D) + x1:x3 | unit + year", data)
    assert screened(res, data[:100], 0.05)[1] < len(data) / 20


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", KINDS)
def test_jackknife_plus_equals_refits(kind, weighted, ridge, rng):
    p = problem(kind, weighted, ridge)
    new, m = rng.normal(size=(3, p.X.shape[1])), p.T.shape[1]
    refits = np.array([p.without_rows(i).solve() for i in range(24)])
    misses, predictions = np.abs(p.y - (p.X * refits).sum(axis=1)), new @ refits.T
    prediction = p.fit().get_prediction(new[:, m:], new[:, :m])
    frame = prediction.summary_frame(0.1)
    assert_close(prediction.predicted_mean, new @ p.solve())
    assert_close(frame["mean"], new @ p.solve())
    assert_close(frame.obs_ci_lower, np.sort(predictions - misses)[:, 1])  # floor(0.1 * 25) = 2
    assert_close(frame.obs_ci_upper, np.sort(predictions + misses)[:, 22])  # ceil(0.9 * 25) = 23


def test_too_few_rows_for_the_level(wide):
    prediction = hdols("y ~ x1:x60", wide).get_prediction(wide.head(2))
    with pytest.warns(HdregWarning, match="too few"):
        assert np.isinf(prediction.summary_frame(0.01).obs_ci_upper).all()
