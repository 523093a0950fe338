"""Hot loops, compiled by Numba on first use and kept on disk."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

from gmrfdask._kernels._cache import KernelCache
from gmrfdask._kernels._callee import CalleeCompiler


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return ``numba.njit`` with these options, the GIL released, and a cache on disk."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled: Any = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)  # type: ignore[call-overload]
        if is_jitted(compiled):  # unless NUMBA_DISABLE_JIT is set
            compiled._cache = KernelCache(function)  # type: ignore[attr-defined]
        return compiled

    return decorate


def subkernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Mark a function that only kernels call. It is optimised once, within each of them.

    Called from Python, it runs uncompiled.
    """
    decorate: Callable[[Callable[..., Any]], Any] = register_jitable(
        no_cfunc_wrapper=True, pipeline_class=CalleeCompiler, **options
    )
    return decorate


def read_only(array: np.ndarray) -> np.ndarray:
    """Give an array one layout and flag, so that a kernel is compiled once for each type."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
