"""An output in the making: where its blocks go, and how a stopped run finds them again."""

import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gmrfdask._errors import InputError
from gmrfdask.engine._checkpoint import SavedStep, keep_until_resumed, own_steps, resuming
from gmrfdask.storage._destination import Destination
from gmrfdask.storage._outputs import (
    INCOMPLETE_ROOT,
    ROOT,
    discard,
    empty_store,
    is_incomplete,
    left_incomplete,
    put_in_place,
    require_writable,
    staging,
)

_FINISHED, _IN_PLACE, _BESIDE = "finished", b"in place", b"beside"


@dataclass(frozen=True)
class Unfinished:
    """The folder of one run's ``work``, and the ``store`` that it fills if it writes Zarr."""

    target: Destination
    work: Destination
    in_place: bool

    @property
    def store(self) -> Destination:
        return self.target if self.in_place else self.work / self.target.name

    @property
    def mark(self) -> Destination:
        return self.work / "mark"

    def add(self, folder: Destination, files: Mapping[str, Any]) -> None:
        """Store files, unless this run's work has been cleared away."""
        if self.mark.read() is None:
            raise InputError(
                f"A worker cannot see the unfinished {self.target}. Write to a folder that all "
                "workers share, or to an object store; and let no other run write there."
            )
        folder.add(files, through=self.work)

    def folder(self, name: str) -> Destination:
        """Return a folder for chunks that are only a step on the way."""
        if not self.work.remote:
            Path(self.work.path, name).mkdir(exist_ok=True)
        return self.work / name


def write_output(
    target: Destination,
    overwrite: bool,
    is_store: bool,
    identity: Callable[[], dict[str, Any]],
    write: Callable[[Unfinished], Destination],
) -> None:
    """Let ``write`` make a file or a store, and put it in place. Under a checkpoint it resumes."""
    saved = SavedStep("Writing", lambda: identity() | {"output": str(target)})
    token = saved.restore()
    if token == _FINISHED and target.kind() is not None:
        return
    require_writable(target, overwrite, resuming())
    with staging(target) as beside:
        output = token and _left_behind(target, beside / token)
        if not output:
            output = _begun(target, beside, is_store)
            saved.save(output.work.name, last=True)
        with _cleared_on_failure(output, beside), own_steps(output.work.name):
            new = write(output)
            if not output.in_place:
                put_in_place(new, target, overwrite, resuming())
        saved.save(_FINISHED, last=True)
        discard(beside)


def _left_behind(target: Destination, work: Destination) -> Unfinished | None:
    mode = (work / "mark").read()
    output = Unfinished(target, work, mode == _IN_PLACE)
    return None if mode is None or (output.in_place and not is_incomplete(target)) else output


def _begun(target: Destination, beside: Destination, is_store: bool) -> Unfinished:
    beside.remove_folder()  # which also stops the tasks of an earlier run
    # A bucket cannot rename, so a store goes straight to its place unless that would harm another.
    in_place = is_store and target.remote and (target.kind() is None or is_incomplete(target))
    output = Unfinished(target, beside / uuid.uuid4().hex, in_place)
    if not target.remote:
        os.makedirs((output.store if is_store else output.work).path)
    if in_place:
        empty_store(target)
    elif is_store:
        (output.store / ROOT).write(INCOMPLETE_ROOT)
    output.mark.write(_IN_PLACE if in_place else _BESIDE)
    return output


@contextmanager
def _cleared_on_failure(output: Unfinished, beside: Destination) -> Iterator[None]:
    def clear() -> None:
        if output.mark.read() is None:  # another run has taken over
            return
        if output.in_place:
            output.mark.remove()
            empty_store(output.target)
            (output.target / ROOT).remove()
        elif output.target.remote and left_incomplete(output.target):
            return  # it failed while replacing the old store, so this is the only whole one
        discard(beside)

    try:
        yield
    except BaseException:
        keep_until_resumed(clear)
        raise
