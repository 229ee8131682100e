import pickle

import numpy as np
import pytest

from hdreg import hdols, simulate
from tests.oracles import assert_close
from tests.panels import frame


def twins(data, terms, **options):
    absorbed = hdols(f"y ~ unpen(D) + {terms} | unit + year", data, **options)
    return absorbed, hdols(f"y ~ unpen(D + unit + C(year)) + {terms}", data, **options)


def statistics(res, data):
    """Everything that a result offers about the treatment."""
    ovb, added = res.ovb("x2 + x3", "D"), res.ovb("unpen(trade)", "D")
    sensitivity = res.sensitivity("D", benchmark="x2")
    diagnostics, debiased = res.diagnostics("D"), res.debiased("D")
    test = res.ritest("D", reps=39, cluster=False)
    return {
        "table": res.tidy().loc["D"][:7].astype(float),
        "loo": res.loo_params("D"),
        "ovb": np.append(ovb.table, [ovb.short, added.long]),
        "ranking": res.ovb(treatment="D").table.sort_index(),
        "robustness": sensitivity.robustness_value,
        "bounds": sensitivity.bounds.select_dtypes("number"),
        "weights": diagnostics.weights,
        "imbalance": diagnostics.imbalance.sort_index(),
        "predictability": diagnostics.predictability_pvalue,
        "ritest": np.append(test.distribution, test.conf_int(0.1)),
        "prediction": res.get_prediction(data[:9].assign(x1=0.3, D=1.0)).summary_frame(0.2),
        "bias bound": res.conf_int(bias_bound=1.0).loc["D"],
        "refit": simulate.refit(res, data[["y", "w"]].to_numpy())[0]["D"],
        "effects": res.effects("D").table.iloc[:, :6],
        "path": res.ridge_path(),
        "searched": [res.ridge, diagnostics.reml_sigma2, debiased.estimate, debiased.std_error],
    }


def assert_same_statistics(ours, theirs, data):
    actual, expected = statistics(ours, data), statistics(theirs, data)
    for name in expected:
        # A numerical minimum is located only to the square root of the rounding.
        assert_close(actual[name], expected[name], 1e-6 if name == "searched" else 1e-9)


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
