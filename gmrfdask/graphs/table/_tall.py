"""Reduce a table to correlations, in passes over blocks of its rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import WarningLog
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._plan import panels
from gmrfdask.engine._reduce import reduce_blocks
from gmrfdask.engine._replicates import generator
from gmrfdask.engine._scratch import Scratch
from gmrfdask.graphs import _designs
from gmrfdask.graphs._designs import Noise
from gmrfdask.graphs._matrices import Matrix
from gmrfdask.graphs.table import _sums
from gmrfdask.graphs.table._columns import Columns
from gmrfdask.graphs.table._input import Table
from gmrfdask.graphs.table._sums import Moments, Scaling, Sums
from gmrfdask.lattice._lattice import as_lattice

_PRODUCTS_IN_A_PASS = 2**23  # 64 MiB, of which each thread has a sum of its own
# Noise is drawn for this many rows at a time, so that it does not depend on the blocks.
_NOISE_ROWS = 64

Step = Callable[[np.ndarray, int], Sums]


@dataclass(frozen=True, eq=False)
class Reader:
    """Makes passes over the rows of a table, or over a ``copy`` of it if there is one."""

    table: Table
    transform: str | None
    copy: Columns | None
    warnings: WarningLog
    corrections: Any = None  # all that the copy depends on, besides the table and the transform

    def __call__(self, step: Step, size: int, label: str, **recipe: Any) -> Sums:
        """Add up ``step(rows, number of the first)``, keeping few sums of this size at a time."""
        size = max(self.table.values.shape[1], min(size, _PRODUCTS_IN_A_PASS))
        values = self.table.values
        values = values.rechunk({1: -1}) if isinstance(values, da.Array) else values
        strips = xr.DataArray(values[:, None, :], dims=("sample", "y", "x"))
        strips.encoding["sources"] = self.table.sources
        work = partial(_on_rows, step)
        how: dict[str, Any] = {"combine": _sums.merge, "label": label, "size": size}
        if self.copy is None:
            lattice = as_lattice(strips, transform=self.transform)
            return lattice.reduce(work, options=recipe, warnings=self.warnings, **how)
        recipe |= {"transform": self.transform, "corrections": self.corrections}
        rows = self.copy.by_rows()[:, None, :]
        return reduce_blocks(
            rows, work, identity=lambda: as_lattice(strips).identity() | recipe, **how
        )

    def survey(self) -> Sums:
        return self(_survey, 4 * self.table.values.shape[1], "Surveying columns")

    def lag_products(self, scaling: Scaling, offsets: np.ndarray) -> Sums:
        step, size = partial(_lag_products, scaling, offsets), self.table.values.shape[1]
        return self(step, size * len(offsets), "Correlating", offsets=offsets, **scaling.recipe)


def _on_rows(step: Step, block: Block) -> Sums:
    return step(block.values[:, 0], block.origin[0])


def _survey(values: np.ndarray, _: int) -> Sums:
    return _sums.survey(values)


def _lag_products(scaling: Scaling, offsets: np.ndarray, values: np.ndarray, _: int) -> Sums:
    return _sums.lag_products(scaling, offsets, values)


def all_products(read: Reader, scaling: Scaling, scratch: Scratch) -> tuple[Sums, Matrix]:
    """Return the moments, and the products of all pairs: on disk, unless they are few."""
    count = len(scaling.columns)
    if count <= _designs.CACHED_VARIABLES:
        step = partial(_products, scaling, slice(0, count))
        sums = read(step, count**2, "Correlating", **scaling.recipe)
        return sums, sums.pop("products")
    products, start = scratch.matrix((count, count), "the correlations"), 0
    first: Sums = {}
    while start < count:
        stop = min(count, start + max(1, _PRODUCTS_IN_A_PASS // (count - start)))
        step = partial(_products, scaling, slice(start, stop))
        label = f"Correlating variables {start + 1:,} to {stop:,}"
        sums = read(step, (stop - start) * (count - start), label, **scaling.recipe)
        strip = sums.pop("products")
        products[start:stop, start:] = strip
        for rows in panels(count, count, start=stop):
            products[rows, start:stop] = strip[:, rows.start - start : rows.stop - start].T
        first, start = first or sums, stop
    return first, products


def _products(scaling: Scaling, variables: slice, values: np.ndarray, _: int) -> Sums:
    """Multiply some variables by themselves and all later ones; the first also bring moments."""
    scaled, _usable = scaling(values)
    products = scaled[:, variables].T @ scaled[:, variables.start :]
    return {"products": products} | ({} if variables.start else _sums.moments(scaled))


def correlate(products: Matrix, moments: Moments) -> np.ndarray:
    """Turn products into correlations, in place; return the first variable that each repeats."""
    originals = []
    for rows in panels(*products.shape):
        products[rows] = part = moments.gram(products[rows], rows)
        originals.append(_designs.copies_in_gram(part))
    return np.concatenate(originals)


def correlate_noise(
    read: Reader,
    scaling: Scaling,
    moments: Moments,
    kept: np.ndarray,
    replicates: int,
    seed: int,
    scratch: Scratch,
) -> Noise:
    """Correlate series of white noise with the ``kept`` variables."""
    count = len(scaling.columns)
    correlations = scratch.matrix((replicates, int(kept.sum())), "the correlations with noise")
    totals, at_once = np.empty(replicates), max(1, _PRODUCTS_IN_A_PASS // count)
    for start in range(0, replicates, at_once):
        series = slice(start, min(start + at_once, replicates))
        step = partial(_noise_products, scaling, seed, series)
        recipe = scaling.recipe | {"seed": seed, "series": [start, series.stop]}
        sums = read(step, (series.stop - start) * count, "Correlating with noise", **recipe)
        totals[series] = sums["squares"] - sums["total"] ** 2 / moments.rows
        centred = sums["products"] - np.outer(sums["total"], moments.mean)
        lengths = np.sqrt(np.outer(totals[series], moments.squares[kept]))
        correlations[series] = centred[:, kept] / lengths
    return Noise(correlations, totals)


def _noise_products(
    scaling: Scaling, seed: int, series: slice, values: np.ndarray, first: int
) -> Sums:
    scaled, usable = scaling(values)
    noise = white_noise(seed, series, first, len(values))[:, usable]
    squares = np.einsum("ij,ij->i", noise, noise)
    return {"products": noise @ scaled, "total": noise.sum(axis=1), "squares": squares}


def white_noise(seed: int, series: slice, first: int, rows: int) -> np.ndarray:
    """Return some of a seed's series of noise, at the rows from ``first`` on."""
    stretches = range(first // _NOISE_ROWS, (first + rows - 1) // _NOISE_ROWS + 1)
    shape = series.stop, _NOISE_ROWS
    draws = [generator(seed, 2, each).standard_normal(shape)[series].copy() for each in stretches]
    return np.hstack(draws)[:, first % _NOISE_ROWS :][:, :rows]
