"""Clusters that grow, and data that change under a cluster or between two runs."""

import numpy as np
import pytest
import zarr
from distributed import LocalCluster

import gmrfdask as gd

same = np.testing.assert_array_equal


def test_an_adaptive_cluster_without_workers_scales_up():
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, threads_per_worker=1, **loopback) as cluster:
        with (
            pytest.raises(gd.InputError, match="has no workers"),
            gd.connect(scheduler=cluster.scheduler_address, timeout=0.2),
        ):
            pass
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        with gd.connect(scheduler=cluster.scheduler_address) as client:
            assert client.submit(abs, -3).result() == 3


def test_a_store_rewritten_while_the_cluster_holds_its_chunks(tmp_path, local_client):
    store = zarr.create_array(tmp_path, data=np.ones((3, 4, 5)), chunks=(1, 4, 5))
    with local_client(1):
        held = gd.open_lattice(tmp_path).persist()
        assert held.sum() == 60
        store[1] = 2
        same(gd.open_lattice(tmp_path)[:, 0, 0], [1, 2, 1])
