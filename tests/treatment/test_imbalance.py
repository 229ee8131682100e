"""An effect's `balance`, against the row weights of an explicit regression."""

import numpy as np
import pandas as pd
import pytest

from hdreg import hdols
from tests.oracles import assert_close
from tests.treatment.oracles import residual


@pytest.mark.parametrize("intercept", [1, 0])
def test_the_balance_is_that_of_the_centred_columns(intercept, rng):
    """Without an intercept the row weights do not sum to zero, so the columns' means matter."""
    n, covariates = 120, ["age", "x1", "x2", "x3"]
    data = pd.DataFrame(rng.normal(size=(n, 4)) + np.array([3, 0, 5, -2]), columns=covariates)
    data["D"] = 1.0 * (data.x1 + rng.normal(size=n) > 0)
    data["y"] = data.D + 2 * data.x1 + rng.normal(size=n)
    effect = hdols(f"y ~ {intercept} + unpen(D + age) + x1:x3", data).effect("D", "selection")

    others = np.column_stack([np.ones((n, intercept)), data[["age", *effect.selected]]])
    partialled = residual(data.D.to_numpy(), others)
    row_weights = partialled / (partialled @ partialled)
    assert effect.estimate == pytest.approx(row_weights @ data.y)
    assert (abs(row_weights.sum()) < 1e-9) == bool(intercept)

    columns = data[covariates]
    standardized = (columns - columns.mean()) / columns.std()
    means = standardized.groupby(data.D).mean()
    balance = effect.balance.loc[covariates]
    assert_close(balance.before, means.loc[1] - means.loc[0])
    assert_close(balance.after, row_weights @ standardized)
