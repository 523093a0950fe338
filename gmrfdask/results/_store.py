"""The saved form of results: a Zarr store with a description in its attributes.

docs/format.md specifies it.
"""

import datetime
import hashlib
import json
import math
import os
import re
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr

from gmrfdask._errors import InputError
from gmrfdask.results._atomic import Options, replacing

FORMAT_VERSION = 1

_TAG = "$type"
_TIME_TYPE, _BLANKS = "gmrfdask_time_type", "gmrfdask_blanks"
_SAFE_NAME = re.compile(r"[A-Za-z][\w.-]*", re.ASCII)
_UNSAFE_NAME = re.compile(r"^\.|^$|[^\w.-]")
_CHECKED_FILE = re.compile(r"\.zarray|\.zattrs|[\d.]+")


def write_store(
    record: Any, path: str | os.PathLike[str], overwrite: bool, options: Options
) -> None:
    """Save a dataclass."""
    tables: dict[str, xr.Dataset] = {}
    described = _describe(record, "", tables)
    with replacing(path, overwrite, options) as store:
        zarr.open_group(store, mode="w", zarr_format=2)
        for group, table in tables.items():
            _writable(table).to_zarr(
                store, mode="a", group=group or None, zarr_format=2, consolidated=False
            )
        attributes = {
            "format_version": FORMAT_VERSION,
            "gmrfdask_version": version("gmrfdask"),
            "kind": described["kind"],
            "fields": described["fields"],
        }
        attributes["checksum"] = _checksum(store, attributes)
        zarr.open_group(store, mode="r+", zarr_format=2).attrs.update(attributes)
        zarr.consolidate_metadata(store, zarr_format=2)


def read_store(store: Path, path: str, find_class: Callable[[str], type]) -> Any:
    """Load a dataclass from the store that the user calls ``path``.

    ``find_class`` turns the name of a kind into its class.
    """
    if not store.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    damaged = InputError(
        f"The saved result {path} is damaged: files in it are missing or were changed. "
        "Copy it again, or repeat the analysis."
    )
    try:
        attributes = dict(json.loads((store / ".zattrs").read_bytes()))
    except OSError:
        attributes = {}
    except (ValueError, TypeError) as error:
        raise damaged from error
    if "format_version" not in attributes:
        raise InputError(
            f"{path} is not a saved result, or has lost its .zattrs file. "
            "To read data, use open_lattice."
        )
    if not isinstance(attributes["format_version"], int):
        raise damaged
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attributes['format_version']}, from a newer gmrfdask; "
            f"this one reads up to version {FORMAT_VERSION}. Upgrade gmrfdask."
        )
    if attributes.get("checksum") != _checksum(store, attributes):
        raise damaged
    described = {_TAG: "record", "kind": attributes["kind"], "fields": attributes["fields"]}
    return _restore(described, store, find_class)


def _checksum(store: Path, attributes: dict[str, Any]) -> str:
    """Digest the description and the arrays: Zarr itself reads a lost chunk as blank."""
    described = json.dumps([attributes.get("kind"), attributes.get("fields")], sort_keys=True)
    digest = hashlib.sha256(described.encode())
    for name in sorted(file.relative_to(store).as_posix() for file in store.glob("*/**/*")):
        if _CHECKED_FILE.fullmatch(Path(name).name) and (store / name).is_file():
            digest.update(name.encode() + hashlib.sha256((store / name).read_bytes()).digest())
    return digest.hexdigest()


def _describe(value: Any, place: str, tables: dict[str, xr.Dataset]) -> Any:
    """Return a value as JSON, moving its arrays into ``tables`` under the group ``place``."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {_TAG: "float", "text": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.datetime64 | datetime.datetime):
        return {_TAG: "time", "text": str(np.datetime64(value))}

    def inside(name: object, each: Any) -> Any:
        return _describe(each, f"{place}.{name}" if place else str(name), tables)

    if is_dataclass(value):
        kind = _kind(value)
        parts = {f.name: inside(f.name, getattr(value, f.name)) for f in fields(value) if f.init}
        return {_TAG: "record", "kind": kind, "fields": parts}
    if isinstance(value, tuple | list):
        items = [inside(i, each) for i, each in enumerate(value)]
        return items if isinstance(value, tuple) else {_TAG: "list", "items": items}
    if isinstance(value, dict):
        if all(isinstance(key, str) and _SAFE_NAME.fullmatch(key) for key in value):
            return {key: inside(key, each) for key, each in value.items()}
        return {_TAG: "dict", "items": [inside(i, pair) for i, pair in enumerate(value.items())]}

    table, described = _as_table(value, place.rpartition(".")[2].lstrip("_"))
    # The first labelled array goes at the top, where xarray.open_zarr finds it unaided.
    on_top = "" not in tables and "." not in place and isinstance(value, xr.Dataset | xr.DataArray)
    group = "" if on_top else f"field.{place}"
    # Zarr would read a name such as "a/b" as a path.
    odd = [str(name) for name in {*table.variables, *table.dims} if _UNSAFE_NAME.search(str(name))]
    renamed = {f"renamed_{i}": name for i, name in enumerate(sorted(odd))}
    tables[group] = table.rename({name: stored for stored, name in renamed.items()})
    return described | {"group": group, "renamed": renamed}


def kind_of(record: type) -> str:
    """Name a class. One from outside the package has its module's name too, so none collide."""
    ours = record.__module__.startswith("gmrfdask.")
    return record.__name__ if ours else f"{record.__module__}.{record.__name__}"


def _kind(record: Any) -> str:
    lost = set(getattr(record, "__dict__", ())) - {each.name for each in fields(record)}
    if not hasattr(record, "save") or (lost and "__dataclass_fields__" not in vars(type(record))):
        raise InputError(
            f"A {type(record).__name__} cannot be saved. Make it a subclass of extend.Result, "
            "under @dataclass(frozen=True), with a field for each attribute."
        )
    return kind_of(type(record))


def _as_table(value: Any, name: str) -> tuple[xr.Dataset, dict[str, Any]]:
    if isinstance(value, xr.Dataset):
        attrs = json.loads(json.dumps(value.attrs, default=lambda each: np.asarray(each).tolist()))
        names = list(value.data_vars)
        return value.drop_attrs(deep=False), {_TAG: "Dataset", "variables": names, "attrs": attrs}
    if isinstance(value, xr.DataArray):
        name = "values" if name in (*value.coords, *value.dims) else name
        given = None if value.name is None else str(value.name)
        return value.to_dataset(name=name), {_TAG: "DataArray", "variable": name, "name": given}
    if isinstance(value, np.ndarray):
        dims = [f"axis_{axis}" for axis in range(value.ndim)]
        return xr.Dataset({"values": (dims, value)}), {_TAG: "ndarray"}
    if scipy.sparse.issparse(value):
        coo = value.tocoo()
        columns = {"row": coo.row, "column": coo.col, "values": coo.data}
        table = xr.Dataset({key: ("entry", column) for key, column in columns.items()})
        return table, {_TAG: "sparse", "shape": [int(size) for size in coo.shape]}
    if isinstance(value, pd.DataFrame):
        flat = value.reset_index(allow_duplicates=True)
        labels = [*value.index.names, *value.columns.tolist()]
        usable = all(_SAFE_NAME.fullmatch(str(label)) for label in flat) and flat.columns.is_unique
        names = [str(label) if usable else f"column_{i}" for i, label in enumerate(flat)]
        table = xr.Dataset({n: ("_row", flat.iloc[:, i].to_numpy()) for i, n in enumerate(names)})
        levels = value.index.nlevels
        return table, {_TAG: "DataFrame", "variables": names, "labels": labels, "levels": levels}
    raise InputError(
        f"A {type(value).__name__} cannot be saved, in the field {name}. Use numbers, text, "
        "arrays, tables, or lists and dicts of them."
    )


def _writable(table: xr.Dataset) -> xr.Dataset:
    """Drop the packing that arrays bring from their files, so that they are stored as they are."""

    def plain(variable: xr.Variable) -> xr.Variable:
        data = variable.data if variable.chunks else variable.to_numpy()
        attrs = {k: v for k, v in variable.attrs.items() if k not in ("_FillValue", "coordinates")}
        if data.dtype.kind in "mM":
            attrs[_TIME_TYPE] = str(data.dtype)
        if data.dtype.kind == "O" and pd.isna(data).any():
            attrs[_BLANKS] = np.flatnonzero(pd.isna(data)).tolist()
        if data.dtype.kind in "OT" and not (data.size and hasattr(data.flat[0], "calendar")):
            data = np.array([str(each) for each in data.flat], str).reshape(data.shape)
        return xr.Variable(variable.dims, data, attrs, encoding={"_FillValue": None})

    return _each_variable(plain, table)


def _as_written(variable: xr.Variable) -> xr.Variable:
    """Bring back what Zarr cannot hold: the unit of times, and gaps among text."""
    data, attrs = variable.to_numpy(), dict(variable.attrs)
    if _TIME_TYPE in attrs:
        data = data.astype(attrs.pop(_TIME_TYPE))
    if _BLANKS in attrs:
        data = data.astype(object)
        data.flat[attrs.pop(_BLANKS)] = np.nan
    return xr.Variable(variable.dims, data, attrs)


def _each_variable(change: Callable[[xr.Variable], xr.Variable], table: xr.Dataset) -> xr.Dataset:
    return xr.Dataset(
        {name: change(table.variables[name]) for name in table.data_vars},
        {name: change(table.variables[name]) for name in table.coords},
    )


def _restore(described: Any, store: Path, find_class: Callable[[str], type]) -> Any:
    def inside(each: Any) -> Any:
        return _restore(each, store, find_class)

    if isinstance(described, list):
        return tuple(map(inside, described))
    if not isinstance(described, dict):
        return described
    match described.get(_TAG):
        case None:
            return {key: inside(each) for key, each in described.items()}
        case "float":
            return float(described["text"])
        case "time":
            return np.datetime64(described["text"])
        case "list":
            return list(inside(described["items"]))
        case "dict":
            return dict(inside(described["items"]))
        case "record":
            record, parts = find_class(described["kind"]), inside(described["fields"])
            try:
                return record(**parts)
            except TypeError as error:
                raise InputError(
                    f"The fields of {record.__name__} have changed since {store} was saved "
                    f"({error}). Keep the old fields, and give new ones a default."
                ) from error
    table = xr.open_zarr(
        store / described["group"],
        chunks=None,
        consolidated=False,
        zarr_format=2,
        mask_and_scale=False,
        decode_times=xr.coders.CFDatetimeCoder(time_unit="s"),
        decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False),
    )
    return _from_table(_each_variable(_as_written, table).rename(described["renamed"]), described)


def _from_table(table: xr.Dataset, described: dict[str, Any]) -> Any:
    match described[_TAG]:
        case "Dataset":
            table = table[[*described["variables"], *table.coords]]
            return table.drop_attrs(deep=False).assign_attrs(described["attrs"])
        case "DataArray":
            array = table[described["variable"]]
            array.name = described["name"]
            return array
        case "ndarray":
            return table["values"].to_numpy()
        case "sparse":
            values, row, column = (table[key].to_numpy() for key in ("values", "row", "column"))
            return scipy.sparse.csr_array((values, (row, column)), shape=described["shape"])
    names, labels, levels = described["variables"], described["labels"], described["levels"]
    frame = pd.DataFrame({name: table[name].to_numpy() for name in names}).set_index(names[:levels])
    return frame.rename_axis(index=labels[:levels]).set_axis(labels[levels:], axis="columns")
