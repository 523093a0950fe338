"""What the benchmarks share: timing, peak memory, the standard store and its read floor."""

import itertools
import threading
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import dask.array as da
import numpy as np
import psutil
import scipy.fft
import zarr

GIB = 2**30


def best_times(*functions, repeat=5):
    """Return each function's shortest time in seconds. They take turns, after one warm-up."""
    for function in functions:
        function()
    times = [[seconds(function) for function in functions] for _ in range(repeat)]
    return np.min(times, axis=0).tolist()


def seconds(function):
    """Time one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


@contextmanager
def peak_memory():
    """Sample the resident memory of this process and its children; ``.bytes`` is the peak."""
    peak, stop, process = SimpleNamespace(bytes=0), threading.Event(), psutil.Process()

    def sample():
        for tick in itertools.count():
            with suppress(psutil.NoSuchProcess):
                if tick % 50 == 0:  # listing children is slow
                    family = [process, *process.children(recursive=True)]
                peak.bytes = max(peak.bytes, sum(each.memory_info().rss for each in family))
            if stop.wait(0.02):
                return

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield peak
    finally:
        stop.set()
        thread.join()


def row(name, value, *, at_most=None, at_least=None, note=""):
    """Print one figure, beside its target if it has one."""
    verdict = ""
    if at_most is not None:
        verdict = f"target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    if at_least is not None:
        verdict = f"target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    print(f"{name:<64} {value:>9.3g}  {verdict:<22} {note}".rstrip(), flush=True)


def radar_coverage(side):
    """Return where three overlapping radars see: discs, less blocked beams and clutter."""
    y, x = np.mgrid[:side, :side] / side
    rng = np.random.default_rng(1)
    seen = np.zeros((side, side), bool)
    for cy, cx, reach in (0.33, 0.35, 0.33), (0.42, 0.72, 0.28), (0.72, 0.48, 0.28):
        distance, bearing = np.hypot(y - cy, x - cx), np.arctan2(y - cy, x - cx)
        blocked = (np.abs(bearing - rng.uniform(-3, 3)) < 0.04) & (distance > 0.05)
        seen |= (distance < reach) & ~blocked
    for top, left in rng.integers(side - 4, size=(40, 2)):
        seen[top : top + 3, left : left + 4] = False
    return seen


def standard_store(path, *, masked=False, samples=16, side=2048):
    """Write an anisotropic GMRF as compressed float32 Zarr in chunks of 1 x 1024 x 1024."""
    wy, wx = np.meshgrid(
        2 * np.pi * np.fft.fftfreq(side), 2 * np.pi * np.fft.rfftfreq(side), indexing="ij"
    )
    root = (1 - 0.3 * np.cos(wy) - 0.56 * np.cos(wx) - 0.13 * np.cos(wy + wx)) ** -0.5
    array = zarr.open_group(path, mode="w").create_array(
        "field",
        shape=(samples, side, side),
        chunks=(1, 1024, 1024),
        dtype="float32",
        fill_value=np.nan,
        dimension_names=("sample", "y", "x"),
    )
    seen = radar_coverage(side) if masked else True
    rng = np.random.default_rng(0)
    for sample in range(samples):
        field = scipy.fft.irfft2(scipy.fft.rfft2(rng.standard_normal((side, side))) * root)
        array[sample] = np.where(seen, field, np.nan)
    return path


def read_floor(path):
    """Do the least that any analysis must: Dask summing the squares of the standard store."""
    return (da.from_zarr(str(path), component="field") ** 2).sum().compute()
