"""Processes, machines and releases that share a cache never get each other's code."""

import gc
import importlib
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

from gmrfdask._kernels import _cache

CALLER = """
from callee import SHIFT, scaled
from gmrfdask._kernels import kernel

@kernel()
def first(values):
    return scaled(values[0]) + SHIFT
"""
CALLEE = """
from gmrfdask._kernels import subkernel

SHIFT = 0

@subkernel()
def scaled(value):
    return 2 * value
"""
# Forked writers, each with a type of its own, meet before every rename. With Numba's cache that
# gives them all one file. Then the parent, as a later run, prints what it gets for each type.
RACE = """
import multiprocessing, os, numpy as np
from numba.core.registry import cpu_target
from caller import first

def write(dtype):
    rename = os.replace
    os.replace = lambda *paths: (together.wait(60), rename(*paths))
    first(np.ones(1, dtype))

cpu_target.target_context.refresh()
forks, dtypes = multiprocessing.get_context("fork"), ["f8", "f8", "i8", "u8"]
together = forks.Barrier(len(dtypes))
writers = [forks.Process(target=write, args=(dtype,)) for dtype in dtypes]
for writer in writers:
    writer.start()
for writer in writers:
    writer.join()
print([writer.exitcode for writer in writers], [float(first(np.full(1, 3, t))) for t in dtypes])
print(len(first.stats.cache_hits), len(first.stats.cache_misses))
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Calls a small kernel as a new process would. Returns its value, and whether it compiled."""
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(_cache, "user_cache_dir", lambda *_, **__: tmp_path / "home")

    def run():
        _cache._source_digest.cache_clear()
        first = importlib.import_module("caller").first
        value = first(np.array([3.0]))
        del sys.modules["caller"], sys.modules["callee"]
        return value, bool(first.stats.cache_misses)

    return run


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_processes_that_save_at_the_same_moment_each_keep_their_own_code(run, tmp_path):
    path = os.pathsep.join([str(tmp_path), str(Path(_cache.__file__).parents[2])])
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": path}
    printed = subprocess.check_output([sys.executable, "-c", RACE], env=environment, text=True)
    assert printed.splitlines() == ["[0, 0, 0, 0] [6.0, 6.0, 6.0, 6.0]", "3 0"]
    assert [file.suffix for file in (tmp_path / "cache" / "gmrfdask").iterdir()] == [".nbc"] * 3


def test_another_cpu_or_an_edited_callee_compiles_beside_the_first(run, tmp_path, monkeypatch):
    assert run() == (6, True)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("another", "cpu"))
        assert run() == (6, True)
    (tmp_path / "callee.py").write_text(CALLEE.replace("2 *", "5 *"))
    assert run() == (15, True)
    (tmp_path / "callee.py").write_text(CALLEE)
    assert run() == (6, False)


def test_a_damaged_file_is_replaced(run, tmp_path):
    run()
    (file,) = (tmp_path / "cache" / "gmrfdask").iterdir()
    file.write_bytes(file.read_bytes()[:-500] + bytes(500))
    assert [run(), run()] == [(6, True), (6, False)]


def test_a_read_only_cache_is_read_and_what_it_lacks_is_kept_at_home(run, tmp_path, monkeypatch):
    run()
    write = _cache._write_whole

    def only_at_home(path, content):  # permissions would not stop root
        if tmp_path / "home" not in path.parents:
            raise PermissionError(13, "Permission denied")
        write(path, content)

    monkeypatch.setattr(_cache, "_write_whole", only_at_home)
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert run() == (6, False)
    (tmp_path / "callee.py").write_text(CALLEE.replace("= 0", "= 1"))
    assert [run(), run()] == [(7, True), (7, False)]


@pytest.mark.parametrize("collecting", [False, True])
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(collecting):
    def wrong():
        return "1" + 1

    wrong.__module__ = "gmrfdask.wrong"
    gc.enable() if collecting else gc.disable()
    with pytest.raises(numba.TypingError):
        numba.njit(wrong)()
    after = gc.isenabled()
    gc.enable()
    assert after == collecting
