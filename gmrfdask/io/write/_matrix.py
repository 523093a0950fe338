"""Writing a sparse matrix for ``scipy.sparse.load_npz``."""

import os

import scipy.sparse

from gmrfdask.results._atomic import replacing


def write_matrix(
    matrix: scipy.sparse.csr_array, path: str | os.PathLike[str], overwrite: bool
) -> None:
    # Given a name, NumPy would add .npz to one that ends in .NPZ.
    with replacing(path, overwrite) as target, target.open("wb") as file:
        scipy.sparse.save_npz(file, matrix)
