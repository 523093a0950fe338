"""Record a release: a small saved result of every kind, and the public interface.

    python tests/compatibility/record.py v2

Records of earlier releases are never made again: they prove that what users stored still opens.
"""

import contextlib
import inspect
import json
import shutil
import sys
import tempfile
import warnings
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import gmrfdask as gd
from gmrfdask import extend
from gmrfdask.cli._main import main as commands


def interface():
    """Every public name, attribute, argument, command and flag, each as one line."""
    lines = set()

    def add_arguments(name, function):
        for place, parameter in enumerate(inspect.signature(function).parameters.values()):
            positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            if not parameter.name.startswith("_"):
                lines.add(f"{name}({parameter.name}{f' at {place}' * positional})")

    things = {name: getattr(gd, name) for name in gd.__all__}
    things |= {f"extend.{name}": getattr(extend, name) for name in extend.__all__}
    for name, thing in things.items():
        lines.add(name)
        if inspect.isfunction(thing):
            add_arguments(name, thing)
        elif is_dataclass(thing):
            if issubclass(thing, gd.GMRF | gd.Covariance | gd.BlockCirculant):
                add_arguments(name, thing)
            for member in {*dir(thing), *(field.name for field in fields(thing))}:
                if not member.startswith("_"):
                    lines.add(f"{name}.{member}")
                    if inspect.isfunction(method := getattr(thing, member, None)):
                        add_arguments(f"{name}.{member}", method)
    for name in commands.list_commands(None):
        for option in commands.get_command(None, name).params:
            lines.update(f"gmrfdask {name} {flag}" for flag in option.opts + option.secondary_opts)
    return lines


def results(folder):
    rng = np.random.default_rng(0)
    cov = gd.Exponential(2)
    coords = {"time": pd.date_range("2020-01-29", periods=8), "y": np.arange(24.0)[::-1]}
    values = gd.simulate(cov, shape=(24, 24), samples=8, seed=0).to_numpy()
    x = xr.DataArray(values, coords, ("time", "y", "x"), name="field")
    gd.write_lattice(x, folder / "field.zarr")
    model, classes = gd.fit_gmrf(x, 1), gd.clip_field(x, [0.0, 1.0])
    clipped = gd.fit_clipped(classes[0], gd.Exponential, steps=20, seed=0)
    chain = rng.standard_normal((60, 6)).cumsum(axis=1)
    steps = rng.standard_normal((40, 3, 3)) + 4.0 * (np.arange(40) >= 25)[:, None, None]
    archive = rng.standard_normal((20, 12, 12)) + 3 * values[0, :12, :12]
    in_time = gd.fit_field(archive, powers=[2], isotropic=True, plane=False, cells=15_000)
    rain = np.maximum(values + 0.5, 0).round(1) ** 2
    of_rain = gd.fit_field(rain, powers=[2], isotropic=True, plane=False, time=False)
    inspection = replace(
        gd.inspect_lattice("field.zarr"),
        first_file="field.zarr",
        last_file="field.zarr",
        conventions=("Sentinel-2: 0 is no data",),
    )
    shutil.rmtree(folder / "field.zarr")
    return [
        *(family(2.0) for family in gd.Covariance.__subclasses__()),
        model,
        inspection,
        gd.lattice_stats(x, 2, mean="sample"),
        gd.select_neighbourhood(x, 2),
        gd.select_neighbourhood(x, 2, by="month"),
        gd.validate_fill(x, model, holes=(1,), seed=0),
        gd.fit_field(x[0], {"other": x[0] + x[1]}, powers=[2], isotropic=True, plane=True),
        of_rain,
        gd.validate_fill(rain, of_rain, holes=2, cells=2000, seed=0),
        in_time,
        gd.validate_fill(archive, in_time, holes=2, cells=2500, seed=0),
        gd.find_outliers(x, model, threshold=3),
        gd.region_means(x.where(x < 2), np.tri(24, dtype=int) + 1, model, period="month"),
        gd.power_spectrum(x, segment=16).with_model(model),
        gd.variogram(x, max_lag=5),
        gd.fit_covariance(x[0], gd.Exponential),
        clipped,
        gd.compare_clipped(classes, [gd.Exponential, gd.Spherical], max_lag=4),
        gd.area_average(classes, clipped, by="month", replicates=100, seed=0),
        gd.approximate(cov, mask=np.tri(10, dtype=bool), size=3),
        gd.select_graph(pd.DataFrame(np.exp(chain), columns=list("abcdef")), subsamples=4, seed=0),
        gd.change_points(steps.sum((1, 2)), season=4, segments="linear", seed=0),
        gd.change_points(steps, seed=0),
        gd.best_subtrees([-1, 0, 0, 2], [1, 3, 0, 9]),
    ]


def record(name):
    here = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        contents = {}
        for result in results(Path(scratch)):
            kind = type(result).__name__
            stem = f"{kind}-{len(contents)}" if kind in contents else kind
            result.save(f"{stem}.zarr")
            contents[stem] = result.to_dict()
            if isinstance(result, gd.LatticeStats):
                contents["fit of LatticeStats"] = gd.fit_gmrf(result, 2).stencil.values.tolist()
        Path("contents.json").write_text(json.dumps(contents))
        shutil.make_archive(str(here / name), "zip")
    (here / f"{name}-interface.txt").write_text("\n".join(sorted(interface())) + "\n")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
        record(sys.argv[1])
