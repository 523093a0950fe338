"""Writing a sparse matrix for ``scipy.sparse.load_npz``."""

import os
import zipfile

import numpy as np
import scipy.sparse

from gmrfdask.results._atomic import replacing


def write_matrix(
    matrix: scipy.sparse.csr_array, path: str | os.PathLike[str], overwrite: bool
) -> None:
    """Write a matrix, and with it the entry "scale" if it has that attribute."""
    # Given a name, NumPy would add .npz to one that ends in .NPZ.
    with replacing(path, overwrite) as target, target.open("w+b") as file:
        scipy.sparse.save_npz(file, matrix)
        if scale := getattr(matrix, "scale", None):
            with zipfile.ZipFile(file, "a") as archive, archive.open("scale.npy", "w") as entry:
                np.save(entry, scale)
