import os
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from hdreg import HDOLS, hdols
from hdreg.storage import dask_storage
from tests.oracles import assert_close, hard_design, problem


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
        yield connected


@pytest.mark.parametrize("p", [problem("very wide"), hard_design("condition 1e6", q=300)])
def test_a_cluster_gives_the_dense_fit(client, p):
    res = HDOLS(p.y, da.from_array(p.W, chunks=(-1, 70)), p.T).fit()
    assert_close(res.params, p.fit().params)
    assert_close(res.sigma2, p.fit().sigma2)


def test_long_passes_show_progress(client, monkeypatch, capsys):
    monkeypatch.setattr(dask_storage, "_QUIET_SECONDS", 1e-6)
    monkeypatch.setattr(dask_storage, "_REDRAW_SECONDS", 0.01)
    p = problem("very wide")
    HDOLS(p.y, da.from_array(p.W, chunks=(-1, 20)), p.T).fit()
    assert "100% Completed" in "".join(capsys.readouterr())


@pytest.mark.slow
def test_losing_a_worker_in_the_middle_changes_nothing(client, tmp_path):
    p, marker = problem("very wide"), tmp_path / "stopped"

    def stop_once(block, block_id=None):
        if block_id == (0, 5) and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    W = da.from_array(p.W, chunks=(-1, 10)).map_blocks(stop_once, meta=np.zeros((0, 0)))
    res = HDOLS(p.y, W, p.T).fit()
    assert marker.exists()
    assert_close(res.params, p.solve())
    client.wait_for_workers(2)  # let the replacement start before the cluster closes


@pytest.mark.slow
def test_first_fits_from_several_threads():
    code = """
from concurrent.futures import ThreadPoolExecutor
import dask.array as da, numpy as np, hdreg
W = np.random.default_rng(0).normal(size=(9, 40))
fit = lambda W_: hdreg.HDOLS(W[:, 0] ** 2, W_).fit().params
with ThreadPoolExecutor(4) as pool:
    assert np.allclose(list(pool.map(fit, [da.from_array(W, (9, 7))] * 4)), fit(W))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr


def test_a_matrix_in_a_formula_gives_the_same_numbers_on_a_cluster(client, wide, rng):
    M = rng.normal(size=(30, 80))
    M[3, 5] = np.nan
    fits = [
        hdols("y ~ unpen(D) + x1:x9 + block(M)", {**wide, "M": held}, missing="fill")
        for held in (M, da.from_array(M, chunks=(-1, 40)))
    ]
    assert_close(fits[1].params, fits[0].params)
    assert_close(fits[1].blocks.penalty, fits[0].blocks.penalty)
    assert_close(fits[1].effect().conf_int(), fits[0].effect().conf_int())
