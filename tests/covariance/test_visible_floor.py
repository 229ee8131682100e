"""The lower bound on the visible share, which lets the check on errors skip the exact one."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hdreg import HDOLS
from hdreg.covariance.visible import Visibility


@given(st.integers(0, 10_000), st.integers(2, 30), st.integers(1, 12), st.floats(0, 3))
def test_the_floor_lies_under_the_dense_share(seed, clusters, q, by_cluster):
    rng = np.random.default_rng(seed)
    n = 90
    codes = np.unique(rng.integers(0, clusters, n), return_inverse=True)[1]
    members = 1.0 * (codes[:, None] == np.arange(codes.max() + 1))
    W = rng.normal(size=(n, q)) + by_cluster * members @ rng.normal(size=(codes.max() + 1, q))
    shared = rng.uniform(0.2, 1, n)
    X = np.column_stack([np.ones(n), W])
    N, a = np.eye(n) - X @ np.linalg.pinv(X), np.linalg.pinv(X)[1]
    noise = np.eye(n) + (members @ members.T) * np.outer(shared, shared)
    scores = (members * a[:, None]).T @ N
    share = np.trace(scores @ noise @ scores.T) / (a @ noise @ a)

    design = HDOLS(rng.normal(size=n), W, X[:, :1]).fit()._est.design
    floor = Visibility(design.N, codes).floor(a[None], shared)
    assert 0 <= floor <= share + 1e-12
    if q == 1 and clusters > 25 and by_cluster < 0.5:  # little leverage, so it is of use
        assert floor > 0.7 * share
