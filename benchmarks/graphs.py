"""Graph selection beside its peers. --full adds GraphicalLassoCV and tables beyond memory."""

import argparse
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.signal
import zarr
from harness import GIB, best_times, peak_memory, row, seconds

import gmrfdask as gd

STUDIES = Path(__file__).parents[1] / "pipelines" / "studies"
STUDY = runpy.run_path(str(STUDIES / "graphs.py"))
SPOILERS = runpy.run_path(str(STUDIES / "graphs_corrections.py"))["SPOILERS"]
HUGE = """
suppressMessages(library(huge)); set.seed(0)
x <- matrix(readBin("table.bin", "double", 600 * 1000), ncol = 1000, byrow = TRUE)
took <- system.time(fit <- huge.select(huge(x, method = "mb", sym = "and", verbose = FALSE),
                                       criterion = "ric", verbose = FALSE))
write.table(which(as.matrix(fit$refit) != 0, arr.ind = TRUE) - 1, "edges.txt",
            row.names = FALSE, col.names = FALSE)
cat(took[["elapsed"]])
"""


def f1(pairs, truth):
    return STUDY["accuracy"]({(min(pair), max(pair)) for pair in pairs}, truth)["F1"]


def huge(table, truth):
    with tempfile.TemporaryDirectory() as folder:
        table.tofile(Path(folder, "table.bin"))
        Path(folder, "select.R").write_text(HUGE)
        took = float(subprocess.check_output(["Rscript", "select.R"], cwd=folder))
        pairs = np.loadtxt(Path(folder, "edges.txt"), int, ndmin=2).tolist()
    return took, f1(pairs, truth)


def against_huge(draws=3):
    """Both on the same tables, with many samples and with few: F1 depends on that above all."""
    library = ["Rscript", "-e", "library(huge)"]
    if not shutil.which("Rscript") or subprocess.run(library, capture_output=True).returncode:
        print("R's huge is not installed (Debian: r-cran-huge); skipped.")
        return
    for samples in 600, 200:
        tables = [
            STUDY["draw_table"](np.random.default_rng(n), samples, 1000) for n in range(draws)
        ]
        ours, our_f1 = np.mean([time_ours(*each) for each in tables], axis=0)
        theirs, their_f1 = np.mean([huge(*each) for each in tables], axis=0)
        row(
            f"{samples} x 1000: time of huge with RIC / ours", theirs / ours, note=f"{theirs:.1f} s"
        )
        row(f"{samples} x 1000: mean F1 of {draws} draws", our_f1, note=f"huge: {their_f1:.3f}")


def against_graphical_lasso(table, truth, ours, our_f1):
    from sklearn.covariance import GraphicalLassoCV

    model = GraphicalLassoCV()
    with warnings.catch_warnings(action="ignore"):
        theirs = seconds(lambda: model.fit(table / table.std(axis=0)))
    their_f1 = f1(np.argwhere(np.triu(model.precision_, 1)).tolist(), truth)
    note = f"{theirs:.0f} s, F1 {their_f1:.3f}"
    row("600 x 1000: time of GraphicalLassoCV / ours", theirs / ours, at_least=1, note=note)
    row("600 x 1000: our F1 / GraphicalLassoCV's", our_f1 / their_f1, at_least=1)


def time_ours(table, truth):
    (took,) = best_times(lambda: gd.select_graph(table, seed=0), repeat=3)
    return took, f1(STUDY["edge_set"](gd.select_graph(table, seed=0)), truth)


def corrections(table):
    """What each correction costs, on one table spoiled in each way."""
    names = [
        "multivariate t, 5 degrees", "lognormal", "autocorrelated 0.7",
        "own autocorrelation, season", "half zeros", "1% missing",
    ]  # fmt: skip
    tables = [table, *(SPOILERS[name](np.random.default_rng(0), table) for name in names)]
    with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
        gaussian, *others = best_times(
            *(partial(gd.select_graph, each, seed=0) for each in tables), repeat=3
        )
    for name, took in zip(names, others, strict=True):
        row(f"600 x 1000, {name}: time / Gaussian", took / gaussian, note=f"{took:.2f} s")


def reading_text():
    rng = np.random.default_rng(0)
    for rows, columns, labelled in (200_000, 25, False), (200_000, 25, True), (100, 20_000, True):
        table = pd.DataFrame(rng.standard_normal((rows, columns)).round(5)).add_prefix("v")
        table.index = "s" + table.index.astype(str)
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder, "table.csv"), index=labelled)
            readers = partial(gd.open_table, path), partial(pd.read_csv, path)
            ours, theirs = best_times(*readers, repeat=3)
        name = f"CSV of {rows:,} x {columns:,}{', labelled' * labelled}: time / pandas"
        row(name, ours / theirs, note=f"{ours:.2f} s")


def paper_size(samples=97, variables=17_827, timed_nodes=100):
    """Independent groups of about 1000 variables, each on a graph of the study."""
    rng = np.random.default_rng(1)
    sizes = map(len, np.array_split(np.arange(variables), 18))
    table = np.hstack([STUDY["draw_table"](rng, samples, size)[0] for size in sizes])
    with peak_memory() as peak:
        ours = seconds(lambda: gd.select_graph(table, seed=0))

    from sklearn.linear_model import lars_path

    scaled = (table - table.mean(axis=0)) / table.std(axis=0)
    responses, others = scaled[:, :timed_nodes].T.copy(), np.asfortranarray(scaled[:, timed_nodes:])

    def loop():
        # To favour it: no copy of the table, no more steps than our shortest path takes, and no
        # refits, criterion or simulation.
        for response in responses:
            lars_path(others, response, method="lasso", max_iter=5, copy_X=False)

    theirs = seconds(loop) * variables / timed_nodes
    note = f"{ours:.1f} s against {theirs:.0f} s, from {timed_nodes} nodes"
    row("97 x 17,827: time of a lars_path loop / ours", theirs / ours, at_least=10, note=note)
    row("97 x 17,827: peak memory, GiB", peak.bytes / GIB, at_most=2)


def zarr_table(path, rows, variables, chunks):
    """Write chains of variables in which each follows the one before it."""
    shape = {"shape": (rows, variables), "chunks": chunks}
    array, rng = (
        zarr.create_array(path, **shape, dtype="f4", fill_value=np.nan),
        np.random.default_rng(0),
    )
    for start in range(0, rows, chunks[0]):
        noise = rng.standard_normal((min(chunks[0], rows - start), variables), np.float32)
        array[start : start + chunks[0]] = scipy.signal.lfilter([0.8], [1, -0.6], noise)
    return path


def fresh_run(rows, variables, chunks, options=""):
    """The peak memory in GiB and the time of a new process, and the F1 of its graph."""
    with tempfile.TemporaryDirectory() as folder:
        path = zarr_table(Path(folder, "table.zarr"), rows, variables, chunks)
        code = (
            f"import gmrfdask as gd; e = gd.select_graph({str(path)!r}, seed=0, {options}).edges; "
            f"print(2 * (e.target - e.source == 1).sum() / (len(e) + {variables - 1}))"
        )
        with peak_memory() as peak:
            start = time.perf_counter()
            score = float(subprocess.check_output([sys.executable, "-W", "ignore", "-c", code]))
            took = time.perf_counter() - start
    return (peak.bytes - psutil.Process().memory_info().rss) / GIB, took, score


def out_of_core():
    """Tables in Zarr whose values, or whose correlations, are several times the memory used."""
    before, after = (fresh_run(rows, 200, (10_000, 200))[0] for rows in (200_000, 2_000_000))
    note = f"{before:.2f} and {after:.2f} GiB"
    row("Tall Zarr: memory for ten times the rows / before", after / before, note=note)
    for name, rows, variables, chunks, options, cells in [
        ("correlations", 20_100, 20_000, (250, 20_000), "", 20_000**2),
        ("ranks", 1_000_000, 400, (10_000, 400), "transform='rank'", 1_000_000 * 400),
    ]:
        memory, took, score = fresh_run(rows, variables, chunks, options)
        size = 8 * cells / GIB
        note = f"{memory:.2f} of {size:.1f} GiB, {took:.0f} s, F1 {score:.3f}"
        row(f"{rows:,} x {variables:,}: memory / size of the {name}", memory / size, note=note)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    args = parser.parse_args()
    table, truth = STUDY["draw_table"](np.random.default_rng(0), 600, 1000)
    ours, our_f1 = time_ours(table, truth)
    row("600 x 1000: seconds", ours)
    against_huge()
    corrections(table)
    reading_text()
    paper_size()
    if args.full:
        out_of_core()
        against_graphical_lasso(table, truth, ours, our_f1)


if __name__ == "__main__":
    main()
