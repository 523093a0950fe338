"""Parquet and Feather tables, read a batch of rows at a time."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

from gmrfdask._errors import InputError
from gmrfdask.io._extras import import_extra
from gmrfdask.io._location import Location
from gmrfdask.io._sources import natural_key
from gmrfdask.io.tables._spool import stack_rows

ARROW_SUFFIXES = {".parquet", ".parq", ".pq", ".feather", ".arrow", ".ipc"}
_BATCH_CELLS = 2**22


def read_arrow(
    location: Location, drop: Sequence[str], nodata: Sequence[float]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table with its labels as the index, and the names of all its columns."""
    arrow = import_extra("pyarrow", "tables", f"{location} is a Parquet or Feather table")
    with ExitStack() as stack:
        schema, batches = _open(location, stack)
        kinds, stored = arrow.types, (schema.pandas_metadata or {}).get("index_columns", [])
        is_number = (kinds.is_integer, kinds.is_floating, kinds.is_boolean, kinds.is_decimal)
        variables: list[int] = []
        labels: list[int] = []
        for position, field in enumerate(schema):
            if field.name in drop:
                continue
            if kinds.is_nested(field.type):
                raise InputError(
                    f"Column {field.name!r} of {location} holds lists or records; "
                    "leave it out with --drop (drop=)."
                )
            numeric = field.name not in stored and any(test(field.type) for test in is_number)
            (variables if numeric else labels).append(position)
        if not variables:
            raise InputError(f"{location} has no column of numbers left to read. Check drop.")
        label_batches = [schema.empty_table().select(labels)]

        def numbers() -> Iterator[np.ndarray]:
            for batch in batches:
                label_batches.append(arrow.Table.from_batches([batch.select(labels)]))
                values = np.empty((len(variables), batch.num_rows))
                for row, position in zip(values, variables, strict=True):
                    column = batch.column(position).cast(arrow.float64(), safe=False)
                    row[:] = column.to_numpy(zero_copy_only=False)
                    if nodata:  # a code is as exact as its column
                        single = kinds.is_float32(schema.field(position).type)
                        row[np.isin(row, np.array(nodata, "f4" if single else "f8"))] = np.nan
                yield values.T

        values = stack_rows(numbers(), len(variables))
    names = schema.names
    table = pd.DataFrame(values, columns=[names[i] for i in variables], copy=False)
    shown = ["(unnamed)" if names[i].startswith("__index_level_") else names[i] for i in labels]
    if labels:
        found = arrow.concat_tables(label_batches).to_pandas(
            ignore_metadata=True, date_as_object=False
        )
        index = pd.MultiIndex.from_frame(found, names=shown)
        table.index = index if len(labels) > 1 else index.get_level_values(0)
    table.attrs["labels"] = tuple(shown)
    return table, names


def _open(location: Location, stack: ExitStack) -> tuple[Any, Iterator[Any]]:
    """Return the schema and the batches of a file, or of a folder of Parquet files."""
    from pyarrow import dataset, feather, ipc, parquet

    if location.is_folder():
        if location.remote:
            raise InputError(f"{location} is a remote folder; give one file, or fetch the folder.")
        parts = dataset.dataset(location.path, partitioning="hive")
        # Dask numbers its files without padding, and the order of rows matters to a time series.
        files = sorted(parts.files, key=natural_key)
        parts = dataset.dataset(files, partitioning="hive", partition_base_dir=location.path)
        return parts.schema, parts.to_batches(batch_size=_rows(parts.schema), use_threads=False)
    file = stack.enter_context(location.open())
    start = file.read(4)
    file.seek(0)
    if start == b"PAR1":
        reader = parquet.ParquetFile(file)
        return reader.schema_arrow, reader.iter_batches(_rows(reader.schema_arrow))
    if start == b"FEA1":
        whole = feather.read_table(file)
        return whole.schema, iter(whole.to_batches())
    if start == b"ARRO":
        reader = ipc.open_file(file)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))
    reader = ipc.open_stream(file)
    return reader.schema, iter(reader)


def _rows(schema: Any) -> int:
    return max(1, _BATCH_CELLS // max(len(schema), 1))
