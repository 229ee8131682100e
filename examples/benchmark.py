"""Time and memory of whole hdreg calls beside its peers, as ratios within one run.

Run it on an idle machine: `python examples/benchmark.py [section ...]`. It needs the
"benchmark" extra. Without a section it runs them all, which takes about 15 minutes.
"""

import argparse
import multiprocessing
import statistics
import threading
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import psutil
import scipy.sparse as sp

from hdreg import HDOLS, hdols, simulate

Call = Callable[[], Any]


def medians(calls: dict[str, Call], runs: int) -> dict[str, float]:
    """Seconds per call. The calls take turns, so that a drift in the machine affects them alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(runs + 1):
        for name, call in calls.items():
            time.sleep(0.15)  # lets the previous call's BLAS threads go idle
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def race(title: str, ours: Call, peers: dict[str, Call], runs: int = 5) -> None:
    seconds = medians({"hdreg": ours, **peers}, runs)
    own = seconds.pop("hdreg")
    print(f"{title}: hdreg {own:.4f} s")
    for name, theirs in seconds.items():
        ratios = f"{theirs / own:5.2f} x as fast, {own / theirs:5.2f} x the time"
        print(f"    {name:<16}{theirs:8.4f} s    hdreg is {ratios}", flush=True)


def allocated(call: Call) -> int:
    """The peak of the bytes that a call allocates."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@contextmanager
def resident() -> Iterator[list[int]]:
    """Samples of the resident bytes of this process and its children, taken in the background."""
    samples, done, process = [], threading.Event(), psutil.Process()

    def sample() -> None:
        while not done.wait(0.01):
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                samples.append(sum(member.memory_info().rss for member in family))

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def frame(n: int, q: int) -> pd.DataFrame:
    return simulate.treatment(n, q, "normal", seed=0)


def whole_call(data: pd.DataFrame, **options: Any) -> str:
    formula = f"y ~ unpen(D) + x1:x{data.shape[1] - 2}"
    return str(hdols(formula, data, **options).summary())


def ridge_cv(X: Any, y: Any, alphas: Any = (1e-6,)) -> Any:
    from sklearn.linear_model import RidgeCV

    return RidgeCV(alphas=list(alphas), store_cv_results=True).fit(X, y)


def statsmodels_fit(formula: str, data: pd.DataFrame) -> Any:
    import statsmodels.formula.api as smf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns that a wide design is singular
        return smf.ols(formula, data).fit()


def wide() -> None:
    for n, q, runs in ((2000, 20_000, 7), (500, 5000, 15), (200, 50_000, 9)):
        data = frame(n, q)
        X, W = data.iloc[:, 1:], data.iloc[:, 2:].to_numpy()
        peers = {"RidgeCV": partial(ridge_cv, X, data["y"]), "W @ W.T": partial(np.matmul, W, W.T)}
        race(f"{n:,} x {q:,}", partial(whole_call, data), peers, runs)
        lstsq = partial(np.linalg.lstsq, X.to_numpy(), data["y"].to_numpy(), rcond=None)
        race("  again", partial(whole_call, data), {"lstsq": lstsq}, 3)
        print(f"    peak extra memory {allocated(partial(whole_call, data)) / W.nbytes:.2f} x W")


def formulas() -> None:
    for n, q in ((80, 200), (200_000, 50)):
        data = frame(n, q)
        peer = partial(statsmodels_fit, "y ~ " + " + ".join(data.columns[1:]), data)
        race(f"{n:,} x {q:,}", partial(whole_call, data), {"statsmodels": peer})
    data = frame(100, 10_000)
    written = "y ~ unpen(D) + " + " + ".join(data.columns[2:])
    race("A sum of 10,000 terms, 100 rows", lambda: str(hdols(written, data).summary()), {})
    for n, levels in ((1500, 500), (20_000, 500)):
        data = frame(n, 5).assign(village=np.random.default_rng(0).integers(0, levels, n))
        race(
            f"{levels} fixed effects, {n:,} rows",
            lambda data=data: str(hdols("y ~ unpen(D + C(village)) + x1:x5", data).summary()),
            {"statsmodels": partial(statsmodels_fit, "y ~ D+C(village)+x1+x2+x3+x4+x5", data)},
            3,
        )


def inference() -> None:
    data = frame(500, 5000)
    res = hdols("y ~ unpen(D) + x1:x5000", data)
    test = partial(res.ritest, reps=10_000)
    race(
        "10,000 re-randomizations", lambda: test().conf_int(), {"a fit": partial(whole_call, data)}
    )
    peer = partial(ridge_cv, data.iloc[:, 1:], data["y"], res.ridge_path().index)
    race('ridge="loo"', partial(whole_call, data, ridge="loo"), {"RidgeCV, 50": peer})
    data = frame(2000, 20_000)
    W = data.iloc[:, 2:].to_numpy()
    gram = {"W @ W.T": lambda: W @ W.T}
    race("2,000 x 20,000, standardized", partial(whole_call, data, standardize=True), gram, 3)
    confounded = data.assign(D=np.linalg.svd(W[:, :500], full_matrices=False)[0][:, 0])
    race("2,000 x 20,000, predictable D", partial(whole_call, confounded), gram, 3)
    pieces = pd.concat([data[name].copy() for name in data], axis=1)
    race("2,000 x 20,000, a block per column", partial(whole_call, pieces), gram, 3)
    print(f"    peak extra memory {allocated(partial(whole_call, pieces)) / W.nbytes:.2f} x W")
    uneven = data.assign(x1=1e9 * data["x1"])
    race("2,000 x 20,000, by QR", partial(whole_call, uneven), gram, 1)


def growth() -> None:
    shapes = {"base": (500, 20_000), "10 x columns": (500, 200_000), "10 x rows": (5000, 20_000)}
    calls = {name: partial(whole_call, frame(*shape)) for name, shape in shapes.items()}
    seconds = medians(calls, 5)
    peaks = {name: allocated(calls[name]) + 8 * n * q for name, (n, q) in shapes.items()}
    for name, (n, q) in shapes.items():
        slower, larger = seconds[name] / seconds["base"], peaks[name] / peaks["base"]
        print(f"{n:,} x {q:,} ({name}): {seconds[name]:.3f} s, {slower:.1f} x the time; ", end="")
        print(f"{peaks[name] / 1e6:,.0f} MB with the data, {larger:.1f} x the memory")


def sparse_problem(q: int, n: int = 2000) -> tuple[np.ndarray, Any, np.ndarray]:
    rng, count = np.random.default_rng(0), n * q // 1000
    entries = (rng.normal(size=count), (rng.integers(0, n, count), rng.integers(0, q, count)))
    T = np.column_stack([np.ones(n), rng.integers(0, 2, n)])
    return rng.normal(size=n), sp.csr_matrix(entries, shape=(n, q)), T


def array_call(y: Any, W: Any, T: Any) -> str:
    return str(HDOLS(y, W, T).fit().summary())


def sparse_process_peak() -> int:
    with resident() as samples:
        array_call(*sparse_problem(1_000_000))
    return max(samples)


def sparse() -> None:
    y, W, T = sparse_problem(1_000_000)
    large, small = partial(array_call, y, W, T), partial(array_call, *sparse_problem(100_000))
    peers = {"RidgeCV": partial(ridge_cv, W, y), "a tenth as wide": small}
    race("2,000 x 1,000,000 at 0.1%", large, peers, 3)
    print(f"    memory {allocated(large) / allocated(small):.1f} x that of a tenth as wide")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        peak = fresh.submit(sparse_process_peak).result()
    print(f"    a whole process peaks at {peak / 1e9:.2f} GB")


def cluster() -> None:
    import dask.array as da
    from distributed import Client, LocalCluster

    rng = np.random.default_rng(0)
    y, T = rng.normal(size=1000), np.column_stack([np.ones(1000), rng.integers(0, 2, 1000)])
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, memory_limit="2.5GB", **options) as workers, Client(workers):
        for q in (400_000, 4_000_000):
            W = da.random.default_rng(0).standard_normal((1000, q), chunks=(1000, 10_000))
            start = time.perf_counter()
            with resident() as samples:
                array_call(y, W, T)
            seconds = time.perf_counter() - start
            print(f"\n1,000 x {q:,} on two workers: {seconds:.0f} s, {max(samples) / 1e9:.2f} GB")


SECTIONS = {run.__name__: run for run in (cluster, sparse, wide, formulas, inference, growth)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    for section in chosen:
        print(f"\n== {section}")
        SECTIONS[section]()
