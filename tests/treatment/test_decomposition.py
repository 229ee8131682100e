"""`effect.ovb()` and `effect.stability()`, against literal formulas and refits."""

import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hdreg import HDOLS, IdentificationError, OptionError, compare, hdols
from hdreg.treatment.omitted.flat import small_groups
from tests.cautions import codes
from tests.oracles import assert_close
from tests.series import series
from tests.treatment import omitted_oracles as oracles
from tests.treatment.comparisons import fit
from tests.treatment.oracles import residual
from tests.treatment.studies import STUDIES, Study

METHODS = ["adaptive", "selection", "randomized"]
GROUPS = {"strong": "x1 + x2", "next": "x3:x9"}


def positions(names):
    return [int(name[1:]) - 1 for name in names]


def assert_same(split, wanted, tolerance):
    """The groups and their total have the `wanted` estimates, errors and degrees of freedom."""
    table = split.tidy().drop(index="remainder")
    assert_close(table["estimate"], wanted[0][:-1], tolerance)
    assert_close([*table["std_error"], split.bias_se], wanted[1], tolerance)
    assert_close(table["df"], wanted[2][:-1], tolerance)


def row_weights(effect):
    """The effect's own, which the tests of its balance check against an oracle."""
    return effect._origin.effect.row_weights


def literal_mixed(study, effect, labels, free=False):
    data = study.arrays
    W, T, strong = data.W, data.T, positions(effect.selected)
    if free:  # the column `age`, as a last control
        W, T, strong = np.c_[W, data.standardized(["age"])], T[:, :-1], [*strong, study.q]
    numbers = effect.estimate, effect.std_error, effect._distribution.df
    *wanted, left = oracles.mixed(data, W, T, labels, strong, numbers, effect.method == "adaptive")
    return oracles.with_remainder(data, T, wanted, left, row_weights(effect))


@pytest.mark.half_slow
@pytest.mark.parametrize("method", ["adaptive", "randomized"])
@pytest.mark.parametrize("study", STUDIES, ids=str)
def test_many_controls_follow_the_mixed_model(study, method):
    study = replace(study, q=max(study.q, 3 * study.units), confounded=method == "adaptive")
    effect = fit(study).effect("D", method)
    split = effect.ovb(GROUPS | {"many": "x10:x34"})
    labels = np.searchsorted([2, 9, 34], np.arange(study.q), side="right")
    assert_same(split, literal_mixed(study, effect, labels), 1e-6)
    assert split.long == effect.estimate and split.params.sum() == pytest.approx(split.bias)
    assert split.short == pytest.approx(fit(study).effects("D")["no controls"].estimate)


def test_a_free_term_in_a_group_leaves_the_short_model():
    study = Study(weighted=True, free="age", cluster="unit")
    effect = fit(study).effect("D")
    split = effect.ovb({"strong": "x1 + x2", "age": "age"})
    labels = np.array([0, 0, *[2] * 118, 1])
    assert_same(split, literal_mixed(study, effect, labels, free=True), 1e-6)
    first = hdols("y ~ unpen(age + D) + x1:x120", study.frame, **study.options).effect("D")
    assert_close(first.ovb({"strong": "x1 + x2", "age": "age"}).tidy(), split.tidy(), 1e-6)
    alone = hdols("y ~ unpen(D)", study.frame, weights="w")
    assert split.short == pytest.approx(alone.params["D"])
    assert "holds 'age' fixed" in str(effect.ovb(GROUPS)) and "holds" not in str(split)


@pytest.mark.parametrize("method", ["adaptive", "randomized"])
@pytest.mark.parametrize("study", [STUDIES[0], STUDIES[5], STUDIES[7], STUDIES[12]], ids=str)
def test_few_controls_give_gelbachs_decomposition(study, method):
    study = replace(study, q=12)
    data, effect = study.arrays, fit(study).effect("D", method)
    groups = np.hsplit(data.W, [2, 9])
    wanted = oracles.gelbach(data["y"], data["D"], data.T, groups, data.ways)
    v = residual(data["D"], data.T, data.W)
    wanted = oracles.with_remainder(
        data, np.c_[data.T, data.W], wanted, v / (v @ v), row_weights(effect)
    )
    split = effect.ovb(GROUPS)
    assert_same(split, wanted, 1e-7)
    assert split.params["remainder"] == pytest.approx(fit(study).params["D"] - effect.estimate)


@pytest.mark.parametrize("study", [STUDIES[0], STUDIES[2], STUDIES[4]], ids=str)
def test_double_selection_is_decomposed_on_the_selected_controls(study):
    data, effect = study.arrays, fit(study).effect("D", "selection")
    others = [name for name in effect.selected if name != "x1"]
    unselected = next(f"x{j}" for j in range(3, 99) if f"x{j}" not in effect.selected)
    split = effect.ovb({"first": "x1", "idle": unselected})
    wanted = oracles.gelbach(data["y"], data["D"], data.T, [data[["x1"]], data[others]], data.ways)
    table = split.tidy()
    assert_close(table.loc[["first", "other controls"], "estimate"], wanted[0][:-1])
    assert_close(table.loc[["first", "other controls"], "std_error"], wanted[1][:-1], 1e-7)
    assert table.loc[["idle", "remainder"], "estimate"].tolist() == [0, 0]
    assert np.isnan(split.bse["idle"]) and "No control of 'idle' was selected" in str(split)


@pytest.mark.slow
def test_two_confounders_get_their_whole_bias_where_the_fit_gives_a_fraction():
    found, of_the_fit, covered = [], [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        W = rng.normal(size=(100, 400))
        D = W[:, :2] @ [1, 0.5] + rng.normal(size=100)
        y = 2 * D + W[:, :2] @ [1, 0.5] + rng.normal(size=100)
        res = HDOLS(y, W, np.c_[np.ones(100), D]).fit()
        row = res.effect().ovb({"both": "x1 + x2"}).tidy().loc["both"]
        found.append(row["estimate"])
        covered.append(row["ci_lower"] < 1.25 / 2.25 < row["ci_upper"])
        of_the_fit.append(res.ovb("x1 + x2").bias)
    assert abs(np.mean(found) - 1.25 / 2.25) < 3 * np.std(found) / np.sqrt(40)
    assert sum(covered) >= 34 and np.mean(of_the_fit) < 0.2


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(METHODS), st.sampled_from(STUDIES[:6]), st.integers(0, 99))
def test_what_carries_no_information_changes_nothing(method, study, seed):
    rng, frame = np.random.default_rng(seed), study.frame
    other = frame.sample(frac=1, random_state=seed).assign(
        y=lambda d: 1e4 - 1e3 * d.y, D=lambda d: 5 + d.D / 10, x1=lambda d: 1e6 - 300 * d.x1
    )
    terms = " + ".join(rng.permutation([f"x{j + 1}" for j in range(study.q)]))
    formula = study.formula("y ~ unpen(D)").replace(f"x1:x{study.q}", terms)
    first = fit(study).effect("D", method).ovb(GROUPS).tidy()
    effect = hdols(formula, other, **study.options).effect("D", method)
    second = effect.ovb(dict(reversed(GROUPS.items()))).tidy().loc[first.index]
    assert_close(second["estimate"], -1e4 * first["estimate"], 1e-5)
    assert_close(second["std_error"], 1e4 * first["std_error"], 1e-5)


@pytest.mark.half_slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("held", [sp.csr_matrix, lambda W: da.from_array(W, chunks=(99, 50))])
def test_every_storage_and_a_pickle_give_the_same(method, held):
    data = Study().arrays
    T = np.c_[data.T, data["D"]]
    dense, other = (
        HDOLS(data["y"], W, T).fit().effect(method=method) for W in (data.W, held(data.W))
    )
    other = pickle.loads(pickle.dumps(other))
    assert_close(other.ovb(GROUPS).tidy(), dense.ovb(GROUPS).tidy(), 1e-6)
    bounds = [effect.sensitivity("x3").bounds for effect in (other, dense)]
    assert_close(*bounds, 1e-6)


@pytest.mark.parametrize("q", [3, 150])
def test_with_a_time_both_estimates_hold_the_treatments_lag_fixed(q):
    data = series(120, q=q)
    res = hdols(f"y ~ unpen(D) + x1:x{q}", data, time="t")
    split = res.effect().ovb({"first": "x1"})
    by_hand = data.assign(before=data["D"].shift()).iloc[1:]
    assert split.short == pytest.approx(hdols("y ~ unpen(D + before)", by_hand).params["D"])
    assert split.nobs == 119 and split.tidy()["df"].max() < 10
    assert split.params.sum() == pytest.approx(split.short - res.effect().estimate)
    if q == 3:
        y, D, blocks = by_hand["y"].to_numpy(), by_hand["D"].to_numpy(), np.arange(119) * 10 // 119
        kept = np.c_[np.ones(119), by_hand["before"]]
        groups = [by_hand[names].to_numpy() for names in (["x1"], ["x2", "x3"])]
        errors = oracles.gelbach(y, D, kept, groups, [blocks], jackknife=True)[1]
        assert_close(split.bse.iloc[:2], errors[:2], 1e-7)


class TestWithoutGroups:
    def test_each_term_has_a_row_if_there_is_room(self):
        effect = hdols("y ~ unpen(D) + x1 + C(unit) + C(state):x2", Study().frame).effect()
        assert list(effect.ovb().params.index) == ["x1", "C(unit)", "C(state):x2", "remainder"]

    def test_otherwise_the_strong_terms_have(self):
        effect = fit(Study()).effect()
        split = effect.ovb()
        assert list(split.params.index) == [*effect.selected, "other controls", "remainder"]
        assert_close(split.tidy(), effect.ovb(list(effect.selected)).tidy())
        assert "too many to list" in str(split)

    def test_too_many_named_groups_are_refused(self):
        with pytest.raises(IdentificationError, match="120 groups or terms.*at most 48 apart"):
            fit(Study()).effect().ovb("x1:x120")

    def test_a_model_without_controls_names_the_way_out(self):
        effect = hdols("y ~ unpen(D + age)", Study().frame).effect("D")
        with pytest.raises(OptionError, match="no penalized controls"):
            effect.ovb()
        assert list(effect.ovb(".").params.index) == ["age", "remainder"]


def test_a_copy_in_another_group_leaves_both_open():
    frame = Study().frame.assign(copy=lambda d: d.x1)
    effect = hdols("y ~ unpen(D) + x1:x120 + copy", frame).effect()
    apart = effect.ovb({"a": "x1", "b": "copy"})
    assert apart.bse.isna().tolist() == [True, True, False, True] and "unidentified" in codes(apart)
    assert "unidentified" not in codes(effect.ovb({"a": "x1 + copy"}))


def test_the_randomized_effect_leaves_out_what_is_made_from_the_treatment():
    frame = Study(q=60, confounded=False).frame
    plain, interacted = (
        hdols(f"y ~ unpen(D) + x1:x60{more}", frame).effect(method="randomized")
        for more in ("", " + D:age")
    )
    assert_close(interacted.ovb(GROUPS).tidy(), plain.ovb(GROUPS).tidy())
    with pytest.raises(OptionError, match="'made' is empty: this effect uses none"):
        interacted.ovb({"made": "D:age"})


def test_an_effects_cautions_follow_it():
    effect = fit(Study(cluster="state")).effect()
    for result in (effect.ovb(GROUPS), effect.sensitivity()):
        assert result.cautions == effect.cautions and "concentrated" in codes(result)


@pytest.mark.parametrize("name", ["ovb", "sensitivity", "ritest"])
def test_an_estimand_and_a_benchmark_row_are_refused_with_the_reason(name):
    frame = Study(q=4).frame.assign(D=lambda d: 1.0 * (d.index % 2))
    res = hdols("y ~ unpen(D) + x1:x4", frame)
    with pytest.raises(OptionError, match=f"{name}.. does not take estimand='att': .*without an"):
        getattr(res.effect(method="randomized", estimand="att"), name)()
    with pytest.raises(OptionError, match="'fit' is a benchmark"):
        getattr(res.effects()["fit"], name)()


class TestStability:
    @pytest.mark.half_slow
    @pytest.mark.parametrize("estimand", [None, "att"])
    @pytest.mark.parametrize("method", METHODS)
    def test_each_step_is_a_refit_with_the_groups_so_far(self, method, estimand):
        frame = Study(q=60).frame.assign(D=lambda d: 1.0 * (d.D + 8 * np.sin(d.index) > 0))

        def refit(terms, row=method):
            res = hdols(f"y ~ unpen(D) + {terms} | year", frame, cluster="unit", weights="w")
            if row == method:
                return res.effect("D", method, estimand=estimand)
            return res.effects("D", estimand=estimand)[row]

        effect = refit("unpen(age) + x1:x60")
        steps = effect.stability({"next": "x3:x9", "person": "age + x1"})
        wanted = [
            refit("x1", "no controls"),
            refit("x3:x9"),
            refit("x3:x9 + unpen(age) + x1"),
            effect,
        ]
        table = steps.tidy(0.1)
        assert list(table.index) == ["no controls", "+ next", "+ person", "+ other controls"]
        assert_close(table.iloc[:, :7], np.vstack([x.tidy(0.1) for x in wanted]), 1e-7)
        assert_close(table["change"].iloc[1:], np.diff([x.estimate for x in wanted]), 1e-7)
        assert {x.code for x in steps.cautions} == {x for step in wanted for x in codes(step)}

    def test_a_table_has_a_column_for_each_step_and_marks_its_groups(self):
        effect = fit(Study()).effect()
        table = compare(effect.stability(GROUPS), rename={"next": "Family"}).to_frame()
        assert table.loc["Family"].tolist() == ["no", "no", "yes", "yes"]
        assert table.loc["Penalized (q)"].tolist() == ["0", "2", "9", "120"]
        assert table.loc["D"].iloc[-1] == compare([effect]).to_frame().loc["D"].item()
        assert "strong" not in compare([effect]).to_frame().index

    def test_the_plot_has_the_intervals(self):
        steps = fit(Study()).effect().stability(GROUPS)
        ax = steps.plot(0.1)
        assert_close(np.array(ax.collections[0].get_segments())[:, :, 0], steps.conf_int(0.1))
        ax.figure.clear()

    def test_under_clusters_a_note_gives_the_methods_own_start(self):
        study = Study(q=4, cluster="unit")
        alone = hdols("y ~ unpen(D)", study.frame, cluster="unit").effect()
        said = " ".join(str(fit(study).effect().stability()).split())
        assert f"With no controls it is {alone.estimate:.4g} ({alone.std_error:.4g})" in said
        assert (
            "With no controls" in compare(fit(study).effect().stability()).to_frame().attrs["notes"]
        )

    def test_an_estimand_has_no_step_for_the_products_that_it_replaces(self):
        frame = Study(q=4).frame.assign(D=lambda d: 1.0 * (d.index % 2))
        effect = hdols("y ~ unpen(D + D:x2) + x1 + x2 + D:x1", frame).effect("D", estimand="ate")
        steps = effect.stability(["x1", "x2"])
        assert list(steps.params.index) == ["no controls", "+ x1", "+ x2"]
        assert "holds" not in str(steps)


def test_a_change_in_how_clusters_are_weighed_is_no_significant_bias():
    """The one control is noise, so the gap is least squares less the random effect's estimate."""
    rejected = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        unit = np.arange(200) // 5
        D, y = (2 * rng.normal(size=40)[unit] + rng.normal(size=200) for _ in range(2))
        res = HDOLS(y, rng.normal(size=(200, 1)), np.c_[np.ones(200), D]).fit(cluster=unit)
        split = res.effect().ovb()
        rejected.append(abs(split.bias) > 2 * split.bias_se)
    assert sum(rejected) <= 5


def test_a_table_takes_the_treatments_name_for_a_decomposition():
    effect = fit(Study()).effect()
    table = compare([effect.ovb(GROUPS)], terms=["D", "next"], rename={"D": "Aid"}).to_frame()
    rows = [name for name in table.index if name][1:5]
    assert rows == ["Aid (short)", "Aid (long)", "Aid (short - long)", "next"]
    assert "+ Family" in compare(effect.stability(GROUPS), rename={"next": "Family"}).to_frame()


def test_a_table_has_every_treatments_rows_before_the_contributions():
    res = hdols("y ~ unpen(D + X) + x1 + x2", Study(q=2).frame)
    rows = list(filter(None, compare([res.ovb("x1", x) for x in "DX"]).to_frame().index))
    assert rows[1:8] == [f"{x} ({y})" for x in "DX" for y in ("short", "long", "short - long")] + [
        "x1"
    ]


def test_a_note_names_the_groups_that_are_not_freed_whole():
    said = " ".join(str(fit(Study()).effect().ovb(GROUPS)).split())
    assert "too large to be freed whole are 'other controls'." in said


@pytest.mark.parametrize(("directions", "freed"), [(20, 10), (19, 4), (11, 0)])
def test_small_groups_are_freed_with_room_for_a_direction_in_each_larger_one(directions, freed):
    members = np.split(np.arange(100), [4, 10, 50])  # 4 + 3 directions, or 10 + 2, in 60%
    found = small_groups(members, np.zeros(100, dtype=bool), np.ones(100, dtype=bool), directions)
    assert found.tolist() == (np.arange(100) < freed).tolist()


def test_a_table_tests_the_bias_and_a_short_summary_keeps_the_closing_rows():
    split = fit(Study()).effect().ovb(GROUPS)
    bias, df = split._inference.bias, split.tidy()["df"].min()
    assert (bias.value, bias.error) == (split.bias, split.bias_se)
    t = abs(split.bias) / split.bias_se
    assert 2 * stats.norm.sf(t) < bias.pvalue < 2 * stats.t.sf(t, df / 2)
    said = str(split.summary(top=1))
    assert all(f"\n{row} " in said for row in ("1 other group", "other controls", "remainder"))
