"""Small files in the formats that agencies publish, written without the package."""

import eccodes
import numpy as np
from pyhdf.SD import SD, SDC

LATITUDES, LONGITUDES = np.linspace(55, 50, 6), np.linspace(-3, 4, 8)
_LAT_LON = {
    "Ni": 8,
    "Nj": 6,
    "latitudeOfFirstGridPointInDegrees": 55,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 357,
    "longitudeOfLastGridPointInDegrees": 4,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
}


def frame(seed=0):
    """Return whole numbers, which every packing keeps exactly."""
    return np.random.default_rng(seed).integers(1, 200, (6, 8)).astype(float)


def grib(values, sample="regular_ll_pl_grib2", **keys):
    """Return one message. ``values`` are in the order in which they are stored."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    keys = (_LAT_LON if "_ll_" in sample else {}) | {"dataDate": 20200101, "dataTime": 0} | keys
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set(handle, "bitsPerValue", 16)
    if np.isnan(values).any():
        eccodes.codes_set(handle, "bitmapPresent", 1)
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999).ravel())
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def mrms(values, category=6, number=1, **keys):
    parameter = {"discipline": 209, "parameterCategory": category, "parameterNumber": number}
    return grib(values, "regular_ll_sfc_grib2", centre=161, **parameter, **keys)


def radolan(cells, product="RW", when="030950100000814", entries="VS 3SW   2.13.1PR E-01INT  60"):
    """Return a composite of cells of one or two bytes, with their flags."""
    tail = f"{entries}GP{cells.shape[0]:4}x{cells.shape[1]:4}MS 10<boo,ros> \x03"
    length = len(product + when) + 9 + len(tail) + cells.nbytes
    return f"{product}{when}BY{length:7}{tail}".encode() + cells.tobytes()


def modis(path, values, product="MOD09GA", projection="SNSOID", corners=None, **attrs):
    """Write an HDF-EOS grid with one int16 field."""
    rows, columns = values.shape
    corners = corners or (0, 500 * rows, 500 * columns, 0)
    file = SD(str(path), SDC.WRITE | SDC.CREATE | SDC.TRUNC)
    dataset = file.create("field", SDC.INT16, values.shape)
    for axis, name in enumerate(("YDim:Grid", "XDim:Grid")):
        dataset.dim(axis).setname(name)
    dataset.setfillvalue(-28672)
    dataset.setcompress(SDC.COMP_DEFLATE, 6)
    for name, value in attrs.items():
        dataset.attr(name).set(SDC.FLOAT32, value)
    dataset[:] = values.astype("i2")
    dataset.endaccess()
    file.attr("StructMetadata.0").set(SDC.CHAR, eos_structure(values.shape, projection, corners))
    inventory = {"SHORTNAME": product, "RANGEBEGINNINGDATE": "2008-10-22"}
    text = "".join(
        f'OBJECT = {k}\n VALUE = "{v}"\nEND_OBJECT = {k}\n' for k, v in inventory.items()
    )
    file.attr("CoreMetadata.0").set(SDC.CHAR, text)
    file.end()
    return path


def eos_structure(shape, projection, corners):
    return f"""GROUP=GridStructure
    GROUP=GRID_1
        GridName="Grid"
        XDim={shape[1]}
        YDim={shape[0]}
        UpperLeftPointMtrs=({corners[0]:f},{corners[1]:f})
        LowerRightMtrs=({corners[2]:f},{corners[3]:f})
        Projection=GCTP_{projection}
        ProjParams=(6371007.181000,0,0,0,0,0,0,0,0,0,0,0,0)
        GROUP=DataField
            OBJECT=DataField_1
                DataFieldName="field"
                DimList=("YDim","XDim")
            END_OBJECT=DataField_1
        END_GROUP=DataField
    END_GROUP=GRID_1
END_GROUP=GridStructure
"""


def written(path, *parts):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(part.encode() if isinstance(part, str) else part for part in parts))
    return path
