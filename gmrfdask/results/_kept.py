"""Keeping a whole result in the active checkpoint, so that a resumed run has the very same one."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ParamSpec, TypeVar

import xarray as xr

from gmrfdask._errors import warn
from gmrfdask.engine._checkpoint import SavedStep, own_steps, recording
from gmrfdask.results._base import Result
from gmrfdask.results._load import load
from gmrfdask.storage._destination import Destination

P = ParamSpec("P")
R = TypeVar("R", bound=Result)


def kept_by_checkpoints(analysis: Callable[P, R]) -> Callable[P, R]:
    """Make a fit one step of a checkpoint. Another machine might round it differently."""

    @functools.wraps(analysis)
    def step(*args: P.args, **kwargs: P.kwargs) -> R:
        if not recording():
            return analysis(*args, **kwargs)
        given = inspect.signature(analysis).bind(*args, **kwargs).arguments
        saved = SavedStep("Fitting", lambda: {k: _contents(v) for k, v in given.items()})
        if resumed := saved.restore():
            result = _from_files(resumed)
            for message in result.warnings:
                warn(message)
            return result
        with own_steps(saved.number):
            saved.save(files := _as_files(analysis(*args, **kwargs)), last=True)
        return _from_files(files)

    return step


def _contents(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _contents(each) for name, each in value.items()}
    return (value.data, value.dims) if isinstance(value, xr.DataArray) else value


def _as_files(result: Result) -> dict[str, bytes]:
    with TemporaryDirectory() as folder:
        result.save(store := Path(folder, "result"))
        return {name: (store / name).read_bytes() for name in Destination.of(store).files()}


def _from_files(files: dict[str, bytes]) -> Any:
    with TemporaryDirectory() as folder:
        store = Destination.of(folder)
        inside = (
            name for name in files if (Path(store.path) / name).resolve().is_relative_to(store.path)
        )
        store.add({name: files[name] for name in inside}, through=store)
        return load(folder)
