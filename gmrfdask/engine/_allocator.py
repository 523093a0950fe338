"""Undoing, while our tasks run, a setting of Dask's workers that makes temporary arrays slow.

A nanny sets MALLOC_TRIM_THRESHOLD_, which stops glibc from adapting its thresholds. Every array
over 128 KiB is then mapped and cleared anew, and NumPy code takes up to twice as long.
"""

import ctypes
import os
from contextlib import suppress

_TRIM, _MAP = -1, -3  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
_DEFAULT_MAP, _ADAPTED_MAP = 2**17, 2**25  # glibc's first threshold, and the most that it adapts to


def keep_freed_memory(keep: bool) -> None:
    """Set the thresholds to those that glibc would have reached, or back to the worker's own."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        return
    with suppress(OSError, AttributeError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MAP, _ADAPTED_MAP if keep else _DEFAULT_MAP)
        mallopt(_TRIM, 2 * _ADAPTED_MAP if keep else min(int(trim), 2**31 - 1))
