import gzip
import sys

import dask
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr

import gmrfdask as gd

COUNTS = np.random.default_rng(0).poisson(0.7, (9, 4)).astype(np.float32)
GENES, CELLS = ["Actb", "Cd4", "Gapdh", "Xist"], [f"c{i}" for i in range(9)]
FRAME = pd.DataFrame(
    {
        "day": pd.date_range("2020-01-01", periods=3),
        "a": [1.5, np.nan, 1 / 3],
        "site": ["x", "y", "x"],
        "b": pd.array([2, -99, None], "Int64"),
    }
)
VALUES = [[1.5, 2], [np.nan, np.nan], [1 / 3, np.nan]]


@pytest.mark.parametrize("name", ["t.parquet", "t.feather", "t.xlsx"])
def test_a_table_of_columns_keeps_its_numbers_and_labels(tmp_path, name):
    path = tmp_path / name
    {
        "t.parquet": lambda: FRAME.to_parquet(path, row_group_size=2),
        "t.feather": lambda: FRAME.to_feather(path, chunksize=2),
        "t.xlsx": lambda: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    }[name]()
    table = gd.open_table(path, nodata=-99)
    np.testing.assert_array_equal(table, VALUES)
    assert (list(table), table.attrs["labels"]) == (["a", "b"], ("day", "site"))
    assert pd.to_datetime(table.index.get_level_values("day")).tolist() == FRAME["day"].tolist()
    assert list(gd.open_table(path, drop="a")) == ["b"]
    with pytest.raises(gd.InputError, match="no column 'z'"):
        gd.open_table(path, drop="z")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(gd.InputError, match=f"{name} cannot be read"):
        gd.open_table(path)


def test_a_folder_of_parquet_keeps_its_order_and_its_index_is_no_variable(tmp_path):
    (folder := tmp_path / "t.parquet").mkdir()
    for part in range(12):
        pd.DataFrame({"a": [part]}, [100 + part]).to_parquet(
            folder / f"part.{part}.parquet", index=True
        )
    table = gd.open_table(folder)
    assert table.to_dict("list") == {"a": list(range(12))}
    assert table.index.tolist() == list(range(100, 112))


def test_a_sheet_is_chosen_by_name_and_a_bad_cell_is_given_its_row(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        FRAME.to_excel(book, sheet_name="flows", index=False)
        pd.DataFrame({"a": [1, "2x", 3], "b": 1}).to_excel(book, sheet_name="raw", startrow=3)
    with pytest.raises(gd.InputError, match="several sheets; choose among 'flows', 'raw'"):
        gd.open_table(path)
    assert gd.open_table(path, var="flows").shape == (3, 2)
    with pytest.raises(gd.InputError, match="line 6, column 'a': '2x'"):
        gd.open_table(path, var="raw")


@pytest.mark.parametrize(
    ("name", "module"), [("t.parquet", "pyarrow"), ("t.xlsx", "python_calamine")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module):
    (tmp_path / name).write_bytes(b"PK\x03\x04")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(gd.InputError, match=r"pip install 'gmrfdask\[tables\]'"):
        gd.open_table(tmp_path / name)


def write_h5ad(path, layout):
    """As in anndata's description of its format."""
    with h5py.File(path, "w") as file:
        if layout == "dense":
            file["X"] = COUNTS
        else:
            matrix = getattr(scipy.sparse, layout)(COUNTS)
            file.create_group("X").attrs.update({"encoding-type": layout, "shape": COUNTS.shape})
            for part in "data", "indices", "indptr":
                file["X"][part] = getattr(matrix, part)
        file["layers/twice"], file["obsm/X_pca"] = 2 * COUNTS, np.ones((9, 2))
        file["var/_index"], file["obs/_index"] = GENES, CELLS
        file["obs/batch/categories"], file["obs/batch/codes"] = ["p", "q"], [0] * 4 + [1] * 4 + [-1]
        file["var"].attrs["_index"] = file["obs"].attrs["_index"] = "_index"
        file["obs"].attrs["column-order"] = ["batch"]
    return path


@pytest.mark.parametrize("layout", ["csr_matrix", "csc_matrix", "dense"])
def test_h5ad_gives_x_with_its_genes_and_not_the_pca(tmp_path, layout):
    path = write_h5ad(tmp_path / "t.h5ad", layout)
    with dask.config.set({"gmrfdask.block-cells": 20}):
        table = gd.open_table(path)
    assert table.data.npartitions == 2
    np.testing.assert_array_equal(table, COUNTS)
    assert table["variable"].data.tolist() == GENES
    assert table["batch"].data.tolist() == [*"ppppqqqq", ""]
    np.testing.assert_array_equal(gd.open_table(path, var="twice", drop="Actb"), 2 * COUNTS[:, 1:])
    assert gd.open_table(path, var="obsm/X_pca").shape == (9, 2)
    with pytest.raises(gd.InputError, match="choose among 'X', 'layers/twice'"):
        gd.open_table(path, var="counts")


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_anndata_in_zarr_gives_x_too(tmp_path):
    root = zarr.create_group(tmp_path / "t.zarr", attributes={"encoding-type": "anndata"})

    def copy(name, node):
        if isinstance(node, h5py.Group):
            attributes = {key: np.asarray(value).tolist() for key, value in node.attrs.items()}
            root.create_group(name, attributes=attributes)
        else:
            values = node.asstr()[()].astype("T") if node.dtype == object else node[()]
            root.create_array(name, data=values)

    with h5py.File(write_h5ad(tmp_path / "t.h5ad", "csr_matrix")) as file:
        file.visititems(copy)
    np.testing.assert_array_equal(gd.open_table(tmp_path / "t.zarr"), COUNTS)
    graph = gd.select_graph(tmp_path / "t.zarr", batches="batch", replicates=10, seed=0)
    assert graph.variables["name"].tolist() == GENES


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_a_graph_of_an_h5ad_file_has_its_genes_and_can_use_its_batches(tmp_path):
    graph = gd.select_graph(write_h5ad(tmp_path / "t.h5ad", "csr_matrix"), batches="batch", seed=0)
    assert graph.variables["name"].tolist() == GENES
    assert graph.scale == "the data less batch"


def test_sparse_files_and_the_lists_of_cell_ranger(tmp_path):
    matrix = scipy.sparse.coo_array(COUNTS.T)
    scipy.sparse.save_npz(tmp_path / "t.npz", matrix)
    scipy.io.mmwrite(tmp_path / "t.mtx", matrix)
    for name in "t.npz", "t.mtx":
        with dask.config.set({"gmrfdask.block-cells": 20}):
            np.testing.assert_array_equal(gd.open_table(tmp_path / name, transpose=True), COUNTS)
    (path := tmp_path / "matrix.mtx.gz").write_bytes(
        gzip.compress((tmp_path / "t.mtx").read_bytes())
    )
    (tmp_path / "features.tsv").write_text("".join(f"E{g}\t{g}\tGene\n" for g in GENES))
    (tmp_path / "barcodes.tsv").write_text("\n".join(CELLS))
    table = gd.open_table(path)
    np.testing.assert_array_equal(table, COUNTS)
    assert table["variable"].data.tolist() == GENES
    (tmp_path / "barcodes.tsv").write_text("c0\n")
    with pytest.raises(gd.InputError, match="4 genes and 1 cells"):
        gd.open_table(path)


@pytest.mark.parametrize(
    ("body", "message"), [("3 3 9000000000\n", "limit for Matrix"), ("3 3 2\n1 1 5\n", "cannot be")]
)
def test_a_matrix_too_large_or_cut_short_is_refused(tmp_path, body, message):
    (tmp_path / "t.mtx").write_text("%%MatrixMarket matrix coordinate real general\n" + body)
    with pytest.raises(gd.InputError, match=message):
        gd.open_table(tmp_path / "t.mtx")
