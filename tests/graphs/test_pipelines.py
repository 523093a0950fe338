import runpy
from pathlib import Path

import pandas as pd
import pytest

import gmrfdask as gd
from tests.graphs.tables import chain

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def run(script, *arguments):
    path = Path(__file__).parents[2] / "pipelines" / script
    return runpy.run_path(str(path))["main"](list(map(str, arguments)))


def test_the_simulation_study():
    table = run("studies/graphs.py", "--variables", 100, "--samples", 600, "--draws", 1)
    assert table.loc[("graph", 600, "mirror"), "F1"] > 0.95
    assert table.loc[("graph", 600, "cp"), "F1"] < 0.6
    assert table.loc[("independent", 600, "mirror"), "found"] <= 2


def test_the_study_of_corrections():
    table = run("studies/graphs_corrections.py", "--variables", 100, "--draws", 1, "--only", "t, 5")
    assert table["false share"].iloc[0] < 0.2 < table["false share"].iloc[1]


def test_the_gene_network(tmp_path):
    pd.DataFrame(chain(60, 30, 0.9)).add_prefix("g").to_csv(tmp_path / "genes.csv")
    out = tmp_path / "network"
    graph = run("gene_network.py", tmp_path / "genes.csv", "--drop", "g29", "--out", out)
    assert 24 <= len(graph.edges) <= 30
    assert {path.name for path in out.iterdir()} == {
        "graph.zarr", "edges.csv", "network.graphml", "precision.npz", "report.html"
    }  # fmt: skip


def test_riboflavin_genes_of_one_operon_are_joined(real_data):
    table = gd.open_table(real_data / "tables" / "riboflavin.csv.gz", drop="q_RIBFLV")
    edges = gd.select_graph(table.iloc[:, :400], seed=0).edges
    # The genes of an operon share the first three letters of their names.
    assert len(edges) > 200
    chance = (table.columns[:400].str[:3].value_counts(normalize=True) ** 2).sum()
    assert (edges["source"].str[:3] == edges["target"].str[:3]).mean() > 10 * chance


def test_real_graphs_agree_with_what_is_known(real_data):
    table = run(
        "studies/graphs_real.py", real_data / "tables", "--stocks", 150, "--criteria", "mirror"
    )
    within, baseline, pooled, plain, stocks, prices, _ = table.to_dict("records")
    assert within["agree"] >= 9
    assert min(within["share"], baseline["share"]) > 0.75
    assert pooled["share"] > 0.7 > 0.4 > plain["share"]
    assert min(stocks["share"], prices["share"]) > 5 * stocks["by chance"]
