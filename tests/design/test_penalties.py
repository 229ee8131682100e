"""block(): fixed penalties against rescaled columns, and learned ones against a dense REML."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from scipy.linalg import null_space

from hdreg import FormulaError, HdregError, SizeError, hdiv, hdols, hdsynth, set_memory_limit
from hdreg.linalg.block_shares import _SETTLED
from tests.cautions import codes
from tests.oracles import assert_close
from tests.treatment.studies import names

FIXED = "block(x1:x4, penalty=0.04) + block(x5:x7, 9)"


def rescaled(data):
    """The data on which FIXED is the fit with one penalty."""
    factors = dict.fromkeys(["x1", "x2", "x3", "x4"], 5) | dict.fromkeys(["x5", "x6", "x7"], 1 / 3)
    return data.assign(**{name: data[name] * factor for name, factor in factors.items()}), factors


def assert_rescaled(res, plain, factors):
    assert_close(res.params, plain.params.mul(pd.Series(factors), fill_value=1)[res.params.index])
    assert_close(res.loo_resid, plain.loo_resid)
    assert_close(res.sigma2, plain.sigma2)
    assert_close(res.bse["D"], plain.bse["D"])


class TestFixed:
    @pytest.mark.parametrize("shape", ["wide", "tall", "repeated"])
    @pytest.mark.parametrize(
        ("effects", "options"),
        [("", {}), ("", {"ridge": 3.0, "weights": "w"}), (" | h", {"cluster": "site"})],
    )
    def test_they_are_the_fit_on_rescaled_columns(self, wide, tall, shape, effects, options):
        data = {"wide": wide, "tall": tall, "repeated": wide.iloc[[*range(30), 1, 2, 3]]}[shape]
        data = data.assign(y=data.y + np.arange(len(data)) % 4)
        res = hdols(f"y ~ unpen(D) + {FIXED} + cols('x*'){effects}", data, **options)
        scaled, factors = rescaled(data)
        assert_rescaled(
            res, hdols(f"y ~ unpen(D) + cols('x*'){effects}", scaled, **options), factors
        )

    @settings(max_examples=15, deadline=None, derandomize=True)
    @given(power=st.integers(-9, 9), standardize=st.booleans(), seed=st.integers(0, 99))
    def test_any_penalty_solves_the_weighted_problem(self, power, standardize, seed):
        rng = np.random.default_rng(seed)
        W, y = rng.normal(size=(12, 40)) * rng.uniform(0.5, 2, 40), rng.normal(size=12)
        data = pd.DataFrame(W, columns=[f"x{j + 1}" for j in range(40)]).assign(y=y)
        formula = f"y ~ x1:x20 + block(x21:x40, {10.0**power})"
        beta = hdols(formula, data, standardize=standardize).params[1:].to_numpy()
        scale = np.repeat([1, 10 ** (-power / 2)], 20) / (W.std(axis=0) if standardize else 1)
        shortest = np.linalg.lstsq((W - W.mean(axis=0)) * scale, y - y.mean(), rcond=1e-12)[0]
        assert_close(beta, shortest * scale)

    def test_every_later_statistic_honours_them(self, wide):
        scaled, _ = rescaled(wide.assign(t=range(30)))
        terms = "x8:x60 + D:x9 + block(D:x8, 0.25)", "x8:x60 + D:x9 + 2:D:x8"
        res = hdols(f"y ~ unpen(D) + {FIXED} + {terms[0]}", wide)
        plain = hdols(f"y ~ unpen(D) + x1:x7 + {terms[1]}", scaled)
        for statistic in (
            lambda fit: fit.ovb("x3:x6").bias,
            lambda fit: fit.sensitivity(benchmark="x1").params,
            lambda fit: fit.ritest(reps=49).conf_int(0.2),
            lambda fit: fit.conf_int(bias_bound=1.0).loc["D"],
            lambda fit: fit.debiased().estimate,
        ):
            assert_close(statistic(res), statistic(plain), 1e-8)
        assert_close(
            res.get_prediction(wide[:3] * 1).summary_frame(),
            plain.get_prediction(scaled[:3]).summary_frame(),
        )

    @pytest.mark.parametrize("ridge", [0.0, "backtest"])
    def test_a_backtest_honours_them(self, wide, ridge):
        options = {"time": range(30), "ridge": ridge}
        res = hdols(f"y ~ {FIXED} + x8:x60", wide, **options)
        plain = hdols("y ~ x1:x60", rescaled(wide)[0], **options)
        assert res.ridge == plain.ridge
        assert_close(res.backtest().forecasts, plain.backtest().forecasts)

    def test_two_stages_honour_them(self, wide):
        data = wide.assign(D=wide.D + wide.z)
        iv = hdiv(f"y ~ [D ~ z] + {FIXED} + x8:x60", data)
        plain = hdiv("y ~ [D ~ z] + x1:x60", rescaled(data)[0])
        assert_close(iv.tidy().loc["D"][:4].astype(float), plain.tidy().loc["D"][:4].astype(float))
        assert iv.blocks.penalty.tolist() == [0.04, 9, 1]

    @pytest.mark.parametrize("method", ["adaptive", "selection", "randomized"])
    def test_an_effect_does_not_use_them_and_says_so(self, wide, method):
        effect, even = (
            hdols(f"y ~ unpen(D) + block(x1:x4, {w}) + x5:x60", wide).effect(method=method)
            for w in (0.01, 1)
        )
        assert effect.conf_int() == even.conf_int()
        assert "does not use the blocks' penalties" in str(effect)

    def test_a_penalty_of_zero_frees_the_terms(self, wide):
        res = hdols("y ~ block(D + g, penalty=0) + x1:x60", wide)
        assert_close(res.params, hdols("y ~ unpen(D + g) + x1:x60", wide).params)


def literal_penalties(groups, T, y):
    """The manual's objective with dense matrices, and Nelder and Mead's search."""
    Q = null_space(T.T)
    z, kernels = Q.T @ y, np.array([Q.T @ W @ W.T @ Q for W in groups])
    traces = np.trace(kernels, axis1=1, axis2=2)
    centre = np.log([W.shape[1] for W in groups]) / 2

    def objective(t):
        V = np.eye(len(z)) + np.tensordot(np.exp(t) * len(z) / traces, kernels, 1)
        deviance = len(z) * np.log(z @ np.linalg.solve(V, z)) + np.linalg.slogdet(V)[1]
        return deviance + len(t) * np.var(t - centre) / 1.5**2 + special.logsumexp(t) ** 2 / 9

    start = special.log_softmax(centre)
    t = optimize.minimize(objective, start, method="Nelder-Mead", tol=1e-6).x
    return traces / (special.softmax(t) * traces.sum())


def signal(data):
    return data.assign(y=data.y + 2 * data.x1 - data.x2 + data.x3, x6=100 * data.x6)


class TestLearned:
    @pytest.mark.parametrize("shape", ["wide", "tall"])
    @pytest.mark.parametrize("standardize", [False, True])
    def test_they_minimize_the_manuals_objective(self, wide, tall, shape, standardize):
        data = signal(wide if shape == "wide" else tall)
        formula = "y ~ unpen(D) + block(x1:x3) + block(x4 + x5) + block(cols('x*')) | h"
        res = hdols(formula, data, weights="w", standardize=standardize)
        root, W = np.sqrt(data.w.to_numpy())[:, None], data.filter(regex="^x")
        W = root * (W / W.std() if standardize else W).to_numpy()
        T = root * np.column_stack([data.D, pd.get_dummies(data.h)])
        wanted = literal_penalties(np.split(W, [3, 5], axis=1), T, root[:, 0] * data.y.to_numpy())
        assert res.blocks.penalty.to_numpy() == pytest.approx(wanted, rel=0.01)
        assert res.blocks["columns"].tolist() == [3, 2, W.shape[1] - 5]

    def test_a_few_of_newtons_steps_reach_the_minimum(self, wide, monkeypatch):
        monkeypatch.setattr("hdreg.linalg.block_shares._MOST_STEPS", 7)
        data = signal(wide)
        res = hdols("y ~ block(x1:x3) + block(x4 + x5) + block(x6:x60)", data)
        groups = np.split(data.filter(regex="^x").to_numpy(), [3, 5], axis=1)
        wanted = literal_penalties(groups, np.ones((30, 1)), data.y.to_numpy())
        assert res.blocks.penalty.to_numpy() == pytest.approx(wanted, rel=2 * _SETTLED)

    def test_their_gram_matrices_must_fit_in_memory(self, rng):
        data = pd.DataFrame(rng.normal(size=(200, 201)), columns=["y", *names("x", 200)])
        in_twenty = " + ".join(f"block(x{j + 1}:x{j + 10})" for j in range(0, 200, 10))
        before = set_memory_limit("7 MB")  # 24 matrices of 200 x 200 take 7.7
        try:
            assert len(hdols("y ~ block(x1:x10) + block(x11:x200)", data).blocks) == 2
            with pytest.raises(SizeError, match="Learning 20 penalties from 200 rows"):
                hdols(f"y ~ {in_twenty}", data)
        finally:
            set_memory_limit(before)

    def test_the_fixed_columns_are_one_block_with_the_penalty_1(self, wide):
        data = signal(wide)
        res = hdols("y ~ block(x1:x3) + block(x4:x9, 4) + x10:x60", data)
        W = data.filter(regex="^x").to_numpy() * np.repeat([1, 0.5, 1], [3, 6, 51])
        own, fixed = literal_penalties([W[:, :3], W[:, 3:]], np.ones((30, 1)), data.y.to_numpy())
        assert res.blocks.penalty.to_dict() == pytest.approx(
            {"x1:x3": own / fixed, "x4:x9": 4, "other controls": 1}, rel=0.01
        )

    def test_the_fit_and_its_refits_are_those_under_the_learned_values(self, wide):
        res = hdols("y ~ unpen(D) + block(x1:x3) + x4:x60", signal(wide))
        penalty = res.blocks.penalty.iloc[0]
        fixed = hdols("y ~ unpen(D) + block(x1:x3, penalty) + x4:x60", signal(wide))
        assert penalty < 0.1
        assert_close(res.tidy().iloc[:, :2], fixed.tidy().iloc[:, :2])
        assert_close(res.ovb("x3:x9").bias, fixed.ovb("x3:x9").bias)
        assert "were learned" in str(res.summary()) and "were learned" not in str(fixed.summary())
        assert "penalties were learned" in str(res.ritest(reps=19))
        even = hdols("y ~ unpen(D) + x1:x60", signal(wide))
        assert_close(res.debiased().estimate, even.debiased().estimate)
        assert_close(pickle.loads(pickle.dumps(res)).blocks, res.blocks)

    def test_units_and_order_change_no_prediction(self, wide):
        data = signal(wide)
        res = hdols("y ~ unpen(D) + block(x1:x3) + block(x4:x60)", data)
        other = data.assign(
            y=7 - 3 * data.y, **{f"x{j}": 1e3 * data[f"x{j}"] + 5 for j in (1, 2, 3)}
        )
        moved = hdols("y ~ block(x4:x60) + block(x1:x3) + unpen(D)", other[::-1])
        assert_close(moved.loo_resid[::-1] / -3, res.loo_resid, 1e-8)

    def test_each_response_learns_its_own(self, wide):
        data, terms = signal(wide).assign(u=wide.x40 + wide.z), "block(x1:x3) + x4:x60 | h"
        both = hdols(f"y + u ~ unpen(D) + {terms}", data)
        for name in "yu":
            assert_close(both[name].params, hdols(f"{name} ~ unpen(D) + {terms}", data).params)
        assert both["y"].blocks.penalty.iloc[0] < both["u"].blocks.penalty.iloc[0]

    @pytest.mark.parametrize("options", [{}, {"standardize": True, "ridge": 5.0}])
    def test_each_window_of_a_backtest_learns_its_own(self, wide, rng, options):
        data = signal(wide).assign(t=range(30), e=list(rng.normal(size=(30, 9))))
        formula = "y ~ block(x1:x3) + e + x4:x60"
        shuffled = data.sample(frac=1, random_state=0)
        test = hdols(formula, shuffled, time="t", **options).backtest(window=20, start=26)
        refits = [
            hdols(formula, data[t - 20 : t], **options).predict(data[t : t + 1]).item()
            for t in range(26, 30)
        ]
        assert_close(test.forecasts.sort_index(), refits)

    def test_a_later_row_changes_no_tuned_forecast(self, wide):
        def forecasts(data):
            res = hdols("y ~ block(x1:x3) + x4:x60", data, time=range(30), ridge="backtest")
            return res.backtest(start=27).forecasts

        assert_close(
            forecasts(signal(wide).eval("y = y + 50 * (index == 29)")), forecasts(signal(wide))
        )

    def test_two_stages_learn_in_the_reduced_form(self, wide):
        data, terms = signal(wide).assign(D=wide.D + wide.z), "block(x1:x3) + x4:x60"
        iv, reduced = hdiv(f"y ~ [D ~ z] + {terms}", data), hdols(f"y ~ unpen(z) + {terms}", data)
        assert_close(iv.blocks, reduced.blocks)
        first = iv.first_stages["D"]
        assert_close(first.blocks, reduced.blocks)
        assert_close(iv.params["D"], reduced.params["z"] / first.params["z"])

    @pytest.mark.parametrize("shape", ["wide", "tall"])
    def test_a_block_that_the_free_terms_span_changes_nothing(self, wide, tall, shape):
        data, terms = signal(wide if shape == "wide" else tall), "block(x1:x3) + block(cols('x*'))"
        res = hdols(f"y ~ unpen(D) + block(g) + {terms} | g", data, ridge=1.0)
        assert_close(res.resid, hdols(f"y ~ unpen(D) + {terms} | g", data, ridge=1.0).resid)

    def test_a_constant_response_and_a_lone_block_learn_nothing(self, wide):
        res = hdols("y ~ block(x1:x4) + block(x5:x20)", wide.assign(y=3.0), standardize=True)
        assert res.blocks.penalty.tolist() == pytest.approx([0.6, 1.2])  # shares of 2 to 4
        assert hdols("y ~ block(x1:x60)", wide).blocks.to_numpy().tolist() == [[60, 1]]
        assert hdols("y ~ x1:x60", wide).blocks.shape == (0, 2)


class TestWriting:
    def test_a_term_belongs_to_the_first_block_that_names_it(self, wide):
        terms = "block(x1:x4) + block((x1:x4)**2, name='products') + pen(block(g + x5))"
        res = hdols(f"y ~ unpen(D + x1) + {terms} - x2:g - (x1):(x2) + . - site", wide)
        wanted = {"x1:x4": 3, "products": 5, "g + x5": 4, "other controls": 55 + 5}
        assert res.blocks["columns"].to_dict() == wanted

    def test_a_block_is_found_by_its_name(self, wide):
        terms = "block(age + z, name='age') + block(x1:x3, name='site') + block((x1:x3)**2)"
        res = hdols(f"y ~ unpen(D) + {terms}", wide)

        def columns(wanted):
            return list(res.loo_params(wanted))

        assert columns("site") == columns(["site"]) == ["x1", "x2", "x3"]
        assert columns("age") == ["age"] and columns("block(age)") == ["age", "z"]
        assert columns("site + z") == ["z", "x1", "x2", "x3"]
        assert columns(["(x1:x3)**2"]) == ["x1:x2", "x1:x3", "x2:x3"]

    def test_the_callers_own_function_keeps_its_name(self, wide):
        def block(values, size):
            return values // size

        assert "block(age, 10)" in hdols("y ~ block(age, 10) + x1", wide).params

    def test_a_librarys_function_does_not(self, wide):
        block = np.block  # noqa: F841, as after `from numpy import *`
        assert len(hdols("y ~ block(age, 10) + x1", wide).blocks) == 2

    @pytest.mark.parametrize(
        ("terms", "message"),
        [
            ("block(x1:x3, penalty=-1)", "'x1:x3' has the penalty -1"),
            ("block(x1, np.inf, 'a')", "'a' has the penalty inf"),
            ("block(x1, 'a')", "has the penalty 'a'"),
            ("block(x1, x2)", "Join the terms with +"),
            ("block(x1, strength)", "strength cannot be computed"),
            ("block(x1, 1e200)", "from 1e-100 to 1e100"),
            ("block(x1:x3 - 1)", "-1 in parentheses is ambiguous"),
            ("block(x1, weight=2)", "cannot be read"),
            ("block(x1, name=3)", "name must be text"),
            ("block()", r"block\(\) is empty"),
            ("block(D)", "'D' is empty"),
            ("block(x1:x5) + block(x2:x4)", "'x2:x4' is empty"),
            ("block(x1, name='a') + block(x2, name='a')", "'a' is taken"),
            ("block(x1, name='other controls')", "is taken"),
            ("block(x1, name='remainder')", "is taken"),
            ("D:block(x1)", "inside an interaction"),
            ("unpen(block(x1))", r"inside unpen\(\)"),
            ("block(block(x1) + x2)", r"inside block\(\)"),
            ("np.log(block(z))", "belongs to the formula"),
        ],
    )
    def test_a_faulty_block_is_named(self, wide, terms, message):
        with pytest.raises(FormulaError, match=message):
            hdols(f"y ~ unpen(D) + {terms}", wide)

    def test_instruments_and_counterfactuals_refuse_blocks(self, wide):
        with pytest.raises(HdregError, match="is for the controls"):
            hdiv("y ~ [D ~ block(x1:x3)]", wide)
        panel = pd.DataFrame({"unit": np.arange(60) // 6, "year": np.arange(60) % 6})
        panel = panel.assign(y=np.sin(panel.index), x=np.cos(panel.index), D=1 * (panel.index > 57))
        with pytest.raises(HdregError, match="takes no blocks"):
            hdsynth("y ~ unpen(D) + block(x) | unit + year", panel)
        with pytest.raises(HdregError, match="does not fill gaps"):
            gapped = panel.assign(x=panel.x.mask(panel.index == 3))
            hdsynth("y ~ unpen(D) + x | unit + year", gapped, missing="fill")


@pytest.mark.parametrize("penalty", [1e-8, 1e-16])
def test_collinear_columns_share_their_part_equally_or_have_a_caution(tall, penalty):
    res = hdols("y ~ block(g, penalty) + x1:x8", tall)
    is_off = abs(res.params.filter(like="g[").sum()) > 1e-4  # the least norm makes it 0
    assert is_off == ("ill_conditioned" in codes(res)) == (penalty == 1e-16)
    assert_close(res.fittedvalues, hdols("y ~ unpen(g) + x1:x8", tall).fittedvalues)
    assert "ill_conditioned" not in codes(hdols("y ~ block(z, penalty) + x1:x8 + g", tall))
