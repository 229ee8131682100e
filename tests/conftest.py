import gc
import os
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the scripts and notebooks that tests start
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.register_profile("thorough", max_examples=20_000, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The matrices here are tiny, and waking a second thread costs more than it saves."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def _frame(n, q):
    rng = np.random.default_rng(1)
    W = rng.normal(size=(n, q))
    D = rng.permutation(np.arange(n) % 2).astype(float)
    other = {
        "y": 1 + 2 * D + W.sum(axis=1) / q**0.5 + rng.normal(size=n),
        "D": D,
        "age": rng.uniform(20, 60, n),
        "z": rng.uniform(1, 3, n),
        "g": rng.permutation(np.resize(["a", "b", "c"], n)),
        "h": rng.permutation(np.resize(["u", "v"], n)),
        "site": np.arange(n) // 3,
        "w": rng.uniform(0.5, 3, n),
    }
    return pd.DataFrame(other | {f"x{j + 1}": W[:, j] for j in range(q)})


@pytest.fixture
def wide():
    """30 rows, with x1 to x60."""
    return _frame(30, 60)


@pytest.fixture
def tall():
    """90 rows, with x1 to x8."""
    return _frame(90, 8)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark half the cases of each `half_slow` test as slow.

    They go by the parity of their number's binary digits, so no value of a parameter is lost whole.
    """
    seen = Counter()
    for item in (item for item in items if item.get_closest_marker("half_slow")):
        if seen[item.function].bit_count() % 2:
            item.add_marker("slow")
        seen[item.function] += 1


def pytest_collection_finish():
    """What the imports made lives to the end, so the garbage collector need not walk it again."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)
