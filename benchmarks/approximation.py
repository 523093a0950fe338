"""Approximation on a round island: time and memory from 100,000 cells to a million."""

import time

import numpy as np
from harness import GIB, peak_memory, row

import gmrfdask as gd


def island(cells):
    radius = np.sqrt(cells / np.pi)
    side = np.arange(-int(1.06 * radius), int(1.06 * radius) + 1)
    y, x = side[:, None], side
    return np.hypot(y, x) < radius * (1 + 0.05 * np.sin(5 * np.arctan2(y, x)))


def fit(mask):
    start = time.perf_counter()
    with peak_memory() as peak:
        result = gd.approximate(gd.Exponential(scale=3), domain=mask, size=5)
        elapsed, entries = time.perf_counter() - start, result.precision.nnz
    floor = "binds" if result.unconstrained else "is slack"
    note = f"{elapsed:.1f} s; {entries:,} entries; the floor {floor}"
    return elapsed, peak.bytes / GIB, note


if __name__ == "__main__":
    fit(island(3000))  # compiles
    times = []
    for mask in island(10**5), island(10**6):
        elapsed, memory, note = fit(mask)
        row(f"5 x 5 GMRF on {mask.sum():,} cells: peak memory, GiB", memory, note=note)
        times.append(elapsed)
    row("Ten times the cells: ratio of times", times[1] / times[0])
