"""How accurate hdsynth is, and how often its 95% intervals cover.

Run `python examples/studies/counterfactuals.py [table ...]`. It needs the "examples" extra.
An error is a root mean square, over that of synthetic difference in differences. `--csv` puts your
own panel in the place of the packaged ones, in every table but "staggered".
"""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import counterfactual_designs as designs
import numpy as np
import pandas as pd
from counterfactual_designs import Draw, Source
from tabulate import tabulate
from tqdm import tqdm

from hdreg import hdsynth

METHODS = ["ridge", "interpolator", "sdid", "sc", "did"]
DONORS = [5, 10, 15, 20]

Row = dict[str, float]
Mapper = Callable[[Callable, Iterable], Iterable]


def judged(draw: Draw, methods: list[str]) -> Row:
    data = draw.frame()
    truth = data.effect[data.D == 1].mean()
    row = {}
    for method in methods:
        sy = hdsynth(draw.formula, data, method=method)
        lower, upper = sy.conf_int()
        row[method] = (sy.estimate - truth) ** 2
        row[f"{method} covers"] = lower <= truth <= upper
        if method == "ridge":
            row["ridge cautions"] = bool(sy.cautions)
    return row


def summed_up(rows: Iterable[Row]) -> pd.Series:
    means = pd.DataFrame(rows).astype(float).mean()
    errors = means.index.isin(METHODS)
    means[errors] = np.sqrt(means[errors] / means.get("sdid", np.nan))
    return pd.concat([means[errors].drop("sdid", errors="ignore"), means[~errors]])


def unit_in_turn(source: Source, unit: int) -> list[Row]:
    table = designs.outcomes(source).to_numpy()
    return [judged(draw, METHODS) for draw in designs.placebos(table, unit)]


def placebos(sources: dict[str, Source], draws: int, mapped: Mapper) -> Iterator[tuple]:
    """Each unit of a real panel is treated in turn, without any effect."""
    rows = []
    for name, source in (sources or designs.PANELS).items():
        units, periods = designs.outcomes(source).shape
        done = mapped(partial(unit_in_turn, source), range(min(units, draws)))
        rows.append(summed_up(row for pair in done for row in pair))
        yield f"{name}, {units} x {periods}", rows[-1]
    table = pd.DataFrame(rows)
    errors = table.columns.intersection(METHODS)
    yield "all", np.exp(np.log(table[errors]).mean()).combine_first(table.mean())


def among_few(sources: list[Source], donors: int, seed: int) -> Row:
    rng = np.random.default_rng([1, seed])
    table = rng.permutation(designs.outcomes(sources[seed % len(sources)]).to_numpy())
    row = judged(designs.placebos(table[: donors + 1], 0)[0], METHODS)
    return {name: value for name, value in row.items() if name.endswith("covers")}


def few(sources: dict[str, Source], draws: int, mapped: Mapper) -> Iterator[tuple]:
    """The same, with a few of the donors."""
    panels = list((sources or designs.PANELS).values())
    for donors in DONORS:
        done = mapped(partial(among_few, panels, donors), range(draws))
        yield f"{donors} donors", summed_up(done)


def simulated(source: Source, variant: str, seed: int) -> Row:
    model = designs.VARIANTS[variant](designs.factor_model(source))
    methods = ["ridge"] if model.resampled else ["ridge", "sdid"]  # SDID's placebos are slow there
    return judged(model.draw(np.random.default_rng([2, seed])), methods)


def simulation(sources: dict[str, Source], draws: int, mapped: Mapper) -> Iterator[tuple]:
    """The SDID paper's: every variant of the first panel, and the first two of the others."""
    variants = list(designs.VARIANTS)
    for name, source in (sources or designs.BASES).items():
        for variant in variants:
            done = mapped(partial(simulated, source, variant), range(draws))
            yield f"{name}, {variant}", summed_up(done)
        variants = variants[:2]


def share_covered(table: pd.DataFrame, truth: pd.Series) -> float:
    truth = truth.reindex(table.index, fill_value=0.0)
    return ((table.ci_lower <= truth) & (truth <= table.ci_upper)).mean()


def adopted_in_turn(design: str, seed: int) -> Row:
    draw = designs.STAGGERED[design](np.random.default_rng([3, seed]))
    data = draw.frame()
    treated = data[data.D == 1]
    by_time = treated.effect.groupby(treated.time - treated.adoption).mean()
    by_cohort = treated.effect.groupby(treated.adoption).mean()
    row = {}
    for method in ("ridge", "did"):
        sy = hdsynth(draw.formula, data, method=method)
        lower, upper = sy.conf_int()
        row[method] = lower <= treated.effect.mean() <= upper
        row[f"{method}, later"] = share_covered(sy.by_time.loc[0:], by_time)
        row[f"{method}, earlier"] = share_covered(sy.by_time.loc[:-1], by_time)
        row[f"{method}, cohorts"] = share_covered(sy.by_cohort, by_cohort)
    return row


def staggered(sources: dict[str, Source], draws: int, mapped: Mapper) -> Iterator[tuple]:
    """Coverage of the mean effect, of each event time after and before adoption, and by cohort."""
    for design in designs.STAGGERED:
        done = mapped(partial(adopted_in_turn, design), range(draws))
        yield design, pd.DataFrame(done).astype(float).mean()


def event_times_together(design: str, seed: int) -> Row:
    draw = designs.STAGGERED[design](np.random.default_rng([3, seed]))
    data = draw.frame()
    treated = data[data.D == 1]
    by_time = treated.effect.groupby(treated.time - treated.adoption).mean()
    row = {}
    for method in ("ridge", "did"):
        sy = hdsynth(draw.formula, data, method=method)
        band = sy.conf_int(joint=True)
        truth = by_time.reindex(band.index, fill_value=0.0)
        row[f"{method}: band"] = ((band[0] <= truth) & (truth <= band[1])).all()
        first = truth.loc[0:3]
        window = sy.t_test((pd.Series(1 / len(first), first.index), first.mean()))
        row[f"{method}: window"] = window.pvalue > 0.05
        row[f"{method}: leads"] = sy.f_test({-3: 0, -2: 0, -1: 0}).pvalue > 0.05
    return row


def together(sources: dict[str, Source], draws: int, mapped: Mapper) -> Iterator[tuple]:
    """Coverage of the joint band, of the first four effects' mean, and of three leads' F test."""
    for design in designs.STAGGERED:
        done = mapped(partial(event_times_together, design), range(draws))
        yield design, pd.DataFrame(done).astype(float).mean()


TABLES = {table.__name__: table for table in (placebos, few, simulation, staggered, together)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument(
        "--csv", nargs="+", action="append", default=[], help="FILE UNIT TIME OUTCOME [POLICY]"
    )
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"unknown table {unknown.pop()!r}")
    if any(len(words) not in (4, 5) for words in options.csv):
        parser.error("--csv takes FILE UNIT TIME OUTCOME [POLICY]")
    sources = {" ".join([Path(x[0]).stem, *x[3:]]): Source(*x) for x in options.csv}
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in options.tables or TABLES:
            rows = TABLES[name](sources, options.draws, partial(pool.map, chunksize=5))
            table = pd.DataFrame.from_dict(dict(tqdm(rows, name, disable=None)), orient="index")
            cells = table.map(lambda value: "" if np.isnan(value) else f"{value:.3f}")
            print(tabulate(cells, [name, *table], "github", disable_numparse=True), flush=True)
            print()


if __name__ == "__main__":
    main()
