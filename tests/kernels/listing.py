"""A plugin that holds every test to the listing from which ``gmrfdask compile`` works."""

import inspect

import pytest
from numba import types
from numba.core.targetconfig import ConfigStack

from gmrfdask._kernels._cache import KernelCache
from gmrfdask._kernels._signatures import LISTING, read_line, write_line

REMEDY = "Run these tests again with --record-kernels, or avoid a needless second signature."
listed, seen, unlisted = set(LISTING.read_text().splitlines()), set(), []
load = KernelCache.load_overload


def noting(cache, signature, context):
    """Numba asks the cache once for each signature that a process meets, be it warm or cold."""
    function = cache._function
    literal = any(isinstance(kind, types.Literal) for kind in signature)  # only from other kernels
    if function.__module__.startswith("gmrfdask.") and not literal:
        seen.add(line := write_line(function, signature))
        if line not in listed and not ConfigStack():  # a callee is compiled with its caller
            unlisted.append(line)
    return load(cache, signature, context)


KernelCache.load_overload = noting


def pytest_addoption(parser):
    parser.addoption(
        "--record-kernels",
        action="store_true",
        help="add the kernels' signatures that these tests meet to the listing (not with -n)",
    )


def pytest_configure(config):
    if config.option.record_kernels and config.getoption("numprocesses", None):
        raise pytest.UsageError("--record-kernels needs one process: leave out -n")


@pytest.fixture(autouse=True)
def _kernels_are_listed(request):
    yield
    found, unlisted[:] = list(unlisted), []
    if found and not request.config.option.record_kernels:
        pytest.fail("\n".join(["gmrfdask compile would miss:", *found, REMEDY]), pytrace=False)


def fits(line):
    try:
        kernel, signature = read_line(line)
        return len(signature) == len(inspect.signature(kernel.py_func).parameters)
    except (ImportError, AttributeError):
        return False


def pytest_sessionfinish(session):
    if session.config.option.record_kernels:
        LISTING.write_text("".join(f"{line}\n" for line in sorted(filter(fits, listed | seen))))
