"""A plugin that spares the suite work that tests nothing."""

import gc
import os
from collections import Counter
from contextlib import contextmanager, suppress

import pytest
from matplotlib.figure import Figure

from gmrfdask.engine._tasks import one_blas_thread

# Long files with few tests, which would otherwise start last and keep one process waiting. The
# first also compiles most kernels, while the others need almost none.
FIRST = "tests/test_scripts.py", "tests/engine/cluster/", "tests/io/remote/"
LAST = "tests/kernels/test_compile.py"  # finds the kernels compiled
CONCURRENT = "tests/engine/", "tests/kernels/"  # need threads and processes to run side by side
WORKER = os.environ.get("PYTEST_XDIST_WORKER")
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []

gc.set_threshold(50_000, 20, 20)


def pytest_configure(config):
    config.option.loadscopereorder = False  # pytest-xdist then follows the order below


def pytest_collection_modifyitems(items):
    """Going by the number of tests mixes the folders, so two seldom compile one kernel at once."""
    counts = Counter(item.path for item in items)
    if WORKER:
        items.sort(
            key=lambda item: (
                item.nodeid.startswith(LAST),
                not item.nodeid.startswith(FIRST),
                -counts[item.path],
                item.path,
            )
        )


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _collect_garbage_once():
    """What outlives a file of tests is modules and compiled code, which need no further visits."""
    yield
    gc.collect()
    gc.freeze()


@contextmanager
def own_core():
    """Keep this process's threads on one core, if the other cores have test processes too.

    Most tests are small, so their threads do little but pass the GIL, which is dearer across cores.
    """

    def schedule(cores, policy):
        for thread in map(int, os.listdir("/proc/self/task")):
            with suppress(OSError):  # it has ended, or a sandbox forbids this
                os.sched_setaffinity(thread, cores)
                os.sched_setscheduler(thread, policy, os.sched_param(0))

    if not 0 < len(CORES) <= int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 0)):
        yield
        return
    schedule([CORES[int(WORKER.removeprefix("gw")) % len(CORES)]], os.SCHED_BATCH)
    yield
    schedule(CORES, os.SCHED_OTHER)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    if item.nodeid.startswith(CONCURRENT) or "thread" in item.name:
        return (yield)
    with own_core(), one_blas_thread():  # or else each small task sets and lifts that limit
        return (yield)


arrangements, save_figure = set(), Figure.savefig


def save_with_less_layout(figure, *arguments, **options):
    """Draw every figure, but fit the margins only once for each arrangement of labelled panels.

    Fitting them draws it a second time and measures each label, which triples the time.
    """
    panels = tuple((axes.get_position().bounds, axes.get_xlabel()) for axes in figure.axes)
    if panels in arrangements:
        figure.set_layout_engine(None)
    arrangements.add(panels)
    return save_figure(figure, *arguments, **options)


Figure.savefig = save_with_less_layout
