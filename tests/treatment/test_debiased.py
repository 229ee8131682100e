from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import null_space

from hdreg import IdentificationError, hdols, simulate
from hdreg.treatment import debiased
from tests.cautions import codes, text_of
from tests.oracles import assert_close, literal_reml, problem
from tests.treatment.studies import confounded


@pytest.mark.parametrize("kind", ["wide", "ill conditioned"])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_debiased_follows_its_formula(kind, offset):
    p = problem(kind)
    Q = null_space(p.T[:, :1].T)
    s, U = np.linalg.eigh(Q.T @ p.W @ p.W.T @ Q)
    d, z, tau = U.T @ Q.T @ p.T[:, 1], U.T @ Q.T @ p.y, p.solve()[1]
    for _ in range(2):
        vD, vy = (literal_reml(np.diag(s), v) @ [s, np.ones(23)] for v in (d, z - tau * d))
        u = 1 / (vD * vy)
        w = u * (1 - s * (u @ s) / (u @ s**2))
        tau = (w * d) @ z / (w @ d**2)
    effect = replace(p, y=p.y + offset).fit().debiased()
    assert effect.estimate == pytest.approx(tau, rel=1e-4)
    error = np.linalg.norm(w * d * (z - tau * d)) / abs(w @ d**2)
    strength = abs(w @ d**2) / np.linalg.norm(w * d**2)
    assert [effect.std_error, effect.strength] == pytest.approx([error, strength], rel=1e-4)
    shares = (w * d) ** 2 * vy
    reference = stats.t(shares.sum() ** 2 / np.sum(shares**2), 0, error * max(1.96 / strength, 1))
    assert_close(effect.conf_int(0.1), tau + np.array(reference.interval(0.9)), 1e-4)
    assert effect.pvalue == pytest.approx(2 * reference.sf(abs(tau)), rel=1e-3)
    assert "90% interval" in str(effect.summary(0.1))


@pytest.mark.parametrize("kind", ["tall", "low rank"])
def test_debiased_is_ols_when_the_treatment_is_estimable(kind):
    res = problem(kind).fit(cov_type="HC2")
    for effect in (res.debiased(), problem(kind, ridge=3.0).fit(cov_type="HC2").debiased()):
        assert_close([effect.estimate, effect.std_error], [res.params["t2"], res.bse["t2"]])
        assert_close(effect.conf_int(0.1), res.conf_int(0.1).loc["t2"])


def test_equal_eigenvalues_get_a_statement_not_an_interval(rng):
    p = problem("wide")
    flat = replace(p, W=np.linalg.qr(rng.normal(size=(40, 24)))[0].T).fit()
    for res in (flat, confounded(rng, 40, 8000).fit()):
        effect = res.debiased()
        assert not effect.identified and effect.conf_int() == (-np.inf, np.inf)
        assert "unidentified" in codes(effect.summary())
    assert np.isnan(flat.diagnostics().reml_sigma2)
    with pytest.raises(IdentificationError, match="clusters"):
        p.fit(cluster=np.arange(24) // 2).debiased()


@pytest.mark.parametrize(
    ("values", "spread"),
    [([3, 3, 3, 3], 0), ([9, 9, 9, 3], 4 - 25 / 7), ([6, 2, 2, 2], 4 - 25 / 7)],
)
def test_the_spread_counts_the_directions_that_differ_from_the_rest(values, spread):
    assert debiased._spread(np.array(values, dtype=float)) == pytest.approx(spread)


def test_a_weak_denominator_widens_the_interval(rng):
    effects = (confounded(rng, 60, 400).fit().debiased() for _ in range(40))
    weak = next(e for e in effects if e.identified and e.strength < 1.96)
    df = weak._result.df
    half = stats.t.isf(0.025, df) * weak.std_error * 1.96 / weak.strength
    assert_close(weak.conf_int(), [weak.estimate - half, weak.estimate + half])
    text = text_of(weak.summary(), "weak_identification")
    assert f"widened {1.96 / weak.strength:.2f} times" in text


@pytest.mark.slow
def test_debiased_and_bias_aware_intervals_cover_where_the_plain_one_fails(rng):
    hits = []
    for _ in range(150):
        res = confounded(rng).fit()
        bounds = res.conf_int().loc["t2"], res.debiased().conf_int()
        hits.append([a < 2 < b for a, b in (*bounds, res.conf_int(bias_bound=1).loc["t2"])])
    plain, debiased, aware = np.mean(hits, axis=0)
    assert plain < 0.4 and debiased > 0.9 and aware > 0.9


def test_equal_eigenvalues_leave_nothing_to_the_order_of_rows():
    data = simulate.treatment(n=60, q=120, seed=0)
    orders = (data.sample(frac=1, random_state=seed) for seed in range(3))
    intervals = [hdols("y ~ unpen(D) + x1:x120", rows).debiased().conf_int() for rows in orders]
    assert_close(intervals[1:], intervals[:-1], 1e-6)


def test_tied_directions_add_the_mean_over_their_bases(rng):
    a, b = rng.normal(size=(2, 3))
    bases = stats.ortho_group.rvs(3, 20_000, rng)
    mean = np.mean(np.sum((bases @ a) ** 2 * (bases @ b) ** 2, axis=1))
    assert debiased._squared_products(a, b, np.zeros(3, int)) == pytest.approx(mean, rel=0.02)
