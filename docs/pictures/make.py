"""Draw the manual's pictures into this folder: python make.py DATA [NAME ...]

DATA is the folder of public files (docs/data.md). Four pictures read it; the rest make their data.
"""

import argparse
import contextlib
import io
import runpy
import tempfile
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.patches import Rectangle
from PIL import Image

import gmrfdask as gd

HERE = Path(__file__).resolve().parent
STYLE = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
PICTURES = {}


def picture(function):
    PICTURES[function.__name__.replace("_", "-")] = function
    return function


def row(columns, height=3.1, credit="Simulated data", **options):
    figure, axes = plt.subplots(1, columns, figsize=(10, height), layout="constrained", **options)
    if credit:
        figure.supxlabel(credit, x=0.995, ha="right", size=8, color="0.4")
    return axes


def show(axes, values, title, label=None, **style):
    image = axes.imshow(np.squeeze(values), interpolation="nearest", **style)
    axes.set(title=title, xticks=[], yticks=[], facecolor="0.8")
    axes.spines[:].set_visible(False)
    if label is not None:
        axes.figure.colorbar(image, ax=axes, location="bottom", shrink=0.8, pad=0.03, label=label)


def field(covariance, side=128, samples=1, seed=0):
    return gd.simulate(covariance, shape=(side, side), samples=samples, seed=seed).to_numpy()


def under_cloud(values, scale=6, above=0.7):
    clouds = field(gd.Matern(scale, 1), values.shape[-1], len(values), seed=7)
    return np.where(clouds > above, np.nan, values)


@picture
def gap_filling(data):
    x = gd.open_lattice(data / "satellite/heaton_satellite.nc", var="train").compute()
    whole = gd.fill_with_uncertainty(x, gd.fit_field(x)).compute()
    axes = row(
        3, 3, "Land-surface temperature: NASA MODIS, with the clouds of Heaton et al. (2019)"
    )
    heat = {"vmin": 34, "vmax": 53, "cmap": "RdYlBu_r"}
    show(axes[0], x, "A scene under cloud", "°C", **heat)
    show(axes[1], whole["filled"], "Filled", "°C", **heat)
    show(axes[2], whole["sd"], "Standard deviation of the fill", "°C", cmap="Purples", vmax=3)


@picture
def filling_in_time(data):
    path, day = data / "satellite/alboranSST_small.nc", 8
    x = gd.open_lattice(path, var="SST").compute()
    sea = gd.open_lattice(path, var="mask")[0].compute()
    cut = {"lat": slice(34.8, 37.2), "lon": slice(-5.5, -1)}
    x, sea = x.where(sea == 1).sel(cut), sea.sel(cut)
    alone = gd.fill_gaps(x[day], gd.fit_field(x, time=False, powers=[3, 2]), domain=sea)
    together = gd.fill_gaps(x, gd.fit_field(x, powers=[3, 2]), domain=sea)[day].compute()
    axes = row(3, 2.8, "Alboran Sea: AVHRR Metop-B from CMEMS, prepared by GHER, Liège")
    low, high = np.nanpercentile(together, [1, 99])
    maps = {"A cloudy day": x[day], "Filled alone": alone, "Filled from other dates": together}
    for panel, (title, values) in zip(axes, maps.items(), strict=True):
        show(panel, values, title, "°C", vmin=low, vmax=high, cmap="RdYlBu_r", origin="lower")


@picture
def rain(data):
    truth = (2.5 * np.maximum(field(gd.Matern(6, 0.8), 96, 3, seed=3) + 0.1, 0) ** 2).round(1)
    x = under_cloud(truth, scale=2.5)
    model = gd.fit_field(x, powers=[2], time=False)
    whole = gd.fill_with_uncertainty(x[:1], model, exceed=5).compute()
    axes, wet = row(4, 3.4), {"cmap": "GnBu", "vmin": 0, "vmax": 12}
    show(axes[0], x[0], "Rain with holes", "mm", **wet)
    show(axes[1], whole["filled"], "Filled", "mm", **wet)
    show(axes[2], whole["exceeds_5"], "Above 5 mm", "chance", cmap="Purples")
    show(axes[3], gd.simulate(model, shape=(96, 96), seed=1), "A simulation", "mm", **wet)


@picture
def inputs(data):
    x, axes = (
        gd.open_lattice(sorted(data.glob("rain/knmi/*.h5"))[12]),
        row(2, 3.9, "KNMI radar composite"),
    )
    near = np.s_[200:660, 40:700]
    with h5py.File(x.encoding["sources"][0]) as file:
        show(
            axes[0], file["image1/image_data"][near], "The numbers in a radar file", "stored value"
        )
    show(axes[1], x[0][near], "As it is opened", "mm", cmap="GnBu", vmax=0.4)


@picture
def selection(data):
    x = under_cloud(field(gd.Matern(2, 1, anisotropy=2.5, angle=30, nugget=0.02), samples=4), 8, 1)
    chosen, axes = gd.select_neighbourhood(x, radius=4), row(3)
    show(axes[0], x[0], "One frame")
    error = chosen.candidates["held_out_error"][1:]
    axes[1].plot(error["order"], error, "o-")
    axes[1].plot(chosen.order, error.sel(order=chosen.order), "o", markersize=11, label="chosen")
    axes[1].set(title="Held-out error of each disc", xlabel="order")
    axes[1].legend()
    chosen.model.plot(axes[2])
    for number in list(axes[2].texts):  # too small to read here
        number.remove()


@picture
def stencils(data):
    x = field(gd.Matern(5, 1), 64)
    x[0, [12, 30, 45, 52], [40, 14, 50, 22]] += [1.5, -1.5, -1.5, 1.5]
    model, axes = gd.fit_gmrf(x, order=2), row(3, 3.5)
    show(axes[0], x, "Four cells are wrong", "value")
    show(axes[1], gd.residuals(x, model), "Residuals", "sd", cmap="RdBu_r", vmin=-8, vmax=8)
    show(axes[2], x, "Found", "value")
    cells = gd.find_outliers(x, model).cells
    axes[2].plot(cells["column"], cells["row"], "o", ms=13, mfc="none", mec="red", mew=2)


@picture
def spectra(data):
    x = under_cloud(field(gd.Matern(8, 0.8, anisotropy=2.5, angle=30), 256, 4), 10)
    spectrum, axes = gd.power_spectrum(x, segment=64), row(3)
    show(axes[0], x[0], "A field with gaps")
    show(axes[1], spectrum.density, "Its spectrum", norm="log", cmap="magma")
    radial = spectrum.radial.isel(frequency=slice(1, None))
    axes[2].loglog(radial["frequency"], radial["density"], color="0.6", label="as measured")
    axes[2].loglog(radial["frequency"], radial["corrected"], label="corrected for gaps")
    axes[2].set(title="Variance by scale", xlabel="cycles a cell")
    axes[2].set_xticks([0.05, 0.1, 0.2, 0.5], ["0.05", "0.1", "0.2", "0.5"])
    axes[2].minorticks_off()
    axes[2].legend()


@picture
def covariance(data):
    x = field(gd.Matern(5, 1, anisotropy=2.5, angle=0, nugget=0.05), samples=8)
    variogram, axes = (
        gd.variogram(x, directions=[0, 90], tolerance=2, max_lag=24),
        row(2, width_ratios=[1, 2]),
    )
    fitted, lags = variogram.fit(gd.Matern, isotropic=False).covariance, np.linspace(0.01, 24)
    show(axes[0], x[0], "A field")
    for angle, (dy, dx), label in (0, (0, 1), "left to right"), (90, (1, 0), "top to bottom"):
        bins = variogram.bins.sel(direction=angle)
        (dots,) = axes[1].plot(bins["distance"], bins["semivariance"], "o", ms=4, label=label)
        axes[1].plot(lags, fitted(0, 0) - fitted(dy * lags, dx * lags), color=dots.get_color())
    axes[1].set(title="Its variograms, and the fitted Matérn", xlabel="cells apart", ylim=0)
    axes[1].legend()


@picture
def simulation(data):
    families = {
        "Exponential": gd.Exponential(12),
        "Matérn, smoothness 2": gd.Matern(5, 2),
        "Spherical, anisotropic": gd.Spherical(50, anisotropy=3, angle=30),
        "Rational quadratic": gd.RationalQuadratic(4, 1),
    }
    for axes, (title, family) in zip(row(4, 2.7, None), families.items(), strict=True):
        show(axes, field(family, 160), title, vmin=-3, vmax=3)


@picture
def clipped(data):
    classes = gd.clip_field(field(gd.Matern(6, 1), 160, seed=2), [0.3, 1, 1.7])
    fit, values = gd.fit_clipped(classes, gd.Matern, method="pairwise"), np.array([0, 0.4, 2.2, 9])
    others, axes = gd.look_alikes(fit, samples=200, seed=0).to_numpy().astype(int), row(3)
    show(axes[0], classes, "Four classes of rain", cmap="GnBu")
    show(axes[1], others[0], "A look-alike", cmap="GnBu")
    axes[2].hist(values[others].mean(axis=(1, 2)), 20, color="0.7", label="look-alikes")
    axes[2].axvline(values[np.asarray(classes, int)].mean(), label="the map")
    axes[2].set(title="Area rainfall", xlabel="mm", yticks=[])
    axes[2].legend()


@picture
def approximation(data):
    fit = gd.approximate(gd.Exponential(7 / 3), shape=(64, 64), size=5)
    along, axes = fit.correlations.query("dy == 0 and dx <= 12"), row(2, credit=None)
    axes[0].plot(along["dx"], along["target"], label="exponential covariance")
    axes[0].plot(along["dx"], along["fitted"], "o", label="GMRF with 24 neighbours")
    axes[0].set(title="Correlation", xlabel="cells apart")
    axes[0].legend()
    fit.model.plot(axes[1])


@picture
def graphs(data):
    table = np.random.default_rng(0).standard_normal((300, 40))
    for child in range(1, 40):
        table[:, child] = 0.8 * table[:, (child - 1) // 2] + 0.6 * table[:, child]
    graph, axes = gd.select_graph(table, criterion="fdr", level=0.02, seed=0), row(3, 3.3)
    show(axes[0], np.corrcoef(table.T), "40 variables, all correlated", cmap="Blues", vmin=0)
    show(axes[1], graph.adjacency.toarray() != 0, "The direct links found", cmap="Blues")
    axes[1].spines[:].set_visible(True)
    depth = np.log2(np.arange(1, 41)).astype(int)
    angle = 2 * np.pi * (np.arange(1, 41) + 0.5) / 2**depth
    places = depth[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    for ends in graph.edges[["source_index", "target_index"]].to_numpy():
        axes[2].plot(*places[ends].T, color="0.5")
    axes[2].plot(*places.T, "o")
    axes[2].set(title="The same, as a graph", aspect=1)
    axes[2].set_axis_off()


@picture
def change_points(data):
    nile = pd.read_csv(data / "series/nile.csv", index_col="year")["volume"]
    credit = "Left: from Durbin and Koopman. Right: simulated counts"
    axes, found = row(2, credit=credit, width_ratios=[1.8, 1]), gd.change_points(nile, seed=0)
    lengths = np.diff([0, *found.positions, len(nile)])
    axes[0].plot(nile, ".-", color="0.6", linewidth=0.7)
    axes[0].plot(nile.index, np.repeat(found.levels, lengths), drawstyle="steps-mid", linewidth=2)
    axes[0].set(title="The Nile's yearly flow at Aswan")
    time, y, x = np.ogrid[:120, -24:24, -24:24]
    rate = np.where((np.hypot(y, x) < 19) & (time >= 25 + 3.5 * np.hypot(y, x)), 10.0, 4.0)
    mapped = gd.change_points(np.random.default_rng(0).poisson(rate), noise="poisson", seed=0)
    show(axes[1], mapped.maps["strongest"], "When each pixel changed", "time step")


@picture
def extending(data):
    wet, axes = field(gd.Matern(3, 1), samples=8) > 0, row(2, width_ratios=[1, 2])
    steps = np.diff(wet.astype(int), prepend=0, append=0).ravel()
    show(axes[0], wet[0], "Wet cells", cmap="Blues")
    axes[1].hist(np.flatnonzero(steps < 0) - np.flatnonzero(steps > 0), np.arange(0.5, 50))
    axes[1].set(title="Lengths of their runs along the rows", xlabel="cells", ylabel="runs")


@picture
def regions(data):
    truth = 12 + 2 * np.cumsum(field(gd.Matern(5, 1), 48, 16), axis=0) / 4
    x, (y, column) = under_cloud(truth, 12, 0.4), np.mgrid[:48, :48]
    labels = 1 * (np.hypot(y - 14, 0.8 * (column - 16)) < 10) + 2 * (
        np.hypot(y - 34, column - 32) < 11
    )
    model = gd.fit_field(x, powers=[2], time=False)
    means, axes = gd.region_means(x, labels, model, draws=40).means, row(2, width_ratios=[1, 2])
    show(axes[0], x[np.argsort(np.isnan(x).mean(axis=(1, 2)))[8]], "Two regions, on a cloudy day")
    for number, colour in (1, "C3"), (2, "C1"):
        series, days = means.sel(region=number), np.arange(1, 17)
        axes[0].contour(labels == number, [0.5], colors=colour)
        axes[1].plot(days, series["estimate"], ".-", color=colour)
        axes[1].fill_between(days, series["lower"], series["upper"], color=colour, alpha=0.25)
    axes[1].set(title="Their means, with 95% intervals", xlabel="day")


@picture
def storage(data):
    axes, x = row(2, 2.9), gd.simulate(gd.Matern(10, 1), shape=(120, 240), seed=0).to_numpy()[0]
    show(axes[0], x, "A remote store, in chunks, and a selection")
    fetched = np.full_like(x, np.nan)
    fetched[30:90, 120:210] = x[30:90, 120:210]
    show(axes[1], fetched, "Only these chunks are fetched", vmin=x.min(), vmax=x.max())
    for panel in axes:
        panel.hlines(np.arange(29.5, 119, 30), -0.5, 239.5, "white")
        panel.vlines(np.arange(29.5, 239, 30), -0.5, 119.5, "white")
        panel.add_patch(Rectangle((132, 42), 62, 36, fill=False, color="red", linewidth=2))


@picture
def clusters(data):
    axes, x = row(1, 2.9, None), field(gd.Matern(4, 1), 64)[0]
    box, arrow = {"boxstyle": "round,pad=0.5", "fc": "0.93", "ec": "0.5"}, {"arrowstyle": "<-"}
    nodes = {"sum": (4.2, 0), "solve": (7.9, 0)}
    for worker, height in enumerate([0.9, 0, -0.9]):
        for block in range(4):
            part, left = x[16 * worker :][:16, 16 * block :][:, :16], 0.75 * block
            axes.imshow(
                part, extent=(left, left + 0.68, height - 0.34, height + 0.34), clim=(-3, 3)
            )
        at = nodes["sum"][0], height
        axes.annotate(f"worker {worker + 1}", (3, height), at, bbox=box, arrowprops=arrow)
        axes.annotate("", (5.15, height), (6.3, 0), arrowprops=arrow)
    axes.text(6.4, 0, "added up", bbox=box)
    axes.annotate("one small solve", (7.35, 0), nodes["solve"], bbox=box, arrowprops=arrow)
    for left, text in (
        (1.45, "Blocks, each read once"),
        (4.6, "Small sums"),
        (7.7, "The same answer"),
    ):
        axes.text(left, 1.45, text, ha="center", size=11)
    axes.set(xlim=(-0.1, 9.5), ylim=(-1.3, 1.7))
    axes.set_axis_off()


def tutorial(name):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(str(HERE.parent / "tutorials/run.py"))["run"](name)


PICTURES |= {f"tutorial-{n}": lambda data, n=n: tutorial(n) for n in ("rain", "clouds", "table")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda text: Path(text).resolve())
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(PICTURES)}")
    options = parser.parse_args()
    for name in options.names or PICTURES:
        with plt.rc_context({} if name.startswith("tutorial") else STYLE):
            PICTURES[name](options.data)
            plt.savefig(drawn := io.BytesIO(), dpi=110, bbox_inches="tight", pad_inches=0.05)
        plt.close("all")
        # A palette makes the files a third of the size.
        small = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, 2)
        small.save(HERE / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
