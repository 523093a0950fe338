"""Gather the rows of a table, in a temporary file if they are many."""

from collections.abc import Iterable
from contextlib import ExitStack
from tempfile import TemporaryFile

import numpy as np

from gmrfdask.engine._scratch import scratch_folder

_IN_MEMORY_BYTES = 2**28


def stack_rows(batches: Iterable[np.ndarray], width: int) -> np.ndarray:
    """Return the float64 batches one below the other."""
    kept: list[np.ndarray] = []
    size = 0
    with ExitStack() as stack:
        file = None
        for values in batches:
            kept.append(values)
            size += values.nbytes
            if size > _IN_MEMORY_BYTES:
                folder = scratch_folder(2 * _IN_MEMORY_BYTES, "more of the table")
                file = file or stack.enter_context(TemporaryFile(dir=folder))
                file.writelines(each.tobytes() for each in kept)
                kept.clear()
        if file is None:
            return kept[0] if len(kept) == 1 else np.concatenate([np.empty((0, width)), *kept])
        file.flush()
        return np.asarray(np.memmap(file, np.float64, mode="c")).reshape(-1, width)
