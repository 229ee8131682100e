"""The tables of coverage.py on blocks of controls, and on gaps in them. The true effect is 2."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement, pairwise

import numpy as np
import pandas as pd
from coverage_designs import (
    Draw,
    Generator,
    blocks,
    confounded_by,
    confounded_clusters,
    equal_coefficients,
    experiment,
    population,
    signs,
    sparse,
    subsample,
)

from hdreg import HDOLS, Effect, HDOLSResults, hdols

NEW_ROWS = 500
Blocked = tuple[Draw, list[int]]  # with the number of columns in each block, which stand in turn

# The variables behind each polynomial basis, as True for a binary one, and its degree.
BASES = {
    "401(k)": ([False, False, True, True, True, False], 4),
    "NHEFS": ([True, True, *[False] * 8], 3),
    "wages": ([False, *[True] * 6], 4),
}


def sizes_by_degree(name: str) -> list[int]:
    binary, degree = BASES[name]
    products = (combinations_with_replacement(range(len(binary)), k + 1) for k in range(degree))
    return [
        sum(all(term.count(j) == 1 or not binary[j] for j in term) for term in terms)
        for terms in products
    ]


def by_degree(name: str, n: int, rng: Generator) -> Blocked:
    W, D, y, effect = population(name)
    rows = rng.choice(len(y), n + NEW_ROWS, replace=False)
    return Draw(W[rows], D[rows], None, y[rows] - effect * D[rows], effect=effect), sizes_by_degree(
        name
    )


def few(rng: Generator) -> Blocked:
    return equal_coefficients(rng, 20, n=100 + NEW_ROWS, q=1020), [20, 1000]


def apart(rng: Generator) -> Blocked:
    """The outcome favours the first block, and the treatment the second. Both confound."""
    W = rng.normal(size=(150 + NEW_ROWS, 440))
    first, second = signs(rng, 20, 440), np.roll(signs(rng, 20, 440), 20)
    D = W @ (second + 0.4 * first) + rng.normal(size=len(W))
    return Draw(W, D, first + 0.4 * second, rng.normal(size=len(W))), [20, 20, 400]


def embedded(rng: Generator) -> Blocked:
    """Ten covariates, and 256 coordinates whose variances fall as 1 / rank. Both confound."""
    n = 200 + NEW_ROWS
    rotation = np.linalg.qr(rng.normal(size=(256, 256)))[0]
    embedding = rng.normal(size=(n, 256)) / np.sqrt(np.arange(1, 257)) @ rotation
    W = np.hstack([rng.normal(size=(n, 10)), embedding])
    beta = np.append(signs(rng, 10, 10), rng.normal(size=256) / 2.5)
    return confounded_by(rng, W, beta), [10, 256]


def clustered(rng: Generator) -> Blocked:
    """Clusters of 4, which share half the variance of everything. Fifteen controls confound."""
    clusters = np.arange(200 + NEW_ROWS) // 4
    both = rng.normal(size=(clusters[-1] + 1, 417))[clusters] + rng.normal(
        size=(len(clusters), 417)
    )
    (v, e), W = both.T[:2] / 2**0.5, both[:, 2:] / 2**0.5
    beta = signs(rng, 15, 415)
    return Draw(W, W @ beta + v, beta, e, clusters), [15, 400]


BLOCKED: dict[str, Callable[[Generator], Blocked]] = {
    "401(k), by degree": partial(by_degree, "401(k)", 80),
    "NHEFS, by degree": partial(by_degree, "NHEFS", 150),
    "wages, by degree": partial(by_degree, "wages", 120),
    "20 beside 1,000": few,
    "the twenty true blocks": lambda rng: (blocks(rng, n=100 + NEW_ROWS), [15] * 20),
    "dense, in four": lambda rng: (equal_coefficients(rng, 400, n=100 + NEW_ROWS), [100] * 4),
    "each equation its own": apart,
    "an embedding": embedded,
    "15 beside 400, clusters": clustered,
}


def blocked_frame(design: str, seed: int) -> tuple[Draw, pd.DataFrame, str]:
    """A draw, its frame with the rows to predict last, and its controls written in blocks."""
    sample, sizes = BLOCKED[design](np.random.default_rng([500, list(BLOCKED).index(design), seed]))
    names = [f"x{j + 1}" for j in range(sample.W.shape[1])]
    data = pd.DataFrame(sample.W, columns=names).assign(D=sample.D, y=sample.y)
    ends = np.cumsum([0, *sizes])
    terms = (f"block(x{start + 1}:x{stop})" for start, stop in pairwise(ends))
    return sample, data, " + ".join(terms)


def judged(effect: Effect, truth: float) -> tuple[bool, float]:
    lower, upper = effect.conf_int()
    return lower <= truth <= upper, upper - lower


def with_blocks(design: str, seed: int) -> dict:
    """The R2 on new rows of y on the controls alone, and the effect: without blocks and with."""
    sample, data, in_blocks = blocked_frame(design, seed)
    fitted, new = data[:-NEW_ROWS], data[-NEW_ROWS:]
    clusters = None if sample.clusters is None else sample.clusters[:-NEW_ROWS]
    plain = f"x1:x{sample.W.shape[1]}"
    row: dict = {}
    for name, terms in (("R2, one penalty", plain), ("R2, learned", in_blocks)):
        errors = new["y"] - hdols(f"y ~ {terms}", fitted, standardize=True, ridge="loo").predict(
            new
        )
        row[name] = 1 - np.mean(errors**2) / new["y"].var(ddof=0)
    for name, terms in (("the effect", plain), ("with blocks", in_blocks)):
        effect = hdols(f"y ~ unpen(D) + {terms}", fitted, cluster=clusters).effect()
        row[name] = judged(effect, sample.effect)
    return row | {"covers or cautions": row["with blocks"][0] or bool(effect.cautions)}


def tall(rng: Generator, correlation: float, coefficients: str) -> Draw:
    """400 rows and 40 equally correlated controls."""
    W = np.sqrt(correlation) * rng.normal(size=(400, 1))
    W = W + np.sqrt(1 - correlation) * rng.normal(size=(400, 40))
    beta = {"two": np.arange(40) < 2, "random": rng.normal(size=40), "equal": np.ones(40)}
    return confounded_by(rng, W, 1.0 * beta[coefficients])


def five_of_ten(rng: Generator) -> Draw:
    """So many of the controls confound that none stands out."""
    return confounded_by(rng, rng.normal(size=(1000, 10)), 1.0 * (np.arange(10) < 5))


def at_random(sample: Draw, share: float, rng: Generator) -> np.ndarray:
    return rng.random(sample.W.shape) < share


def in_the_first(count: int, sample: Draw, share: float, rng: Generator) -> np.ndarray:
    return at_random(sample, share, rng) & (np.arange(sample.W.shape[1]) < count)


def by_treatment(sample: Draw, share: float, rng: Generator) -> np.ndarray:
    """Rows above the treatment's median have three times the gaps of the others."""
    chance = np.where(np.median(sample.D) < sample.D, 1.5, 0.5) * share
    return rng.random(sample.W.shape) < chance[:, None]


def in_waves(sample: Draw, share: float, rng: Generator) -> np.ndarray:
    """Each quarter of the controls is one wave, which a row has whole or not at all."""
    n, q = sample.W.shape
    return (rng.random((n, 4)) < share)[:, np.arange(q) * 4 // q]


def whole_rows(sample: Draw, share: float, rng: Generator) -> np.ndarray:
    return np.tile(rng.random((len(sample.W), 1)) < share, sample.W.shape[1])


def by_cluster(sample: Draw, share: float, rng: Generator) -> np.ndarray:
    """A cluster lacks a control in all its rows or in none."""
    return (rng.random((sample.clusters.max() + 1, sample.W.shape[1])) < share)[sample.clusters]


SPARSE = partial(sparse, n=80, q=200)  # it adds twenty rows
DENSE = partial(equal_coefficients, count=200, q=200)
TWO = partial(tall, correlation=0.5, coefficients="two")
RANDOM = partial(tall, correlation=0.0, coefficients="random")
EQUAL = partial(tall, correlation=0.5, coefficients="equal")
GAPPED: dict[str, tuple[Callable[[Generator], Draw], Callable[..., np.ndarray]]] = {
    "100 x 200, sparse": (SPARSE, at_random),
    "100 x 200, dense": (DENSE, at_random),
    "Ames subsamples": (partial(subsample, "Ames", 150), at_random),
    "400 x 40, two confound": (TWO, at_random),
    "400 x 40, independent": (RANDOM, at_random),
    "400 x 40, correlated": (partial(tall, correlation=0.5, coefficients="random"), at_random),
    "400 x 40, equal coefficients": (EQUAL, at_random),
    "sparse, gaps by treatment": (SPARSE, by_treatment),
    "independent, gaps by treatment": (RANDOM, by_treatment),
    "dense, gaps in waves": (DENSE, in_waves),
    "two confound, gaps in waves": (TWO, in_waves),
    "independent, gaps in waves": (RANDOM, in_waves),
    "clusters, gaps by row": (confounded_clusters, at_random),
    "clusters, gaps by cluster": (confounded_clusters, by_cluster),
    "NHEFS subsamples": (partial(subsample, "NHEFS", 150), at_random),
    "Ames experiment": (partial(experiment, "Ames", 150), at_random),
    "401(k) experiment": (partial(experiment, "401(k)", 80), at_random),
    "1,000 x 10, gaps in one confounder": (five_of_ten, partial(in_the_first, 1)),
    "1,000 x 10, gaps in all five": (five_of_ten, partial(in_the_first, 5)),
    "dense, gaps in whole rows": (DENSE, whole_rows),
    "equal coefficients, gaps in waves": (EQUAL, in_waves),
}
SHARES = (0.03, 0.1, 0.25)


def gapped(design: str, share: float, seed: int) -> Draw:
    """A draw whose outcome follows its complete controls, and whose W then has NaN."""
    rng = np.random.default_rng([600, list(GAPPED).index(design), seed])
    complete, pattern = GAPPED[design]
    sample = complete(rng)
    W = np.where(pattern(sample, share, rng), np.nan, sample.W)
    return replace(sample, W=W, beta=None, noise=sample.y - sample.effect * sample.D)


def fit(sample: Draw, W: np.ndarray) -> HDOLSResults:
    T = np.column_stack([sample.D, np.ones(len(W))])
    return HDOLS(sample.y, W, T).fit(cluster=sample.clusters, missing="fill")


def with_gaps(design: str, seed: int) -> dict:
    """The effect under missing="fill" at each share of gaps, and on gaps filled by hand at 10%."""
    row = {}
    for share in SHARES:
        sample = gapped(design, share, seed)
        method = "randomized" if sample.randomized else "adaptive"
        effect = fit(sample, sample.W).effect(method=method)
        row[f"{share:.0%} missing"] = judged(effect, sample.effect)
    row["25%, cautioned"] = any(caution.code == "filled_gaps" for caution in effect.cautions)
    sample = gapped(design, 0.1, seed)
    by_hand = np.where(np.isnan(sample.W), np.nanmean(sample.W, axis=0), sample.W)
    row["10%, filled by hand"] = judged(fit(sample, by_hand).effect(method=method), sample.effect)
    return row
