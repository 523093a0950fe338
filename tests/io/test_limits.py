"""What cannot fit in memory is refused from its metadata."""

import numpy as np
import pytest
import zarr

import gmrfdask as gd


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        (
            (1, 40_000, 40_000),
            (1, 40_000, 40_000),
            "needs 17.9 GiB to decode; the limit here is 4.0",
        ),
        (
            (10**10, 4, 4),
            (1000, 4, 4),
            "10,000,000,000 entries along time; the limit .* 21,474,836",
        ),
        (
            (100, 10**7, 10**7),
            (1, 1000, 1000),
            r"the limit with this memory is 2.3e\+15. Choose a part",
        ),
    ],
)
def test_a_giant_store(tmp_path, monkeypatch, shape, chunks, message):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (4 * 2**30, -1))  # as by ulimit -v
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2**40)
    group = zarr.open_group(tmp_path)
    group.create_array(
        "v", shape=shape, chunks=chunks, dtype="f4", dimension_names=("time", "y", "x")
    )
    group.create_array(
        "time", shape=shape[:1], chunks=(10**6,), dtype="f8", dimension_names=["time"]
    )
    with pytest.raises(gd.InputError, match=message):
        gd.open_lattice(tmp_path)


def test_a_part_of_a_giant_store(tmp_path):
    store = zarr.create_array(tmp_path, shape=(10**7, 10**7), chunks=(100, 100), dtype="f4")
    store[5000:5002, 7000:7002] = 1
    x = gd.open_lattice(tmp_path, sel={"y": slice(5000, 5001), "x": slice(7001, 7002)})
    np.testing.assert_array_equal(x, [[[1, 0], [1, 0]]])
