"""The `tall` section of run.py: millions of rows, and the estimates of memory beside the peaks."""

import re
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp
from tools import Call, allocated, as_read, frame, in_a_new_process, race, summary_of

from hdreg import HDOLS, SizeError, set_memory_limit

FORMULA = "y ~ unpen(D) + x1:x100"
UNITS = {"B": 1, "KB": 1e3, "MB": 1e6, "GB": 1e9}


def clustered(data: pd.DataFrame) -> Call:
    return partial(summary_of, FORMULA, data, cluster="g", cov_type="CR1")


def estimated(call: Call) -> float:
    """The bytes that a call's first check of memory asks for, read from its refusal."""
    previous = set_memory_limit("1MB")
    try:
        call()
    except SizeError as error:
        amount, unit = re.findall(r"needs about ([\d,.]+) (\w+)", str(error))[0]
        return float(amount.replace(",", "")) * UNITS[unit]
    finally:
        set_memory_limit(previous)
    raise AssertionError("The call was not refused.")


def compare_memory(title: str, call: Call) -> None:
    estimate, peak = estimated(call), allocated(call)
    print(f"{title}: a peak of {peak / 1e9:.2f} GB, estimated at {estimate / peak:.2f} x that")


def a_million_rows() -> None:
    rows = 1_000_000
    data = frame(rows, 100)
    X = data.iloc[:, 2:].to_numpy()
    shuffled = data.assign(g=np.random.default_rng(1).integers(0, 1000, rows))
    calls = {
        "1,000 shuffled clusters": clustered(shuffled),
        "100,000 sorted clusters": clustered(data.assign(g=np.arange(rows) // 10)),
        "1,000 shuffled clusters, as from read_csv": clustered(as_read(shuffled)),
    }
    for title, call in calls.items():
        race(f"1,000,000 x 100, CR1, {title}", call, {"X.T @ X": partial(np.matmul, X.T, X)}, 3)
        print(f"    peak extra memory {allocated(call) / X.nbytes:.2f} x X")


def five_million_rows() -> None:
    clusters = np.random.default_rng(1).integers(0, 1000, 5_000_000)
    call = clustered(frame(5_000_000, 100).assign(g=clusters))
    race("5,000,000 x 100, CR1", call, {}, 1)
    compare_memory("  its memory", call)


def estimates_of_memory() -> None:
    rng = np.random.default_rng(0)
    designs = {
        "wide, 2,000 x 4,000": rng.normal(size=(2000, 4000)),
        "wide, 200 x 50,000": rng.normal(size=(200, 50_000)),
        "wide and sparse, 1,500 x 100,000": sp.random(1500, 100_000, 0.001, random_state=rng),
        "tall, 200,000 x 100": rng.normal(size=(200_000, 100)),
        "tall, 3,000 x 1,500": rng.normal(size=(3000, 1500)),
        "tall and sparse, 30,000 x 1,500": sp.random(30_000, 1500, 0.002, random_state=rng),
    }
    for title, W in designs.items():
        y, D = rng.normal(size=(2, W.shape[0]))
        model = HDOLS(y, W, np.column_stack([np.ones(len(D)), D]))
        compare_memory(title, lambda model=model: str(model.fit().summary()))


def tall() -> None:
    a_million_rows()
    in_a_new_process("  with its data", five_million_rows)
    estimates_of_memory()
