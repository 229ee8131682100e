"""How often each 95% interval covers the true effect, and how wide it is.

Run `python examples/studies/coverage.py [table ...]`. It needs the "examples" extra, and for the
tables with DoubleML the "benchmark" one. A cell is the coverage (median width), or a mean, or
the median of an R2.
Of several effects it has the least coverage and the largest width.
For hard clusterings it is the share that cover or are excused, with the share excused in brackets.
For their tests it is the share that reject the true effect / the share that reject no effect.
"""

import argparse
import math
import multiprocessing
import os
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import coverage_averages as varying
import coverage_clusters as hard
import coverage_omitted as omitted
import coverage_several as several
import coverage_time as timed
import coverage_wide as wide
import numpy as np
import pandas as pd
from coverage_designs import DESIGNS, EFFECT, INSTRUMENTED, Draw, draw, event_panel, two_way_panel
from tabulate import tabulate
from tqdm import tqdm

from hdreg import HDOLS, Caution, HDOLSResults, HdregError, hdiv, hdols

OBSERVED = [
    *("randomized", "factor", "dense", "dense, 80 x 98", "sparse", "twenty", "strong"),
    *("noise grows with D", "confounded clusters", "growth data", "gene data"),
    *("401(k) subsamples", "Ames subsamples", "NHEFS subsamples"),
    *("few and many", "rare dummies", "blocks", "other blocks", "uneven blocks", "wage subsamples"),
    *("nearly determined", "weak directions"),
]
EXPERIMENTS = [
    *("randomized", "unequal variances", "clustered", "401(k) experiment", "Ames experiment"),
    *("NHEFS experiment", "Ames, unequal effects", "Ames, by cluster"),
]
FIRST_ELEVEN = list(DESIGNS)[:11]


def judged(pieces: Iterable[Sequence[float]], truth: float) -> tuple[bool, float]:
    """Whether a union of intervals covers, and its length."""
    pieces = list(map(tuple, pieces))
    return any(a <= truth <= b for a, b in pieces), sum(b - a for a, b in pieces)


def fit(sample: Draw, rows: slice, y: Any = None) -> HDOLSResults:
    T, y = np.column_stack([sample.D, np.ones(len(sample.D))]), sample.y if y is None else y
    return HDOLS(y[rows], sample.W[rows], T[rows]).fit(cluster=sample.clusters)


def observational(design: str, seed: int) -> dict:
    sample, rows = draw(design, seed)
    res = fit(sample, rows)
    found = {"the fit": res.t_test("t1 = 0").conf_int()[0]}
    if sample.clusters is None and len(sample.D) < 1000:
        found["debiased"] = res.debiased().conf_int()
    found["selection"] = res.effect(method="selection").conf_int()
    found["adaptive"] = (adaptive := res.effect()).conf_int()
    row = {name: judged([bounds], sample.effect) for name, bounds in found.items()}
    cautioned = bool(adaptive.cautions)
    return row | {"caution": cautioned, "covers or cautions": cautioned or row["adaptive"][0]}


def experimental(design: str, seed: int) -> dict:
    sample, rows = draw(design, seed)
    T = np.column_stack([sample.D, np.ones(len(sample.D))])[rows]
    kind = (
        {"cov_type": "HC2"}
        if sample.clusters is None
        else {"cov_type": "CR2", "cluster": sample.clusters}
    )
    res = fit(sample, rows)
    found = {
        "difference in means": HDOLS(sample.y[rows], None, T).fit(**kind).conf_int().iloc[0],
        "the fit": res.get_robustcov_results().t_test("t1 = 0").conf_int()[0],
        "randomized": res.effect(method="randomized").conf_int(),
    }
    return {name: judged([bounds], sample.effect) for name, bounds in found.items()}


def covariances(design: str, seed: int) -> dict:
    """The fit's own intervals, its summary's check, and its predictions."""
    sample, rows = draw(design, seed)
    res, kind = fit(sample, rows), "HC" if sample.clusters is None else "CR"
    fits = {"plain": res.get_robustcov_results("nonrobust")}
    fits |= {f"HC{k} / CR{k}": res.get_robustcov_results(f"{kind}{k}") for k in (2, 3)}
    found = {name: one.conf_int().iloc[0] for name, one in fits.items()}
    # The bias bound goes on top of the standard error that suits the noise.
    suited = fits["HC2 / CR2"] if design == "unequal variances" else res
    found["bias_bound"] = suited.conf_int(bias_bound=np.linalg.norm(sample.beta)).iloc[0]
    if sample.randomized:
        found["ritest"] = res.ritest(reps=399, seed=seed).conf_int()
    row: dict = {name: judged([bounds], sample.effect) for name, bounds in found.items()}
    row["caution"] = res.diagnostics().confounding_pvalue <= 0.05
    if sample.held_out:
        new = slice(rows.stop, None)
        T = np.column_stack([sample.D, np.ones(len(sample.D))])[new]
        _, lower, upper = res.get_prediction(sample.W[new], T).summary_frame().to_numpy().T
        row["jackknife+"] = np.mean((lower <= sample.y[new]) & (sample.y[new] <= upper))
    return row


def peers(design: str, seed: int) -> dict:
    """DoubleML's partially linear model, with five folds and cross-validated learners."""
    import doubleml
    from sklearn.linear_model import LassoCV, RidgeCV

    sample, fitted = draw(design, seed)
    clusters = {} if sample.clusters is None else {"cluster_vars": sample.clusters}
    data = doubleml.DoubleMLData.from_arrays(
        sample.W[fitted], sample.y[fitted], sample.D[fitted], **clusters
    )
    learners = {
        "DoubleML ridge": RidgeCV(np.geomspace(1e-2, 1e5, 30)),
        "DoubleML lasso": LassoCV(alphas=20, eps=0.02, cv=3),
    }
    intervals = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, learner in learners.items():
            np.random.seed(seed)  # noqa: NPY002 (DoubleML draws its folds from the global state)
            fit = doubleml.DoubleMLPLR(data, learner, learner).fit()
            intervals[name] = judged([fit.confint().iloc[0]], sample.effect)
    return intervals


def has_code(cautions: Iterable[Caution], code: str) -> bool:
    return any(caution.code == code for caution in cautions)


def averages(design: str, seed: int) -> dict:
    """The constant effect is judged against the ATE."""
    study = varying.draw(design, seed)
    effect = partial(study.fit().effect, method="randomized" if study.randomized else "adaptive")
    constant, ate, att = (effect(estimand=name) for name in (None, "ate", "att"))
    return {
        "constant": judged([constant.conf_int()], study.ate),
        "says it varies": has_code(constant.cautions, "effect_varies"),
        "ATE": judged([ate.conf_int()], study.ate),
        "ATT": judged([att.conf_int()], study.att),
        "ATE, caution": bool(ate.cautions),
        "ATT, caution": bool(att.cautions),
    }


def beside_double_ml(study: varying.Study, seed: int) -> dict:
    """For each package and estimand: the error, whether it covers, the width and the seconds."""

    def ours(estimand: str) -> tuple[float, Sequence[float]]:
        effect = study.fit().effect(estimand=estimand)
        return effect.estimate, effect.conf_int()

    found = {}
    packages = {"hdreg": ours, "DoubleML": partial(varying.double_ml, study, seed=seed)}
    for estimand, truth in (("ate", study.ate), ("att", study.att)):
        for package, estimate in packages.items():
            start = time.perf_counter()
            value, bounds = estimate(estimand)
            seconds = time.perf_counter() - start
            found[package, estimand.upper()] = (value - truth, *judged([bounds], truth), seconds)
    return found


def average_peers(design: str, seed: int) -> dict:
    found = beside_double_ml(varying.draw(design, seed), seed)
    row: dict = {f"{estimand}, {package}": x[1:3] for (package, estimand), x in found.items()}
    return row | {f"seconds, {x}": found[x, "ATT"][3] for x in ("hdreg", "DoubleML")}


def on_ihdp(path: str, products: bool, replication: int) -> dict:
    return beside_double_ml(varying.ihdp(path, replication, products), replication)


def ihdp_table(path: str, pool: ProcessPoolExecutor) -> pd.DataFrame:
    rows = {}
    for products, controls in enumerate(("25 covariates", "with all products")):
        done = pd.DataFrame(pool.map(partial(on_ihdp, path, bool(products)), range(1, 11)))
        for package, estimand in done:
            errors, covers, widths, seconds = np.array(done[package, estimand].tolist()).T
            rows[f"{controls}: {estimand}, {package}"] = {
                "RMSE": f"{np.sqrt(np.mean(errors**2)):.2f}",
                "covers": f"{covers.sum():.0f} of 10 ({np.median(widths):.3g})",
                "seconds": f"{np.median(seconds):.2f}",
            }
    return pd.DataFrame(rows.values(), list(rows))


def panels(design: str, seed: int) -> dict:
    rng = np.random.default_rng([100, seed])
    if design == "two-way, wide":
        data = two_way_panel(rng)
        res = hdols("y ~ unpen(D) + x1:x600", data, cluster="unit + year")
        fits = {"one way": res.get_robustcov_results(cluster="unit"), "two ways": res}
        return {name: judged(x.t_test("D = 0").conf_int(), EFFECT) for name, x in fits.items()}
    q, times = 600 if design.endswith("wide") else 5, "C(time, contr.treatment(-1))"
    res = hdols(f"y ~ unpen({times}) + x1:x{q} | unit + year", event_panel(rng, q), cluster="unit")
    bands, truth = res.conf_int(joint=times), EFFECT * (np.arange(9) >= 4)
    return {
        f"{name}, all nine": (((x[0] <= truth) & (truth <= x[1])).all(), (x[1] - x[0]).mean())
        for name, x in (("pointwise", res.conf_int().loc[bands.index]), ("band", bands))
    }


def instruments(design: str, seed: int) -> dict:
    """Each method that takes the design. A missing estimate counts as a miss."""
    formula, data = INSTRUMENTED[design](np.random.default_rng([200, seed]))
    options = {"cluster": "cluster"} if "cluster" in data else {"cov_type": "HC2"}
    methods = ["2sls", "selection"] if "x400" in data else ["2sls", "jackknife", "selection"]
    row = {}
    for method in methods + ["adaptive"] * design.startswith("confounded"):
        with suppress(HdregError):
            iv = hdiv(formula, data, method=method, **options)
            if method != "adaptive":
                row[method] = judged([iv.conf_int().loc["D"]], EFFECT)
            if method != "2sls" or "x400" in data:
                row[f"{method}, AR"] = judged(iv.anderson_rubin(), EFFECT)
    return row


def in_time(design: str, seed: int) -> dict:
    """HAC needs residuals, so a wide fit has none."""
    study = timed.DESIGNS[design](np.random.default_rng([300, seed]))
    plain, res = study.fit(timed=False), study.fit()
    found = {"effect(), no time": (untimed := plain.effect("D")).conf_int()}
    with suppress(HdregError):
        found["HAC"] = res.get_robustcov_results("HAC").conf_int().loc["D"]
    found["the fit"] = res.t_test("D = 0").conf_int()[0]
    found["effect()"] = (effect := res.effect("D")).conf_int()
    row: dict = {name: judged([bounds], study.effect) for name, bounds in found.items()}
    row["cautioned"] = bool(effect.cautions)
    row["no time: cautioned"] = has_code(untimed.cautions, "serial_dependence")
    return row


def in_episodes(design: str, seed: int) -> dict:
    """The default blocks, those that a caution names, and blocks of a single period."""
    study = timed.EPISODES[design](np.random.default_rng([500, seed]))
    res = study.fit()
    named = re.search(r"block_length=(\d+)", " ".join(res.cautions))
    advised = res.get_robustcov_results(block_length=int(named[1])) if named else res
    shortest = res.get_robustcov_results(block_length=1)
    fits = {"default blocks": res, "as advised": advised, "block_length=1": shortest}
    row: dict = {name: judged([x.conf_int().loc["D"]], study.effect) for name, x in fits.items()}
    return row | {
        "cautioned": bool(res.cautions),
        "a length is named": bool(named),
        "1 is called too short": has_code(shortest.cautions, "short_blocks"),
    }


def sorted_rows(design: str, seed: int) -> dict:
    """How often a cross-section is taken for a time series, in each order of its rows."""
    formula, data = timed.CROSS_SECTIONS[design](np.random.default_rng([400, seed]))
    orders = {
        "as drawn": data,
        **{f"by {name}": data.sort_values(name) for name in ("x1", "D", "y")},
    }
    fits = {name: hdols(formula, rows) for name, rows in orders.items()}
    return {name: has_code(res.cautions, "serial_dependence") for name, res in fits.items()}


# Each table's methods, its designs, and its share of the draws.
TABLES: dict[str, tuple[Callable[[str, int], dict], Sequence[str], float]] = {
    "observational": (observational, OBSERVED, 1),
    "large": (observational, ["sparse, 1,000 x 3,000", "dense, 1,000 x 3,000"], 0.3),
    "experiments": (experimental, EXPERIMENTS, 1),
    "covariances": (covariances, FIRST_ELEVEN, 1),
    "peers": (peers, FIRST_ELEVEN, 1),
    "averages": (averages, list(varying.DESIGNS), 0.5),
    "average-peers": (average_peers, list(varying.DESIGNS)[:5], 1),
    "panels": (panels, ["two-way, wide", "event study", "event study, wide"], 1),
    "instruments": (instruments, list(INSTRUMENTED), 1),
    "time": (in_time, list(timed.DESIGNS), 1),
    "episodes": (in_episodes, list(timed.EPISODES), 1),
    "sorted": (sorted_rows, list(timed.CROSS_SECTIONS), 1),
    "subgroups": (several.several, list(several.SUBGROUPS), 0.5),
    "arms": (several.several, list(several.ARMS), 0.5),
    "horizons": (several.several, list(several.HORIZONS), 0.5),
    "decomposition": (omitted.decomposition, list(omitted.GROUPED), 0.5),
    "sensitivity": (omitted.sensitivity, list(omitted.CONFOUNDED), 0.5),
    "no-effect": (omitted.no_effect, list(omitted.GROUPED)[:5], 0.5),
    "randomization": (omitted.randomization, EXPERIMENTS, 1),
    "blocks": (wide.with_blocks, list(wide.BLOCKED), 0.5),
    "gaps": (wide.with_gaps, list(wide.GAPPED), 0.5),
    "clusters": (hard.effects, list(hard.CLUSTERINGS), 0.5),
    "clusters-tests": (hard.resampling, list(hard.RESAMPLED), 1),
    "clusters-iv": (hard.without_lasso, list(hard.CLUSTERINGS), 0.5),
    "clusters-lasso": (hard.with_lasso, list(hard.CLUSTERINGS), 0.5),
}


def cell(values: pd.Series) -> str:
    numbers = np.array(values.dropna().tolist(), dtype=float)
    if isinstance(values.iloc[0], hard.Verdict):
        return f"{numbers.any(axis=1).mean():.3f} ({numbers[:, 1].mean():.2f})"
    if isinstance(values.iloc[0], hard.Rejections):
        return "{:.3f} / {:.2f}".format(*numbers.mean(axis=0))
    if isinstance(values.iloc[0], several.Each):
        covers, widths = np.hsplit(numbers, 2)
        return f"{covers.mean(axis=0).min():.3f} ({np.nanmedian(widths, axis=0).max():.3g})"
    if numbers.ndim == 1 and str(values.name).startswith("R2"):
        return f"{np.median(numbers):.2f}"
    if numbers.ndim == 1:
        return f"{numbers.mean():.3f}"
    widths = np.where(np.isnan(numbers[:, 1]), np.inf, numbers[:, 1])
    return f"{numbers[:, 0].mean():.3f} ({np.median(widths):.3g})"


def show(table: pd.DataFrame) -> None:
    text = tabulate(table, ["design", *table], "github", disable_numparse=True)
    print(text, end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--peer-draws", type=int, default=100)
    parser.add_argument("--designs", type=int, help="only this many of each table, from its first")
    parser.add_argument("--ihdp", help="only the table for this CSV of Hill's replications")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"unknown table {unknown.pop()!r}")
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        if options.ihdp:
            show(ihdp_table(options.ihdp, pool))
            return
        for name in options.tables or TABLES:
            (methods, designs, share), rows = TABLES[name], {}
            seeds = range(
                math.ceil(share * (options.peer_draws if "peers" in name else options.draws))
            )
            if not seeds:
                continue
            for design in tqdm(designs[: options.designs], name, unit=" designs", disable=None):
                done = pd.DataFrame(pool.map(partial(methods, design), seeds, chunksize=5))
                rows[design] = {method: cell(done[method]) for method in done}
            show(pd.DataFrame(rows.values(), list(rows)).fillna(""))


if __name__ == "__main__":
    main()
