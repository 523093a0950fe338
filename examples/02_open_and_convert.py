"""
Open and convert files
======================

Open a folder of packed daily files, see what was understood, and convert them to Zarr.
"""

from pathlib import Path

import numpy as np
import xarray as xr

import gmrfdask as gd

# Three days of rain in hundredths of a millimetre. The files declare neither that nor 65535.
Path("days").mkdir(exist_ok=True)
rng = np.random.default_rng(0)
grid = {"lat": np.linspace(55, 50, 51), "lon": np.linspace(0, 8, 81)}
for day in np.arange("2024-05-01", "2024-05-04", dtype="datetime64[D]"):
    stored = rng.gamma(0.3, 400, (51, 81)).astype("uint16")
    stored[:, :20] = 65535
    xr.DataArray(stored, grid, name="rain").assign_coords(time=day).to_netcdf(f"days/{day}.nc")

print(gd.inspect_lattice("days"))  # warns that 65535 looks like a code for missing data

rain = gd.open_lattice("days", nodata=65535, scale_factor=0.01, sel={"lat": slice(51, 54)})
gd.write_lattice(rain, "rain.zarr", overwrite=True)
print(seen := gd.inspect_lattice("rain.zarr"))
seen.plot().savefig("inspection.png")
