"""Writing a graph as an edge table, as GraphML, or as a SciPy sparse matrix."""

import os
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import pandas as pd
import scipy.sparse

from gmrfdask._errors import InputError
from gmrfdask.io.write._matrix import write_matrix
from gmrfdask.results._atomic import replacing
from gmrfdask.results._figures import printable, spreadsheet_text


def check_format(path: str | os.PathLike[str]) -> str:
    """Return the ending of a path, if a graph can be written to it."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".graphml", ".npz"):
        raise InputError(f"Cannot export to {path}; end the name in .csv, .tsv, .graphml or .npz.")
    return suffix


def write_graph(
    variables: pd.DataFrame,
    edges: pd.DataFrame,
    adjacency: scipy.sparse.csr_array,
    path: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    suffix = check_format(path)
    if suffix == ".npz":
        write_matrix(adjacency, path, overwrite)
        return
    with replacing(path, overwrite) as target:
        if suffix == ".graphml":
            _write_graphml(variables, edges, target)
        else:
            names = {end: edges[end].map(spreadsheet_text) for end in ("source", "target")}
            separator = "," if suffix == ".csv" else "\t"
            edges.assign(**names).to_csv(target, sep=separator, index=False)


def _write_graphml(variables: pd.DataFrame, edges: pd.DataFrame, path: Path) -> None:
    of_nodes = {"name": "string", "status": "string", "degree": "int", "y": "int", "x": "int"}
    of_nodes = {key: kind for key, kind in of_nodes.items() if key in variables}
    measures = "partial_correlation", "correlation", "stability"
    of_edges = {key: "double" for key in measures if key in edges}

    def data(keys: dict[str, str], values: Any) -> str:
        cells = zip(keys, values, strict=True)
        return "".join(f'<data key="{k}">{escape(printable(v))}</data>' for k, v in cells)

    with path.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0" encoding="UTF-8"?>\n')
        file.write('<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n')
        for owner, keys in ("node", of_nodes), ("edge", of_edges):
            for key, kind in keys.items():
                file.write(
                    f'<key id="{key}" for="{owner}" attr.name="{key}" attr.type="{kind}"/>\n'
                )
        file.write('<graph edgedefault="undirected">\n')
        for node, *values in variables[list(of_nodes)].itertuples(name=None):
            file.write(f'<node id="n{node}">{data(of_nodes, values)}</node>\n')
        rows = edges[["source_index", "target_index", *of_edges]]
        for source, target, *values in rows.itertuples(index=False, name=None):
            ends = f'source="n{source}" target="n{target}"'
            file.write(f"<edge {ends}>{data(of_edges, values)}</edge>\n")
        file.write("</graph>\n</graphml>\n")
