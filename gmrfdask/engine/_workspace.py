"""Buffers that a thread uses again, since the system is slow to supply fresh pages."""

import threading
from typing import Any

import numpy as np

_MOST_BYTES_KEPT = 2**26  # twice a full block of doubles
_kept = threading.local()


def workspace(name: str, size: int, dtype: Any) -> np.ndarray:
    """Return an uninitialised vector, which is valid until this thread next asks for the name."""
    needed = size * np.dtype(dtype).itemsize
    buffer = getattr(_kept, name, None)
    if buffer is None or not needed <= len(buffer) <= 4 * needed:
        buffer = np.empty(needed, np.uint8)
        setattr(_kept, name, buffer if needed <= _MOST_BYTES_KEPT else None)
    return buffer[:needed].view(dtype)
