"""A gene network from an expression table: edges, hubs, modules, precision and a report.

    python pipelines/gene_network.py riboflavin.csv.gz --drop q_RIBFLV --out network

The riboflavin data (DSM; Bühlmann, Kalisch and Meier 2014) are in the R package hdi.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.sparse.csgraph import connected_components

import gmrfdask as gd


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", help="a table with a row for each sample: text, Parquet, h5ad ...")
    parser.add_argument("--drop", action="append", default=[], help="a column that is no gene")
    parser.add_argument("--transpose", action="store_true", help="the rows are genes")
    parser.add_argument("--genes", type=int, help="keep only this many, the most variable")
    parser.add_argument("--criterion", default="mirror")
    parser.add_argument("--transform")
    parser.add_argument("--batch", action="append", default=[], help="a column of batches")
    parser.add_argument("--factors", type=int, default=0, help="common factors to take out")
    parser.add_argument("--subsamples", type=int, help="give each edge its stability")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("network"), help="a folder")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    if args.out.is_dir() and any(args.out.iterdir()) and not args.overwrite:
        parser.error(f"{args.out} is not empty; choose another folder, or add --overwrite")

    table = gd.open_table(args.table, drop=args.drop, transpose=args.transpose)
    if isinstance(table, xr.DataArray):  # a sparse table, whose labels are coordinates
        if args.genes:
            variances = table.var(table.dims[0]).to_numpy()
            table = table[:, np.sort(np.argsort(-variances)[: args.genes])]
        genes = table.to_numpy()
    else:
        is_gene = ~table.columns.isin(args.batch)
        if args.genes:
            wanted = table.columns.isin(table.loc[:, is_gene].var().nlargest(args.genes).index)
            table = table.loc[:, wanted | ~is_gene]
        genes = table.loc[:, ~table.columns.isin(args.batch)].to_numpy()
    options = {"criterion": args.criterion, "transform": args.transform, "seed": args.seed}
    graph = gd.select_graph(
        table, batches=args.batch, factors=args.factors, subsamples=args.subsamples, **options
    )
    print(graph)

    # Shuffling each gene keeps its distribution and removes all dependence.
    shuffled = np.random.default_rng(args.seed).permuted(genes, axis=0)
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
