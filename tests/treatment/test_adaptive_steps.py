"""The adaptive effect's parts, more closely than its interval shows them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from hdreg import HDOLS, hdols
from hdreg.covariance.dependence import INDEPENDENT
from hdreg.treatment import confounders
from hdreg.treatment.adaptive import checks
from hdreg.treatment.adaptive import posterior as posterior_module
from hdreg.treatment.adaptive.model import _are_factors
from hdreg.treatment.adaptive.posterior import interpolation, posterior
from hdreg.treatment.adaptive.sandwich import AdaptiveSandwich
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import Directions, set_free
from hdreg.treatment.distributions import NormalMixture, StudentT, normal_score
from hdreg.treatment.reml import Coordinates, MixedModel
from hdreg.treatment.signal_share import Shares
from tests.oracles import assert_close
from tests.treatment import oracles
from tests.treatment.studies import Study


def coordinates(reached, unreached=0, seed=0, signal=1.0):
    """The treatment, the outcome and their eigenvalues; and the same as the package holds them."""
    rng = np.random.default_rng(seed)
    s = np.r_[np.geomspace(0.05, 4, reached), np.zeros(unreached)]
    shared = signal * np.sqrt(s) * rng.normal(size=len(s))
    d = shared + rng.normal(size=len(s))
    z = 0.7 * d + shared + rng.normal(size=len(s))
    pair = np.column_stack([d, z])
    rest = pair[reached:]
    return d, z, s, Coordinates.of(s[:reached], pair[:reached], rest.T @ rest, len(s))


def mixture(found):
    return NormalMixture(found.mass, found.mean, np.sqrt(found.variance), 1.0, 1e12)


def test_a_wide_posterior_is_the_midpoint_rule_on_the_whole_range():
    """So few directions leave nothing to close in on, and the two grids are the same."""
    d, z, s, data = coordinates(10)
    found, wanted = posterior(data), oracles.posterior(d, z, s)
    assert_close(np.unique(found.angle), np.unique(wanted.angle))
    levels = [0.025, 0.975]
    assert_close(mixture(found).interval(0.05), [wanted.quantile(p) for p in levels], 1e-7)
    assert_close(found.direction_weights[:10], wanted.weight, 1e-7)
    assert_close(found.slope[:10], wanted.slope, 1e-7)

    def variance(values):
        return np.cov(values, aweights=wanted.mass, bias=True)

    between = variance(wanted.mean)
    reliance = 12 * variance(wanted.angle) * between / (between + wanted.mass @ wanted.variance)
    assert checks.reliance_on_prior(found) == pytest.approx(reliance, rel=1e-6)


@pytest.mark.parametrize("unreached", [0, 2, 5])
def test_the_chance_of_a_determined_treatment_counts_every_direction(unreached):
    _, _, s, data = coordinates(40, unreached, signal=8)
    found = posterior(data)
    ratios = oracles.ratios_at(special.logit(stats.arcsine.ppf(found.angle)), s)
    shares = np.mean(np.outer(ratios, s) / (1 + np.outer(ratios, s)), axis=1)
    wanted = found.mass[shares > 0.9].sum()
    assert checks.chance_of_determined(found, data) == pytest.approx(wanted, abs=1e-9)
    assert (wanted > 0.1) == (unreached < 5)


def test_the_grid_closes_in_on_a_narrow_posterior():
    d, z, s, data = coordinates(150, 150)
    found, wanted = posterior(data), oracles.posterior(d, z, s, cells=(50, 36, 14))
    ends = [wanted.quantile(p) for p in (0.025, 0.975)]
    assert mixture(found).interval(0.05) == pytest.approx(ends, abs=0.002 * np.ptp(ends))
    assert np.ptp(np.unique(found.angle)) < 0.75


@given(st.integers(0, 999), st.sampled_from([1.0, 1.001, 10.0, 1e6]))
def test_a_few_nodes_stand_for_many_eigenvalues(seed, spread):
    rng = np.random.default_rng(seed)
    values = np.r_[0.0, 3 * spread ** rng.random(300)]
    nodes, to_values = interpolation(values)
    assert len(nodes) <= 1 + 11 * (1 + np.log(spread) // 2.5)
    assert_close(1 / (1 + nodes / 5) @ to_values, 1 / (1 + values / 5), 1e-5)


@given(st.integers(0, 999), st.floats(0.001, 0.999))
def test_the_ratio_for_a_share_has_about_that_share(seed, share):
    values = 10 ** np.random.default_rng(seed).uniform(-4, 4, 30)
    signal = Shares(values).ratios_at(np.array([share])) * values
    found = np.mean(signal / (1 + signal))
    assert special.logit(found) == pytest.approx(special.logit(share), abs=0.005)


@pytest.mark.parametrize(("reached", "unreached"), [(40, 0), (37, 3), (30, 10), (12, 0), (10, 30)])
@pytest.mark.parametrize("band", [0.1, 0.2, 0.5])
def test_the_check_of_the_weakest_directions_is_three_f_tests(reached, unreached, band):
    d, z, s, _ = coordinates(reached, unreached)
    k, order = len(s), np.argsort(s)
    d[order[: int(band * k)]] *= 2.5
    pair, rest = np.column_stack([d, z]), np.column_stack([d, z])[reached:]
    data = Coordinates.of(s[:reached], pair[:reached], rest.T @ rest, k)
    squares = (oracles.reml(d, np.zeros((k, 0)), s)[1] * d)[order] ** 2
    sizes = [max(int(share * k), 2, unreached) for share in (0.1, 0.2, 0.5)]
    tests = [stats.f.sf(squares[:m].mean() / squares[m:].mean(), m, k - m) for m in sizes]
    assert checks.weak_direction_pvalue(data) == pytest.approx(min(3 * min(tests), 1), rel=1e-8)


def test_equal_eigenvalues_stay_in_one_band(rng):
    s = np.repeat([1.0, 2.0], [12, 28]) * (1 + 1e-9 * rng.random(40))
    d = rng.normal(size=40) * np.repeat([3, 1], [12, 28])
    squares = (oracles.reml(d, np.zeros((40, 0)), s)[1] * d) ** 2
    wanted = 3 * stats.f.sf(squares[:12].mean() / squares[12:].mean(), 12, 28)
    assert checks.weak_direction_pvalue(Coordinates(s, d[:, None], 40)) == pytest.approx(wanted)


def test_the_evidence_for_a_control_is_its_likelihood_ratio(rng):
    d, z, s, data = coordinates(30, 10)
    W = np.vstack([rng.normal(size=(30, 8)), np.zeros((10, 8))])
    model = MixedModel(data, W[:30])
    model.free(2)
    model.free(5)
    wanted = [oracles.evidence(np.column_stack([d, z]), W, s, [2, 5], j) for j in (0, 1)]
    assert_close(model.evidence(), wanted, 1e-8)


@pytest.mark.parametrize("freed", [[], [0, 1]])
def test_the_screening_score_is_exact_along_the_strongest_directions(freed):
    study = Study(weighted=True)
    data = study.arrays
    sample = hdols(study.formula("y ~ unpen(D)"), study.frame, **study.options)._est.sample
    model = ControlModel.without(sample, [1], INDEPENDENT, study.frame.D.to_numpy())
    left = model.design.free.split(study.frame[["D", "y"]].to_numpy())[0]
    mixed, freed = MixedModel(model.directions.split(left)[0]), np.array(freed, dtype=int)
    found = confounders._screening_scores(
        model.controls, model.directions, mixed, model.controls.dense(freed), slice(None)
    )

    s, to_coordinates, _ = oracles.directions(data.W, data.T, np.eye(len(data.T)))
    variables, W = to_coordinates @ data[["D", "y"]], to_coordinates @ data.W
    wanted, weak = np.zeros(study.q), np.argsort(-s)[24:]
    for j in (0, 1):
        root = oracles.reml(variables[:, j], variables[:, :j], s)[1]
        e = oracles.residual(root * variables[:, j], root[:, None] * variables[:, :j], 0 * root)
        precisions = root**2
        precisions[weak] = np.average(precisions[weak], weights=s[weak])
        wanted += ((root * e) @ W) ** 2 / (e @ e) / (precisions @ W**2)
    new_share = np.sum(oracles.residual(W, W[:, freed], 0 * s) ** 2, axis=0) / np.sum(W**2, axis=0)
    others = np.delete(np.arange(study.q), freed)
    assert_close(found[others], wanted[others] / new_share[others], 1e-7)


@pytest.mark.parametrize("cluster", [None, "unit"])
def test_screening_again_and_again_frees_the_same_controls(cluster, monkeypatch):
    study = Study(cluster=cluster)
    res = hdols(study.formula("y ~ unpen(D)"), study.frame, **study.options)
    wanted = res.effect()
    monkeypatch.setattr(confounders, "_ALL_AT_ONCE", 0)
    monkeypatch.setattr(confounders, "_SCREENED", 2)
    assert res.effect().selected == wanted.selected == ("x1", "x2")
    assert_close(res.effect().conf_int(), wanted.conf_int())


@pytest.mark.parametrize("screens", [False, True])
def test_at_most_a_quarter_of_the_directions_are_freed(screens, rng, monkeypatch):
    if screens:
        monkeypatch.setattr(confounders, "_ALL_AT_ONCE", 0)
        monkeypatch.setattr(confounders, "_SCREENED", 4)
    W, (D, noise) = rng.normal(size=(41, 30)), rng.normal(size=(2, 41))
    y = W[:, :12] @ 2.5 ** np.arange(12) + 0.01 * noise
    res = HDOLS(y, W, np.column_stack([np.ones(41), D])).fit()
    assert len(res.effect().selected) == (40 - 2 - 2) // 4
    assert len(res.effect(method="randomized").selected) == (40 - 2 - 2) // 4


@given(st.integers(0, 999), st.sampled_from([1e-8, 1.0, 1e8]))
def test_freeing_controls_projects_them_out_of_the_spectrum(seed, unit):
    rng = np.random.default_rng(seed)
    values, controls = unit * 10 ** rng.uniform(-3, 0, 9), rng.normal(size=(9, 2))
    new, vectors, freed = set_free(values, controls)
    Pi = oracles.residual(np.eye(9), controls)
    assert_close(vectors * new @ vectors.T, Pi * values @ Pi)
    assert_close(freed @ freed.T, np.eye(9) - Pi)


@pytest.mark.parametrize(
    ("margin", "ends"),
    [([0, 0, 0, 5, 9, 0, 0, 0], [4, 8]), ([7, 1, 1e-6, 0, 0, 0, 0, 0], [2, 5]), ([1] * 8, [2, 10])],
)
def test_a_range_keeps_the_cells_with_mass_and_one_more_on_each_side(margin, ends):
    for factor in (1e-3, 1e3):
        found = posterior_module._narrowed(np.array([2.0, 10.0]), factor * np.array(margin))
        assert list(found) == ends


@given(
    st.floats(-12, 12),
    st.sampled_from([1e-14, 1e-4, 1.0, 1e14]),
    st.sampled_from([2.5, 40.0]),
    st.floats(1, 3),
)
def test_one_stretched_normal_is_a_t_distribution(t, unit, df, widening):
    error = widening * unit
    mixed = NormalMixture(np.ones(1), np.array([t * error]), np.array([unit]), widening, df)
    for distribution in (mixed, StudentT(t * error, error, df)):
        assert_close(np.divide(distribution.interval(0.2), error), stats.t.interval(0.8, df, t))
        assert distribution.error / error == pytest.approx(1)
        tail = stats.t.sf(abs(t), df)
        assert distribution.pvalue() == pytest.approx(2 * tail, rel=1e-5)
        score = np.sign(t) * stats.norm.isf(tail)
        assert normal_score(distribution) == pytest.approx(score, abs=1e-5)


@given(st.integers(0, 999), st.sampled_from([1e-14, 1.0, 1e14]))
def test_a_mixtures_interval_leaves_the_right_mass_on_each_side(seed, unit):
    rng = np.random.default_rng(seed)
    mass, means, deviations = rng.dirichlet(np.ones(4)), rng.normal(size=4), rng.uniform(0.1, 2, 4)
    found = NormalMixture(mass, unit * means, unit * deviations, 1.0, 1e12)

    def below(point):
        return mass @ stats.norm.cdf(point / unit, means, deviations)

    assert [*map(below, found.interval(0.1)), below(found.estimate)] == pytest.approx(
        [0.05, 0.95, 0.5], abs=1e-9
    )
    assert found.pvalue() == pytest.approx(2 * min(below(0), 1 - below(0)), abs=1e-9)


def test_a_grids_prior_mass_is_that_of_its_box():
    likelihood = posterior_module._Likelihood(
        np.ones(1), np.array([[2.0, 1, 2, 9]]), Shares(np.ones(1)), 9
    )

    def prior_mass(box):
        grid = posterior_module._Grid(likelihood, np.array(box), (3, 400, 4))
        return np.exp(grid.log_mass - grid.conditional.log_likelihood).sum()

    outcome = np.ptp(stats.beta.cdf(stats.arcsine.ppf([0.3, 0.5]), 0.85, 0.85))
    part, whole = prior_mass([[0.1, 0.7], [0.3, 0.5], [0.5, 1]]), prior_mass([[0.0, 1]] * 3)
    assert part / whole == pytest.approx(0.6 * outcome * (0.6 + 0.4 / 2), rel=1e-4)


def test_the_grid_keeps_closing_in_until_it_resolves_the_posterior():
    found = posterior(coordinates(20_000, 20_000)[3])
    deviation = np.sqrt(np.cov(found.angle, aweights=found.mass, bias=True))
    assert np.diff(np.unique(found.angle)).max() < 1.5 * deviation


@pytest.mark.parametrize(
    ("largest", "count"),
    [([7.0], 1), ([5.0], 0), ([90, 80, 70, 60, 50], 4), ([90, 60, 60, 60, 60], 1)],
)
def test_factors_are_five_times_the_mean_and_at_most_a_tenth_of_the_directions(largest, count):
    """Equal eigenvalues have no order, so the limit keeps all of them out."""
    values = np.r_[largest, np.ones(40 - len(largest))]
    assert list(np.flatnonzero(_are_factors(values))) == list(range(count))


def test_equal_clusters_have_one_degree_of_freedom_fewer_than_their_number(rng):
    none = np.zeros((24, 0))
    directions = Directions(np.zeros(0), none, none, 23, np.zeros(24), np.arange(24) // 4)
    assert AdaptiveSandwich(directions, np.tile([1.0, -1], 12), rng.normal(size=24), none).df == 5
