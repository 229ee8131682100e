"""For each code of a caution, small designs in which its check should fire by a wide margin.

`CASES[code]` lists functions without arguments, each of which returns a result with that caution.
The results are cached, so a test must not change them. A case should fire for other values of
`SEED` too.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

from hdreg import HDOLS, HdregWarning, compare, hdiv, hdols, hdsynth
from hdreg.caution import CautionCode
from tests.iv.studies import study
from tests.series import fit_with_lags, series
from tests.synth.panels import FORMULA, long, paths, with_controls
from tests.treatment.studies import names

SEED = 0
CASES: dict[CautionCode, list[Callable]] = {}


def fires(code):
    def register(function):
        case = cache(function)
        CASES.setdefault(code, []).append(case)
        return case

    return register


def generator():
    return np.random.default_rng(SEED)


def noise(n=100, q=2):
    """Independent normal y, D, z, e and x1 to xq; the row's number t; and an alternating `arm`."""
    columns = ["y", "D", "z", "e", *names("x", q)]
    data = pd.DataFrame(generator().normal(size=(n, len(columns))), columns=columns)
    return data.assign(t=data.index, arm=1.0 * (data.index % 2))


def grid(units, periods, q=2):
    """`noise` as a balanced panel, sorted by the period t and then by unit."""
    data = noise(units * periods, q)
    return data.assign(t=data.index // units, unit=data.index % units)


def indicator(condition):
    return np.asarray(condition, dtype=float)


# The model


def confounded_fit():
    data = noise(100, 150)
    data["D"] += 3 * data.x1
    data["y"] += 3 * data.x1
    return hdols("y ~ unpen(D) + x1:x150", data)


@fires("confounding")
def a_control_drives_the_treatment():
    return confounded_fit()


@fires("confounding")
def diagnostics_of_a_confounded_fit():
    return confounded_fit().diagnostics()


def persistent():
    return series(300, rho=0.9, seed=SEED)


@fires("serial_dependence")
def persistent_series_without_time():
    return hdols("y ~ unpen(D) + x1:x4", persistent())


@fires("serial_dependence")
def effect_in_persistent_series():
    return persistent_series_without_time().effect(method="selection")


@fires("serial_dependence")
def two_stage_in_persistent_series():
    return hdiv("y ~ [D ~ z] + x1:x4", persistent())


@fires("serial_dependence")
def jackknife_in_persistent_series():
    return hdiv("y ~ [D ~ z] + x1:x4", persistent(), method="jackknife")


@fires("staggered_adoption")
def two_way_effects_with_three_cohorts():
    data = long(paths(40, seed=SEED), [3, 5, 7] * 8)
    return hdols("y ~ unpen(D) | unit + year", data, cluster="unit")


def interacted_fit():
    return hdols("y ~ unpen(arm + z + arm:z) + x1 + x2", noise())


@fires("interacted")
def effect_of_an_interacted_treatment():
    return interacted_fit().effect("arm")


@fires("interacted")
def debiased_effect_of_an_interacted_treatment():
    return interacted_fit().debiased("arm")


@fires("unidentified")
def event_study_in_which_every_unit_adopts():
    data = grid(30, 6)
    data["since"] = data.t - (2 + data.unit % 3)
    return hdols("y ~ unpen(C(since)) | unit + t", data)


@fires("unidentified")
def hypothesis_in_that_event_study():
    res = event_study_in_which_every_unit_adopts()
    return res.t_test(np.eye(len(res.params))[0])


def equally_strong_directions(n=40, q=200):
    """The centred controls have n - 1 equal singular values."""
    data = noise(n, q)
    directions = np.linalg.qr(data[names("x", q)].T)[0][:, : n - 1]
    data[names("x", q)] = null_space(np.ones((1, n))) @ directions.T
    return hdols(f"y ~ unpen(D) + x1:x{q}", data)


@fires("unidentified")
def debiased_effect_with_equally_strong_directions():
    return equally_strong_directions().debiased()


@fires("nearly_absorbed")
def a_trait_of_the_units_up_to_rounding():
    data = grid(30, 4)
    data["D"] = 1 + data.unit + 1e-6 * data.e
    return hdols("y ~ unpen(D) | unit", data)


@fires("no_noise")
def no_effect_in_an_exact_fit():
    return hdols("y ~ unpen(D) + x1 + x2", noise().assign(y=lambda d: d.x1 - d.x2)).effect()


@fires("ill_conditioned")
def two_controls_nearly_repeat():
    data = noise()
    data["x2"] = data.x1 + 1e-11 * data.e
    return hdols("y ~ unpen(D) + x1 + x2", data)


@fires("no_noise")
def the_treatment_fits_the_outcome_exactly():
    return hdols("y ~ unpen(D) + x1 + x2", noise().eval("y = 2 * D"))


@fires("no_noise")
def the_controls_fit_the_outcome_exactly():
    return hdols("y ~ unpen(D) + x1 + x2", noise().eval("y = 2 * D + x1"))


@fires("no_noise")
def every_row_repeats():
    data = noise(20, 60)
    return hdols("y ~ unpen(D) + x1:x60", pd.concat([data, data], ignore_index=True))


@fires("no_noise")
def effect_on_an_exact_outcome():
    return the_treatment_fits_the_outcome_exactly().effect(method="selection")


@fires("no_noise")
def effect_of_the_fit_when_every_row_repeats():
    return every_row_repeats().effects()["fit"]


@fires("no_noise")
def ritest_of_an_exact_outcome():
    return the_treatment_fits_the_outcome_exactly().ritest(reps=99)


@fires("no_noise")
def ritest_with_as_many_columns_as_rows():
    return hdols("y ~ unpen(D) + x1:x28", noise(30, 28)).ritest(reps=99)


@fires("no_noise")
def donors_in_exact_parallel():
    Y = generator().normal(size=(25, 1)) + np.arange(9)
    return hdsynth(FORMULA, long(Y, [6]), method="did")


def with_gaps(share=0.2):
    """x1 confounds D and the instrument z, and is missing in this share of the rows."""
    data = noise(200, 5).eval("z = z + x1").eval("D = D + z + 2 * x1").eval("y = y + 2 * x1")
    return data.assign(x1=data.x1.mask(data.index % 20 < 20 * share))


@fires("filled_gaps")
def a_confounder_is_filled():
    return hdols("y ~ unpen(D) + x1:x5", with_gaps(), missing="fill")


@fires("filled_gaps")
def a_filled_control_is_the_coefficient_to_read():
    return hdols("y ~ x1:x5", with_gaps(), missing="fill")


@fires("filled_gaps")
def a_strong_control_is_missing_too_often():
    return hdols("y ~ unpen(D) + x1:x5", with_gaps(0.65), missing="fill").effect()


@fires("filled_gaps")
def a_filled_control_drives_the_instrument():
    return hdiv("y ~ [D ~ z] + x1:x5", with_gaps(), missing="fill")


@fires("look_ahead")
def later_rows_fill_the_gaps():
    res = hdols("y ~ x1:x5", with_gaps(), missing="fill", time="t")
    with pytest.warns(HdregWarning, match="means that fill"):
        return res.backtest()


@fires("refused")
def effects_of_a_treatment_that_a_control_repeats():
    return hdols("y ~ unpen(D) + x1:x60", noise(40, 60).eval("x1 = D")).effects()


@fires("refused")
def a_term_with_more_levels_than_clusters():
    data = grid(4, 30)
    return hdols("y ~ unpen(C(t % 10))", data, cluster="unit", cov_type="CR1").wald_test_terms()


# Standard errors and tests. Most have one wording for rows and clusters, and one for time.


def treated_units(count, units=30, **options):
    data = grid(units, 5)
    data["D"] = indicator(data.unit < count)
    return hdols("y ~ unpen(D) + x1 + x2", data, cluster="unit", **options)


def one_episode(**options):
    data = noise()
    data["D"] = indicator(data.t.between(42, 44))
    return hdols("y ~ unpen(D) + x1 + x2", data, time="t", **options)


@fires("undefined_error")
def one_treated_cluster():
    return treated_units(1, cov_type="CR3")


@fires("undefined_error")
def one_treated_episode():
    return one_episode()


@fires("vanishing_error")
def a_coefficient_for_each_cluster():
    data = grid(2, 30)
    return hdols("y ~ unpen(unit)", data, cluster="unit", cov_type="CR1")


def checkerboard(**options):
    """The scores alternate in sign over units and periods, so they cancel along both ways."""
    data = grid(20, 10)
    data["D"] = np.sign(data.D)
    data["y"] = data.D * (-1.0) ** (data.unit + data.t) + 0.1 * data.e
    return hdols("y ~ unpen(D)", data, cov_type="CR1", **options)


@fires("negative_variance")
def scores_cancel_in_both_ways():
    return checkerboard(cluster="unit + t")


@fires("negative_variance")
def scores_cancel_in_units_and_in_blocks():
    return checkerboard(cluster="unit", time="t")


@fires("indefinite_covariance")
def many_coefficients_for_few_periods():
    return hdols("y ~ unpen(D + x1:x8)", grid(24, 4, q=8), cov_type="CR1", cluster="unit + t")


@fires("error_too_small")
def one_treated_cluster_unadjusted():
    return treated_units(1, cov_type="CR1")


@fires("error_too_small")
def one_treated_episode_under_hac():
    return one_episode(cov_type="HAC", maxlags=30)


def joint_test(res, count):
    return res.f_test([f"{name} = 0" for name in names("x", count)])


@fires("too_many_hypotheses")
def nearly_as_many_hypotheses_as_clusters():
    res = hdols("y ~ unpen(x1:x22)", grid(24, 20, 22), cluster="unit", cov_type="CR1")
    return joint_test(res, 22)


@fires("too_many_hypotheses")
def nearly_as_many_hypotheses_as_blocks():
    return joint_test(hdols("y ~ unpen(x1:x8)", noise(200, 8), time="t"), 8)


@fires("concentrated")
def three_treated_clusters():
    return treated_units(3)


@fires("concentrated")
def a_treatment_that_varies_in_two_blocks():
    data = noise(200)
    data["D"] *= np.where(data.t < 40, 1, 0.1)
    return hdols("y ~ unpen(D)", data, time="t")


@fires("partly_concentrated")
def one_of_five_terms_varies_in_two_clusters():
    data = grid(100, 6, 5)
    data["x1"] = np.sign(data.x1) * np.where(data.unit < 2, 1, 0.01)
    return joint_test(hdols("y ~ unpen(x1:x5)", data, cluster="unit"), 5)


@fires("partly_concentrated")
def one_of_three_terms_varies_in_three_blocks():
    """The terms are not random, as ten blocks leave little room for this check.

    The effective number of blocks for x1 is 2.6. It must be under 3, and under 2.3 the worse
    caution of too many hypotheses takes this one's place.
    """
    data = noise(200, 3)
    shares = np.repeat([0.5, 0.3, 0.2, *[0] * 7], 20)
    data["x1"] = np.sqrt(shares) * np.tile([1, -1, 1, -1], 50)
    data["x2"] = (shares == 0) * np.tile([1, 1, -1, -1], 50)
    data["x3"] = (shares == 0) * np.tile([1, -1, -1, 1], 50)
    return joint_test(hdols("y ~ unpen(x1:x3)", data, time="t"), 3)


@fires("overconfident")
def controls_take_much_of_the_noise():
    return hdols("y ~ unpen(D) + x1:x80", noise(200, 80), cov_type="HC0")


@fires("overconfident")
def controls_take_much_of_the_noise_under_hac():
    return hdols("y ~ unpen(D) + x1:x80", noise(200, 80), time="t", cov_type="HAC", maxlags=2)


@fires("few_clusters")
def ten_clusters():
    return hdols("y ~ unpen(D) + x1 + x2", grid(10, 20), cluster="unit")


@fires("few_clusters")
def hypothesis_on_ten_clusters():
    return ten_clusters().t_test("D = 0")


@fires("few_clusters")
def effect_on_ten_clusters():
    return ten_clusters().effect()


@fires("few_clusters")
def effects_on_ten_clusters():
    return ten_clusters().effects()


@fires("few_clusters")
def debiased_effect_on_ten_clusters():
    return ten_clusters().debiased()


@fires("few_clusters")
def table_of_a_fit_on_ten_clusters():
    return compare([ten_clusters(), hdols("y ~ unpen(D)", grid(10, 20))])


@fires("few_clusters")
def two_outcomes_on_ten_clusters():
    return hdols("y + e ~ unpen(D) + x1 + x2", grid(10, 20), cluster="unit")


@fires("few_clusters")
def two_stage_on_ten_clusters():
    data = study(400, k=2, seed=SEED)
    return hdiv("y ~ [D ~ z1 + z2] + x1:x6", data, cluster=data.g % 10)


@fires("few_clusters")
def overidentification_on_ten_clusters():
    return two_stage_on_ten_clusters().overidentification()


@fires("few_degrees")
def three_residual_degrees():
    return hdols("y ~ unpen(D) + x1:x55", noise(60, 55))


@fires("few_degrees")
def four_periods():
    return hdols("y ~ unpen(D)", grid(50, 4), time="t")


@fires("few_effective_rows")
def one_site_has_both_arms():
    data = grid(30, 3)
    data["D"] = indicator((data.unit % 2 == 1) | (data.index == 0))
    return hdols("y ~ unpen(D) + C(unit)", data)


@fires("unadjusted_blocks")
def blocks_of_periods_under_cr1():
    return hdols("y ~ unpen(D)", noise(1000), time="t", cov_type="CR1")


@fires("short_blocks")
def persistent_series_in_blocks_of_two():
    return hdols("y ~ unpen(D)", series(600, rho=0.7, seed=SEED), time="t", block_length=2)


@fires("ignores_time")
def time_with_errors_by_row():
    return hdols("y ~ unpen(D) + x1 + x2", noise(), time="t", cov_type="HC3")


@fires("ignores_time")
def two_stage_in_time_with_errors_by_row():
    return hdiv("y ~ [D ~ z]", persistent(), time="t", cov_type="HC3")


@fires("ignores_time")
def ritest_in_time():
    res = hdols("y ~ unpen(D) + x1 + x2", noise(), time="t")
    with pytest.warns(HdregWarning, match="ignores time"):
        return res.ritest(reps=99)


@fires("ignores_time")
def prediction_with_effects_of_the_periods():
    data = grid(5, 20)
    return hdols("y ~ x1 + x2 | t", data, time="t").get_prediction(data[:3])


def sampled():
    return noise().assign(w=lambda d: np.exp(d.e))


@fires("ignores_sampling")
def sampling_weights_with_nonrobust_errors():
    return hdols("y ~ unpen(D) + x1", sampled(), weights="w", weight_type="sampling")


@fires("ignores_sampling")
def two_stage_with_sampling_weights():
    data = sampled().assign(D=lambda d: d.D + 2 * d.z)
    return hdiv("y ~ [D ~ z]", data, weights="w", weight_type="sampling")


@fires("ignores_clusters")
def prediction_with_clusters():
    data = grid(30, 3)
    return hdols("y ~ x1 + x2", data, cluster="unit").get_prediction(data[:3])


@fires("weight_type_matters")
def two_clusters_hold_most_of_the_weight():
    """Their rows are precise under one reading, and as noisy as the others under the other."""
    data = grid(40, 5)
    data["w"] = np.where(data.unit < 2, 100.0, 1.0)
    data["y"] = data.arm + 0.3 * data.e
    return hdols("y ~ unpen(arm)", data, weights="w", cluster="unit")


@fires("inflated_variance")
def variance_w_of_an_outcome_with_a_mean():
    return hdols("y ~ unpen(D) + x1:x60", noise(30, 60).eval("y = y + 10"), sigma2="W")


@fires("unbounded_interval")
def ritest_with_six_assignments():
    return treated_units(2, units=4).ritest(reps=99)


@fires("unbounded_interval")
def prediction_from_ten_rows():
    data = noise(10)
    return hdols("y ~ x1 + x2", data).get_prediction(data[:3])


# Effects


@fires("not_randomized")
def a_confounded_treatment_taken_as_randomized():
    return confounded_fit().effect(method="randomized")


@fires("effect_varies")
def those_who_gain_are_treated_more_often():
    data = noise(400)
    data["D"] = indicator(data.x1 + data.e > 0)
    data["y"] += 4 * data.D * data.x1
    return hdols("y ~ unpen(D) + x1 + x2", data).effect()


@fires("nearly_determined")
def one_control_nearly_determines_the_treatment():
    data = noise(100, 20).eval("D = D + 30 * x1")
    return hdols("y ~ unpen(D) + x1:x20", data).effect(method="selection")


@fires("nearly_determined")
def all_controls_nearly_determine_the_treatment():
    data = noise(150, 200)
    data["D"] += data[names("x", 200)].sum(axis=1)
    return hdols("y ~ unpen(D) + x1:x200", data).effect()


@fires("many_selected")
def strong_controls_for_a_third_of_the_rows():
    """Their sizes fall off, so that the lasso finds each once it has the larger ones."""
    data = noise(100, 32)
    sizes = 2.5 ** np.arange(1, 17)
    data["D"] += data[names("x", 32)[:16]] @ sizes
    data["y"] += data[names("x", 32)[16:]] @ sizes
    return hdols("y ~ unpen(D) + x1:x32", data).effect(method="selection")


@fires("weak_directions")
def the_treatment_lies_along_the_weakest_directions():
    data = noise(100, 200)
    W = data[names("x", 200)]
    directions = np.linalg.svd((W - W.mean()) / W.std(), full_matrices=False)[0]
    data["D"] += 5 * directions[:, -11:-1].sum(axis=1)  # the last is the constant
    return hdols("y ~ unpen(D) + x1:x200", data).effect()


@fires("prior_decides")
def effect_with_equally_strong_directions():
    return equally_strong_directions().effect()


@fires("block_confounding")
def a_few_blocks_of_correlated_controls_confound():
    """The check compares two noisy estimates, so about one sample in ten gets no caution."""
    rng = generator()
    n, count, size, confounding = 600, 210, 20, 7
    factors = rng.normal(size=(n, count))
    W = 0.7 * factors.repeat(size, axis=1) + rng.normal(size=(n, count * size))
    confounder = W[:, : confounding * size].sum(axis=1)
    D, y = 3 * confounder / confounder.std() + rng.normal(size=(2, n))
    return HDOLS(y, W, np.column_stack([np.ones(n), D])).fit().effect()


@fires("weak_identification")
def debiased_effect_of_a_nearly_determined_treatment():
    data = noise(100, 200)
    data["D"] += data[names("x", 200)].sum(axis=1)
    return hdols("y ~ unpen(D) + x1:x200", data).debiased()


def average_effect(data, formula="y ~ unpen(arm) + x1 + x2", method="adaptive"):
    return hdols(formula, data).effect(method=method, estimand="ate")


@fires("possible_arm")
def arms_as_separate_dummies():
    data = noise(150)
    data["cash"], data["training"] = indicator(data.t % 3 == 1), indicator(data.t % 3 == 2)
    return hdols("y ~ unpen(cash + training) + x1", data).effect("cash", estimand="att")


@fires("partial_target")
def some_groups_have_no_treated_row():
    data = grid(5, 40)
    data["arm"] *= data.unit > 1
    return average_effect(data, "y ~ unpen(arm) + x1 + x2 | unit")


@fires("small_arm")
def six_treated_rows():
    data = noise()
    data["arm"] = indicator(data.index < 6)
    return average_effect(data, "y ~ unpen(arm)", "randomized")


@fires("poor_overlap")
def a_control_nearly_separates_the_arms():
    data = noise(300)
    data["arm"] = indicator(4 * data.x1 + data.e > 0)
    return average_effect(data)


@fires("poor_overlap")
def a_control_hardly_varies_among_the_treated():
    data = noise(200)
    data["x1"] = np.where(data.arm == 1, 0.02 * data.x1, data.x1 + 0.5)
    return average_effect(data, method="randomized")


@fires("unmatched_level")
def a_level_that_only_untreated_rows_have():
    data = noise(200)
    data["x1"] = indicator((data.arm == 0) & (data.index < 20))
    return average_effect(data)


@fires("lost_controls")
def a_lead_beside_the_response_that_it_would_control_for():
    with pytest.warns(HdregWarning, match="missing values"):
        return hdols("lag(y, -1:0) ~ unpen(D) + lag(y, 0:1)", noise(), time="t").effect()


@fires("small_subgroup")
def a_subgroup_of_sixteen_rows():
    return hdols("y ~ unpen(arm) + x1", noise()).effect(by="t < 16")


@fires("groups_from_outcome")
def subgroups_that_are_cut_from_the_outcome():
    return hdols("y ~ unpen(D) + x1", noise()).effect(by=noise().y > 0)


def random_walks():
    data = noise(150, 25)
    data[names("x", 25)] = data[names("x", 25)].cumsum()
    return data


@fires("persistent_controls")
def a_projection_beside_many_random_walks():
    return hdols("y + z ~ unpen(D) + x1:x25", random_walks(), time="t", horizon=8).effect()


@fires("shrunken")
def the_controls_of_a_wide_fit():
    return hdols("y ~ unpen(D) + x1:x150", noise(q=150)).ovb("x1 + x2")


@fires("bound_capped")
def a_multiple_of_a_strong_benchmark():
    res = hdols("y ~ unpen(D) + x1 + x2", noise().eval("y = y + 3 * x1"))
    with pytest.warns(HdregWarning, match="all of the outcome"):
        return res.sensitivity(benchmark="x1", ky=3)


# Instruments


def judges(count=25, cases=12):
    """Each judge has a leniency, which moves the treatment."""
    data = grid(count, cases).rename(columns={"unit": "judge"})
    data["D"] += np.linspace(-2, 2, count)[data.judge]
    return data.eval("y = y + D")


def unrelated_instruments():
    """They are uncorrelated with the treatment in the sample, and so not even by chance."""
    data = study(200, strength=0, seed=SEED)
    Z = data[names("z", 3)].to_numpy()
    others = data[["D", *names("x", 6)]].assign(constant=1.0).to_numpy()
    data[names("z", 3)] = Z - others @ np.linalg.lstsq(others, Z, rcond=None)[0]
    return data


@fires("weak_instruments")
def irrelevant_instruments():
    return hdiv("y ~ [D ~ z1:z3] + x1:x6", study(200, strength=0, seed=SEED))


@fires("unknown_strength")
def judges_clustered_by_judge():
    return hdiv("y ~ [D ~ C(judge)]", judges(), cluster="judge")


@fires("unknown_strength")
def a_judge_for_nearly_every_row():
    data = judges(40, 2)[:44]
    return hdiv("y ~ [D ~ C(judge)]", data, cov_type="HC3")


@fires("many_instruments")
def instruments_for_half_of_the_rows():
    return hdiv("y ~ [D ~ z1:z40] + x1:x6", study(80, k=40, seed=SEED))


@fires("confounded_instrument")
def a_control_drives_the_instrument():
    data = study(80, q=150, k=1, seed=SEED).eval("z1 = z1 + 3 * x1")
    return hdiv("y ~ [D ~ z1] + x1:x150", data)


@fires("no_instruments_selected")
def the_lasso_on_irrelevant_instruments():
    return hdiv("y ~ [D ~ z1:z3] + x1:x6", unrelated_instruments(), method="selection")


@fires("jackknife_by_row")
def jackknife_on_judges_clustered_by_judge():
    return hdiv("y ~ [D ~ C(judge)]", judges(), cluster="judge", method="jackknife")


@fires("no_anderson_rubin")
def more_instruments_than_clusters():
    data = study(200, k=8, seed=SEED)
    return hdiv("y ~ [D ~ z1:z8] + x1:x6", data, cluster="f", cov_type="CR1")


@fires("no_anderson_rubin")
def an_instrument_varies_in_one_cluster():
    data = study(400, k=12, seed=SEED)
    data["z1"] *= data.g == 0
    return hdiv("y ~ [D ~ z1:z12] + x1:x6", data, cluster="g", cov_type="CR3")


@fires("empty_anderson_rubin")
def an_instrument_moves_the_outcome_itself():
    data = study(200, k=2, strength=2, seed=SEED).eval("y = y + 5 * z1")
    return hdiv("y ~ [D ~ z1 + z2] + x1:x6", data)


# Counterfactuals


@fires("pretrend")
def treated_units_with_a_trend_of_their_own():
    Y = paths(40, seed=SEED)
    Y[:10] += 2 * np.arange(9)
    return hdsynth(FORMULA, long(Y, [6] * 10), method="did")


@fires("outside_donors")
def a_treated_unit_far_above_the_donors():
    Y = paths(25, seed=SEED)
    Y[0] += 100
    return hdsynth(FORMULA, long(Y, [6]), method="sc")


@fires("repeated_donors")
def every_donor_twice():
    return hdsynth(FORMULA, long(paths(13, seed=SEED)[[0, *range(1, 13), *range(1, 13)]], [6]))


@fires("few_donors")
def eight_donors():
    return hdsynth(FORMULA, long(paths(9, seed=SEED), [6]))


@fires("no_placebos")
def one_donor():
    return hdsynth(FORMULA, long(paths(2, seed=SEED), [6]), method="did")


@fires("control_from_outcome")
def the_change_beside_the_growth_rate():
    data = noise().assign(p=lambda d: 100 + d.y.cumsum())
    return fit_with_lags("diff(np.log(p)) ~ unpen(D) + lag(diff(p), 0:2)", data, time="t").effect()


@fires("control_from_outcome")
def the_lagged_outcome_as_a_control():
    data = long(paths(25, seed=SEED), [6] * 3)
    formula = "y ~ unpen(D) + lag(y, by=unit, time=year) | unit + year"
    with pytest.warns(HdregWarning, match="missing values"):
        return hdsynth(formula, data, method="did")


@fires("undetermined_controls")
def a_control_that_is_seen_only_under_treatment():
    data = with_controls(long(paths(25, seed=SEED), [6] * 3), 2)
    data["x1"] *= data.D
    return hdsynth("y ~ unpen(D) + x1 + x2 | unit + year", data, method="did")


@fires("own_trend")
def a_penalized_trend_for_each_unit():
    data = long(paths(25, seed=SEED), [6] * 3)
    return hdsynth("y ~ unpen(D) + C(unit):year | unit + year", data, method="did")


# Backtests


@fires("look_ahead")
def a_control_scaled_by_all_rows():
    res = hdols("y ~ scale(x1) + x2", noise(), time="t")
    with pytest.warns(HdregWarning, match="Later rows"):
        return res.backtest()


@fires("short_horizon")
def a_response_beyond_the_horizon():
    res = fit_with_lags("lag(y, -4) ~ x1 + x2", noise(), time="t")
    with pytest.warns(HdregWarning, match="4 periods ahead"):
        return res.backtest()


@fires("short_horizon")
def overlapping_outcomes_under_hac():
    return fit_with_lags("lag(y, -12) ~ unpen(D)", noise(), time="t", cov_type="HAC")


@fires("no_forecast_test")
def backtest_without_penalized_terms():
    return hdols("y ~ unpen(D)", noise(), time="t").backtest()


@fires("no_forecast_test")
def backtest_of_two_periods():
    return hdols("y ~ x1 + x2", noise(), time="t").backtest(start=98)


@fires("near_square")
def windows_with_as_many_rows_as_columns():
    return hdols("y ~ x1:x40", noise(60, 40), time="t").backtest()
