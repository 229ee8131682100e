"""A small cross-section with instruments, for the tests of `hdiv`."""

import numpy as np
import pandas as pd

from tests.treatment.studies import names


def study(n=80, q=6, k=3, strength=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X, Z, (u, e) = rng.normal(size=(n, q)), rng.normal(size=(n, k)), rng.normal(size=(2, n))
    data = pd.DataFrame(np.hstack([X, Z]), columns=[*names("x", q), *names("z", k)])
    D = strength * Z.sum(axis=1) / k**0.5 + X[:, 0] + u
    return data.assign(
        D=D,
        E=Z[:, -1] - u + X[:, 1],
        y=2 * D + X[:, 0] + u + e,
        g=rng.permutation(n) % 20,
        f=rng.permutation(n) % 4,
        w=rng.uniform(0.5, 2, n),
    )
