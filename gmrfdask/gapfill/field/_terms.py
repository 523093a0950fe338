"""The terms of a FieldModel's mean: from the user's covariates to the arrays of a window."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.marginal._marginal import FieldMarginal
from gmrfdask.fields.multiscale._model import PLANE, FieldModel
from gmrfdask.gapfill._frames import aligned
from gmrfdask.lattice._extremes import find_extremes
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.lattice._transforms import find_transform

Forward = str | FieldMarginal | None

_MOST_COVARIATES = 32
# A window may hold a part of the mean that has the coefficient 1, maps of roughness whose names
# start like this, and values from nearby dates that tell whether its own can be negative.
KNOWN_MEAN, KNOWN_ROUGHNESS, LOWEST_NEARBY = "known mean", "roughness ", "lowest nearby"


def covariate_key(name: str) -> str:
    """Return the name of a covariate among a window's arrays."""
    return f"covariate {name}"


def named_covariates(given: Any) -> dict[str, Any]:
    """Return one array, a list, a dict or a Dataset of them as a dict by name."""
    if isinstance(given, Mapping):
        pairs = [(str(name), each) for name, each in given.items()]
    else:
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        names = (each.name if isinstance(each, xr.DataArray) else None for each in listed)
        pairs = [
            (f"covariate_{i + 1}" if name is None else str(name), listed[i])
            for i, name in enumerate(names)
        ]
    named = dict(pairs)
    if len(named) < len(pairs) or named.keys() & set(PLANE):
        raise InputError(
            "Each covariate needs a name of its own, other than 'row' and 'column'. Name them, as "
            "in covariates={'elevation': ...} (--covariate elevation=FILE)."
        )
    if len(named) > _MOST_COVARIATES:
        raise InputError(f"There are {len(named)} covariates; use at most {_MOST_COVARIATES}.")
    return named


def covariate_arrays(named: Mapping[str, Any], lattice: Lattice) -> dict[str, da.Array]:
    """Return covariates as (sample, y, x) arrays, by their keys in a window."""
    return {
        covariate_key(name): aligned(each, lattice, f"The covariate {name}")
        for name, each in named.items()
    }


def covariates_for(model: FieldModel, given: Any) -> dict[str, Any]:
    """Return the covariates that a model needs: those given, or else those of its fit."""
    named, offered = named_covariates(given), model.options.get("covariates", ())
    if unknown := sorted(named.keys() - {*model.covariates, *offered}):
        known = ", ".join(model.covariates) or "none"
        raise InputError(f"The model has no covariate {unknown[0]}; it has {known}.")
    found = model._maps | model._lattices | named
    if lacking := [name for name in model.covariates if name not in found]:
        raise InputError(
            f"The model needs the covariate {lacking[0]}. Pass covariates={{{lacking[0]!r}: ...}} "
            f"(--covariate {lacking[0]}=FILE)."
        )
    return {name: found[name] for name in model.covariates}


def terms_of(window: Window, covariates: Iterable[str]) -> dict[str, np.ndarray]:
    """Return the plane's terms and these covariates, as arrays that broadcast to the window."""
    (rows, columns), (top, left) = window.arrays["raw"].shape, window.origin
    terms = {"row": top + np.arange(rows)[:, None], "column": left + np.arange(columns)}
    for name in covariates:
        terms[name] = window.arrays[covariate_key(name)]
        if np.isinf(terms[name]).any():
            raise InputError(f"The covariate {name} has infinite cells. Set them to NaN.")
    return terms


def transformed(window: Window, transform: Forward) -> np.ndarray:
    """Return a window's cells on the model's scale."""
    raw = window.arrays["raw"]
    if np.isinf(raw).any():
        find_extremes(raw[None], (window.sample, *window.origin))
    if isinstance(transform, FieldMarginal):
        return transform.forward(raw)
    found = find_transform(transform)
    return raw.astype(np.float64) if found is None else found(raw)


def mean_and_anomalies(model: FieldModel, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each cell, NaN where a covariate is missing, and the cells less that."""
    values = transformed(window, model._forward)
    mean = model._mean_of(terms_of(window, model.covariates)) + window.arrays.get(KNOWN_MEAN, 0.0)
    mean = np.broadcast_to(mean, values.shape)
    return mean, values - mean
