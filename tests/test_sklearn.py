import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from hdreg import HdregError, OptionError, hdols, simulate
from hdreg.sklearn import HDOLSRegressor
from tests.oracles import assert_close

DATA = simulate.treatment(n=60, q=90, model="normal", seed=0)
X, y = DATA.drop(columns="y").iloc[:, ::-1], DATA["y"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    checks = check_estimator(HDOLSRegressor(), on_fail=None)
    assert len(checks) > 50
    assert not [(c["check_name"], c["exception"]) for c in checks if c["status"] == "failed"]


@pytest.mark.parametrize(("held", "free"), [(X, ["D", "x7"]), (sp.csr_matrix(X), [-1, 83])])
def test_it_is_hdols(held, free, rng):
    weights = rng.uniform(0.5, 2, 60)
    want = hdols("y ~ unpen(D + x7) + x1:x90", DATA, weights=weights, standardize=True)
    model = HDOLSRegressor(free, standardize=True).fit(held, y, weights)
    assert_close(model.coef_, want.params[X.columns])
    assert_close(model.predict(held * 2), want.predict(2 * DATA))
    assert_close(model.results_.loo_resid, want.loo_resid)


@pytest.mark.parametrize(
    "free",
    [
        slice(0, 2),
        slice(None, X.columns[1]),
        slice(X.columns[1], X.columns[0], -1),
        np.arange(91) < 2,
    ],
)
def test_features_are_chosen_as_in_a_column_transformer(free):
    assert_close(HDOLSRegressor(free).fit(X, y).coef_, HDOLSRegressor([0, 1]).fit(X, y).coef_)


def test_a_search_over_a_pipeline_scores_as_ridge_does():
    def scores(model, name):
        pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
        grid = {f"{pipeline.steps[-1][0]}__{name}": [1.0, 100.0]}
        return GridSearchCV(pipeline, grid, cv=KFold(3)).fit(X, y).cv_results_["mean_test_score"]

    assert_close(scores(HDOLSRegressor(), "ridge"), scores(Ridge(), "alpha"))
    assert (scores(HDOLSRegressor("D"), "ridge") > scores(Ridge(), "alpha")).all()


def test_as_a_doubleml_learner():
    doubleml = pytest.importorskip("doubleml")
    folds, found = [list(KFold(3).split(X))], []
    for learner in (HDOLSRegressor(ridge=50.0), Ridge(50.0)):
        model = doubleml.DoubleMLPLR(doubleml.DoubleMLData(DATA, "y", "D"), learner, learner)
        model.set_sample_splitting(folds)
        found.append(np.append(model.fit().coef, model.se))
    assert_close(*found)


@pytest.mark.parametrize(
    ("held", "free", "message"),
    [
        (X, ["d"], "Did you mean 'D'"),
        (X.to_numpy(), ["D"], "no column names"),
        (X, [91], "below 91"),
        (X, slice("x1", "nope"), "two of X's column names"),
        (X, 0.5, "0.5"),
    ],
)
def test_bad_unpenalized(held, free, message):
    with pytest.raises(OptionError, match=message):
        HDOLSRegressor(free).fit(held, y)


@pytest.mark.parametrize("sparse", [False, True])
def test_blocks_are_those_of_the_formula(sparse):
    held, names = sp.csr_matrix(X) if sparse else X, list(X)
    blocks = {"few": ["x9", "x2", "D"], "fixed": ["x2", "x30", "x4"], "free": ["x5"]}
    if sparse:
        blocks = {name: list(map(names.index, features)) for name, features in blocks.items()}
    model = HDOLSRegressor([-1], blocks=blocks, penalties={"fixed": 3, "free": 0}, ridge=2.0)
    model.fit(held, y)
    terms = "block(x9 + x2, name='few') + block(x30 + x4, 3, 'fixed') + cols('x*')"
    res = hdols(f"y ~ unpen(D + x5) + {terms}", DATA, ridge=2.0)
    assert_close(model.coef_, res.params[names])
    assert_close(model.results_.blocks, res.blocks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": [[1, 2]]}, "are dicts"),
        ({"blocks": {"a": [1], "b": [1]}}, "'b' is empty"),
        ({"blocks": {"a": ["x0"]}}, "no column 'x0'"),
        ({"blocks": {"a": [1]}, "penalties": {"b": 1}}, "'b', which is not among"),
        ({"blocks": {"a": [1]}, "penalties": {"a": -1}}, "'a' has the penalty -1"),
    ],
)
def test_faulty_blocks_are_named(options, message):
    with pytest.raises(HdregError, match=message):
        HDOLSRegressor(**options).fit(X, y)
