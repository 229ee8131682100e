import pickle

import pytest

from hdreg import hdols
from tests.panels import assert_same_statistics, frame


def twins(data, terms, **options):
    absorbed = hdols(f"y ~ unpen(D) + {terms} | unit + year", data, **options)
    return absorbed, hdols(f"y ~ unpen(D + unit + C(year)) + {terms}", data, **options)


@pytest.mark.parametrize(
    ("controls", "terms", "options"),
    [
        (3, "x1 + x2 + x3", {"weights": "w"}),
        (90, "x1:x90", {"standardize": True}),
        (90, "x1:x90", {"weights": "w", "cov_type": "HC2"}),
        (5, "x1:x5 + I(x4 + x5)", {}),
        (20, "x1:x20", {"ridge": 3.0}),
    ],
)
def test_every_statistic_equals_the_dummy_fit(controls, terms, options):
    data = frame(units=12, controls=controls)
    absorbed, formed = twins(data, terms, **options)
    assert_same_statistics(pickle.loads(pickle.dumps(absorbed)), formed, data)
