import time

import dask
import numpy as np
import pytest

import gmrfdask as gd
from gmrfdask.engine import _progress


def draw(rng, scale=1.0):
    return scale * rng.random()


def test_draws_depend_only_on_seed_stream_and_number():
    many = gd.replicate(draw, 100, seed=3)
    assert len(set(many)) == 100
    for workers in 1, 4:
        with dask.config.set(num_workers=workers):
            assert gd.replicate(draw, 10, seed=3) == many[:10]
    assert gd.replicate(draw, 10, seed=3, args=[2.0]) == [2 * value for value in many[:10]]
    assert not set(gd.replicate(draw, 10, seed=3, stream=1) + gd.replicate(draw, 10)) & set(many)


def test_replicates_inside_replicates_do_not_wait_for_a_free_worker():
    with dask.config.set(num_workers=1):
        nested = gd.replicate(lambda rng: gd.replicate(draw, 3, seed=1), 2, seed=0)
    np.testing.assert_array_equal(nested, [gd.replicate(draw, 3, seed=1)] * 2)


@pytest.mark.parametrize("options", [{"count": 0}, {"count": 2, "seed": -1}, {"count": 2.5}])
def test_bad_arguments_are_refused(options):
    with pytest.raises(gd.InputError, match="whole number"):
        gd.replicate(draw, **options)


def test_progress_shows_only_on_long_work_and_only_on_standard_error(capsys, monkeypatch):
    with dask.config.set({"gmrfdask.progress": True}):
        monkeypatch.setattr(_progress, "_DELAY_SECONDS", 600)
        gd.replicate(draw, 4, label="Quick")
        assert tuple(capsys.readouterr()) == ("", "")
        monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
        gd.replicate(lambda rng: time.sleep(0.1), 4, label="Slow")
    out, err = capsys.readouterr()
    assert (out, "Slow" in err, "100%" in err) == ("", True, True)
