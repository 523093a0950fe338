"""How time and memory grow with an archive.

Each case runs in a process of its own: a whole anisotropic selection at radius 6, on threads.
A store is four real compressed float32 chunks, hard-linked many times: every chunk is opened,
decompressed and analysed, but its bytes come from the page cache, so no figure includes a disk.

Needs Linux. --full adds a store larger than 24 GiB.
"""

import argparse
import math
import multiprocessing
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import zarr
from harness import GIB, best_times, row, seconds, standard_store

import gmrfdask as gd

TILE = (1, 1024, 1024)
# name: (shape, chunks)
LAYOUTS = {
    "warm-up": ((2, 2048, 2048), TILE),
    "64 chunks": ((16, 2048, 2048), TILE),
    "640 chunks": ((160, 2048, 2048), TILE),
    "one giant frame": ((1, 16384, 16384), TILE),
    "100,000 tiny frames": ((100_000, 32, 32), (1, 32, 32)),
    "chunks long in time": ((1024, 512, 512), (1024, 64, 64)),
    "chunks of 64 MiB": ((128, 2048, 2048), (4, 2048, 2048)),
    "larger than memory": ((1664, 2048, 2048), TILE),
}


def empty_store(path, shape, chunks):
    return zarr.open_group(path, mode="w").create_array(
        "field",
        shape=shape,
        chunks=chunks,
        dtype="float32",
        fill_value=np.nan,
        dimension_names=("sample", "y", "x"),
        # One folder for all chunks: removing 200,000 folders can take many minutes.
        chunk_key_encoding={"name": "default", "separator": "."},
    )


def linked_store(path, shape, chunks, frame):
    """Write a store whose chunks are hard links to four that are cut from ``frame``."""
    depth, height, width = chunks
    originals = empty_store(f"{path}.originals", (4 * depth, height, width), chunks)
    corners = np.random.default_rng(0).integers(len(frame), size=(4 * depth, 2))
    periodic = np.tile(frame, (2, 2))
    originals[:] = np.stack([periodic[y : y + height, x : x + width] for y, x in corners])
    for number, index in enumerate(np.ndindex(empty_store(path, shape, chunks).cdata_shape)):
        key = ".".join(map(str, index))
        os.link(f"{path}.originals/field/c.{number % 4}.0.0", f"{path}/field/c.{key}")


def select(path):
    with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
        return gd.select_neighbourhood(gd.open_lattice(path), radius=6, isotropic=False)


def peak_bytes():
    """The kernel's high-water mark of this process's resident memory: no spike is missed."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def on_threads(path, warm_up):
    select(warm_up)
    return SimpleNamespace(wall=seconds(lambda: select(path)), memory=peak_bytes())


class Cases:
    """Runs each case in a new process, on a store that is made when first needed."""

    def __init__(self, folder):
        self.folder = Path(folder)
        first = standard_store(self.folder / "frame.zarr", samples=1)
        self.frame = zarr.open_array(first / "field")[0]

    def store(self, layout):
        path = self.folder / f"{list(LAYOUTS).index(layout)}.zarr"
        if not path.exists():
            linked_store(path, *LAYOUTS[layout], self.frame)
        return path

    def run(self, function, layout):
        stores = self.store(layout), self.store("warm-up")
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
            run = process.submit(function, *stores).result()
        shape, chunks = LAYOUTS[layout]
        run.bytes, run.chunks = 4 * math.prod(shape), math.prod(shape) // math.prod(chunks)
        run.note = f"{run.bytes / GIB:.3g} GiB in {run.chunks:,} chunks, {run.wall:.1f} s"
        return run


def report_threads(cases, full):
    cases.run(on_threads, "warm-up")  # Compiling would count as memory.
    runs = {}
    layouts = [
        "64 chunks",
        "640 chunks",
        "one giant frame",
        "100,000 tiny frames",
        "chunks of 64 MiB",
    ]
    for layout in [*layouts, "chunks long in time", *(["larger than memory"] if full else [])]:
        run = runs[layout] = cases.run(on_threads, layout)
        row(f"{layout}: peak memory, GiB", run.memory / GIB, at_most=1.5, note=run.note)
    small, large = runs["64 chunks"], runs["640 chunks"]
    report_growth(cases)
    row("ten times the data: peak memory, ratio", large.memory / small.memory, at_most=1.3)


def report_growth(cases):
    """One short run is too noisy for a ratio, so each size gets the best of three."""
    stores = cases.store("64 chunks"), cases.store("640 chunks")
    small, large = best_times(*(partial(select, store) for store in stores), repeat=3)
    note = f"{large:.1f} s against {small:.2f} s"
    row("ten times the data: time, ratio", large / small, at_most=11, note=note)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="add the store larger than 24 GiB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        report_threads(Cases(folder), options.full)


if __name__ == "__main__":
    main()
