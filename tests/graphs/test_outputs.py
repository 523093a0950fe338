import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.graphs.tables import chain, draw, grid_precision

NAMES = ["=1+1", '<b a="&">', "$\\x$", "é,\x1b[2J", "e", "f"]


@pytest.fixture(scope="module")
def graph():
    table = pd.DataFrame(chain(300, 6, 0.8), columns=NAMES)
    return gd.select_graph(table, criterion="ebic", seed=0)


def test_the_precision_can_be_asked_for_after_saving(graph, tmp_path):
    graph.save(tmp_path / "graph.zarr")
    loaded = gd.load(tmp_path / "graph.zarr")
    assert loaded.to_dict() == graph.to_dict()
    assert (loaded.adjacency != graph.adjacency).nnz == 0
    np.testing.assert_allclose(loaded.precision.toarray(), graph.precision.toarray())
    assert repr(loaded) == repr(graph)
    assert "5 edges were found among 6 variables in 300 samples" in repr(graph)
    assert "\x1b" not in repr(graph)
    assert "<b a" not in graph._repr_html_()


def test_exports_keep_names_as_text(graph, tmp_path):
    for name in "g.csv", "g.tsv", "g.graphml", "g.npz":
        graph.export(tmp_path / name)
    table = pd.read_csv(tmp_path / "g.csv")
    assert table.equals(pd.read_csv(tmp_path / "g.tsv", sep="\t"))
    assert set(table["source"]) == {"'=1+1", '<b a="&">', "$\\x$", "é,\\x1b[2J", "e"}
    np.testing.assert_allclose(table["partial_correlation"], graph.edges["partial_correlation"])
    assert (scipy.sparse.load_npz(tmp_path / "g.npz") != graph.adjacency).nnz == 0

    root = ElementTree.parse(tmp_path / "g.graphml").getroot()
    names = [each.text for each in root.iterfind(".//{*}node/{*}data[@key='name']")]
    assert names[:3] == NAMES[:3]
    edges = {(e.get("source"), e.get("target")): e[0].text for e in root.iterfind(".//{*}edge")}
    assert set(edges) == {(f"n{i}", f"n{i + 1}") for i in range(5)}
    assert sorted(map(float, edges.values())) == sorted(graph.edges["partial_correlation"])

    with pytest.raises(gd.InputError, match="exists"):
        graph.export(tmp_path / "g.csv")
    with pytest.raises(gd.InputError, match="graphml"):
        graph.export(tmp_path / "g.xlsx")


def test_the_plot_shows_every_edge_and_the_noise(graph):
    figure = graph.plot()
    figure.canvas.draw()
    network, sizes, *_ = figure.axes
    assert len(network.collections[0].get_segments()) == 5
    selected, noise = sizes.lines
    assert selected.get_ydata().min() > noise.get_ydata().max() > 0


def test_pixels_are_drawn_in_their_places():
    graph = gd.select_graph(draw(grid_precision(4, 5), 500).reshape(-1, 4, 5), within=1, seed=0)
    segments = np.array(graph.plot().axes[0].collections[0].get_segments())
    assert np.abs(segments[:, 0] - segments[:, 1]).sum(axis=1).tolist() == [1] * 31


def test_a_graph_with_no_edges_is_a_whole_result(tmp_path):
    x = chain(50, 45, 0)
    gd.select_graph(x, criterion="fdr", level=0.01, seed=0).save(tmp_path / "none.zarr")
    graph = gd.load(tmp_path / "none.zarr")
    assert repr(graph).startswith("No edges")
    np.testing.assert_allclose(graph.precision.toarray(), np.diag(1 / x.var(axis=0)))
    assert graph.plot().axes[0].get_title() == "No edges"
    graph.export(tmp_path / "none.csv")
    assert pd.read_csv(tmp_path / "none.csv").empty


def run(*arguments):
    return CliRunner().invoke(main, ["graph", *map(str, arguments)])


@pytest.mark.filterwarnings("ignore:About")
def test_the_command_gives_the_librarys_graph(tmp_path):
    table = pd.DataFrame(chain(80, 7, 0.8)).add_prefix("g").rename(index="s{}".format)
    table.T.rename_axis("gene").to_csv(tmp_path / "t.tsv.gz", sep="\t")
    outcome = run(
        tmp_path / "t.tsv.gz", "--transpose", "--drop", "g6", "--json", "--rule", "or",
        "--out", tmp_path / "g.zarr", "--export", tmp_path / "e.csv",
        "--precision", tmp_path / "k.npz",
    )  # fmt: skip
    assert outcome.exit_code == 0, outcome.output
    expected = gd.select_graph(table.iloc[:, :6], rule="or", seed=0)
    printed = json.loads(outcome.stdout)
    pd.testing.assert_frame_equal(pd.DataFrame(printed["edges"]), expected.edges)
    assert printed["label_columns"] == ["gene"]
    assert "--transpose" in gd.load(tmp_path / "g.zarr").options["command"]
    assert len(pd.read_csv(tmp_path / "e.csv")) == len(expected.edges)
    precision = scipy.sparse.load_npz(tmp_path / "k.npz")
    np.testing.assert_allclose(precision.toarray(), expected.precision.toarray())


def test_the_command_takes_a_stack(tmp_path):
    np.save(tmp_path / "stack.npy", draw(grid_precision(4, 5), 500).reshape(-1, 4, 5))
    assert run(tmp_path / "stack.npy", "--within", 1).stdout.startswith("31 edges")


def test_the_command_keeps_the_graph_when_no_precision_exists(tmp_path):
    x = chain(100, 5, 0.1)
    np.savetxt(tmp_path / "t.txt", np.c_[x, x[:, 0] + x[:, 1]])
    outcome = run(
        tmp_path / "t.txt", "--out", tmp_path / "g.zarr", "--precision", tmp_path / "k.npz"
    )
    assert outcome.exit_code == 2
    assert "No maximum-likelihood precision" in outcome.stderr
    assert "edges were found" in outcome.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["g.zarr", "t.txt"]


@pytest.mark.parametrize("option", ["--export", "--precision"])
def test_the_command_refuses_a_bad_output_before_reading(option):
    outcome = run("absent.csv", option, "out.xlsx")
    assert outcome.exit_code == 2
    assert "end the name in" in outcome.stderr
