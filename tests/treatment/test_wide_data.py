"""Effects with blocks and with filled gaps, against the manual's steps with dense matrices."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats

from hdreg import HDOLS, IdentificationError, hdols
from hdreg.design.refilling import shares_kept
from hdreg.treatment.adaptive.gap_biases import gap_biases
from hdreg.treatment.adaptive.model import AdaptiveModel
from hdreg.treatment.confounders import _log_pvalue
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.question import Question
from tests.oracles import assert_close
from tests.treatment import oracles
from tests.treatment.comparisons import QUADRATURE
from tests.treatment.studies import Study, names

BLOCKS = {"pair": range(2), "few": range(2, 12), "rest": range(12, 120)}
IN_BLOCKS = "block(x1 + x2, name='pair') + block(x3:x12, name='few') + block(x13:x120, name='rest')"


def assert_interval(effect, wanted):
    found, expected = (np.array([x.estimate, *x.conf_int(0.05)]) for x in (effect, wanted))
    assert found == pytest.approx(expected, abs=QUADRATURE * wanted.std_error, rel=0)


def choices_among_blocks(data):
    """Forward selection by refits. Each choice is its name, and its columns."""
    s, coordinates, _ = oracles.directions(data.W, data.T, np.eye(len(data.T)))
    variables, room = coordinates @ data[["D", "y"]], (len(s) - 4) // 3
    offers = {}
    for name, own in BLOCKS.items():
        U = np.linalg.svd(oracles.residual(data.W[:, own], data.T), full_matrices=False)[0]
        offers |= {(name, k): U[:, :k] for k in (1, 3) if k < len(own)}
        offers |= {(name, "all"): U} if len(own) <= len(s) // 3 else {}
    singles = {f"x{j + 1}": data.W[:, [j]] for j in range(data.q)}
    chosen = {}
    while True:
        F = oracles.orth(coordinates @ np.hstack([data.W[:, :0], *chosen.values()]))
        given = [np.hstack([F, variables[:, :j]]) for j in (0, 1)]
        roots = [oracles.reml(variables[:, j], given[j], s)[1][:, None] for j in (0, 1)]
        pvalues = {}
        for rivals in (singles, offers):
            for name, columns in rivals.items():
                X = coordinates @ columns
                added, evidence = oracles.orth(np.hstack([F, X])).shape[1] - F.shape[1], 0
                for j, root in enumerate(roots):
                    x, G = root * variables[:, [j]], root * given[j]
                    before, after = oracles.residual(x, G), oracles.residual(x, G, root * X)
                    df = len(s) - G.shape[1] - 1 - added / 2
                    evidence += df * np.log(np.sum(before**2) / np.sum(after**2))
                if 0 < added <= room - F.shape[1]:
                    pvalues[name] = stats.chi2.sf(evidence, 2 * added) * len(rivals)
        best = min(pvalues, key=pvalues.get)
        if pvalues[best] >= 0.2:
            return chosen
        chosen[best] = (singles | offers)[best]


def confounded_by_a_block(study):
    frame = study.frame
    few = frame[names("x", 12)[2:]]
    index = (few / few.std()) @ np.resize([1.0, -1.0], 10)
    return replace(study.arrays, frame=frame.assign(D=frame.D + index, y=frame.y + 3 * index))


@pytest.mark.parametrize("study", [Study(), Study(weighted=True, absorbed="year", seed=1)], ids=str)
def test_blocks_compete_with_single_controls(study):
    data = confounded_by_a_block(study)
    formula = study.formula("y ~ unpen(D)").replace("x1:x120", IN_BLOCKS)
    effect, chosen = (
        hdols(formula, data.frame, **study.options).effect(),
        choices_among_blocks(data),
    )
    assert ("few", "all") in chosen and "all of few" in str(effect)
    assert set(names("x", 12)[2:]) <= set(effect.selected)
    model = oracles.AdaptiveModel(data, "D", data["y"], list(chosen.values()))
    assert_interval(effect, model.effect(data["y"]))


def test_screening_frees_the_same_blocks(monkeypatch):
    res = hdols(f"y ~ unpen(D) + {IN_BLOCKS}", confounded_by_a_block(Study()).frame, cluster="unit")
    wanted = res.effect()
    monkeypatch.setattr("hdreg.treatment.confounders._ALL_AT_ONCE", 10)
    monkeypatch.setattr("hdreg.treatment.confounders._FREED_IN_ONE_PASS", 2)
    assert_close(res.effect().conf_int(), wanted.conf_int())
    assert "all of few" in str(wanted)


@pytest.mark.parametrize("width", [30, 300])
def test_a_matrix_offers_its_leading_direction_however_it_is_rotated(rng, width):
    factor, noise = rng.normal(size=(2, 100, 1)), rng.normal(size=(100, width))
    M = 0.4 * factor[0] + noise
    leading = np.linalg.svd(M - M.mean(axis=0), full_matrices=False)[0][:, 0]
    D = 20 * leading + factor[1, :, 0]
    data = {"D": D, "y": D + 30 * leading + rng.normal(size=100)}
    first, *rotated = (
        hdols("y ~ unpen(D) + block(M)", data | {"M": M @ rotation}).effect()
        for rotation in (np.eye(width), *stats.ortho_group.rvs(width, 7, random_state=rng))
    )
    assert "unpenalized: 1 direction of M\n" in str(first)
    # A rotation shows only where it makes a single column stand out.
    for effect in rotated:
        assert effect.selected or effect.conf_int() == pytest.approx(first.conf_int(), rel=1e-7)
    assert np.median([abs(x.estimate - first.estimate) for x in rotated]) < first.std_error / 4


def test_an_experiment_gains_from_a_freed_block():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(100, 120)), columns=names("x", 120))
    signal = frame[names("x", 12)[2:]].sum(axis=1) / 2
    frame = frame.assign(y=signal + rng.normal(size=100), D=np.arange(100) % 2)
    blocked, known = (
        hdols(f"y ~ unpen(D) + {terms}", frame).effect(method="randomized")
        for terms in (IN_BLOCKS, "x3:x12")
    )
    assert "all of few" in str(blocked)
    assert blocked.std_error == pytest.approx(known.std_error, rel=0.1)
    lower, upper = blocked.ritest(reps=199).conf_int()
    assert upper - lower == pytest.approx(np.ptp(blocked.conf_int()), rel=0.3)


@pytest.mark.parametrize(("evidence", "df"), [(9.0, 2), (1300.0, 6), (1500.0, 2), (3000.0, 20)])
def test_the_logarithm_of_a_tail_that_underflows(evidence, df):
    terms = np.arange(df // 2)  # for even df, the tail is a Poisson sum
    wanted = np.logaddexp.reduce(stats.poisson.logpmf(terms, evidence / 2)) + np.log(7)
    assert _log_pvalue(evidence, df, 7) == pytest.approx(wanted, rel=1e-5)


def with_gaps(frame, q, share=0.08):
    columns = names("x", q)
    gaps = np.random.default_rng(3).random((len(frame), q)) < share
    return frame.assign(**frame[columns].mask(gaps)), gaps


def filled_by_regression(frame, data):
    """Each gap at its column's weighted regression on the free terms, among the other rows."""
    T, root, filled = data.unweighted_T, np.sqrt(data.weights), {}
    for name in frame.columns[frame.isna().any()]:
        has = frame[name].notna().to_numpy()
        slopes = np.linalg.lstsq((root[:, None] * T)[has], (root * frame[name])[has], rcond=None)[0]
        filled[name] = frame[name].where(has, T @ slopes)
    return frame.assign(**filled)


GAPPED = [
    Study(absorbed="year", weighted=True),
    Study(),
    Study(q=20, weighted=True, free="age"),
    Study(cluster="unit", units=30, q=60),
]


@pytest.mark.parametrize("study", GAPPED, ids=str)
def test_the_adaptive_effect_allows_for_gaps(study):
    frame, gaps = with_gaps(study.frame, study.q)
    effect = hdols(study.formula("y ~ unpen(D)"), frame, missing="fill", **study.options).effect(
        "D"
    )

    filled = replace(study.arrays, frame=filled_by_regression(frame, study.arrays))
    strong = oracles.AdaptiveModel(filled, "D", filled["y"]).selected
    kept = ~gaps[:, strong].any(axis=1)
    data = replace(
        filled,
        frame=filled.frame[kept],
        unweighted_T=filled.unweighted_T[kept],
        weights=filled.weights[kept],
        ways=[np.unique(way[kept], return_inverse=True)[1] for way in filled.ways],
    )
    shares = np.average(gaps[kept], axis=0, weights=data.weights)
    given = [data.W[:, [j]] for j in strong]
    model = oracles.AdaptiveModel(data, "D", data["y"], given, shares / (1 - shares))
    assert_interval(effect, model.effect(data["y"]))
    assert effect.nobs == kept.sum() < len(kept) and "whose gaps could confound" in str(effect)

    # What follows the effect is on its rows, where the strong controls have no gap.
    split = effect.ovb({"strong": "x1"})
    free_alone = study.formula("y ~ unpen(D)").replace(f" + x1:x{study.q}", "")
    short = hdols(free_alone, frame[kept], **study.options)
    assert_close(split.short, short.params["D"])
    assert split.nobs == effect.nobs
    assert effect.row_labels.equals(frame.index[kept])
    assert_close(effect.stability({"strong": "x1"}).params.iloc[0], short.params["D"])
    assert not [x for x in effect.sensitivity("x1", kd=0.01).cautions if x.code == "filled_gaps"]
    assert "filled_gaps" in [x.code for x in effect.sensitivity("x9", kd=0.01).cautions]


def gap_caution(result):
    return " ".join(x for x in result.cautions if x.code == "filled_gaps")


def test_rows_are_dropped_for_the_strongest_controls_while_enough_remain(rng):
    data = pd.DataFrame(rng.normal(size=(300, 32)), columns=[*names("x", 30), "D", "y"])
    data = data.eval("D = D + x2 + 3 * x1").eval("y = y + x2 + 3 * x1")
    data = data.assign(x1=data.x1.mask(data.index < 90), x2=data.x2.mask(data.index >= 200))
    effect = hdols("y ~ unpen(D) + x1:x30", data, missing="fill").effect()
    assert effect.nobs == 210 and "x1" in effect.selected and "x2" not in effect.selected
    assert "rows that lack 'x2' are" in gap_caution(effect) and "allows for" not in str(effect)

    # Rows enough would remain here, but none of them is treated.
    treated = data.assign(D=1.0 * (data.index < 60), y=data.y + 9 * data.x3)
    treated = treated.assign(x3=data.x3.mask(treated.D == 1))
    effect = hdols("y ~ unpen(D) + x3:x30", treated, missing="fill").effect()
    assert effect.nobs == 300 and "rows that lack 'x3' are" in gap_caution(effect)


@pytest.mark.parametrize("sign", [1, -1])
def test_rows_are_dropped_for_a_confounder_that_does_not_stand_out(rng, sign, monkeypatch):
    """Every control is strong in one equation, so none is freed. Only x1 and x2 are in both."""
    X = rng.normal(size=(4000, 8))
    data = pd.DataFrame(X, columns=names("x", 8))
    data["D"] = X @ [1, 1, 1, 1, 1, 0, 0, 0] + rng.normal(size=4000)
    data["y"] = sign * X @ [1, 0.8, 0, 0, 0, 1, 1, 1] + rng.normal(size=4000)

    def effect_without(**rows):
        gapped = data.assign(**{x: data[x].mask(data.index.isin(at)) for x, at in rows.items()})
        return hdols("y ~ unpen(D) + x1:x8", gapped, missing="fill").effect()

    effect = effect_without(x1=range(1500))
    complete = hdols("y ~ unpen(D) + x1:x8", data[1500:]).effect()
    assert (effect.nobs, effect.selected, effect.cautions) == (2500, (), ())
    assert_close(effect.conf_int(), complete.conf_int(), 1e-7)
    assert effect_without(x1=range(2)).nobs == 4000

    monkeypatch.setattr("hdreg.treatment.adaptive.kept_rows._MANY_ROWS", 2000)
    effect = effect_without(x1=range(1500), x2=range(2500, 4000))
    assert effect.nobs == 2500 and "rows that lack 'x2' are" in gap_caution(effect)


def test_the_bias_of_gaps_is_the_cross_product_that_they_hide(rng):
    """x1 and x2 are correlated and missing together. x3 is missing where D varies most."""
    n, in_D, in_y = 40_000, np.array([1, 0.5, 0.5, 1, 0]), np.array([1, 0.5, -1, 0, 1])
    X, noise = rng.normal(size=(n, 5)), rng.normal(size=n)
    X[:, 1] = 0.6 * X[:, 0] + 0.8 * X[:, 1]
    D, gaps = X @ in_D + noise, np.zeros((n, 5), dtype=bool)
    gaps[::100, :2], gaps[1::50, 4] = True, True
    W, y = np.where(gaps, np.nan, X), X @ in_y + 2 * rng.normal(size=n)
    res = HDOLS(y, W, np.c_[D, np.ones(n)]).fit(missing="fill", weights=rng.uniform(1, 2, n))
    controls = EffectMethods(Question.of(res._est, res.params.index[0]))._model
    model = AdaptiveModel(controls, D, y, choices=[])
    effect = model.effect()
    found, posterior = gap_biases(controls, D, model, effect), effect.distribution
    shares = gaps.mean(axis=0)
    wanted = shares * (in_y * (np.cov(X.T) @ in_D) - np.mean(in_D * in_y))
    error = posterior.error / posterior.widening
    assert found.excess * error == pytest.approx(wanted, rel=0.2)
    assert found.doubt * error == pytest.approx(shares * np.abs(in_y) / n**0.5, rel=0.2)


def two_groups(rng, units=50, periods=10):
    """A third of the units are treated from half time, which moves z. The effect is 0."""
    unit, year = np.divmod(np.arange(units * periods), periods)
    D = 1.0 * ((unit < units / 3) & (year >= periods / 2))
    z, x, noise = rng.normal(size=(3, len(D)))
    return pd.DataFrame({"unit": unit, "year": year, "D": D, "z": z + D, "x": x}).assign(
        y=z + D + noise / 2
    )


@pytest.mark.parametrize(
    ("missing", "rows"),
    [("year < 5", 500), ("D == 1", 500), ("x < 1", 500), ("year > 5", 300), ("D * x > 0", None)],
)
def test_gaps_where_the_treatment_varies_cost_their_rows_or_a_caution(rng, missing, rows):
    data = two_groups(rng)
    data["z"] = data.z.mask(data.eval(missing))
    formula, options = "y ~ unpen(D) + z + x | unit + year", {"cluster": "unit"}
    res = hdols(formula, data, missing="fill", **options)
    effect = res.effect()
    assert gap_caution(res) and effect.nobs == (rows or data.z.count())
    if rows == 500:
        assert "rows that lack 'z'" in gap_caution(effect)
    else:
        complete = hdols(formula, data.dropna(), **options).effect()
        assert effect.estimate == pytest.approx(complete.estimate, abs=0.1 * complete.std_error)
        assert not gap_caution(effect)


def test_the_share_of_variation_that_is_kept_is_that_of_a_refit(rng):
    data = two_groups(rng).assign(w=rng.uniform(0.5, 2, 500))
    gaps = np.c_[data.year > 5, data.x > 0, data.D == 1, np.zeros(500, dtype=bool)]

    def squares(rows):
        kept = data[rows]
        T = np.c_[pd.get_dummies(kept.unit), pd.get_dummies(kept.year), kept.x] * 1.0
        root = np.sqrt(kept[["w"]].to_numpy())
        return np.sum(oracles.residual(root * kept[["D"]].to_numpy(), root * T) ** 2)

    free = hdols("y ~ unpen(x) + z | unit + year", data, weights="w")._est.design.free
    wanted = [squares(~rows) / squares(~gaps[:, 3]) for rows in gaps.T]
    assert_close(shares_kept(data.D.to_numpy(), sp.csc_matrix(gaps), free), wanted)


def test_rows_that_lack_a_common_factor_go_and_stray_gaps_stay(rng):
    W = rng.normal(size=(400, 40)) + rng.normal(size=(400, 1))
    D, y = W.mean(axis=1) + rng.normal(size=(2, 400))
    W[:40], W[rng.random(W.shape) < 0.03] = np.nan, np.nan
    data = pd.DataFrame(W, columns=names("x", 40)).assign(D=D, y=y)
    effect = hdols("y ~ unpen(D) + x1:x40", data, missing="fill").effect()
    assert 300 < effect.nobs <= 360 and not effect.cautions


@pytest.mark.parametrize("storage", ["frame", "sparse", "dask"])
def test_a_panels_gaps_take_their_units_level(rng, storage):
    unit = np.arange(600) // 10
    within, gaps = rng.normal(size=(600, 3)), rng.random((600, 3)) < [0.1, 0.1, 0]
    gaps[:10, 1] = True
    data = pd.DataFrame({"unit": unit, "D": within[:, 0] + rng.normal(size=600)})
    data["y"] = within[:, 0] + rng.normal(size=600)
    fits = []
    for spread in (0, 30):
        M = np.where(gaps, np.nan, within + spread * rng.normal(size=(60, 3))[unit])
        if storage == "frame":
            terms, columns = "x1:x3", dict(zip(names("x", 3), M.T, strict=True))
        else:
            stored = sp.csr_matrix(M) if storage == "sparse" else da.from_array(M, chunks=(250, 2))
            terms, columns = "block(M, 1)", {"M": stored}
        formula = f"y ~ unpen(D) + {terms} | unit"
        fits.append(hdols(formula, {**data, **columns}, cluster="unit", missing="fill"))
    level, spread = (res.effect() for res in fits)
    assert spread.estimate == pytest.approx(level.estimate, abs=0.3 * level.std_error)
    assert spread.conf_int()[0] < 0 < spread.conf_int()[1]
    assert all("predict 'D'" in gap_caution(res) for res in fits)


def test_a_block_is_freed_on_its_complete_rows_or_does_not_compete():
    frame = confounded_by_a_block(Study()).frame
    in_a_wave = np.tile((np.arange(len(frame)) % 3 == 0)[:, None], 12)
    for gaps, is_freed in (
        (with_gaps(frame, 12, 0.01)[1], True),
        (with_gaps(frame, 12, 0.05)[1], False),
        (in_a_wave, True),
    ):
        gapped = frame.assign(**frame[names("x", 12)].mask(gaps))
        effect = hdols(f"y ~ unpen(D) + {IN_BLOCKS}", gapped, missing="fill").effect()
        assert ("of few" in str(effect)) == is_freed
        assert not is_freed or effect.nobs <= np.sum(~gaps[:, 2:].any(axis=1))


@pytest.mark.parametrize(("q", "estimand"), [(60, None), (60, "ate"), (3, "att")])
def test_the_randomized_effect_adds_indicators(q, estimand):
    study = Study(q=q, confounded=False)
    frame, gaps = with_gaps(study.frame.assign(D=lambda x: 1.0 * (x.D > 0)), q, 0.2)
    gaps[:, 2] = gaps[:, 1]  # one pattern needs one indicator
    frame = frame.assign(x3=study.frame.x3.mask(gaps[:, 2]), y=frame.y + 9 * gaps[:, 0])
    indicators = pd.DataFrame(1.0 * gaps, columns=names("m", q)).drop(columns="m3")
    by_hand = frame.fillna(frame.mean()).join(indicators)
    effect, wanted = (
        res.effect(method="randomized", estimand=estimand)
        for res in (
            hdols("y ~ unpen(D) + cols('x*')", frame, missing="fill"),
            hdols("y ~ unpen(D) + cols('[xm]*')", by_hand),
        )
    )
    assert_close(effect.conf_int(), wanted.conf_int(), 1e-7)
    assert effect.selected == tuple(name for name in wanted.selected if name[0] == "x")
    assert "Indicators of the gaps" in str(effect)
    if estimand is None:
        assert effect.ritest(reps=99).conf_int() == pytest.approx(wanted.ritest(reps=99).conf_int())


@pytest.mark.parametrize("confounds", [True, False])
def test_every_other_result_has_a_caution_where_the_gaps_could_matter(rng, confounds):
    data = pd.DataFrame(rng.normal(size=(200, 7)), columns=[*names("x", 5), "u", "y"])
    data = data.assign(D=1.0 * (data.u + data.x2 + 2 * confounds * data.x1 > 0))
    data = data.assign(y=data.y + data.x1, x1=data.x1.mask(data.index % 5 == 0))
    res = hdols("y ~ unpen(D) + x1:x5", data, missing="fill")
    results = [res, res.t_test("D = 0"), res.f_test("D = 0"), res.sensitivity(), res.debiased()]
    results += [res.diagnostics(), res.ovb("x2"), res.effect(estimand="ate")]
    results += [res.effects()[method] for method in ("selection", "fit")]
    for result in results:
        assert ("filled_gaps" in [x.code for x in result.cautions]) == confounds, result
    for result in (res.ovb("x1"), res.ovb(), res.t_test("x2 = 0"), res.sensitivity(benchmark="x1")):
        assert "filled_gaps" in [x.code for x in result.cautions], result
    nearly_whole = data.assign(x1=0.1 * data.index, x3=data.x3.mask(data.index == 0))
    assert "too small" not in gap_caution(
        hdols("y ~ unpen(D) + x1:x5", nearly_whole, missing="fill").ovb()
    )


def test_the_indicators_join_no_block():
    frame = with_gaps(confounded_by_a_block(Study()).frame, 120, 0.03)[0]
    in_a_block, in_none = (
        hdols(f"y ~ unpen(D) + {few} + block(x13:x120)", frame, missing="fill").effect(
            method="randomized"
        )
        for few in ("block(x1:x12)", "x1:x12")
    )
    assert_close(in_none.conf_int(), in_a_block.conf_int(), 1e-7)


def test_a_very_large_block_offers_only_its_leading_directions(monkeypatch):
    monkeypatch.setattr("hdreg.treatment.block_directions._LARGEST_WHOLE", 9)
    res = hdols(f"y ~ unpen(D) + {IN_BLOCKS}", confounded_by_a_block(Study()).frame)
    blocks = EffectMethods(Question.of(res._est, "D"))._model.blocks
    assert [offer.leading for offer in blocks["few"].offers] == [1, 3]
    assert [offer.leading for offer in blocks["pair"].offers] == [1, None]


def test_a_block_offers_no_direction_that_ties_with_the_next(rng):
    data = pd.DataFrame(rng.normal(size=(60, 2)), columns=["y", "D"]).assign(g=np.arange(60) % 6)
    controls = EffectMethods(
        Question.of(hdols("y ~ unpen(D) + block(C(g), name='g')", data)._est, "D")
    )._model
    assert [offer.leading for offer in controls.blocks["g"].offers] == [None]


def test_three_rows_are_too_few_for_a_sensitivity(rng):
    data = pd.DataFrame(rng.normal(size=(3, 4)), columns=["y", "D", "x1", "x2"])
    with pytest.raises(IdentificationError, match="No rows are left"):
        hdols("y ~ unpen(D) + x1 + x2", data).effect(method="randomized").sensitivity("x2")


def test_a_lone_confounder_costs_its_rows_and_not_a_wide_allowance(rng):
    x, v, e = rng.normal(size=(3, 400))
    data = pd.DataFrame({"x": np.where(np.arange(400) < 60, np.nan, x), "D": x + v, "y": x + e})
    effect = hdols("y ~ unpen(D) + x", data, missing="fill").effect()
    assert_close(effect.conf_int(), hdols("y ~ unpen(D) + x", data[60:]).effect().conf_int(), 1e-7)


@pytest.mark.parametrize(("empty", "rows"), [(20, 100), (70, 50), (80, 120)])
def test_rows_without_any_control_go_or_raise_a_caution(rng, empty, rows):
    data = pd.DataFrame(rng.normal(size=(120, 202)), columns=["y", "D", *names("x", 200)])
    data.iloc[:empty, 2:] = np.nan
    effect = hdols("y ~ unpen(D) + x1:x200", data, missing="fill").effect()
    assert effect.nobs == rows and bool(gap_caution(effect)) == (rows == 120)
    if rows < 120:
        complete = hdols("y ~ unpen(D) + x1:x200", data[empty:]).effect()
        assert_close(effect.conf_int(), complete.conf_int(), 1e-7)


def test_gaps_in_a_control_that_the_effects_absorb_change_nothing(rng):
    data = two_groups(rng)
    data["size"] = (data.unit**2).mask(rng.random(500) < 0.6)
    without, res = (
        hdols(f"y ~ unpen(D) + {terms} | unit + year", data, missing="fill", cluster="unit")
        for terms in ("z + x", "z + x + size")
    )
    assert_close(res.effect().conf_int(), without.effect().conf_int(), 1e-7)
    assert not gap_caution(res)

    # With one row for each unit, any control looks constant within units.
    data = two_groups(rng, units=200, periods=2).assign(z=lambda x: x.z.mask(x.year == 0))
    res = hdols("y ~ unpen(D) + z + x | unit + year", data, missing="fill")
    assert gap_caution(res) and gap_caution(res.effect())
