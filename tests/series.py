"""Series and panels in time, for the tests of time= and of backtests."""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from hdreg import HdregWarning, hdols


def autoregression(rng, rho, *shape):
    shocks = rng.normal(size=shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], shocks, axis=0)


def series(periods=60, q=4, units=1, seed=0, rho=0.7):
    """Sorted by the period t, and then by unit. The controls have unequal scales and means."""
    rng = np.random.default_rng(seed)

    def variable():
        return autoregression(rng, rho, periods, units).ravel()

    t, unit = np.divmod(np.arange(periods * units), units)
    controls = {f"x{j + 1}": (1 + j % 3) * variable() + j % 2 for j in range(q)}
    z, noise = variable(), variable()
    D = z + 0.5 * variable()
    y = 1 + D + 0.5 * controls["x1"] + noise
    weights = rng.uniform(0.5, 3, len(t))
    return pd.DataFrame({"t": t, "unit": unit, "y": y, "D": D, "z": z, "w": weights} | controls)


def fit_with_lags(formula, data, **options):
    """Without the warning that the first rows have no lag."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missing values", HdregWarning)
        return hdols(formula, data, **options)


def tenths(t):
    """Ten blocks of the distinct times, as equal as can be."""
    places = pd.Series(t).rank(method="dense").to_numpy(dtype=int) - 1
    return places * 10 // (places.max() + 1)
