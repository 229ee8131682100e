"""The `time_cliffs` section of run.py: how calls grow with the periods and the lags."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tools import allocated, frame, race, summary_of

from hdreg import FormulaError, hdols, hdsynth


def hac_lags() -> None:
    def call(periods: int, maxlags: int) -> Any:
        data = frame(periods, 5).assign(t=np.arange(periods))
        options = {"time": "t", "cov_type": "HAC", "maxlags": maxlags}
        return partial(summary_of, "y ~ unpen(D) + x1:x5", data, **options)

    base = call(12_000, 400)
    for title, longer in (("lags", call(12_000, 4000)), ("periods and lags", call(120_000, 4000))):
        race(f"HAC at ten times the {title}", longer, {"12,000 periods, 400 lags": base}, 3)
        print(f"    {allocated(longer) / allocated(base):.1f} x the memory")


def lag_ranges() -> None:
    data = frame(4000, 5).assign(t=np.arange(4000))

    def fit(lags: int, rows: int = len(data)) -> None:
        with suppress(FormulaError):
            hdols(f"y ~ lag(x1:x5, 0:{lags})", data[:rows], time="t").params  # noqa: B018

    ready = partial(hdols, "y ~ x1:x1505", frame(3700, 1505))
    peers = {"30 lags": partial(fit, 30), "as columns": lambda: ready().params}
    race("lag(x1:x5, 0:300)", partial(fit, 300), peers, 3)
    race("  refusing a million lags", partial(fit, 10**6, 100), {"3": partial(fit, 3, 100)}, 3)


def backtest_in_dollars() -> None:
    def call(data: pd.DataFrame) -> Any:
        return hdols("y ~ unpen(D) + x1:x1200", data, time="t").backtest

    data = frame(400, 1200).assign(t=np.arange(400))
    plain = {"without it": call(data)}
    race("a backtest with a column in dollars", call(data.assign(x1=1e5 * data["x1"])), plain)


def long_panels() -> None:
    def call(periods: int, method: str) -> Any:
        unit, t = np.divmod(np.arange(20 * periods), periods)
        data = frame(len(t), 1).assign(unit=unit, t=t, D=(unit == 0) & (t >= 0.95 * periods))
        return lambda: str(hdsynth("y ~ D | unit + t", data, method=method).summary())

    for method in ("ridge", "sdid", "sc", "did", "interpolator"):
        short = {"146 periods": call(146, method)}
        race(f"hdsynth on 20 units and 1,460 periods, {method}", call(1460, method), short, 2)


def time_cliffs() -> None:
    hac_lags()
    lag_ranges()
    backtest_in_dollars()
    long_panels()
