"""A command's first run, which compiles, against its second, and a run after gmrfdask compile."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import row
from scipy.ndimage import gaussian_filter

COMMANDS = {
    "select": "select frame.npy",
    "fill": "fill frame.npy --out filled.zarr --overwrite",
    "fill --stencil": "fill frame.npy --stencil --out filled.zarr --overwrite",
    "changepoints": "changepoints series.csv",
}


def write_inputs(folder):
    """Small, so that starting and compiling are most of a run; smooth, so that validity binds."""
    rng = np.random.default_rng(0)
    wide, narrow, cloud = (gaussian_filter(rng.normal(size=(128, 128)), s) for s in (3, 1, 4))
    frame = 10 * wide + narrow + rng.normal(0, 0.1, wide.shape)
    frame[cloud > np.quantile(cloud, 0.8)] = np.nan
    np.save(folder / "frame.npy", frame.astype("f4"))
    series = rng.normal(np.repeat([0, 2, 1], 200))
    np.savetxt(folder / "series.csv", series, header="value", comments="")


def cpu_seconds(command, folder, cache):
    environment, before = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}, os.times()
    arguments = [sys.executable, "-m", "gmrfdask", *command.split()]
    subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)
    after = os.times()
    return (
        after.children_user + after.children_system - before.children_user - before.children_system
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name))
        row("gmrfdask compile, CPU seconds", cpu_seconds("compile", folder, "all"))
        ready = set(folder.glob("all/*/*"))
        for index, (label, command) in enumerate(COMMANDS.items()):
            first, second = (cpu_seconds(command, folder, f"cache{index}") for _ in range(2))
            prepared = cpu_seconds(command, folder, "all")
            note = f"{first:.1f} and {second:.1f} CPU seconds; {prepared:.1f} after compile"
            target = 3 if label == "select" else None
            row(f"{label}: first run / second", first / second, at_most=target, note=note)
        row("kernels that compile had missed", len(set(folder.glob("all/*/*")) - ready), at_most=0)


if __name__ == "__main__":
    main()
