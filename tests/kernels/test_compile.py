"""After ``gmrfdask compile`` nothing is left to compile.

That no signature is missing is checked in every test of the suite, by ``listing.py``.
"""

import importlib
import inspect
from collections import namedtuple
from pathlib import Path

import numba
import numpy as np
from click.testing import CliRunner

import gmrfdask
from gmrfdask._kernels import _cache, _signatures, kernel
from gmrfdask._kernels._signatures import LISTING, read_line, write_line
from gmrfdask.cli._main import main
from gmrfdask.linalg import _cholesky
from tests.kernels import listing

ROOT = Path(gmrfdask.__file__).parents[1]


def add_with_callees(function, reached):
    reached.add(function)
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if inspect.isfunction(callee := getattr(value, "py_func", value)) and callee not in reached:
            add_with_callees(callee, reached)


def test_the_command_leaves_every_kernel_in_the_cache():
    done = CliRunner().invoke(main, "compile", catch_exceptions=False)
    entries = [read_line(line) for line in LISTING.read_text().splitlines()]
    assert f"All {len(entries)} kernels are ready" in done.stdout
    for each, signature in entries:
        name = each._cache._file_name(signature, each.targetctx)
        assert any((folder / name).exists() for folder in _cache.cache_folders()), name

    sources = {file: file.read_text("utf-8") for file in ROOT.glob("gmrfdask/**/*.py")}
    assert not [
        file for file, text in sources.items() if "jit(" in text and "_kernels" not in file.parts
    ]
    names = [
        ".".join(file.relative_to(ROOT).with_suffix("").parts)
        for file, text in sources.items()
        if "\n@kernel(" in text
    ]
    members = (each for name in names for each in vars(importlib.import_module(name)).values())
    kernels = {each.py_func for each in members if numba.extending.is_jitted(each)}
    reached = set()
    for each, _ in entries:
        add_with_callees(each.py_func, reached)
    assert len(kernels) > 30
    missed = [f"{each.__module__}.{each.__name__}" for each in kernels - reached]
    assert not missed, f"Run the tests of {missed} with --record-kernels."


def test_a_call_with_unlisted_types_is_noticed(monkeypatch):
    for name, value in ("seen", set()), ("unlisted", []), ("load", lambda *_: None):
        monkeypatch.setattr(listing, name, value)
    _cholesky._number_slots._cache.load_overload((numba.int8[::1], numba.int64), None)
    assert listing.unlisted == ['["linalg._cholesky._number_slots", "int8 1 C", "int64"]']
    listing.unlisted.clear()


def test_types_survive_the_listing(monkeypatch):
    pair = namedtuple("Pair", "first second", module=_signatures.__name__)
    monkeypatch.setattr(_signatures, "Pair", pair, raising=False)
    table = np.zeros((3, 4), "f4")
    values = table, table.T, table[:, ::2], np.broadcast_to(table, table.shape), table > 0, None
    values += 1, 1j, True, (1, 2), (1, table), pair(table, 1.0), np.random.default_rng(0)
    signature = tuple(map(numba.typeof, values))
    line = write_line(_cholesky._number_slots, signature)
    assert read_line(line) == (_cholesky._number_slots, signature)


def test_the_command_fails_if_its_work_would_be_lost(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(_cache, "cache_folders", lambda: [tmp_path / "file" / "cache"])
    monkeypatch.setattr(_signatures, "read_line", lambda _: (kernel()(lambda: 1), ()))
    done = CliRunner().invoke(main, "compile", catch_exceptions=False)
    assert done.exit_code == 2
    assert f"cannot be kept in {tmp_path / 'file' / 'cache'} (Not a directory)" in done.stderr
