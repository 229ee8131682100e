"""The ways in which users hold one panel: its index, its labels, its container and its times."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa


def dates(start, freq, zone=None):
    return lambda count: pd.date_range(start, periods=count, freq=freq, tz=zone)


def months(count):
    return pd.period_range("2011-10", periods=count, freq="M")


# Each gives so many consecutive times. The clocks change, or a year ends, within the first five.
TIMES = {
    "counted": np.arange,
    "every fifth year": lambda count: 1950 + 5 * np.arange(count),
    "quarters as fractions": lambda count: 1999.5 + np.arange(count) / 4,
    "yyyymm": lambda count: 100 * months(count).year + months(count).month,
    "Stata's months": lambda count: pd.Index([f"{x.year}m{x.month}" for x in months(count)]),
    "month ends": lambda count: months(count).to_timestamp(how="end").normalize(),
    "every tenth day": dates("2020-12-12", "10D"),
    "weekdays in Berlin": dates("2021-03-24", "B", "Europe/Berlin"),
    "hours in New York": dates("2020-10-31 23:00", "60min", "America/New_York"),
    "hours as text": lambda count: TIMES["hours in New York"](count).astype(str),
    "durations": lambda count: pd.to_timedelta(36 * np.arange(count), unit="h"),
}

# Each gives so many distinct labels, in no order.
LABELS = {
    "numbers": lambda count, rng: np.arange(count),
    "long numbers": lambda count, rng: 10**17 + rng.permutation(count),
    "fractions": lambda count, rng: rng.permutation(count) / 8 - 1,
    "words": lambda count, rng: np.array([f"no. {k}" for k in rng.permutation(count)], object),
    "categories": lambda count, rng: pd.Categorical(
        [f"u{k}" for k in range(count)], [f"u{k}" for k in rng.permutation(count + 2)]
    ),
}


def with_a_counter(data, names):
    """As pd.concat indexes the frames of the periods, each of which counts its own rows."""
    counter = data.groupby("time").cumcount()
    return data.set_axis(
        pd.MultiIndex.from_arrays([data["time"].factorize()[0], counter], names=names)
    )


INDEXES = {
    "plain": lambda data: data,
    "repeated": lambda data: data.set_axis(np.arange(len(data))[::-1] // 3),
    "text": lambda data: data.set_axis([f"row {k}" for k in range(len(data))]),
    "a counter": lambda data: with_a_counter(data, [None, None]),
    "a named counter": lambda data: with_a_counter(data, ["wave", "row"]),
    "unit and time": lambda data: data.set_index(["unit", "time"]),
}

CONTAINERS = {
    "pandas": lambda data: data,
    "nullable": lambda data: data.convert_dtypes(),
    "Arrow in pandas": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "Arrow": lambda data: pa.Table.from_pandas(data, preserve_index=False),
    "dict": lambda data: {name: column.array for name, column in data.items()},
}
WITH_AN_INDEX = ["pandas", "nullable", "Arrow in pandas"]


def relabelled(values, labels):
    """Each of the distinct values, in ascending order, replaced by one of `labels(count)`."""
    codes, distinct = pd.factorize(values, sort=True)
    return pd.Series(labels(len(distinct))).array.take(codes)


def respelled(times, consecutive):
    """Whole numbers as the `consecutive(count)` times, with the same gaps."""
    elapsed = (times - times.min()).to_numpy()
    periods = elapsed // np.gcd.reduce(elapsed)
    return pd.Series(consecutive(periods.max() + 1)).array.take(periods)
