"""Backtests: forecasts of each period from the earlier ones, equal to those of refits.

`history.py` puts a sample in time order and cuts it into windows. Start with `forecasts.py`, which
offers each window to three routes: `kernel.py`, `triangle.py` and `refits.py`. `tuning.py`
chooses the ridge. `results.py` has the `Backtest` that users get, with its test from
`clark_west.py` and its warnings from `look_ahead.py`.
"""
