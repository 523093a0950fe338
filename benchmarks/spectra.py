"""Welch spectra against the read floor and against xrft, with 256-cell segments."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
import xrft
from harness import best_times, read_floor, row, seconds, standard_store

import gmrfdask as gd

CELLS = 16 * 2048 * 2048


def with_xrft(path):
    """The mean periodogram of Hann-tapered segments without overlap, which is all xrft offers."""
    field = xr.open_zarr(path, consolidated=False).field
    field = field.assign_coords(y=np.arange(2048.0), x=np.arange(2048.0)).chunk(y=256, x=256)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        power = xrft.power_spectrum(
            field,
            dim=["y", "x"],
            real_dim="x",
            chunks_to_segments=True,
            detrend="constant",
            window="hann",
            window_correction=True,
        )
    return power.mean(["sample", "y_segment", "x_segment"]).compute()


def ours(path, **options):
    return gd.power_spectrum(gd.open_lattice(path), segment=256, **options)


def main():
    warnings.simplefilter("ignore", gd.GmrfWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = standard_store(Path(folder, "complete.zarr"))
        floor, apart, default = best_times(
            lambda: read_floor(path), lambda: ours(path, overlap=0), lambda: ours(path)
        )
        row("read floor, million cells a second", CELLS / floor / 1e6)
        row("spectrum without overlap, over the read floor", apart / floor, at_most=3)
        row(
            "spectrum with the default half overlap, over the read floor",
            default / floor,
            at_most=3,
        )

        results = []
        peer = seconds(lambda: results.append(with_xrft(path)))
        # xrft folds negative kx on to positive, which doubles all but the first and last column.
        theirs = results[0].sortby("freq_y").transpose("freq_y", "freq_x")[:, 1:-1] / 2
        mine = ours(path, overlap=0).density[:, 129:]
        row("largest relative difference from xrft", np.abs(theirs.data / mine.data - 1).max())
        note = f"xrft: {CELLS / peer / 1e6:.3g} million cells a second"
        row("times xrft's speed, equal settings", peer / apart, at_least=8, note=note)

        path = standard_store(Path(folder, "masked.zarr"), masked=True)
        floor, masked = best_times(lambda: read_floor(path), lambda: ours(path))
        row("radar mask, half overlap, gaps corrected, over the floor", masked / floor, at_most=3)


if __name__ == "__main__":
    main()
