"""What a cluster costs and gains. Ends with a sizing table, which is a projection.

The stores are those of scale.py: four real compressed chunks, hard-linked many times, so no figure
includes a disk or a network. Needs Linux. --full adds 64 GiB and the scheduler's limit.
"""

import argparse
import asyncio
import heapq
import logging
import math
import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import dask
import numpy as np
import scipy.ndimage
import zarr
from distributed import Client, LocalCluster, Worker
from harness import best_times, row, seconds, standard_store
from scale import TILE, empty_store, linked_store, peak_bytes

import gmrfdask as gd
from gmrfdask.engine import _reduce
from gmrfdask.engine._tasks import OnOneThread
from gmrfdask.engine.stretches._run import Parts, cut

SIDE, FRAME_BYTES = 2048, 4 * 2048**2
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
SLEEPERS, SLEEPERS_A_PROCESS = 64, 16
SHORTENED = 16  # 64 workers then end about twice as many tasks a second as 1,024 would
IDLE_SECONDS = 20
SPAWN = multiprocessing.get_context("spawn")


@contextmanager
def default_cluster():
    """Dask's defaults, its allocator settings included, but for the interface."""
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def on(scheduler, function):
    with dask.config.set(scheduler=scheduler, num_workers=2):
        return function()


def gather(path):
    return gd.lattice_stats(gd.open_lattice(path), radius=6)


def cloudy_store(path, frame):
    rng = np.random.default_rng(0)
    tiles = frame.reshape(8, 256, 8, 256).swapaxes(1, 2).reshape(-1, 256, 256)[:32]
    clouds = scipy.ndimage.gaussian_filter(rng.normal(size=tiles.shape), (0, 6, 6))
    gd.write_lattice(np.where(clouds > np.quantile(clouds, 0.7), np.nan, tiles), path)
    return gd.open_lattice(path)


def workers_against_threads(folder, frame):
    linked_store(store := folder / "1 GiB.zarr", (64, SIDE, SIDE), TILE, frame)
    x, cloudy = gd.open_lattice(store), cloudy_store(folder / "cloudy.zarr", frame)
    filled = gd.fill_gaps(cloudy, gd.fit_field(cloudy[:1], seed=0))
    cases = {
        "selection, 1 GiB": partial(gd.select_neighbourhood, x, radius=6, isotropic=False),
        "spectrum, 1 GiB": partial(gd.power_spectrum, x),
        "filling 32 cloudy frames": partial(
            gd.write_lattice, filled, folder / "f.zarr", overwrite=True
        ),
    }
    with default_cluster() as client:
        for name, case in cases.items():
            runs = (partial(on, scheduler, case) for scheduler in (client, "threads"))
            workers, threads = best_times(*runs, repeat=2)
            note = f"{workers:.1f} s against {threads:.1f} s"
            row(f"two workers over two threads: {name}", workers / threads, at_most=1.2, note=note)


def counted(client, function):
    """A local cluster's scheduler lives in the client's process, so one clock times both."""

    def counters():
        cpu = sum(client.run(time.process_time).values())
        return np.array([client.cluster.scheduler.n_tasks, cpu, time.process_time(), time.time()])

    before = counters()
    function()
    tasks, workers, central, wall = counters() - before
    return SimpleNamespace(tasks=tasks, workers=workers, central=central, wall=wall)


def keep_busy(path, time_s):
    """The same work as a stretch, in one task that returns nothing."""
    end, x = time.monotonic() + time_s, gd.open_lattice(path).isel(sample=slice(4))
    while time.monotonic() < end:
        OnOneThread(gd.lattice_stats)(x, radius=6)


def idle_rates(client, path):
    """Central CPU for each second with nothing to do: while the workers rest, and while they work.

    Heartbeats and monitors cost more on cores that are busy, as here they share the workers'.
    """

    def busy():
        client.gather([client.submit(keep_busy, path, IDLE_SECONDS, pure=False) for _ in range(2)])

    runs = counted(client, partial(time.sleep, IDLE_SECONDS)), counted(client, busy)
    return np.array([run.central / run.wall for run in runs])


def central_work(folder, frame, sizes):
    """Return the workers' CPU seconds for one frame, on the largest store."""
    stores = {gib: folder / f"{gib}.zarr" for gib in (1 / 8, *sizes)}
    for gib, store in stores.items():
        linked_store(store, (int(64 * gib), SIDE, SIDE), TILE, frame)
    with default_cluster() as client:
        on(client, partial(gather, stores[1 / 8]))  # loads the kernels
        idle = idle_rates(client, stores[1 / 8])
        for gib, store in stores.items():
            run = counted(client, partial(on, client, partial(gather, store)))
            row(f"{gib:g} GiB: tasks a GiB", run.tasks / gib, at_most=25)
        idle = (idle + idle_rates(client, stores[1 / 8])) / 2
    for state, above in zip(("resting", "busy"), run.central - run.wall * idle, strict=True):
        name = f"{gib:g} GiB: central CPU above idle (workers {state}), % of theirs"
        note = f"{above:.2f} of {run.central:.1f} s; workers {run.workers:.0f} s"
        row(name, 100 * above / run.workers, at_most=0.2 if gib >= 64 else None, note=note)
    return run.workers / (64 * gib)


def sparse_store(path, terabytes, frame):
    store = empty_store(path, (round(terabytes * 1e12 / FRAME_BYTES), SIDE, SIDE), TILE)
    store[0] = frame
    return path


class Started(Exception):
    pass


def time_to_start(path):
    """Run the command's own steps, checkpoint included, until a worker's first block."""

    def first_block(*_):
        raise Started

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(_reduce._Work, "reduce", first_block),
    ):
        start = time.perf_counter()
        try:
            with gd.checkpoint(Path(folder, "checkpoint")):
                gather(path)
        except Started:
            return time.perf_counter() - start, peak_bytes()
    raise AssertionError("no block was reached")


def giant_store(folder, frame):
    with ProcessPoolExecutor(1, mp_context=SPAWN) as process:
        store = sparse_store(folder / "100 TB.zarr", 100, frame)
        wall, memory = process.submit(time_to_start, store).result()
    row("an empty store of 100 TB: seconds to its first block", wall)
    row("an empty store of 100 TB: peak MiB", memory / 2**20, at_most=500)
    return wall


_statistic = []


def sleep_through(job, seconds_a_block, numbers):
    """Stand in for a stretch: carry its real description, and return a real statistic."""
    if not _statistic:
        _statistic.append(job(iter([0])))
    time.sleep(seconds_a_block * sum(1 for _ in numbers))
    return _statistic[0]


def host_workers(address):
    async def serve():
        options = {"nthreads": 1, "memory_limit": 0, "dashboard": False, **LOOPBACK}
        workers = [await Worker(address, **options) for _ in range(SLEEPERS_A_PROCESS)]
        await asyncio.gather(*(worker.finished() for worker in workers))

    # So many workers' own monitors would take both cores.
    quiet = {"worker.profile.enabled": False, "admin.tick.interval": "1s"}
    quiet |= {"admin.system-monitor.interval": "5s", "admin.system-monitor.gil.enabled": False}
    with dask.config.set({f"distributed.{name}": value for name, value in quiet.items()}):
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        asyncio.run(serve())


def scheduler_limit(folder, frame, seconds_a_block):
    """Return the share of the time that 64 workers are busy, and the central CPU for each task."""
    from cluster import sleep_through  # by name, so that a worker keeps its statistic

    real, sleep = _reduce.run_stretches, seconds_a_block / SHORTENED

    def sleeping(job, *rest):
        return real(partial(sleep_through, job, sleep), *rest)

    small, store = (sparse_store(folder / f"{tb} TB.zarr", tb, frame) for tb in (0.02, 10))
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster) as client:
        hosts = [
            SPAWN.Process(target=host_workers, args=[cluster.scheduler_address], daemon=True)
            for _ in range(SLEEPERS // SLEEPERS_A_PROCESS)
        ]
        for host in hosts:
            host.start()
        client.wait_for_workers(SLEEPERS, timeout=300)
        with mock.patch.object(_reduce, "run_stretches", sleeping):
            gather(small)
            tasks, central = cluster.scheduler.n_tasks, time.process_time()
            wall = seconds(partial(gather, store))
            tasks, central = cluster.scheduler.n_tasks - tasks, time.process_time() - central
        for host in hosts:
            host.kill()
    busy = round(1e13 / FRAME_BYTES) * sleep / SLEEPERS / wall
    name = f"{SLEEPERS} workers that sleep through 10 TB, {SHORTENED} times too fast"
    note = f"{tasks:,} tasks in {wall:.0f} s: {tasks / wall:.0f} a second"
    row(f"{name}: % busy", 100 * busy, note=note)
    row(f"{name}: central ms a task", 1000 * central / tasks, note="idling included")
    return SimpleNamespace(busy=busy, central=central / tasks)


def duration(time_s):
    if time_s < 60:
        return f"{time_s:.0f} s"
    return f"{time_s / 3600:.1f} h" if time_s >= 5400 else f"{time_s / 60:.2g} min"


def projected(terabytes, workers, seconds_a_block, limit, start):
    """Deal the real stretches out to workers, who are idle as much as the sleepers were."""
    blocks = round(terabytes * 1e12 / FRAME_BYTES)
    lengths = list(map(len, cut(np.zeros(blocks, bool), Parts(blocks, SIDE**2), workers, True)))
    ends = [0.0] * workers
    for number, length in enumerate(lengths, 1):
        begins = max(ends[0], number * limit.central)  # the scheduler deals one task at a time
        heapq.heapreplace(ends, begins + length * seconds_a_block / limit.busy)
    wall = max(ends) + start * terabytes / 100
    return wall, blocks * seconds_a_block / workers / wall


def print_sizing(*measured):
    counts = 16, 128, 1024
    print("\nA projection, not a measurement: the time, and the share of it that workers work.\n")
    heads = ["Archive", "Core-hours", *(f"{count:,} workers" for count in counts)]
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for terabytes in 1, 10, 100:
        runs = [projected(terabytes, count, *measured) for count in counts]
        cells = [f"{terabytes} TB", f"{terabytes * 1e12 / FRAME_BYTES * measured[0] / 3600:.3g}"]
        cells += [f"{duration(wall)} ({math.floor(100 * share)}%)" for wall, share in runs]
        print(f"| {' | '.join(cells)} |")
    row("\nprojected efficiency of 1,024 workers on 100 TB, %", 100 * runs[-1][1], at_least=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="add the largest cases")
    parser.add_argument("--only", choices=["workers", "start", "central"], help="run one part")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gd.GmrfWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frame = zarr.open_array(standard_store(folder / "frame.zarr", samples=1) / "field")[0]
        if options.only in (None, "workers"):
            workers_against_threads(folder, frame)
        if options.only != "workers":
            start = giant_store(folder, frame)
        if options.only in (None, "central"):
            a_block = central_work(folder, frame, (2, 64) if options.full else (2,))
            if options.full:
                print_sizing(a_block, scheduler_limit(folder, frame, a_block), start)


if __name__ == "__main__":
    main()
