"""Hub, cluster, band and scale-free graphs from R's huge, and what it and we recover of them.

Needs R with the package huge (Debian: r-cran-huge). Its generator makes the tables.
"""

import argparse
import runpy
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gmrfdask as gd

STUDY = runpy.run_path(str(Path(__file__).with_name("graphs.py")))
HUGE = """
suppressMessages(library(huge)); given <- commandArgs(TRUE); set.seed(as.integer(given[4]))
save_edges <- function(matrix, name) write.table(
    which(as.matrix(matrix) != 0, arr.ind = TRUE) - 1, name, row.names = FALSE, col.names = FALSE)
made <- huge.generator(as.integer(given[2]), as.integer(given[3]), given[1], verbose = FALSE)
writeBin(as.vector(t(made$data)), "table.bin"); save_edges(made$theta, "truth")
for (criterion in given[-(1:4)]) {
    took <- system.time(fit <- huge.select(huge(made$data, method = "mb", verbose = FALSE),
                                           criterion = criterion, verbose = FALSE))
    save_edges(fit$refit, criterion); cat(took[["user.self"]] + took[["sys.self"]], "")
}
"""
SETTINGS = {
    "mirror": {},
    "mirror, or": {"rule": "or"},
    "fdr 0.1": {"criterion": "fdr"},
    "fdr 0.1, or": {"criterion": "fdr", "rule": "or"},
    "stars": {"criterion": "stars"},
}


def read_edges(path):
    pairs = (tuple(map(int, line.split())) for line in path.read_text().splitlines())
    return {(min(pair), max(pair)) for pair in pairs}


def one_draw(shape, samples, variables, seed, stars):
    criteria = ["ric", "stars"] if stars else ["ric"]
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("select.R").write_text(HUGE)
        command = ["Rscript", "select.R", shape, samples, variables, seed, *criteria]
        times = subprocess.check_output(list(map(str, command)), cwd=folder).split()
        table = np.fromfile(folder / "table.bin").reshape(samples, variables)
        truth = read_edges(folder / "truth")
        found = {
            f"huge, {criterion}": (read_edges(folder / criterion), float(took))
            for criterion, took in zip(criteria, times, strict=True)
        }
    gd.select_graph(table[:, :5], seed=0)  # loads the kernels
    for method, options in SETTINGS.items():
        if stars or method != "stars":
            start = time.process_time()
            graph = gd.select_graph(table, seed=seed, **options)
            found[method] = STUDY["edge_set"](graph), time.process_time() - start
    for method, (edges, took) in found.items():
        yield {"graph": shape, "method": method, "CPU s": took} | STUDY["accuracy"](edges, truth)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variables", type=int, default=300)
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--stars-draws", type=int, default=1, help="StARS is slow; so many get it")
    args = parser.parse_args(argv)
    rows = []
    with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
        for shape in "hub", "cluster", "band", "scale-free":
            for seed in range(args.draws):
                size = args.samples, args.variables
                rows += one_draw(shape, *size, seed, stars=seed < args.stars_draws)
    summary = pd.DataFrame(rows).groupby(["graph", "method"], sort=False).mean()
    print(summary.round(3).to_string())
    return summary


if __name__ == "__main__":
    main()
