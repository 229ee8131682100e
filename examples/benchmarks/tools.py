"""Clocks, memory gauges and the common calls of run.py."""

import multiprocessing
import re
import threading
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd
import psutil

from hdreg import hdols, simulate

Call = Callable[[], Any]


def fastest(calls: dict[str, Call], runs: int) -> dict[str, float]:
    """The best seconds of each call. They take turns, so that a drift affects them alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(runs):
        for name, call in calls.items():
            time.sleep(0.15)  # lets the previous call's BLAS threads go idle
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: min(seconds) for name, seconds in times.items()}


def race(title: str, ours: Call, peers: dict[str, Call], runs: int = 5) -> None:
    seconds = fastest({"hdreg": ours, **peers}, runs)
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


def _measured(call: Call) -> tuple[float, int]:
    start = time.perf_counter()
    with resident() as samples:
        call()
    return time.perf_counter() - start, max(samples)


def in_a_new_process(title: str, call: Call) -> None:
    """The time and the peak memory of a whole process that makes its data and fits it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        seconds, peak = fresh.submit(_measured, call).result()
    print(
        f"{title}: {seconds:.1f} s, and the whole process peaks at {peak / 1e9:.2f} GB", flush=True
    )


def frame(n: int, q: int) -> pd.DataFrame:
    return simulate.treatment(n, q, "normal", seed=0)


def whole_call(data: pd.DataFrame, **options: Any) -> str:
    formula = f"y ~ unpen(D) + x1:x{data.shape[1] - 2}"
    return str(hdols(formula, data, **options).summary())


def as_read(data: pd.DataFrame) -> pd.DataFrame:
    """A block per column, as pandas.read_csv leaves a frame."""
    return pd.concat([data[name].copy() for name in data], axis=1)


def summary_of(formula: str, data: pd.DataFrame, **options: Any) -> str:
    return str(hdols(formula, data, **options).summary())


def feols(formula: str, data: pd.DataFrame, vcov: Any) -> Any:
    """pyfixest's fit of one of hdreg's formulas."""
    import pyfixest

    def written_out(match: re.Match[str]) -> str:
        return " + ".join(f"x{j + 1}" for j in range(int(match[1])))

    formula = re.sub(r"x1:x(\d+)", written_out, formula).replace("unpen(D)", "D")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it reports the singletons that it drops
        return pyfixest.feols(formula, data, vcov)
