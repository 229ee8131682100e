"""For every code of a caution, its advice is followed to the letter, and the caution goes.

A case returns the cautioned result, some words of the advice, and a function that does what they
say. That is given the caution's text, from which `option` and `call` read what to pass.
"""

import ast
import re
import warnings
from functools import partial
from typing import get_args

import numpy as np
import pandas as pd
import pytest

from hdreg import HDOLS, DataError, HdregWarning, IdentificationError, compare, hdiv, hdols, hdsynth
from hdreg.caution import CautionCode
from tests import cautioned
from tests.cautioned import grid, indicator, noise
from tests.cautions import codes, text_of
from tests.iv.studies import study
from tests.series import series
from tests.synth.panels import FORMULA, long, paths, with_controls
from tests.treatment.studies import names

FOLLOWED = []

# Where nothing helps: a case, and the words that say what can still be reported.
NOTHING_HELPS = [
    ("undefined_error", cautioned.one_treated_episode, "Report the estimate without an error"),
    ("vanishing_error", cautioned.a_coefficient_for_each_cluster, "without an error"),
    ("error_too_small", cautioned.one_treated_episode_under_hac, "without an error"),
    ("few_clusters", cautioned.overidentification_on_ten_clusters, "Report it as approximate"),
    ("few_degrees", cautioned.four_periods, "Report it as it is"),
    ("ignores_clusters", cautioned.prediction_with_clusters, "new rows of the fitted clusters"),
    ("unbounded_interval", cautioned.ritest_with_six_assignments, "Report the p-value"),
    ("no_noise", cautioned.ritest_of_an_exact_outcome, "Report the p-value alone"),
    ("jackknife_by_row", cautioned.jackknife_on_judges_clustered_by_judge, "Report it on the"),
    ("outside_donors", cautioned.a_treated_unit_far_above_the_donors, "as an extrapolation"),
    ("few_donors", cautioned.eight_donors, "same interval as a 90% one, with the placebo rank"),
    ("no_placebos", cautioned.one_donor, "without an error"),
]


def follows(code):
    def register(case):
        FOLLOWED.append(pytest.param(code, case, id=f"{code}: {case.__name__}"))
        return case

    return register


def option(text, name):
    """The option as the caution spells it, ready to be passed."""
    return {name: ast.literal_eval(re.search(rf"{name}=('[^']*'|\d+(\.\d+)?|None)", text)[1])}


def call(owner, text):
    """The result of the call that follows "Use" in the caution, made on its owner."""
    code = re.search(r"Use (?:its |the fit's )?((?:\w+\([^()]*\)\.?)+)", text)[1]
    return eval(f"owner.{code.rstrip('.')}", {"owner": owner})


def by_option(fit, words, name, **before):
    """A case whose advice is to refit with one option, in place of those `before`."""
    return fit(**before), words, lambda text: fit(**option(text, name))


def by_call(result, words, owner=None):
    """A case whose advice is to call a method, of the result itself or of its `owner`."""
    return result, words, partial(call, owner or result)


# The model


@follows("confounding")
def report_the_effect():
    res = cautioned.confounded_fit()
    return res, "report effect()", lambda _: res.effect()


@follows("serial_dependence")
def name_the_time():
    fit = partial(hdols, "y ~ unpen(D) + x1:x4", cautioned.persistent())
    return fit(), "pass time=", lambda _: fit(time="t")


@follows("serial_dependence")
def name_the_group_that_the_rows_are_sorted_by():
    data = noise(400).assign(village=lambda d: d.index // 8)
    data[["y", "D"]] += 5 * data.groupby("village")[["z", "e"]].transform("mean").to_numpy()
    fit = partial(hdols, "y ~ unpen(D)", data)
    return fit(), "pass cluster=", lambda _: fit(cluster="village")


@follows("staggered_adoption")
def run_the_quoted_call():
    data = long(paths(40), [3, 5, 7] * 8).drop([0, 20])

    def run(text):
        return eval(re.search(r"hdsynth\(.*'did'\)", text)[0], {"hdsynth": hdsynth, "data": data})

    return hdols("y ~ unpen(D + C(unit)) | year", data, cluster="unit"), "Use hdsynth(", run


@follows("staggered_adoption")
def run_it_for_a_law_in_words():
    data = long(paths(40), [3, 5, 7] * 8).assign(D=lambda d: d.D.map({0: "no", 1: "yes"}), w=2.0)

    def run(text):
        assert "the same weights=." in text
        return hdsynth(re.search(r"hdsynth\('(.*?)'", text)[1], data, method="did", weights="w")

    return hdols("y ~ unpen(D) | unit + year", data, weights="w"), "Use hdsynth(", run


@follows("interacted")
def ask_for_an_average():
    return by_option(partial(cautioned.interacted_fit().effect, "arm"), "average", "estimand")


def effect_of(formula, data, treatment="D", **options):
    return hdols(formula, data).effect(treatment, **options)


@follows("interacted")
def leave_out_the_products_of_a_dose():
    before = effect_of("y ~ unpen(D*z) + x1", noise())
    return before, "leave those terms out", lambda _: effect_of("y ~ unpen(D + z) + x1", noise())


@follows("unidentified")
def merge_the_earliest_levels():
    data = grid(30, 6).eval("since = t - 2 - unit % 3")
    fit = partial(hdols, "y ~ unpen(C(since)) | unit + t")
    return fit(data), "two earliest", lambda _: fit(data.assign(since=data.since.clip(lower=-3)))


@follows("nearly_absorbed")
def centre_a_column_with_a_large_mean():
    fit = partial(hdols, "y ~ unpen(D) | unit")
    data = grid(30, 4).eval("D = D + 1e7")
    return fit(data), "centre it", lambda _: fit(data.assign(D=data.D - data.D.mean()))


@follows("ill_conditioned")
def leave_out_a_named_column():
    fit = partial(hdols, data=noise(q=5).eval("x4 = x2 + 1e-11 * e"))
    return fit("y ~ unpen(D) + x1:x5"), "'x2', 'x4' nearly", lambda _: fit("y ~ D + x1:x5 - x4")


@follows("ill_conditioned")
def keep_one_of_the_named_rows():
    data = noise(30, 60)
    data.loc[7, "x1":"x60"] = data.loc[3, "x1":"x60"] + 1e-11 * data.loc[9, "x1":"x60"][::-1].values
    fit = partial(hdols, "y ~ x1:x60")
    return fit(data), "rows 3, 7 nearly", lambda _: fit(data.drop(7))


@follows("no_noise")
def leave_out_a_part_of_the_outcome():
    fit = partial(hdols, data=noise().eval("y = 2 * D + x1"))
    return fit("y ~ unpen(D) + x1 + x2"), "Leave out any term", lambda _: fit("y ~ unpen(D) + x2")


@follows("no_noise")
def drop_repeated_rows():
    data = pd.concat([noise(20, 60)] * 2, ignore_index=True)
    fit = partial(hdols, "y ~ unpen(D) + x1:x60")
    return fit(data), "Drop repeated rows", lambda _: fit(data.drop_duplicates())


@follows("filled_gaps")
def report_the_effect_that_allows_for_gaps():
    res = cautioned.a_confounder_is_filled()
    return res, "Report effect()", lambda _: res.effect()


@follows("refused")
def remove_the_control_that_repeats_the_treatment():
    fit = partial(hdols, data=noise(40, 60).eval("x1 = D"))
    before = fit("y ~ unpen(D) + x1:x60").effects()
    return before, "Remove the controls", lambda _: fit("y ~ unpen(D) + x2:x60").effects()


# Standard errors and tests


def adopters(treated, units=30, formula="y ~ unpen(D) + x1 + x2 | unit + t", **options):
    data = grid(units, 6, 200).eval(f"D = 1.0 * ((unit < {treated}) & (t > 2))")
    return hdols(formula, data, **{"cluster": "unit"} | options)


@follows("undefined_error")
def redraw_the_one_treated_path():
    return by_call(adopters(1), "ritest()")


@follows("undefined_error")
def redraw_among_few_units():
    return by_call(adopters(1, units=12), "at least 0.083")


@follows("undefined_error")
def merge_a_level_of_one_cluster():
    data = grid(4, 30).eval("band = unit // 2 + (unit == 3)")
    fit = partial(hdols, "y ~ unpen(C(band))", cluster="unit")
    return fit(data), "merge it", lambda _: fit(data.assign(band=data.band.clip(upper=1)))


@follows("undefined_error")
def leave_out_the_estimand():
    data = grid(40, 5).eval("D = 1.0 * (unit % 2)").eval("pair = unit // 2")
    data["urban"] = indicator(data.unit.isin([0, 3, 4, 5]))
    res = hdols("y ~ unpen(D + urban) + x1 | pair", data, cluster="unit")
    effect = partial(res.effect, "D", "randomized")
    return effect(estimand="ate"), "Leave out estimand", lambda _: effect()


@follows("negative_variance")
def take_the_jackknife_over_blocks():
    res = cautioned.checkerboard(cluster="unit", time="t")
    return res, "Leave out cov_type", lambda _: res.get_robustcov_results()


@follows("indefinite_covariance")
def take_the_jackknife_in_two_ways():
    res = cautioned.many_coefficients_for_few_periods()
    return res, "CR3", lambda text: res.get_robustcov_results(**option(text, "cov_type"))


@follows("error_too_small")
def redraw_by_the_named_way():
    return by_call(adopters(1, cluster="unit + t"), "ritest(cluster='unit')")


@follows("too_many_hypotheses")
def take_fewer_hypotheses_at_once():
    res = hdols("y ~ unpen(x1:x22)", grid(24, 20, 22), cluster="unit", cov_type="CR1")
    return cautioned.joint_test(res, 22), "Test fewer", lambda _: cautioned.joint_test(res, 3)


@follows("too_many_hypotheses")
def cut_more_blocks_than_hypotheses():
    def joint_test(**options):
        res = hdols("y ~ unpen(x1:x8)", noise(200, 8), time="t", **options)
        return cautioned.joint_test(res, 8)

    return by_option(joint_test, "block_length", "block_length")


@follows("concentrated")
def redraw_two_paths():
    return by_call(adopters(2, formula="y ~ unpen(D + x1) | unit + t"), "ritest('D')")


@follows("few_degrees")
def redraw_the_units_of_a_fit_without_clusters():
    return by_call(adopters(1, cluster=None, cov_type="HC3"), "ritest(cluster='unit')")


@follows("undefined_error")
def redraw_the_interaction_and_not_its_part():
    data = grid(30, 6).eval("group = 1.0 * (unit == 3)").eval("after = 1.0 * (t > 2)")
    res = hdols("y ~ unpen(group*after)", data, cluster="unit")
    return res, "use ritest('group:after')", lambda _: res.ritest("group:after")


@follows("concentrated")
def redraw_the_experiment():
    return by_call(adopters(2).effect(method="randomized"), "its ritest()")


@follows("concentrated")
def redraw_a_wide_effect():
    res = adopters(2, formula="y ~ unpen(D) + x1:x200 | unit + t")
    return by_call(res.effect(), "effect(method='randomized').ritest()", res)


@follows("concentrated")
def redraw_in_place_of_the_bootstrap():
    return by_call(adopters(2).wildboottest(reps=99), "ritest()", adopters(2))


@follows("concentrated")
def shorten_the_blocks_of_an_effect():
    data = noise(400).assign(D=lambda d: d.D * np.where(d.t < 110, 1, 0.1))

    def effect(**options):
        return hdols("y ~ unpen(D) + x1", data, time="t", **options).effect()

    return by_option(effect, "Fit with block_length", "block_length")


@follows("partly_concentrated")
def leave_out_the_rarest_term():
    data = grid(100, 6, 5)
    data["x5"] = np.sign(data.x5) * np.where(data.unit < 2, 1, 0.01)
    res = hdols("y ~ unpen(x1:x5)", data, cluster="unit")
    return cautioned.joint_test(res, 5), "the rarest", lambda _: cautioned.joint_test(res, 4)


@follows("overconfident")
def take_the_jackknife():
    fit = partial(hdols, "y ~ unpen(D) + x1:x80", noise(200, 80))
    return by_option(fit, "HC3", "cov_type", cov_type="HC0")


@follows("overconfident")
def bootstrap_five_treated_units():
    return by_call(adopters(5, units=50, cov_type="CR1"), "wildboottest('D')")


@follows("overconfident")
def take_the_adaptive_method():
    return by_option(adopters(5, units=50).effect, "adaptive", "method", method="selection")


@follows("overconfident")
def leave_out_the_sandwich():
    fit = partial(hdsynth, FORMULA, long(paths(30), [6] * 3), method="did")
    return fit(inference="sandwich"), "Leave out inference", lambda _: fit()


@follows("few_clusters")
def bootstrap_the_fit():
    return by_call(cautioned.ten_clusters(), "wildboottest('D')")


@follows("few_clusters")
def bootstrap_the_fit_behind_an_effect():
    return by_call(cautioned.effect_on_ten_clusters(), "the fit's", cautioned.ten_clusters())


@follows("few_clusters")
def redraw_rows_that_were_randomized():
    effect = hdols("y ~ unpen(arm) + x1:x200", grid(5, 20, 200), cluster="unit").effect(
        "arm", "randomized"
    )
    return effect, "row by row", lambda text: effect.ritest(cluster=False)


@follows("few_clusters")
def bootstrap_the_years_of_two_ways():
    return by_call(hdols("y ~ unpen(D)", grid(40, 15), cluster="unit + t"), "wildboottest('D')")


@follows("few_clusters")
def bootstrap_the_reduced_form():
    data = study(400, k=1).eval("g = g % 10")
    before = hdiv("y ~ [D ~ z1]", data, cluster="g")
    reduced = hdols("y ~ unpen(z1)", data, cluster="g")
    return before, "with hdols()", lambda _: reduced.wildboottest()


@follows("few_degrees")
def shorten_the_blocks():
    data = noise(400).eval("D = D + 30 * (t / 400 - 0.5)")
    return by_option(partial(hdols, "y ~ unpen(D)", data, time="t"), "Pass block", "block_length")


@follows("few_effective_rows")
def coarsen_the_controls():
    data = grid(30, 3).assign(D=lambda d: indicator((d.unit % 2 == 1) | (d.index == 0)))
    fit = partial(hdols, data=data)
    return fit("y ~ unpen(D) + C(unit)"), "coarser", lambda _: fit("y ~ unpen(D) + C(unit // 5)")


@follows("few_effective_rows")
def redraw_two_treated_rows():
    return by_call(hdols("y ~ unpen(D)", noise().eval("D = 1.0 * (t < 2)")), "ritest()")


@follows("unadjusted_blocks")
def leave_out_cr1():
    fit = partial(hdols, "y ~ unpen(D)", noise(1000), time="t")
    return fit(cov_type="CR1"), "Leave out cov_type", lambda _: fit()


@follows("short_blocks")
def lengthen_the_blocks():
    fit = partial(hdols, "y ~ unpen(D)", series(600, rho=0.7), time="t")
    return by_option(fit, "Pass block_length", "block_length", block_length=2)


@follows("ignores_time")
def leave_out_hc3():
    fit = partial(hdols, "y ~ unpen(D)", noise(), time="t")
    return fit(cov_type="HC3"), "Leave out cov_type", lambda _: fit()


@follows("ignores_clusters")
def redraw_units_and_not_rows():
    return by_option(adopters(3).ritest, "Pass cluster=", "cluster", cluster=False)


@follows("ignores_sampling")
def take_robust_errors():
    fit = partial(hdols, "y ~ unpen(D)", cautioned.sampled(), weights="w", weight_type="sampling")
    return by_option(fit, "Pass cov_type", "cov_type")


@follows("weight_type_matters")
def say_what_the_weights_are():
    data = grid(40, 5).eval("w = 1 + 99 * (unit < 2)").eval("y = arm + 0.3 * e")
    fit = partial(hdols, "y ~ unpen(arm)", data, weights="w", cluster="unit")
    return fit(), "weight_type='precision'", lambda _: fit(weight_type="precision")


@follows("inflated_variance")
def leave_out_sigma2():
    fit = partial(hdols, "y ~ unpen(D) + x1:x60", noise(30, 60))
    return fit(sigma2="W"), "Leave out sigma2", lambda _: fit()


@follows("unbounded_interval")
def draw_more_often():
    return by_option(hdols("y ~ unpen(D)", noise()).ritest, "Pass reps", "reps", reps=9)


@follows("unbounded_interval")
def lower_the_level():
    test = adopters(1, units=12).ritest()
    return test, "conf_int(alpha=0.09)", lambda text: test.summary(**option(text, "alpha"))


# Effects


@follows("not_randomized")
def take_the_method_for_observational_data():
    return by_option(cautioned.confounded_fit().effect, "Otherwise", "method", method="randomized")


@follows("effect_varies")
def name_an_estimand():
    data = noise(400).eval("D = 1.0 * (x1 + e > 0)").eval("y = y + 4 * D * x1")
    return by_option(hdols("y ~ unpen(D) + x1 + x2", data).effect, "For those", "estimand")


@follows("nearly_determined")
def leave_out_the_named_control():
    effect = partial(effect_of, data=noise(100, 20).eval("D = D + 30 * x1"), method="selection")
    before = effect("y ~ unpen(D) + x1:x20")
    return before, "closest to 'x1'.", lambda _: effect("y ~ unpen(D) + x2:x20")


@follows("many_selected")
def take_the_adaptive_method_for_many_strong_controls():
    data, sizes = noise(100, 32), 2.5 ** np.arange(1, 17)
    data["D"] += data[names("x", 32)[:16]] @ sizes
    data["y"] += data[names("x", 32)[16:]] @ sizes
    effect = hdols("y ~ unpen(D) + x1:x32", data).effect
    return by_option(effect, "Use method", "method", method="selection")


@follows("weak_directions")
def free_the_known_confounder():
    data = noise(100, 200)
    W = data[names("x", 200)]
    data["z"] = np.linalg.svd((W - W.mean()) / W.std())[0][:, -11:-1].sum(axis=1)
    effect = partial(effect_of, data=data.eval("D = D + 5 * z"))
    before = effect("y ~ unpen(D) + x1:x200")
    return before, "in unpen()", lambda _: effect("y ~ unpen(D + z) + x1:x200")


@follows("prior_decides")
def use_fewer_controls():
    res = cautioned.equally_strong_directions()
    fewer = HDOLS(res.model.endog, res.model.W[:, :10], res.model.T)
    return res.effect(), "fewer controls", lambda _: fewer.fit().effect()


@follows("block_confounding")
def free_the_blocks_means():
    before = cautioned.a_few_blocks_of_correlated_controls_confound()
    sample = before._origin.est.sample
    W = sample.W.dense()
    T = np.column_stack([sample.T, W[:, :140].reshape(-1, 7, 20).mean(axis=2)])
    return before, "their means in unpen()", lambda _: HDOLS(sample.y, W, T).fit().effect("t2")


@follows("weak_identification")
def use_the_effect_and_not_the_debiased_one():
    data = noise(100, 200)
    data["D"] += data[names("x", 200)].sum(axis=1)
    res = hdols("y ~ unpen(D) + x1:x200", data)
    return by_call(res.debiased(), "Use effect()", res)


def average(data, formula="y ~ unpen(arm) + x1 + x2", treatment=None, **options):
    return effect_of(formula, data, treatment, **{"estimand": "ate"} | options)


@follows("possible_arm")
def write_the_arms_as_one_factor():
    data = noise(150).eval("cash = 1.0 * (t % 3 == 1)").eval("training = 1.0 * (t % 3 == 2)")
    att = partial(average, data.eval("arm = t % 3"), estimand="att")
    before = att("y ~ unpen(cash + training) + x1", "cash")
    return before, "one factor", lambda _: att("y ~ unpen(C(arm)) + x1", "C(arm)[T.1]")


@follows("lost_controls")
def fit_that_response_apart():
    def leads_alone(_):
        with pytest.warns(HdregWarning, match="missing values"):
            return hdols("lag(y, -2:-1) ~ unpen(D) + lag(y, 0:1)", noise(), time="t").effect()

    before = cautioned.a_lead_beside_the_response_that_it_would_control_for()
    return before, "a formula of its own", leads_alone


@follows("small_subgroup")
def merge_it():
    res = hdols("y ~ unpen(arm) + x1", noise())
    before = res.effect(by=np.digitize(range(100), [16, 50]))
    return before, "Merge the subgroup", lambda _: res.effect(by="t < 50")


@follows("groups_from_outcome")
def group_by_a_covariate():
    res = hdols("y ~ unpen(D) + x1", noise())
    before = cautioned.subgroups_that_are_cut_from_the_outcome()
    return before, "known before the treatment", lambda _: res.effect(by="x1 > 0")


@follows("persistent_controls")
def use_their_changes():
    data = cautioned.random_walks()
    data[names("x", 25)] = data[names("x", 25)].diff().fillna(0.0)
    fits = hdols("y + z ~ unpen(D) + x1:x25", data, time="t", horizon=8)
    return cautioned.a_projection_beside_many_random_walks(), "changes", lambda _: fits.effect()


@follows("partial_target")
def use_coarser_groups():
    data = grid(5, 40).eval("arm = arm * (unit > 1)").eval("region = unit % 2")
    before = average(data, "y ~ unpen(arm) + x1 | unit")
    return before, "coarser groups", lambda _: average(data, "y ~ unpen(arm) + x1 | region")


@follows("small_arm")
def redraw_the_small_arm():
    res = hdols("y ~ unpen(arm)", noise().eval("arm = 1.0 * (t < 6)"))
    return by_call(res.effect(method="randomized", estimand="ate"), "ritest()", res)


def by_dropping(data):
    effect = average(data)
    return effect, "extrapolated_rows", lambda _: average(data.drop(effect.extrapolated_rows))


@follows("poor_overlap")
def drop_the_tails():
    return by_dropping(noise(300).eval("arm = 1.0 * (4 * x1 + e > 0)").rename(lambda i: f"r{i}"))


@follows("poor_overlap")
def take_the_att():
    data = noise(200)
    data["x1"] = np.where(data.arm == 1, 0.02 * data.x1, data.x1 + 0.5)
    return by_option(partial(average, data, method="randomized"), "'att'", "estimand")


@follows("unmatched_level")
def drop_the_rare_level():
    return by_dropping(noise(200).eval("x1 = 1.0 * ((arm == 0) & (t < 20))"))


@follows("shrunken")
def decompose_the_effect():
    res = hdols("y ~ unpen(D) + x1:x150", noise(q=150))
    return by_call(res.ovb("x1 + x2"), "effect().ovb()", res)


@follows("bound_capped")
def take_a_smaller_multiple():
    bounds = partial(hdols("y ~ unpen(D) + x1", noise().eval("y = y + x1")).sensitivity, "D", "x1")
    return bounds(ky=3), "smaller ky", lambda _: bounds(ky=0.5)


# Instruments


def by_method(formula, data, method="2sls", **options):
    return by_option(partial(hdiv, formula, data, **options), "method=", "method", method=method)


@follows("weak_instruments")
def report_the_robust_set():
    iv = cautioned.irrelevant_instruments()
    return iv, "Report anderson_rubin()", lambda _: iv.anderson_rubin()


@follows("unknown_strength")
def jackknife_the_judges():
    return by_method("y ~ [D ~ C(judge)]", cautioned.judges(), cluster="judge")


@follows("many_instruments")
def jackknife_the_many_instruments():
    return by_method("y ~ [D ~ z1:z40] + x1:x6", study(80, k=40))


@follows("many_instruments")
def jackknife_them_without_a_ridge():
    fit = partial(hdiv, "y ~ [D ~ z1:z40] + x1:x6", study(80, k=40))
    return by_option(fit, "without ridge", "method", ridge=1.0)


@follows("confounded_instrument")
def adapt_to_the_confounded_instrument():
    return by_method("y ~ [D ~ z1] + x1:x150", study(80, q=150, k=1).eval("z1 = z1 + 3 * x1"))


@follows("no_instruments_selected")
def jackknife_what_the_lasso_left():
    return by_method("y ~ [D ~ z1:z3] + x1:x6", cautioned.unrelated_instruments(), "selection")


@follows("no_anderson_rubin")
def jackknife_more_instruments_than_clusters():
    return by_method("y ~ [D ~ z1:z8] + x1:x6", study(200, k=8), cluster="f", cov_type="CR1")


@follows("empty_anderson_rubin")
def take_each_instrument_alone():
    fit = partial(hdiv, data=study(200, k=2, strength=2).eval("y = y + 5 * z1"))
    each = [fit(f"y ~ [D ~ {z}] + x1:x6") for z in ("z1", "z2")]
    return fit("y ~ [D ~ z1 + z2] + x1:x6"), "each instrument", lambda _: compare(each)


# Counterfactuals


@follows("pretrend")
def date_it_from_the_announcement():
    Y = paths(40)
    Y[:10, 5:] += 10
    before = hdsynth(FORMULA, long(Y, [6] * 10), method="did")
    return before, "announced", lambda _: hdsynth(FORMULA, long(Y, [5] * 10), method="did")


@follows("outside_donors")
def let_the_level_differ():
    Y = paths(25)
    Y[0] += Y[1:, :6].mean(axis=1).max() - Y[0, :6].mean() + 2
    return by_option(partial(hdsynth, FORMULA, long(Y, [6])), "ridge", "method", method="sc")


@follows("outside_donors")
def take_logarithms():
    Y = paths(25) / 4
    Y[0] += Y.max() - Y[0].mean() + 0.5
    fit = partial(hdsynth, data=long(np.exp(Y), [6]))
    return fit(FORMULA), "logarithm", lambda _: fit("log(y) ~ D | unit + year")


@follows("repeated_donors")
def keep_one_of_each():
    before = cautioned.every_donor_twice()
    return before, "Keep one of each", lambda _: hdsynth(FORMULA, long(paths(13), [6]))


@follows("few_donors")
def end_the_panel_before_the_donors_run_out():
    data = long(paths(40), [3] * 8 + [5] * 8 + [7] * 20)

    def ended(text):
        last = int(re.search(r"with (\d{4})", text)[1])
        assert "few_donors" in codes(hdsynth(FORMULA, data[data.year <= last + 1]))
        return hdsynth(FORMULA, data[data.year <= last])

    return hdsynth(FORMULA, data), "End the panel", ended


@follows("no_placebos")
def leave_out_the_clusters():
    data = long(paths(25), [6] * 3).assign(region=lambda d: d.unit < "u003")
    fit = partial(hdsynth, FORMULA, data, method="did")
    return fit(cluster="region"), "leave out cluster=", lambda _: fit()


def without_control(terms, data, words):
    fit = partial(hdsynth, data=data, method="did")
    return fit(f"y ~ unpen(D) + {terms} | unit + year"), words, lambda _: fit(FORMULA)


@follows("control_from_outcome")
def leave_out_the_lagged_outcome():
    return without_control("lag(y)", long(paths(25), [6] * 3), "Leave it out")


@follows("undetermined_controls")
def leave_out_a_control_of_the_treated_cells():
    data = with_controls(long(paths(25), [6] * 3), 1).eval("x1 = x1 * D")
    return without_control("x1", data, "leave out any")


@follows("own_trend")
def free_the_trends():
    fit = partial(hdsynth, data=long(paths(25), [6] * 3), method="did")
    before = fit("y ~ unpen(D) + C(unit):year | unit + year")
    return before, "in unpen()", lambda _: fit("y ~ unpen(D + C(unit):year) | unit + year")


# Backtests


def backtest(formula, size=(100, 2), **options):
    return hdols(formula, noise(*size), time="t", **options).backtest()


@follows("look_ahead")
def standardize_in_each_window():
    before = backtest("y ~ scale(x1) + x2")
    return before, "standardize=True", lambda _: backtest("y ~ x1 + x2", standardize=True)


@follows("short_horizon")
def lengthen_the_horizon():
    test = partial(backtest, "lag(y, -4) ~ x1 + x2")
    return test(), "Fit with", lambda text: test(**option(text, "horizon"))


@follows("no_forecast_test")
def penalize_the_term_to_judge():
    return backtest("y ~ unpen(D)"), "out of unpen()", lambda _: backtest("y ~ D")


@follows("near_square")
def tune_a_ridge():
    return by_option(partial(backtest, "y ~ x1:x40", (60, 40)), "Use ridge", "ridge")


@pytest.mark.parametrize(("code", "case"), FOLLOWED)
def test_following_the_advice_removes_the_caution(code, case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HdregWarning)  # some cautions are issued as warnings too
        before, words, follow = case()
        advice = text_of(before, code)
        assert words in advice
        after = follow(advice)
    if code == "weak_instruments":  # the set is valid as it is, and has no cautions
        assert len(after)
    else:
        assert not {code, "refused", "undefined_error"} & set(codes(after))


@pytest.mark.parametrize(("code", "case", "words"), NOTHING_HELPS)
def test_where_nothing_helps_it_says_what_to_report(code, case, words):
    assert words in text_of(case(), code)


def test_every_code_is_followed_or_listed():
    never_followed = set(get_args(CautionCode)) - {case.values[0] for case in FOLLOWED}
    assert never_followed == {"vanishing_error", "jackknife_by_row"}
    assert never_followed <= {code for code, _, _ in NOTHING_HELPS}


def test_a_doubt_about_a_control_is_a_note_beside_a_treatment():
    data = grid(40, 5).eval("rare = 1.0 * (unit < 2)")
    res = hdols("y ~ unpen(D) + x1 + rare", data, cluster="unit")
    assert not res.cautions
    for shown in (res.summary(), compare([res])):
        assert "cannot be trusted for 'rare'" in " ".join(str(shown).split())
    assert codes(res.t_test("rare = 0")) == ["concentrated"]
    assert "'rare'" in text_of(hdols("y ~ D + x1 + rare", data, cluster="unit"), "concentrated")


def test_an_effect_that_varies_with_a_chance_that_hardly_does_gets_no_caution():
    data = noise(2000).eval("D = 1.0 * (e + 0.02 * x1 > 0)").eval("y = y + 0.5 * D * x1")
    res = hdols("y ~ unpen(D + x1)", data)
    constant, ate, att = (res.effect("D", "randomized", estimand=x) for x in (None, "ate", "att"))
    assert max(abs(x.estimate - constant.estimate) for x in (ate, att)) < 0.5 * constant.std_error
    assert not constant.cautions
    assert hdols("y ~ unpen(D*x1)", data).pvalues["D:x1"] < 1e-6


def test_a_rare_unmatched_row_keeps_regression_adjustment():
    data = noise(400).eval("x1 = 1.0 * (t == 0)")
    assert "(regression adjustment)" in str(average(data))
    assert "(adaptive)" in str(average(data.eval("x1 = 1.0 * ((arm == 0) & (t < 100))")))


def test_the_way_that_holds_the_one_treated_unit_is_never_dropped():
    data = grid(20, 30).eval("z = 1.0 * ((unit == 0) & (t > 14))").eval("D = z + 0.1 * x1")
    spell = data.eval("z = z * (t < 25)")
    for result in (
        hdiv("y ~ [D ~ z] | unit + t", data, cluster="unit + t"),
        hdols("y ~ unpen(z) | unit + t", data, cluster="unit + t"),
        hdols("y ~ unpen(z) | unit + t", spell, cluster="unit + t"),
    ):
        assert "alone." not in text_of(result, "error_too_small")


def test_no_randomization_test_is_offered_if_the_controls_predict_the_treatment():
    data = grid(12, 12, 200).eval("D = D + 2 * x1")
    res = hdols("y ~ unpen(D) + x1:x200 | unit + t", data, cluster="unit")
    for result in (res, res.effect(), res.effect(method="randomized")):
        assert "ritest" not in text_of(result, "few_clusters")


def test_a_test_whose_assignments_the_effects_absorb_is_not_offered():
    res = hdols("y ~ unpen(D) | unit + g^t", grid(4, 12).eval("g = unit % 2"), cluster="unit")
    assert res.cautions and "ritest" not in " ".join(res.cautions)
    assert np.isinf(res.ritest().conf_int()).all()


def test_rows_are_to_be_dropped_only_if_that_serves_and_their_labels_name_just_them():
    data = noise(300).eval("arm = 1.0 * (4 * x1 + e > 0)")
    with pytest.raises(DataError, match="reset_index"):
        average(data.set_axis(data.index % 150)).extrapolated_rows  # noqa: B018
    apart = average(data.eval("arm = 1.0 * (x1 > 0)"))
    assert "Report it as such" in text_of(apart, "poor_overlap")


def test_the_adaptive_method_is_not_offered_where_it_refuses():
    res = hdols(
        "y ~ unpen(D) + x1:x5", grid(4, 20, 5).eval("D = 1.0 * (unit == 0)"), cluster="unit"
    )
    assert "without an error" in text_of(res.effect(method="selection"), "error_too_small")
    assert "refused" in codes(res.effects())


def test_the_jackknife_is_not_offered_for_a_joint_test_that_it_refuses():
    data = grid(12, 10, 4)
    data[names("x", 4)] *= np.where(data[["unit"]].to_numpy() == np.arange(4), 1, 0.1)
    res = hdols("y ~ unpen(x1:x4)", data, cluster="unit", cov_type="CR1")
    assert "CR3" not in text_of(cautioned.joint_test(res, 4), "error_too_small")
    with pytest.raises(IdentificationError, match="cannot be tested jointly"):
        cautioned.joint_test(res.get_robustcov_results("CR3"), 4)


def test_no_estimand_is_offered_for_an_arm_of_two_clusters():
    data = grid(20, 50).eval("D = 1.0 * ((unit < 2) & (x1 > -0.5))").eval("y = y + 30 * D * x1")
    res = hdols("y ~ unpen(D) + x1 + x2", data, cluster="unit")
    assert codes(res.effect()) == ["concentrated"]


def test_absorbed_pairs_of_clusters_are_passed_as_strata():
    data = noise(160).assign(school=lambda d: d.index // 10, pair=lambda d: d.index // 20)
    data = data.assign(D=1.0 * (data.school % 2), crossed=data.index % 3)

    def advice(effects):
        res = hdols(f"y ~ unpen(D) | {effects}", data, cluster="school")
        return res, text_of(res.effect(method="randomized"), "few_clusters")

    paired, text = advice("pair")
    assert "ritest(strata='pair'), which is exact." in text
    assert not paired.effect(method="randomized").ritest(strata="pair").cautions
    assert "ritest(" in advice("crossed")[1] and "strata" not in advice("crossed")[1]
    data["district"] = data.pair // 2
    assert all("strata='pair'" in advice(x)[1] for x in ("district + pair", "pair + district"))
    assert "strata=<each row's C(pair)>" in advice("C(pair)")[1]
    data = data[data.pair < 5]  # of 32 assignments, the real one ties with its reverse
    paired, text = advice("pair")
    assert "ritest(strata='pair'), which is exact, though its p is at least 0.06" in text
    assert "ritest(" not in " ".join(paired.cautions)


def test_an_unbounded_interval_claims_no_floor_that_the_pvalue_is_below():
    data = noise(120).assign(school=lambda d: d.index // 10, pair=lambda d: d.index // 20)
    data = data.assign(D=1.0 * (data.school % 2)).eval("y = y + 30 * D")
    test = hdols("y ~ unpen(D) | pair", data, cluster="school").ritest()
    assert "cannot be told from the real one" in text_of(test, "unbounded_interval")
    assert "cannot fall below" not in " ".join(str(test).split())
