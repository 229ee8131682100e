"""What `ovb()` adds, drops and refuses. Cochran's formula itself is tested in tests/ols."""

import numpy as np
import pytest

from hdreg import FormulaError, HdregWarning, OptionError, hdols
from tests.oracles import assert_close

MODEL = "y ~ unpen(D) + x1:x60"


@pytest.mark.parametrize("options", [{}, {"standardize": True, "weights": "w", "ridge": 2.0}])
@pytest.mark.parametrize(
    "terms", ["age + z", "unpen(age + C(g))", "C(g) + unpen(h)", "np.log(z) + (x1):(x2) + I(x3**2)"]
)
def test_adding_terms_mirrors_dropping_them(wide, terms, options):
    short, long = hdols(MODEL, wide, **options), hdols(f"{MODEL} + {terms}", wide, **options)
    added, dropped = short.ovb(terms), long.ovb(terms)
    for ovb in (added, dropped):
        assert_close([ovb.short, ovb.long], [short.params["D"], long.params["D"]])
        assert ovb.table.contribution.sum() == pytest.approx(ovb.bias)
    assert_close(added.table.sort_index(), dropped.table.sort_index())


def test_both_fits_use_the_same_rows(wide):
    wide.loc[3, "age"] = np.nan
    res = hdols(MODEL + " + scale(z)", wide, standardize=True)
    with pytest.warns(HdregWarning, match="1 of 30 rows.*Both the short and the long"):
        ovb = res.ovb(["age"])
    expected = hdols(MODEL + " + scale(z) + age", wide.dropna(), standardize=True).ovb("age")
    assert_close([ovb.short, ovb.long, ovb.nobs], [expected.short, expected.long, 29])


def test_adding_to_a_large_block_with_dropped_rows(rng):
    from hdreg import simulate

    frame = simulate.treatment(40, 2000, "normal", seed=1).assign(u=rng.normal(size=40))
    frame.loc[[3, 9], "x7"] = np.nan
    with pytest.warns(HdregWarning):
        res = hdols("y ~ unpen(D) + x1:x2000", frame)
    long = hdols("y ~ unpen(D) + x1:x2000 + u:x7", frame.dropna())
    frame.iloc[:] = 0.0
    assert res.ovb("u:x7").long == pytest.approx(long.params["D"])


def test_ways_to_name_the_omitted(wide):
    res = hdols("y ~ unpen(D + age) + C(g) + x1 + x3 + x1:x3 + x4:x60", wide)
    assert list(res.ovb("x1:x3", "D").table.index) == ["x1:x3"]
    assert list(res.ovb("age").table.index) == ["age"]
    for spelling in ("C(g)", "g", ["C(g)"], ["C(g)[a]", "C(g)[b]", "C(g)[c]"]):
        assert len(res.ovb(spelling, "D").table) == 3


def test_a_penalized_treatment_can_be_named(wide):
    res, short = hdols("y ~ D + pen(1) + x1:x60", wide), hdols("y ~ D + pen(1) + x2:x60", wide)
    assert res.ovb("x1", "D").short == pytest.approx(short.params["D"])
    assert res.ovb(treatment="D").table.bias["x1"] == pytest.approx(res.ovb("x1", "D").bias)


@pytest.mark.parametrize(
    ("omitted", "error", "message"),
    [
        ("x1 + age", FormulaError, "mixture.*'x1'.*'age'"),
        ("agee", FormulaError, "Did you mean 'age'"),
        (["print(1)"], FormulaError, "Neither the model nor its data"),
        ("y", FormulaError, "response"),
        ([], OptionError, "names no column"),
        ("D", OptionError, "'D' cannot also be omitted"),
    ],
)
def test_bad_requests(wide, omitted, error, message):
    with pytest.raises(error, match=message):
        hdols(MODEL, wide).ovb(omitted)
