"""Several effects against least squares, single calls, and the manual's formulas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hdreg import IdentificationError, hdols
from hdreg.analysis.multiplicity import adjusted_pvalues
from hdreg.linalg.prepared_controls import PreparedControls
from tests.covariance.oracles import indicators, score_maps
from tests.oracles import assert_close
from tests.treatment.several_oracles import CASH, SETTINGS, TRAINING, Dense, trial

WIDE = trial(90, 120)
METHODS = ["adaptive", "selection", "randomized"]


def fit(terms, setting, data=None, left="y"):
    options, effects = SETTINGS[setting]
    return hdols(f"{left} ~ {terms} {effects}", trial() if data is None else data, **options)


def correlation(many):
    return many.cov_params().to_numpy() / np.outer(many.bse, many.bse)


@pytest.mark.parametrize("setting", SETTINGS)
class TestWithFewControls:
    def assert_is_the_regression(self, many, dense, contrasts, *columns):
        estimates, sandwich = dense.regression(*columns)
        assert_close(many.params, estimates)
        assert_close(many.cov_params(), sandwich.matrix)
        assert_close(many.tidy()["df"], sandwich.df)
        of_contrasts = dense.sandwich(contrasts, dense.root * dense.data.y.to_numpy())
        assert_close(many.equality().pvalue, of_contrasts.pvalue(contrasts @ estimates), 1e-7)
        assert_close(many.t_test(contrasts).tidy()["df"], of_contrasts.df)

    @pytest.mark.parametrize("method", ["adaptive", "randomized"])
    def test_arms_are_least_squares(self, setting, method):
        many = fit("unpen(arm) + x1:x3", setting).effect("arm", method)
        dummies = trial()[["cash", "training"]].to_numpy()
        self.assert_is_the_regression(many, Dense(trial(), setting), np.array([[1, -1]]), dummies)

    def test_subgroups_are_least_squares_with_interactions(self, setting):
        many = fit("unpen(D) + x1:x3", setting).effect(by="region")
        regions, steps = indicators(trial().region.to_numpy()), np.diff(np.eye(3), axis=0)
        columns = regions * trial()[["D"]].to_numpy()
        self.assert_is_the_regression(many, Dense(trial(), setting), steps, columns, [regions])
        assert list(many.tidy()["nobs"]) == list(regions.sum(axis=0))

    def test_so_are_arms_in_subgroups(self, setting):
        res = fit("unpen(arm) + x1:x3", setting)
        many = res.effect("arm", by="region")
        regions = indicators(trial().region.to_numpy())
        columns = np.hstack([regions * trial()[[arm]].to_numpy() for arm in ("cash", "training")])
        steps = np.kron(np.eye(2), np.diff(np.eye(3), axis=0))
        self.assert_is_the_regression(many, Dense(trial(), setting), steps, columns, [regions])
        assert_close(res.effect(TRAINING, by="region").params, many.params[TRAINING])

    def test_so_are_penalized_columns(self, setting):
        many = fit("x1:x3 + D", setting).effect(["D", "x3"])
        dense = Dense(trial(), setting, q=2)
        self.assert_is_the_regression(many, dense, np.array([[1, -1]]), trial()[["D", "x3"]])

    def test_outcomes_on_different_rows_are_stacked_regressions(self, setting):
        """No row of the first five sites has both outcomes."""
        data = trial().copy()
        data.loc[(data.site < 5) & (data.index < 90), "y"] = np.nan
        data.loc[(data.site < 5) & (data.index >= 90), "other"] = np.nan
        with pytest.warns(match="missing values"):
            many = fit("unpen(D) + x1:x3", setting, data, "y + other").effect()
        scores = {}
        for outcome in ("y", "other"):
            rows = data.dropna(subset=outcome)
            dense = Dense(rows, setting)
            assert_close(many.params[outcome], dense.regression(rows[["D"]], (), outcome)[0][0])
            maps = score_maps(dense.row_weights, dense.residual_maker, dense.clusters, False)
            groups = rows.index if setting in ("plain", "weights") else np.unique(dense.clusters)
            scores[outcome] = pd.Series(
                maps[:, 0] @ (dense.root * rows[outcome].to_numpy()), groups
            )
        scores = pd.DataFrame(scores).fillna(0.0)
        assert_close(many.cov_params(), scores.T @ scores)

    def test_a_subgroups_average_is_that_of_its_rows(self, setting):
        data = trial(450)
        many = fit("unpen(arm) + x1:x3", setting, data).effect(estimand="ate", by="region")
        scores = []
        for region, rows in data.groupby("region"):
            estimates, own = Dense(rows, setting).averages("ate")
            assert_close(many.params[:, region], estimates)
            groups = np.unique(rows.site) if "cluster" in SETTINGS[setting][0] else rows.index
            scores.append(pd.Series(own[:, 0], groups))
        scores = pd.concat(scores, axis=1).fillna(0.0)
        assert_close(many.cov_params().loc[CASH, CASH], scores.T @ scores)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("setting", ["plain", "all"])
class TestWithManyControls:
    def test_each_arm_has_its_own_effect(self, setting, method):
        res = fit("unpen(arm) + x1:x120", setting, WIDE)
        many = res.effect("arm", method)
        for arm in (CASH, TRAINING):
            assert_close(
                many.tidy().loc[arm].dropna()[:-1],
                res.effect(arm, method).tidy().loc[arm].dropna(),
                1e-7,
            )
        assert_close(np.diag(many.cov_params()), many.bse**2)

    def test_a_penalized_column_has_the_effect_that_it_would_have_in_unpen(self, setting, method):
        data = WIDE.assign(x2=WIDE.x2 + 1e4, x7=1e3 * WIDE.x7 + 1e6)
        many = fit("unpen(D) + x1:x120", setting, data).effect(["x7", "D", "x1"], method)
        for name in many:
            alone = fit(f"unpen(D + {name}) + x1:x120", setting, data).effect(name, method)
            assert_close(many[name].conf_int(), alone.conf_int(), 1e-7)
            assert many[name].selected == alone.selected

    def test_an_outcome_and_its_multiple_have_one_error(self, setting, method):
        outcomes = fit("unpen(D) + x1:x120", setting, WIDE, "y + other + I(3 - 2 * y)")
        many = outcomes.effect(method=method)
        assert_close(
            many["other"].conf_int(), outcomes["other"].effect(method=method).conf_int(), 1e-7
        )
        assert_close(correlation(many)[2], -correlation(many)[0], 1e-5)


def test_the_order_of_two_ways_changes_nothing():
    fits = (
        hdols("y + other ~ unpen(D) + x1", trial(), cluster=x)
        for x in ("site + year", "year + site")
    )
    assert_close(*(outcomes.effect().cov_params() for outcomes in fits))


@pytest.mark.filterwarnings("ignore:.*missing values")
@pytest.mark.parametrize("method", METHODS)
def test_a_freed_column_loses_the_rows_where_it_was_filled(method):
    data = trial().assign(D=trial().D.mask(trial().index % 3 == 0))
    freed = hdols("y ~ D + x1:x3", data, missing="fill").effect(["D"], method)
    alone = hdols("y ~ unpen(D) + x1:x3", data, missing="fill").effect("D", method)
    assert_close(freed.conf_int(), alone.conf_int(), 1e-7)
    assert freed.nobs == 120
    with pytest.raises(IdentificationError, match="has gaps that were filled"):
        hdols("y ~ D + x1:x3", data, missing="fill", time=range(180)).effect(["D"], method)


def test_the_controls_are_multiplied_once(monkeypatch):
    res, products = fit("unpen(arm) + x1:x120", "all", WIDE), []
    gram = PreparedControls.gram
    monkeypatch.setattr(PreparedControls, "gram", lambda *x: products.append(1) or gram(*x))
    res.effect(["arm", "x1:x3"])
    res.effect("arm", by="region")
    assert len(products) == 2


def test_double_selection_has_the_correlations_of_its_scores():
    res = fit("unpen(arm) + x1:x120", "clusters", WIDE)
    many, scores = res.effect("arm", "selection"), []
    for arm in many:
        X = np.column_stack([WIDE[["cash", "training", *many[arm].selected]], np.ones(90)])
        a, residual = np.linalg.pinv(X)[len(scores)], WIDE.y - X @ np.linalg.pinv(X) @ WIDE.y
        scores.append((a * residual).groupby(WIDE.site).sum())
    assert_close(correlation(many), np.corrcoef(scores))


@cache
def by_region(setting="plain"):
    return fit("unpen(D) + x1:x120", setting, WIDE).effect(by="region")


def literal_covariance(effects, clusters):
    """The manual's V, for estimates of different treatments."""
    influences = [effect._origin.effect.influence for effect in effects]
    sums = np.array([x.scores @ indicators(clusters) for x in influences])
    errors, lengths = np.array([x.std_error for x in effects]), np.linalg.norm(sums, axis=1)
    shown = np.minimum(lengths, errors)
    common = np.sqrt(errors**2 - shown**2) * [x.shift.alignment for x in influences]
    V = sums @ sums.T * np.outer(shown / lengths, shown / lengths) + np.outer(common, common)
    np.fill_diagonal(V, errors**2)
    return V


@pytest.mark.parametrize("setting", ["plain", "all"])
def test_adaptive_subgroups_are_the_mean_effect_and_the_contrasts(setting):
    dense, regions = Dense(WIDE, setting, q=0), indicators(WIDE.region.to_numpy())
    columns = regions * WIDE[["D"]].to_numpy()
    T = dense.root[:, None] * np.hstack([regions, dense.covariates])
    weighted = dense.root[:, None] * columns
    shares = np.sum((weighted - T @ np.linalg.pinv(T, 1e-11) @ weighted) ** 2, axis=0)
    shares, largest = shares / shares.sum(), shares.argmax()
    coding = np.eye(3)
    coding[largest] = -shares / shares[largest]
    coding = np.delete(coding, largest, axis=1)
    data = WIDE.assign(first=columns @ coding[:, 0], second=columns @ coding[:, 1])
    res = fit("unpen(region + D + first + second) + x1:x120", setting, data)
    contrasts = [res.effect(name) for name in ("first", "second")]
    deltas = coding @ [effect.estimate for effect in contrasts]
    rest = data.assign(y=data.y - columns @ deltas)
    mean = fit("unpen(region + D) + x1:x120", setting, rest).effect("D")
    assert_close(by_region(setting).params, mean.estimate + deltas, 1e-7)

    influence = mean._origin.effect.influence
    loadings = np.column_stack([np.ones(3), coding - influence.row_weights @ weighted @ coding])
    of_rows = dense.weights @ regions / dense.weights.sum()
    own = influence.shift.size * np.abs(shares - of_rows) / np.maximum(shares, of_rows)
    V = loadings @ literal_covariance([mean, *contrasts], dense.clusters) @ loadings.T
    assert_close(by_region(setting).cov_params(), V + np.diag(own**2), 1e-6)

    if setting == "plain":
        steps = [effect._origin.effect.influence.row_weights for effect in (mean, *contrasts)]
        squares = (loadings @ np.array(steps)) ** 2
        effective_rows = squares.sum(axis=1) ** 2 / np.sum(squares**2, axis=1)
        many = by_region(setting)
        pvalues = 2 * stats.t.sf(np.abs(many.params / many.bse), effective_rows - 1)
        assert_close(many.pvalues / pvalues, np.ones(3), 1e-6)


def test_an_adaptive_effects_scores_are_hc2s_without_controls():
    effect = fit("unpen(D + x1:x3)", "weights").effect("D")
    variance = Dense(trial(), "weights").regression(trial()[["D"]])[1].variances
    assert_close(np.sum(effect._origin.effect.influence.scores**2), variance[0])


def test_arms_that_the_controls_pull_apart_have_opposite_shifts():
    rng = np.random.default_rng(0)
    data = trial(300, 200).copy()
    index = data.loc[:, "x1":"x200"].sum(axis=1) / 200**0.5
    arm = np.argmax(np.outer(index, [0, 2, -2]) + rng.gumbel(size=(300, 3)), axis=1)
    data = data.assign(y=2 * index + rng.normal(size=300), arm=arm)
    res = hdols("y ~ unpen(C(arm)) + x1:x200", data)
    many = res.effect()
    up, down = (many[name]._origin.effect.influence for name in many)
    assert up.shift.alignment > 0.5 and down.shift.alignment < -0.5
    for influence, estimate in zip((up, down), many.params, strict=True):
        assert influence.shift.size == pytest.approx(
            estimate - influence.row_weights @ data.y, abs=0.02
        )
    assert_close(many.cov_params(), literal_covariance([many[x] for x in many], data.index))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32 - 1))
def test_subgroups_follow_no_order_label_unit_or_singleton(method, seed):
    rng = np.random.default_rng(seed)
    labels = dict(zip(["east", "north", "south"], rng.permutation(3), strict=True))
    data = pd.concat([WIDE, WIDE.head(1).assign(year=9)], ignore_index=True).sample(
        frac=1, random_state=rng
    )
    changed = data.assign(y=5 - 3 * data.y, D=2 * data.D + 7, region=data.region.map(labels))
    before = fit("unpen(D) + x1:x120", "all", WIDE).effect(method=method, by="region")
    after = fit("unpen(D) + x1:x120", "all", changed).effect(method=method, by="region")
    order = list(labels.values())
    assert_close(after.params[order], -1.5 * before.params.to_numpy(), 1e-6)
    assert_close(after.cov_params().loc[order, order], 2.25 * before.cov_params().to_numpy(), 1e-6)
    assert_close(after.equality().pvalue, before.equality().pvalue, 1e-5)
    assert_close(
        after.conf_int(joint=True).loc[order, [1, 0]],
        -1.5 * before.conf_int(joint=True).to_numpy(),
        1e-5,
    )


@pytest.mark.parametrize("terms", ["unpen(D * region)", "unpen(D + made + region) + D:region"])
def test_the_formulas_own_products_with_the_subgroups_change_nothing(terms):
    data = WIDE.assign(made=WIDE.D * (WIDE.region == "east"))
    many = fit(f"{terms} + x1:x120", "plain", data).effect("D", by="region")
    assert_close(many.conf_int(), by_region().conf_int(), 1e-7)
    assert many.cautions == by_region().cautions


class TestInference:
    def test_the_degrees_of_freedom_are_those_of_the_row_weights(self):
        many = fit("unpen(arm) + x1:x120", "clusters", WIDE).effect("arm", "selection")
        rows = [many[arm]._origin.effect.influence.row_weights for arm in many]
        rows = [a / np.linalg.norm(a) * error for a, error in zip(rows, many.bse, strict=True)]

        def effective(a):
            by_cluster = np.bincount(WIDE.site, a**2)
            return by_cluster.sum() ** 2 / np.sum(by_cluster**2)

        scale = np.average([effective(a) / 29 for a in rows], weights=many.bse)
        assert_close(many.differences().df_denom, effective(rows[0] - rows[1]) / scale)
        assert_close(many.t_test(f"{CASH} = 0").pvalue, many.pvalues[CASH])
        both = many.f_test(np.eye(2))
        wald = many.params @ np.linalg.solve(many.cov_params(), many.params)
        assert_close(both.fvalue, wald / 2 * both.df_denom / (both.df_denom + 1))
        assert 15 < both.df_denom < 35

    def test_the_joint_intervals_cover_a_normal_vector_at_their_level(self):
        many = fit("unpen(D) + x1:x3", "plain", left="y + other + I(y + other)").effect()
        half = np.ptp(many.conf_int(0.1, joint=True).to_numpy(), axis=1) / 2
        levels = stats.t.sf(half / many.bse, many.tidy()["df"])
        assert_close(levels, np.full(3, levels[0]), 1e-7)
        root = np.linalg.cholesky(correlation(many) + 1e-9 * np.eye(3))
        draws = np.random.default_rng(1).normal(size=(200_000, 3)) @ root.T
        covered = (np.abs(draws) < stats.norm.isf(levels[0])).all(axis=1).mean()
        assert covered == pytest.approx(0.9, abs=0.004)
        assert_close(many.conf_int(joint=["other"]), many.conf_int().loc[["other"]])

    @pytest.mark.parametrize(("adjust", "theirs"), [("holm", "holm"), ("fdr", "fdr_bh")])
    @settings(max_examples=25, derandomize=True, database=None)
    @given(
        st.lists(st.sampled_from([0.0, 0.01, 0.5, 1.0]) | st.floats(0, 1), min_size=1, max_size=9)
    )
    def test_adjusted_pvalues_are_statsmodels(self, adjust, theirs, pvalues):
        found = adjusted_pvalues(np.array([np.nan, *pvalues]), adjust)
        assert np.isnan(found[0])
        np.testing.assert_allclose(found[1:], multipletests(pvalues, method=theirs)[1], atol=1e-12)

    def test_the_differences_are_the_earlier_less_the_later(self):
        many, contrasts = by_region(), np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]])
        table = many.differences().tidy()
        assert list(table.index) == ["east - north = 0", "east - south = 0", "north - south = 0"]
        assert_close(table["estimate"], contrasts @ many.params)
        assert_close(table["std_error"] ** 2, np.diag(contrasts @ many.cov_params() @ contrasts.T))
        assert_close(many.equality().pvalue, many.f_test("east = north = south").pvalue)


class TestWhatFollowsAnEffect:
    def test_a_subgroups_decomposition_and_steps_run_from_its_plain_slope(self):
        north = by_region()["north"]
        rows = WIDE[WIDE.region == "north"]
        slope = np.polyfit(rows.D, rows.y, 1)[0]
        split, steps = north.ovb("x1:x3"), north.stability({"first": "x1:x3"})
        assert_close([split.short, split.long], [slope, north.estimate])
        few = fit("unpen(D) + x1:x3", "plain", WIDE).effect(by="region")
        assert_close(steps.params, [slope, few.params["north"], north.estimate])
        assert "where region is north" in str(split)

    def test_its_sensitivity_is_on_the_scale_of_its_own_rows(self):
        north = fit("unpen(D) + x1:x3", "plain").effect(by="region")["north"].sensitivity("x1")
        alone = fit("unpen(D) + x1:x3", "plain", trial().query("region == 'north'")).sensitivity(
            "D", "x1"
        )
        assert_close(north.bounds[["r2_d", "r2_y"]], alone.bounds[["r2_d", "r2_y"]])
        assert_close(north.bias(0.2, 0.3), alone.bias(0.2, 0.3))

    def test_so_it_is_with_many_controls(self):
        """The treatment's noise is 1 in one half and 3 in the other, and the outcome's is 2."""
        rng, data = np.random.default_rng(0), trial(400, 220).copy()
        data["half"] = data.index % 2
        data["D"] = (1 + 2 * data.half) * rng.normal(size=400)
        data["y"] = 2 * rng.normal(size=400)
        many = hdols("y ~ unpen(D) + x1:x220", data).effect(by="half")
        ratios = [many[half].sensitivity().bias(0.5, 1.0) for half in many]
        assert ratios == pytest.approx([2, 2 / 3], rel=0.2)

    def test_a_freed_column_is_decomposed_as_it_would_be_in_unpen(self):
        freed = fit("x1:x120", "plain", WIDE).effect(["x1"])
        alone = fit("unpen(x1) + x1:x120", "plain", WIDE).effect()
        assert_close(freed.ovb("x2:x4").tidy().iloc[:-1], alone.ovb("x2:x4").tidy().iloc[:-1], 1e-6)
        assert str(freed) == str(alone)

    def test_the_balance_is_between_the_arm_and_the_reference_in_the_subgroup(self):
        data = trial()
        effect = fit("unpen(arm) + x1:x3", "plain").effect("arm", by="region")[CASH, "east"]
        means = data[data.region == "east"].groupby("arm", observed=True).x1.mean()
        gap = (means["cash"] - means["none"]) / data.x1.std()
        assert effect.balance.loc["x1"].tolist() == pytest.approx([gap, 0.0])
        assert sorted(effect.balance.index) == ["x1", "x2", "x3"]


@pytest.mark.parametrize("added", [0, 50, -50])
def test_no_label_or_added_effect_decides_between_two_equally_large_subgroups(added):
    data = WIDE.assign(g=np.repeat([0, 1, 2], [36, 36, 18]), D=np.arange(90) % 2)
    changed = data.assign(y=data.y + added * data.D, g=2 - data.g)
    before, after = (hdols("y ~ unpen(D) + x1:x120", x).effect(by="g") for x in (data, changed))
    assert_close(after.params.to_numpy()[::-1] - added, before.params.to_numpy(), 1e-6)
    assert_close(after.bse.to_numpy()[::-1], before.bse.to_numpy(), 1e-6)
