"""Figure 1 and Simulations I to IV of Yang and Shen, at the paper's size.

Each point averages 100 outcomes on each of 100 designs, with one factorization per design.
Run `python examples/studies/paper.py`; it needs the "examples" extra.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.linalg import null_space
from tqdm import tqdm

from hdreg import HDOLS, simulate

MODELS = ("normal", "spiked", "geometric")
ESTIMATES = ("full", "partial", "Wc", "W")
EFFECTS = (-8, -6, -4, -2, -1, 0, 1, 2, 4, 6, 8)
STYLES = {"full": "#c0392b", "partial": "#1e8449", "Wc": "#1f5f9e", "W": "#555555"}

# What each simulation varies, and its points as (value, n, p, sigma, intercept).
SIMULATIONS = {
    "I": ("n, with p = 100", [(n, n, 100, 1, 1) for n in (20, 40, 60, 80, 99)]),
    "II": ("p, with n = 0.8 p", [(p, p * 4 // 5, p, 1, 1) for p in (50, 75, 100, 125, 150)]),
    "III": ("noise standard deviation", [(s, 80, 100, s, 1) for s in (1, 2, 5, 7, 10)]),
    "IV": ("intercept", [(b, 80, 100, 1, b) for b in (1, 2, 5, 7, 10)]),
}

# Mean exact biases over 200 designs, from a calculation that does not use hdreg: full, partial,
# Wc and W, as text because the digits given set the rounding to allow for.
REFERENCE = {
    ("I", "normal", 20): ("1.30", "0.67", "0.80", "20"),
    ("I", "normal", 80): ("0.083", "0.043", "0.19", "83"),
    ("IV", "normal", 10): ("4.2", "0.043", "0.19", "80e2"),
    ("I", "spiked", 80): ("0.010", "0.010", "0.011", "80"),
    ("I", "geometric", 80): ("0.0002", "0.0002", "0.0004", "80"),
}


def variance_trial(task: tuple, outcomes: int) -> np.ndarray:
    """For one design: each estimate's mean error, its exact bias and its standard deviation."""
    seed, model, (_, n, p, sigma, intercept) = task
    rng = np.random.default_rng(seed)
    data = simulate.regression(n, p - 1, model, intercept=intercept, sigma=0, seed=rng).to_numpy()
    mean = data[:, 0]
    res = HDOLS(mean, data[:, 1:], np.ones(n)).fit()
    # An estimate's exact bias is its value on the mean, which goes in as one more outcome.
    draws = np.column_stack([mean, mean[:, None] + sigma * rng.normal(size=(n, outcomes))])
    _, estimates = simulate.refit(res, draws)
    values = np.array([estimates[name].to_numpy() for name in ESTIMATES])
    exact, values = values[:, 0], values[:, 1:]
    return np.column_stack([values.mean(axis=1) - sigma**2, exact, values.std(axis=1)])


def effect_trial(task: tuple, outcomes: int) -> list[float]:
    """For one design: the mean error of the full and of the partial fit."""
    seed, effect = task
    rng = np.random.default_rng(seed)
    data = simulate.treatment(effect=effect, sigma=0, seed=rng).to_numpy()
    mean, T, W = data[:, 0], np.column_stack([data[:, 1], np.ones(80)]), data[:, 2:]
    draws = mean[:, None] + rng.normal(size=(80, outcomes))
    fits = HDOLS(mean, np.hstack([T, W])).fit(), HDOLS(mean, W, T).fit()
    return [simulate.refit(res, draws)[0].iloc[:, 0].mean() - effect for res in fits]


def run(designs: int, outcomes: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row per design and estimate, for the simulations and for Figure 1."""
    points = [(k, m, p) for k, (_, ps) in SIMULATIONS.items() for m in MODELS for p in ps] * designs
    effects = EFFECTS * designs
    # The matrices are small, so one process per core beats BLAS threads.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:

        def trials(trial: partial, tasks: list, title: str) -> np.ndarray:
            done = pool.map(trial, tasks, chunksize=25)
            return np.array(list(tqdm(done, title, len(tasks), unit=" designs")))

        tasks = [((0, k), model, point) for k, (_, model, point) in enumerate(points)]
        variances = trials(partial(variance_trial, outcomes=outcomes), tasks, "Simulations")
        tasks = [((1, k), effect) for k, effect in enumerate(effects)]
        errors = trials(partial(effect_trial, outcomes=outcomes), tasks, "Figure 1")
    keys = [(name, model, point[0], e) for name, model, point in points for e in ESTIMATES]
    index = pd.MultiIndex.from_tuples(keys, names=["simulation", "model", "value", "estimate"])
    return (
        pd.DataFrame(variances.reshape(-1, 3), index, ["bias", "exact", "sd"]),
        pd.DataFrame(errors, pd.Index(effects, name="effect"), ["full", "partial"]),
    )


def summarize(trials: pd.DataFrame) -> pd.DataFrame:
    """Means per point; `z` is the simulated bias less the exact one, in standard errors."""
    by_point = trials.assign(gap=trials.bias - trials.exact).groupby(level=[0, 1, 2, 3])
    mean, error = by_point.mean(), by_point.sem()
    return mean.assign(se=error.bias, exact_se=error.exact, z=mean.gap / error.gap)


def against_reference(table: pd.DataFrame, designs: int) -> pd.DataFrame:
    rows = {}
    for point, texts in REFERENCE.items():
        for name, text in zip(ESTIMATES, texts, strict=True):
            ours = table.loc[(*point, name)]
            rounding = 0.5 * 10.0 ** Decimal(text).as_tuple().exponent
            beyond = max(abs(ours.exact - float(text)) - rounding, 0.0)
            z = beyond / (ours.exact_se * np.sqrt(1 + designs / 200))
            rows[(*point, name)] = (ours.bias, ours.se, ours.exact, float(text), z)
    return pd.DataFrame(rows, ["simulated", "se", "exact", "reference", "z"]).T


def with_the_printed_denominator(designs: int, n: int = 99) -> float:
    """The mean of Wc under unit noise at p = 100, if it is divided as Theorem 3 prints it."""
    means = []
    for seed in range(designs):
        data = simulate.regression(n, 99, "normal", sigma=0, seed=seed).to_numpy()
        mean, W = data[:, 0], data[:, 1:]
        Q = null_space(np.ones((1, n)))
        P = Q @ np.linalg.inv(Q.T @ W @ W.T @ Q) @ Q.T
        printed = np.trace(Q.T @ np.linalg.inv(W @ W.T) @ Q)
        means.append((np.trace(P) + mean @ P @ mean) / printed)
    return float(np.mean(means))


def band(ax: object, mean: pd.Series, error: pd.Series, name: str) -> None:
    ax.plot(mean.index, mean, "o-", color=STYLES[name], markersize=3, label=name)
    ax.fill_between(mean.index, mean - error, mean + error, color=STYLES[name], alpha=0.2, lw=0)


def draw_simulation(table: pd.DataFrame, name: str) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, height_ratios=[3, 2])
    for (top, bottom), model in zip(axes.T, MODELS, strict=True):
        top.axhline(0, color="black", linewidth=0.5)
        for estimate in ESTIMATES:
            line = table.loc[name, model].xs(estimate, level="estimate")
            ax = bottom if estimate == "W" else top
            band(ax, line.bias, line.se, estimate)
            ax.plot(line.index, line.exact, ":", color=STYLES[estimate])
        top.set_title(model)
    for ax in axes[:, 0]:
        ax.set_ylabel("Bias")
        ax.legend(fontsize="small")
    figure.supxlabel(SIMULATIONS[name][0], fontsize="medium")
    figure.suptitle(f"Simulation {name}: mean bias ± one standard error; dotted, the exact bias")
    return figure


def draw_effects(errors: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    ax, by_effect = figure.subplots(), errors.groupby("effect")
    ax.axhline(0, color="black", linewidth=0.5)
    for name in errors:
        band(ax, by_effect[name].mean(), by_effect[name].sem(), name)
    ax.set(xlabel="True effect", ylabel="Bias of the estimated effect", title="Figure 1")
    ax.legend(title="Regularization")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=100)
    parser.add_argument("--outcomes", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("figures"), help="folder for the PNGs")
    options = parser.parse_args()
    trials, errors = run(options.designs, options.outcomes)
    table = summarize(trials)

    options.output.mkdir(parents=True, exist_ok=True)
    draw_effects(errors).savefig(options.output / "figure1.png", dpi=100)
    with pd.option_context("display.float_format", "{:.4g}".format):
        print("Figure 1: bias of the estimated effect")
        print(errors.groupby("effect").agg(["mean", "sem"]).to_string())
        for name, (varied, _) in SIMULATIONS.items():
            draw_simulation(table, name).savefig(options.output / f"simulation_{name}.png", dpi=100)
            print(f"\nSimulation {name}: {varied}. sd is over the outcomes of one design.")
            print(table.loc[name][["bias", "exact", "sd"]].unstack().to_string())
        print("\nAgainst an independent calculation of the exact bias")
        print(against_reference(table, options.designs).to_string())
    printed = with_the_printed_denominator(10 * options.designs)
    print(f"\nWc with the printed denominator, at n = 99: {printed:.2f} of the noise variance")
    print(
        f"\nSimulated less exact bias, in standard errors, over {len(table)} points and estimates:"
    )
    print(f"root mean square {np.sqrt(np.mean(table.z**2)):.2f}, largest {table.z.abs().max():.2f}")


if __name__ == "__main__":
    main()
