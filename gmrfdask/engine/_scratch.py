"""Where work that is too large for memory goes: Dask's temporary directory, or the system's."""

import os
import shutil
import tempfile
from pathlib import Path

import dask

from gmrfdask._errors import InputError

REMEDY = "Name another folder with --scratch (Dask's setting temporary-directory)"


def scratch_path() -> str:
    return os.path.abspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def scratch_folder(size: float, what: str) -> Path:
    """Return the folder, if it has room for ``what``, which takes ``size`` bytes."""
    folder = Path(scratch_path())
    if not folder.is_dir():
        raise InputError(f"The scratch folder {folder} does not exist. {REMEDY}.")
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"Keeping {what} needs {size / 2**30:,.3g} GiB in {folder}, which has "
            f"{free / 2**30:,.3g} GiB free. {REMEDY}, or analyse less at a time."
        )
    return folder
