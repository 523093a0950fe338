"""A fill whose graph is built for a stretch of samples at a time, by whoever computes them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da

from gmrfdask.engine.stretches._deferred import by_samples
from gmrfdask.gapfill.field._passes import FieldFilling
from gmrfdask.gapfill.stencil._passes import Filling
from gmrfdask.gapfill.temporal._archive import Archive
from gmrfdask.gapfill.temporal._filling import TimeFilling
from gmrfdask.gapfill.temporal._neighbours import REACH

_DATES = "all dates"


def lazy_layers(filling: Filling | FieldFilling, arrays: dict[str, da.Array]) -> da.Array:
    """Return a filling's layers as a (layer, sample, y, x) array."""
    if isinstance(filling, TimeFilling) and (archive := filling.archive) is not None:
        arrays = arrays | {_DATES: archive.raw}
        filling = replace(filling, archive=replace(archive, raw=None))  # type: ignore[arg-type]
    return by_samples("fill", partial(_stretch, filling), arrays)


def _stretch(
    filling: Filling | FieldFilling, arrays: Mapping[str, Any], start: int, stop: int
) -> da.Array:
    if isinstance(filling, TimeFilling) and (whole := filling.archive) is not None:
        places = whole.places[start:stop]
        first = max(0, int(places.min()) - REACH)
        near = slice(first, int(places.max()) + REACH + 1)
        times = whole.steps[near], whole.phases[near], whole.summed[near]
        filling = replace(filling, archive=Archive(arrays[_DATES][near], *times, places - first))
    own = {name: array[start:stop] for name, array in arrays.items() if name != _DATES}
    return replace(filling, start=start).lazy(own)
