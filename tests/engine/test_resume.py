"""Long steps that are stopped while they compute go on where they were."""

import pickle
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import gmrfdask as gd
from gmrfdask.engine import _checkpoint, _tasks
from tests.gapfill.reference import tiles
from tests.results.equality import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")  # of such small cases
RNG = np.random.default_rng(0)
TABLE = RNG.normal(size=(80, 600))
FIELD = gd.simulate(gd.Exponential(2), shape=(24, 24), samples=6, seed=0).to_numpy()
CLASSES = (FIELD > 0).astype(float)
STENCIL = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]], 1.0)


def graph(seed=0):
    return gd.select_graph(da.from_array(TABLE, (20, 600), name="table"), seed=seed)


def em(seed=0):
    return gd.fit_clipped(CLASSES[0], gd.Exponential, method="sem", steps=12, chains=4, seed=seed)


def bootstrap(seed=0):
    fit = gd.fit_clipped(CLASSES, gd.Exponential, method="pairwise", seed=0)
    return gd.area_average(CLASSES, fit, replicates=100, seed=seed)


def outliers():
    with tiles(8):
        return gd.find_outliers(da.from_array(FIELD[0], 8, name="field"), STENCIL, threshold=1.5)


def replicates():
    return gd.replicate(lambda rng: {"draw": rng.random(2)}, 20, seed=0)


def count_tasks(patch, label, stop_after=None, stop=None):
    """Return a list that gets an entry for each finished task of the step with this label."""
    counted, current, run, progress = [], [], _tasks._run_locally, _tasks.progress
    on_cluster = _tasks._run_on_cluster

    def noting(name, total):
        current.append(name)
        return progress(name, total)

    def counting(finished):
        def count(index, result):
            finished(index, result)
            if wanted:
                counted.append(index)
                if len(counted) == stop_after:
                    stop()

        wanted = current[-1] == label
        return count

    patch.setattr(_checkpoint, "_MOST_TIME_SAVING", np.inf)
    patch.setattr(_tasks, "progress", noting)
    patch.setattr(_tasks, "_run_locally", lambda wave, finished: run(wave, counting(finished)))
    patch.setattr(_tasks, "_run_on_cluster", lambda *a: on_cluster(*a[:2], counting(a[2]), a[3]))
    return counted


def interrupt():
    raise KeyboardInterrupt


def resume_and_compare(job, label, folder, done):
    with pytest.MonkeyPatch.context() as patch, gd.checkpoint(folder / "whole"):
        every, undisturbed = count_tasks(patch, label), job()
    with pytest.MonkeyPatch.context() as patch, gd.checkpoint(folder / "c", resume=True):
        rest, resumed = count_tasks(patch, label), job()
    assert len(rest) == len(every) - done > 0
    assert_same(resumed, undisturbed)
    assert not (folder / "c").exists()


@pytest.mark.parametrize(("job", "label"), [(graph, "Tracing paths"), (em, "EM chains")])
def test_a_killed_process_redoes_only_the_missing_tasks(job, label, tmp_path):
    program = f"""
import os, pytest, gmrfdask as gd
from tests.engine.test_resume import count_tasks, {job.__name__} as job
count_tasks(pytest.MonkeyPatch(), {label!r}, 2, lambda: os.kill(os.getpid(), 9))
with gd.checkpoint({str(tmp_path / "c")!r}):
    job()
"""
    killed = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL
    resume_and_compare(job, label, tmp_path, 2)


def stop(job, label, folder):
    with pytest.MonkeyPatch.context() as patch:
        count_tasks(patch, label, 3, interrupt)
        with (
            pytest.raises(KeyboardInterrupt),
            gd.checkpoint(folder),
            dask.config.set(scheduler="sync"),
        ):
            job()


@pytest.mark.parametrize(
    ("job", "label"),
    [(bootstrap, "Bootstrap"), (outliers, "Residuals"), (replicates, "Replicates")],
)
def test_an_interrupted_step_redoes_only_the_missing_tasks(job, label, tmp_path):
    stop(job, label, tmp_path / "c")
    resume_and_compare(job, label, tmp_path, 3)


def test_a_run_without_a_seed_resumes_with_the_one_it_drew_on_a_cluster_too(tmp_path, local_client):
    stop(lambda: em(None), "EM chains", tmp_path)
    with pytest.raises(gd.InputError, match="other data"), gd.checkpoint(tmp_path, resume=True):
        em(1)
    with local_client(), gd.checkpoint(tmp_path, resume=True):
        resumed = em(None)
    assert_same(resumed, em(resumed.options["seed"]))


def test_another_release_is_refused(tmp_path, monkeypatch):
    stop(replicates, "Replicates", tmp_path)
    monkeypatch.setattr(_checkpoint, "version", lambda name: "9.0")
    with pytest.raises(gd.InputError, match="release was"), gd.checkpoint(tmp_path, resume=True):
        replicates()
    np.savez(tmp_path / "pass-0.npz")  # as the first release named it
    with (
        pytest.raises(gd.InputError, match="earlier release"),
        gd.checkpoint(tmp_path, resume=True),
    ):
        pass


def test_a_checkpoint_runs_no_code(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    with zipfile.ZipFile(tmp_path / "pass-0.zip", "w") as stored:
        stored.writestr("identity", pickle.dumps(Touch()))
    with pytest.raises(gd.InputError, match="damaged"), gd.checkpoint(tmp_path, resume=True):
        replicates()
    assert not (tmp_path / "touched").exists()


def test_results_that_cannot_be_kept_are_still_returned(tmp_path):
    with gd.checkpoint(tmp_path / "c"), pytest.warns(gd.GmrfWarning, match="cannot be resumed"):
        assert len(gd.replicate(lambda rng: pd.Series([1]), 3, seed=0)) == 3


def test_a_quick_refusal_leaves_no_checkpoint_in_the_way(tmp_path):
    with pytest.raises(gd.InputError, match="constant"), gd.checkpoint(tmp_path / "c"):
        gd.select_neighbourhood(da.ones((2, 30, 30)), 1)
    assert not (tmp_path / "c").exists()
