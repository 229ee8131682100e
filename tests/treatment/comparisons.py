"""How a study is fitted, and how closely its effect must agree with an oracle's."""

import pytest

from hdreg import hdols

# In standard errors. Two midpoint rules on different cells differ by up to half of the first. The
# second is for the freed controls of the randomized effect, which are shrunk by one part in 1e7.
QUADRATURE, NEARLY_FREE, EXACT = 0.01, 1e-5, 1e-9


def fit(study):
    return hdols(study.formula("y ~ unpen(D)"), study.frame, **study.options)


def assert_same_effect(effect, wanted, tolerance):
    assert effect.selected == tuple(f"x{at + 1}" for at in wanted.selected)
    found = [effect.estimate, effect.std_error, *effect.conf_int(), *effect.conf_int(0.3)]
    expected = [wanted.estimate, wanted.std_error, *wanted.conf_int(0.05), *wanted.conf_int(0.3)]
    assert found == pytest.approx(expected, abs=tolerance * wanted.std_error, rel=0)
