"""The figures of `diagnostics()`. Its check for confounding is tested in tests/checks."""

import numpy as np
import pytest
from scipy.linalg import null_space

from hdreg import OptionError, hdols
from tests.oracles import assert_close, literal_reml, problem


@pytest.mark.parametrize("kind", ["wide", "repeated rows", "tall"])
def test_diagnostics_from_their_definitions(kind):
    p = problem(kind)
    found, a = p.fit().diagnostics(), p.coefficient_map()[1]
    assert_close(found.weights, a)
    assert found.effective_n == pytest.approx(np.abs(a).sum() ** 2 / (a @ a))
    assert found.imbalance_norm == pytest.approx(np.linalg.norm(a @ p.W), abs=1e-12)
    gap = p.W[p.T[:, 1] == 1].mean(axis=0) - p.W[p.T[:, 1] == 0].mean(axis=0)
    table = found.imbalance.loc[[f"x{j + 1}" for j in range(p.W.shape[1])]]
    assert_close(table.T, np.array([gap, a @ p.W]) / p.W.std(axis=0, ddof=1))
    changes = np.array([p.without_rows(i).solve()[1] - a @ p.y for i in range(24)])
    assert_close(found.influence.change, changes[np.argsort(-np.abs(changes))])
    Q = null_space(p.T.T)
    noise = literal_reml(Q.T @ p.W @ p.W.T @ Q, Q.T @ p.y)[1]
    assert found.reml_sigma2 == pytest.approx(noise, rel=1e-4)


def test_diagnostics_without_a_treatment_hold_the_noise_variance(wide):
    found = hdols("y ~ x1:x60", wide).diagnostics()
    with_constant = hdols("y ~ 0 + unpen(one) + x1:x60", wide.assign(one=1.0))
    assert found.reml_sigma2 == pytest.approx(with_constant.diagnostics().reml_sigma2)
    assert "REML noise variance" in str(found)
    with pytest.raises(OptionError, match="no treatment"):
        _ = found.imbalance
