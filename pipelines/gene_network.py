"""A gene network from an expression table: edges, hubs, modules, precision and a report.

    python pipelines/gene_network.py riboflavin.csv.gz --drop q_RIBFLV --out network

The riboflavin data (DSM; Bühlmann, Kalisch and Meier 2014) are in the R package hdi.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

import gmrfdask as gd


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", help="a text table with a row for each sample")
    parser.add_argument("--drop", action="append", default=[], help="a column that is no gene")
    parser.add_argument("--transpose", action="store_true", help="the rows are genes")
    parser.add_argument("--genes", type=int, help="keep only this many, the most variable")
    parser.add_argument("--criterion", default="mirror")
    parser.add_argument("--transform")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("network"), help="a folder")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    if args.out.is_dir() and any(args.out.iterdir()) and not args.overwrite:
        parser.error(f"{args.out} is not empty; choose another folder, or add --overwrite")

    table = gd.open_table(args.table, drop=args.drop, transpose=args.transpose)
    if args.genes:
        table = table.loc[:, table.columns.isin(table.var().nlargest(args.genes).index)]
    options = {"criterion": args.criterion, "transform": args.transform, "seed": args.seed}
    graph = gd.select_graph(table, **options)
    print(graph)

    # Shuffling each gene keeps its distribution and removes all dependence.
    shuffled = np.random.default_rng(args.seed).permuted(table.to_numpy(), axis=0)
    print(f"\nEdges after shuffling each gene: {len(gd.select_graph(shuffled, **options).edges)}")
    sizes = np.bincount(connected_components(graph.adjacency, directed=False)[1])
    print(f"Connected sets: {(sizes > 1).sum()}, the largest of {sizes.max()} genes")
    hubs = graph.variables.nlargest(10, "degree")
    print("Hubs:", ", ".join(f"{hub.name!r} ({hub.degree})" for hub in hubs.itertuples()))

    graph.save(args.out / "graph.zarr", overwrite=args.overwrite)
    for name in "edges.csv", "network.graphml":
        graph.export(args.out / name, overwrite=args.overwrite)
    gd.write_report(graph, args.out / "report.html", overwrite=args.overwrite)
    try:
        scipy.sparse.save_npz(args.out / "precision.npz", graph.precision)
    except gd.InputError as error:
        (args.out / "precision.npz").unlink(missing_ok=True)
        print(error)
    return graph


if __name__ == "__main__":
    main()
