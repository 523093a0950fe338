"""Checkpoints: for each step of a run, which of its parts are done, and what they gave."""

import io
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import is_dataclass
from importlib.metadata import version
from itertools import count
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any
from zipfile import BadZipFile, ZipFile

from gmrfdask._errors import InputError, warn
from gmrfdask.engine._fingerprint import fingerprint
from gmrfdask.storage._lock import exclusive

_MOST_TIME_SAVING = 0.05  # of a step's time; saving after every part could take most of it
# A run that is refused sooner than this is simply started again, with no --overwrite needed.
_SECONDS_WORTH_KEEPING = 30
_REMEDY = "Leave out --resume and add --overwrite to start again."
_PLAIN_NAMES = {"ndarray", "dtype", "_reconstruct", "_frombuffer", "scalar", "range", "slice"}

step_files: ContextVar[Iterator[Path] | None] = ContextVar("step_files", default=None)


@contextmanager
def checkpoint(
    path: str | os.PathLike[str], *, resume: bool = False, overwrite: bool = False
) -> Iterator[None]:
    """Record the progress of each long step made inside a ``with`` block.

    If the run is stopped, the same code with ``resume=True`` does only the blocks, paths, chains
    and replicates that are missing, with the same seeds. The checkpoint is removed when the
    ``with`` block ends without an error.

    Parameters
    ----------
    path : str or path
        A folder on this machine. Workers need not see it.
    resume : bool
        Continue from the checkpoint, if there is one.
    overwrite : bool
        Discard the checkpoint, if there is one and ``resume`` is false.

    Raises
    ------
    InputError
        If a checkpoint exists and neither flag is set, or it is of other data, options, code or
        release, or another run is using it.

    Examples
    --------
    >>> import tempfile
    >>> import gmrfdask as gd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with gd.checkpoint(f"{folder}/run.checkpoint", resume=True):
    ...         means = gd.replicate(lambda rng: rng.random(100).mean(), 20, seed=0)
    >>> round(float(sum(means)) / 20, 1)
    0.5
    """
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The checkpoint {folder} is a file; name a folder instead.")
    with exclusive(folder.resolve()):
        _prepare(folder, resume, overwrite)
        files, started = (folder / f"pass-{n}.zip" for n in count()), time.monotonic()
        token = step_files.set(files)
        try:
            yield
        except InputError:
            if not resume and time.monotonic() - started < _SECONDS_WORTH_KEEPING:
                _remove(folder)
            raise
        finally:
            step_files.reset(token)
        _remove(folder)


def _prepare(folder: Path, resume: bool, overwrite: bool) -> None:
    if resume and any(folder.glob("pass-*.npz")):
        raise InputError(f"The checkpoint {folder} is from an earlier release. {_REMEDY}")
    if not resume and _files_in(folder, ".zip", ".npz"):
        if not overwrite:
            raise InputError(
                f"{folder} holds an unfinished run. Continue it with --resume (resume=True), "
                "or start again with --overwrite (overwrite=True)."
            )
        _remove(folder)


def _files_in(folder: Path, *suffixes: str) -> list[Path]:
    return [file for file in folder.glob("pass-*") if file.suffix in suffixes]


def _remove(folder: Path) -> None:
    for file in _files_in(folder, ".zip", ".npz", ".partial"):
        file.unlink()
    with suppress(OSError):  # absent, or it also holds files that are not ours
        folder.rmdir()


def recording() -> bool:
    """Say whether steps are being recorded. They are told apart by their order, so skip none."""
    return step_files.get() is not None


class SavedStep:
    """The next step of the active checkpoint. Without one it keeps nothing.

    ``identity`` names all that the step's results depend on, and is called only for a checkpoint.
    """

    def __init__(self, label: str, identity: Callable[[], dict[str, Any]] = dict) -> None:
        files = step_files.get()
        self._file = next(files) if files else None
        self._label, self._not_before = label, 0.0
        named = {"release": version("gmrfdask"), "analysis": label, **identity()} if files else {}
        self._identity = {name: fingerprint(value) for name, value in named.items()}

    def restore(self) -> Any:
        """Return the state that was last saved, or None."""
        if self._file is None or not self._file.exists():
            return None
        try:
            with ZipFile(self._file) as stored:  # which checks the bytes against their CRC
                identity = _load(stored.read("identity"))
                for name in self._identity | identity:
                    then, now = identity.get(name, "absent"), self._identity.get(name, "absent")
                    if then != now:
                        fault = "differs" if "#" in then + now else f"was {then} and is now {now}"
                        raise InputError(
                            f"The checkpoint {self._file.parent} is from other data or options: "
                            f"{name} {fault}. {_REMEDY}"
                        )
                return _load(stored.read("state"))
        except (OSError, KeyError, EOFError, BadZipFile, pickle.PickleError) as error:
            raise InputError(f"The checkpoint {self._file} is damaged. {_REMEDY}") from error

    def save(self, state: Any, *, last: bool = False) -> None:
        """Store a state; but for the last, only if that takes no noticeable share of the time."""
        started = time.monotonic()
        if self._file is None or (started < self._not_before and not last):
            return
        partial = self._file.with_suffix(".partial")
        try:
            partial.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as stream:
                with ZipFile(stream, "w") as stored:
                    for name, value in ("identity", self._identity), ("state", state):
                        with stored.open(name, "w", force_zip64=True) as member:
                            _Pickler(member, protocol=5).dump(value)
                stream.flush()
                os.fsync(stream.fileno())
        except (OSError, pickle.PickleError, TypeError, AttributeError) as error:
            with suppress(OSError):  # a full disk is no reason to lose the work in memory
                partial.unlink()
            self._file = None
            warn(f"The step {self._label!r} cannot be resumed from {partial.parent}: {error}.")
            return
        partial.replace(self._file)
        self._not_before = started + (time.monotonic() - started) / _MOST_TIME_SAVING


def _plain(thing: Any) -> Any:
    """Admit only what builds arrays, generators and records, so that loading runs no other code."""
    module, name = str(getattr(thing, "__module__", None)), getattr(thing, "__name__", None)
    record = is_dataclass(thing) or hasattr(thing, "_fields")
    basic = module.partition(".")[0] in ("numpy", "builtins") and name in _PLAIN_NAMES
    if not (record or basic or thing is complex or module.startswith("numpy.random.")):
        raise pickle.PickleError(f"a checkpoint holds numbers, arrays and records, not {name}")
    return thing


class _Pickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, type | FunctionType | BuiltinFunctionType):
            _plain(thing)
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        known = module in sys.modules or module.startswith("numpy.")
        return _plain(super().find_class(module, name) if known else None)


def _load(stored: bytes) -> Any:
    return _Unpickler(io.BytesIO(stored)).load()
