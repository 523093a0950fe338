"""Graphs of real data against outside knowledge: protein signalling, and the sectors of stocks.

The folder holds sachs.2005.continuous.txt and sachs.2005.ground.truth.graph.txt (Sachs et al.
2005, from cmu-phil/example-causal-datasets), and sp500_close.csv.gz and sp500_sectors.csv (Yahoo
Finance, from the R package huge).
"""

import argparse
import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import gmrfdask as gd

# The file has the cells of nine experimental conditions one after another, without labels.
SACHS_CELLS = (853, 902, 911, 723, 810, 799, 848, 913, 707)


def sachs(folder, criteria, seed):
    """Count the edges that are in the accepted network, whose arrows are ignored."""
    arrows = re.findall(
        r"(\w+) --> (\w+)", (folder / "sachs.2005.ground.truth.graph.txt").read_text()
    )
    accepted = set(map(frozenset, arrows))
    cells = gd.open_table(folder / "sachs.2005.continuous.txt")
    condition = np.repeat(range(len(SACHS_CELLS)), SACHS_CELLS)
    tables = {
        "Sachs, conditions as batches": (
            cells.assign(condition=condition),
            {"batches": "condition"},
        ),
        "Sachs, baseline only": (cells[condition == 0], {}),
        "Sachs, pooled": (cells, {}),
        "Sachs, pooled, plain": (cells, {"plain": True, "transform": "log"}),
    }
    pairs = cells.shape[1] * (cells.shape[1] - 1) / 2
    for (name, (table, options)), criterion in product(tables.items(), criteria):
        graph = gd.select_graph(table, criterion=criterion, seed=seed, **options)
        ends = zip(graph.edges["source"], graph.edges["target"], strict=True)
        agree = np.array([frozenset(pair) in accepted for pair in ends])
        yield _row(name, graph, agree, len(accepted) / pairs)


def stocks(folder, criteria, seed, count):
    """Count the edges that join two stocks of one sector."""
    prices = gd.open_table(folder / "sp500_close.csv.gz").iloc[:, :count]
    sectors = pd.read_csv(folder / "sp500_sectors.csv")["sector"].to_numpy()[:count]
    alike = (sectors[:, None] == sectors)[np.triu_indices(len(sectors), 1)]
    returns = np.log(prices).diff().iloc[1:]
    tables = {
        "S&P 500 returns": (returns, False),
        "S&P 500 prices": (prices, False),
        "S&P 500 prices, plain": (prices, True),
    }
    for (name, (table, plain)), criterion in product(tables.items(), criteria):
        graph = gd.select_graph(table, criterion=criterion, plain=plain, seed=seed)
        agree = sectors[graph.edges["source_index"]] == sectors[graph.edges["target_index"]]
        yield _row(name, graph, agree, alike.mean())


def _row(data, graph, agree, chance):
    return {
        "data": data,
        "criterion": graph.options["criterion"],
        "edges": len(agree),
        "estimated false": graph.false_edges,
        "agree": agree.sum(),
        "share": agree.mean(),
        "by chance": chance,
        "of the strongest 5": agree[:5].sum(),
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--criteria", nargs="+", default=["mirror", "fdr"])
    parser.add_argument("--stocks", type=int, help="use only the first so many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", help="write the table to this CSV file")
    args = parser.parse_args(argv)
    common = (args.folder, args.criteria, args.seed)
    table = pd.DataFrame([*sachs(*common), *stocks(*common, args.stocks)])
    print(table.round(3).to_string(index=False))
    if args.out:
        table.to_csv(args.out, index=False)
    return table


if __name__ == "__main__":
    main()
