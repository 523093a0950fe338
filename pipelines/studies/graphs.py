"""Edge recovery on the graphs of Meinshausen and Bühlmann (2006), as in Jansen (2023, 4.3)."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import linalg, spatial, stats

import gmrfdask as gd

SETTINGS = {
    "mirror": {"criterion": "mirror"},
    "mirror, or": {"criterion": "mirror", "rule": "or"},
    "gcv": {"criterion": "gcv"},
    "cp": {"criterion": "cp"},
    "ebic": {"criterion": "ebic"},
    "fdr 0.05": {"criterion": "fdr", "level": 0.05},
    "fdr 0.2": {"criterion": "fdr", "level": 0.2},
    "fdr 0.2, or": {"criterion": "fdr", "level": 0.2, "rule": "or"},
}
ON_NOISE = ("mirror", "gcv", "ebic", "fdr 0.2")


def random_graph(rng, variables):
    """Join random points of the unit square, mostly near ones, with at most four edges a point."""
    points = rng.random((variables, 2)) * np.sqrt(variables)
    pairs = spatial.KDTree(points).query_pairs(6, output_type="ndarray")
    distances = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    pairs = rng.permutation(pairs[rng.random(len(pairs)) < stats.norm.pdf(distances)])
    degrees, edges = np.bincount(pairs.ravel(), minlength=variables), set()
    for pair in pairs:
        if degrees[pair].max() > 4:
            degrees[pair] -= 1
        else:
            edges.add(tuple(pair.tolist()))
    return edges


def draw_table(rng, samples, variables):
    """Return samples whose precision has 0.245 on a random graph's edges, and those edges."""
    edges = random_graph(rng, variables)
    precision = np.eye(variables)
    first, second = np.array(sorted(edges)).T
    precision[first, second] = precision[second, first] = 0.245
    noise = rng.standard_normal((variables, samples))
    return linalg.solve_triangular(linalg.cholesky(precision), noise).T, edges


def accuracy(found, truth):
    false = len(found - truth)
    return {
        "true edges": len(truth),
        "found": len(found),
        "F1": 2 * len(found & truth) / max(1, len(found) + len(truth)),
        "false": false,
        "false share": false / max(1, len(found)),
    }


def edge_set(graph):
    return set(zip(graph.edges["source_index"], graph.edges["target_index"], strict=True))


def one_draw(rng, samples, variables, independent):
    table, truth = draw_table(rng, samples, variables)
    if independent:
        table, truth = rng.standard_normal(table.shape), set()
    rows = []
    for name in ON_NOISE if independent else SETTINGS:
        graph = gd.select_graph(table, seed=int(rng.integers(2**31)), **SETTINGS[name])
        scores = accuracy(edge_set(graph), truth) | {"estimated false": graph.false_edges}
        rows.append({"setting": name} | scores)
    return rows


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=1000)
    parser.add_argument("--samples", type=int, nargs="+", default=[600, 200])
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", help="write every draw's figures to this CSV file")
    args = parser.parse_args(argv)

    rows = []
    cases = [(independent, samples) for independent in (False, True) for samples in args.samples]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.GmrfWarning)  # naive Cp is meant to do badly
        for stream, (independent, samples) in enumerate(cases):
            shape = (samples, args.variables, independent)
            draws = gd.replicate(one_draw, args.draws, seed=args.seed, args=shape, stream=stream)
            case = {"data": "independent" if independent else "graph", "samples": samples}
            rows += [case | row for draw in draws for row in draw]
    table = pd.DataFrame(rows)
    groups = table.groupby(["data", "samples", "setting"], sort=False)
    summary = groups.mean().assign(
        **{"least F1": groups["F1"].min(), "greatest false share": groups["false share"].max()}
    )
    print(summary.round(3).to_string())
    if args.out:
        table.to_csv(args.out, index=False)
    return summary


if __name__ == "__main__":
    main()
