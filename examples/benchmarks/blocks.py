"""The section of run.py on learned penalties, and on a sparse matrix in a formula."""

import time
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from threadpoolctl import threadpool_limits
from tools import frame, in_a_new_process, race, summary_of, whole_call

from hdreg import hdols

NEW_ROWS, DRAWS = 1000, 5
# The rows, and each block's columns and variance in the outcome, beside 1 for the noise.
DESIGNS = {
    "20 beside 1,000, 100 rows": (100, [20, 1000], [2.0, 0.0]),
    "three blocks, 300 rows": (300, [20, 200, 1000], [1.0, 1.0, 0.2]),
    "five equal blocks, 300 rows": (300, [100] * 5, [0.6] * 5),
}
# himalaya's search: random weights for the blocks, each over a wide grid of ridges.
SEARCH = {"n_iter": 50, "alphas": np.logspace(-1, 5, 13), "progress_bar": False}


def in_blocks(sizes: list[int]) -> str:
    ends = pairwise(np.cumsum([0, *sizes]))
    return " + ".join(f"block(x{start + 1}:x{stop})" for start, stop in ends)


def by_hdreg(fitted: pd.DataFrame, new: pd.DataFrame, sizes: list[int]) -> Any:
    return hdols(f"y ~ {in_blocks(sizes)}", fitted, standardize=True, ridge="loo").predict(new)


def by_group_ridge(fitted: pd.DataFrame, new: pd.DataFrame, sizes: list[int]) -> Any:
    from himalaya.ridge import GroupRidgeCV

    groups = np.repeat(np.arange(len(sizes)), sizes)
    search = SEARCH | {"warn": False}  # that kernels are faster, which is measured too
    model = GroupRidgeCV(groups, solver_params=search, fit_intercept=True, random_state=0)
    model.fit(fitted.drop(columns="y").to_numpy(), fitted["y"].to_numpy())
    return model.predict(new.drop(columns="y").to_numpy())


def by_kernel_ridge(fitted: pd.DataFrame, new: pd.DataFrame, sizes: list[int]) -> Any:
    """The same search on the blocks' Gram matrices, which himalaya advises for wide data."""
    from himalaya.kernel_ridge import MultipleKernelRidgeCV

    def in_parts(data: pd.DataFrame) -> list[np.ndarray]:
        return np.split(data.drop(columns="y").to_numpy(), np.cumsum(sizes)[:-1], axis=1)

    parts, mean = in_parts(fitted), fitted["y"].mean()
    model = MultipleKernelRidgeCV("precomputed", solver_params=SEARCH, random_state=0)
    model.fit(np.array([W @ W.T for W in parts]), fitted["y"].to_numpy() - mean)
    kernels = [W_new @ W.T for W_new, W in zip(in_parts(new), parts, strict=True)]
    return mean + model.predict(np.array(kernels))


PEERS = {"GroupRidgeCV": by_group_ridge, "MultipleKernelRidgeCV": by_kernel_ridge}


def beside_himalaya(title: str, n: int, sizes: list[int], variances: list[float]) -> None:
    """The mean R2 on new rows, and the mean seconds of a fit with its prediction."""
    rng, measured = np.random.default_rng(0), []
    for _ in range(DRAWS):
        W = rng.normal(size=(n + NEW_ROWS, sum(sizes)))
        beta = rng.normal(size=sum(sizes)) * np.repeat(np.sqrt(np.divide(variances, sizes)), sizes)
        data = pd.DataFrame(W, columns=[f"x{j + 1}" for j in range(sum(sizes))])
        data["y"] = W @ beta + rng.normal(size=len(W))
        for predict in (by_hdreg, *PEERS.values()):
            start = time.perf_counter()
            errors = data["y"][n:] - predict(data[:n], data[n:], sizes)
            seconds = time.perf_counter() - start
            measured.append((1 - np.mean(errors**2) / data["y"][n:].var(ddof=0), seconds))
    (r2, seconds), *of_peers = np.reshape(measured, (DRAWS, -1, 2)).mean(axis=0)
    print(f"{title}: hdreg R2 {r2:.3f} in {seconds:.3f} s")
    for name, (their_r2, theirs) in zip(PEERS, of_peers, strict=True):
        print(f"    {name} {their_r2:.3f} in {theirs:.2f} s: {theirs / seconds:.0f} x", flush=True)


def documents() -> str:
    """Each document has 300 words, whose frequencies fall as 1 / rank."""
    n, q, length = 2000, 200_000, 300
    frequencies = 1 / np.arange(1, q + 1)
    used = np.random.default_rng(0).choice(q, n * length, p=frequencies / frequencies.sum())
    words = sp.csr_matrix((np.ones(len(used)), (np.arange(len(used)) // length, used)), (n, q))
    data = frame(n, 30).eval("D = D + x1")
    return str(hdols("y ~ unpen(D) + x1:x30 + block(words)", {**data, "words": words}).effect())


def blocks() -> None:
    with threadpool_limits(1):  # at these sizes, a second thread slows himalaya down
        for title, design in DESIGNS.items():
            beside_himalaya(title, *design)
    data = frame(2000, 20_000)
    data["y"] += data.loc[:, "x1":"x50"].sum(axis=1) / 5
    five = partial(summary_of, f"y ~ unpen(D) + {in_blocks([50, 950, 4000, 5000, 10_000])}", data)
    race("five blocks at 2,000 x 20,000", five, {"a plain fit": partial(whole_call, data)}, 3)
    in_a_new_process("2,000 documents, 200,000 words and 30 covariates, to effect()", documents)
