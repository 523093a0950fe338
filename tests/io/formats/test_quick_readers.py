"""The readers written for speed give what each format's own library gives."""

import h5py
import netCDF4
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr import codecs

import gmrfdask as gd
from gmrfdask.io._location import Location
from gmrfdask.io.formats import _flat, _hdf5, _zarr

same = np.testing.assert_array_equal
NUMBERS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"]
shapes = st.tuples(st.integers(1, 4), st.integers(1, 7), st.integers(1, 7))


@st.composite
def cases(draw, kinds=NUMBERS):
    """Draw values of any bits, chunks, a fill value, a region to write and a region to read."""
    shape, dtype = (
        draw(shapes),
        np.dtype(draw(st.sampled_from("<>")) + draw(st.sampled_from(kinds))),
    )
    bits = np.random.default_rng(draw(st.integers(0, 99))).bytes(np.prod(shape) * dtype.itemsize)
    values = np.frombuffer(bits, dtype).reshape(shape).copy()
    if dtype.kind == "f":
        values[np.isnan(values)] = np.nan  # the bits of a NaN need not survive
    fills = [None, 0, 7] + [np.nan, -np.inf, -0.0] * (dtype.kind == "f")

    def region():
        if draw(st.booleans()):
            return tuple(slice(0, n) for n in shape)
        starts = [draw(st.integers(0, n - 1)) for n in shape]
        ends = zip(starts, shape, strict=True)
        return tuple(slice(start, draw(st.integers(start + 1, n))) for start, n in ends)

    return values, draw(shapes), draw(st.sampled_from(fills)), region(), region()


def identical(ours, theirs):
    assert (ours.shape, ours.dtype.str[1:]) == (theirs.shape, theirs.dtype.str[1:])
    same(ours, theirs)


V2 = [
    {"compressors": None},
    {"compressors": numcodecs.Blosc("lz4", shuffle=2)},
    {"compressors": numcodecs.Blosc("zstd", clevel=0)},
    {"compressors": numcodecs.Zstd(checksum=True)},
    {"compressors": numcodecs.GZip()},
    {"chunk_key_encoding": {"name": "v2", "separator": "/"}},
]
V3 = [
    {"compressors": None},
    {"compressors": codecs.BloscCodec(shuffle="bitshuffle")},
    {"compressors": codecs.ZstdCodec()},
    {"compressors": codecs.GzipCodec()},
    {"serializer": codecs.BytesCodec(endian="big")},
    {"chunk_key_encoding": {"name": "default", "separator": "."}},
    {"chunk_key_encoding": {"name": "v2", "separator": "."}},
]
UNFAMILIAR = [
    {"zarr_format": 2, "order": "F"},
    {"zarr_format": 2, "compressors": numcodecs.Zlib()},
    {"zarr_format": 2, "filters": [numcodecs.Shuffle(1)]},
    {"filters": codecs.TransposeCodec(order=(2, 0, 1))},
    {"compressors": [codecs.ZstdCodec(), codecs.Crc32cCodec()]},
    {"shards": "double"},
]
FAMILIAR = [layout | {"zarr_format": 2} for layout in V2] + V3


@settings(max_examples=60)
@given(cases(), st.sampled_from(FAMILIAR + UNFAMILIAR))
def test_zarr(tmp_path_factory, case, layout):
    values, chunks, fill, written, region = case
    path, quick = tmp_path_factory.mktemp("zarr"), layout in FAMILIAR
    layout = layout | ({"shards": tuple(2 * n for n in chunks)} if "shards" in layout else {})
    options = {"dtype": values.dtype, "chunks": chunks, "fill_value": fill} | layout
    zarr.create_array(path, shape=values.shape, **options)[written] = values[written]
    read = _zarr.zarr_field(Location(str(path)), None, None).stored.read
    assert isinstance(read, _zarr._PlainChunks) == quick
    identical(read(region), zarr.open_array(path)[region])


def test_dry_frames_that_zarr_did_not_store_are_dry(tmp_path):
    values = np.float32([0, 2, 0, 2])[:, None, None] * np.ones((3, 5), "f4")
    encoding = {"R": {"_FillValue": None, "chunks": (1, 3, 5)}}
    x = xr.DataArray(values, dims=("t", "y", "x"), name="R")
    x.to_zarr(tmp_path, zarr_format=2, encoding=encoding, write_empty_chunks=False)
    assert not (tmp_path / "R/0.0.0").exists()
    same(gd.open_lattice(tmp_path), values)


HDF5 = [
    {"compression": "gzip"},
    {"compression": "gzip", "shuffle": True},
    {"compression": "gzip", "compression_opts": 0, "maxshape": (None, None, None)},
    {"compression": "gzip", "fletcher32": True},
    {"compression": "lzf", "shuffle": True},
    {"shuffle": True},
    {"chunks": None},
]


@settings(max_examples=60)
@given(cases(), st.sampled_from(HDF5), st.sampled_from(["earliest", "latest"]), st.booleans())
def test_hdf5(tmp_path_factory, case, layout, version, user_block):
    values, chunks, fill, written, region = case
    path = tmp_path_factory.mktemp("hdf5") / "a.h5"
    options = {"chunks": tuple(map(min, chunks, values.shape)), "fillvalue": fill} | layout
    with h5py.File(path, "w", libver=version, userblock_size=512 * user_block) as file:
        file.create_dataset("v", values.shape, values.dtype, **options)[written] = values[written]
    with h5py.File(path) as file:
        read, theirs = (
            _hdf5.describe_dataset(file["v"], Location(str(path))).read,
            file["v"][region],
        )
    identical(read(region), theirs)


def test_hdf5_chunks_that_are_not_what_their_type_and_filters_suggest(tmp_path):
    values = np.arange(-6, 6, dtype="i2").reshape(3, 4)
    twelve_bits = h5py.h5t.STD_I16LE.copy()
    twelve_bits.set_precision(12)
    twelve_bits.set_offset(4)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"shape": (3, 4), "chunks": (3, 4), "compression": "gzip"}
        file.create_dataset("narrow", dtype=h5py.Datatype(twelve_bits), **options)[...] = values
        skipped = file.create_dataset("skipped", dtype="i2", **options)
        skipped.id.write_direct_chunk((0, 0), values.tobytes(), filter_mask=1)
        file.create_dataset("damaged", dtype="i2", **options).id.write_direct_chunk((0, 0), b"junk")
    for name in "narrow", "skipped":
        same(gd.open_lattice(tmp_path / "a.h5", var=name)[0], values)
    with pytest.raises(gd.InputError, match=r"a\.h5 cannot be read"):
        gd.open_lattice(tmp_path / "a.h5", var="damaged").compute()


@settings(max_examples=60)
@given(
    cases([kind for kind in NUMBERS if kind != "f2"]),
    st.sampled_from(["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"]),
    st.booleans(),
    st.lists(
        st.tuples(st.sampled_from(["S1", "i1", "i2", "f8"]), st.sampled_from(["", "t", "tx", "y"]))
    ),
)
def test_netcdf3(tmp_path_factory, case, version, unlimited, others):
    values, _, fill, written, region = case
    kind, path = values.dtype.str[1:], tmp_path_factory.mktemp("netcdf") / "a.nc"
    version = "64BIT_DATA" if kind[0] == "u" or kind == "i8" else version
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{version}") as file:
        file.title = "odd" * len(others)
        for name, size in zip("tyx", values.shape, strict=True):
            file.createDimension(name, None if unlimited and name == "t" else size)
        for number, (dtype, dims) in enumerate([*others[:2], (kind, "tyx"), *others[2:]]):
            name = "v" if dims == "tyx" else f"other{number}"
            variable = file.createVariable(
                name, dtype, tuple(dims), fill_value=fill if name == "v" else None
            )
            variable.shorts = np.arange(number + 1, dtype="i2")
        file.set_auto_maskandscale(False)
        file["v"][written] = values[written]
        file["v"][len(values) - 1, 0, 0] = 1
    stored = _flat.netcdf3_field(Location(str(path)), "v", None).stored
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        assert (stored.shape, stored.dims) == (file["v"].shape, file["v"].dimensions)
        identical(stored.read(region), file["v"][region])
        assert list(stored.attrs) == file["v"].ncattrs()
        for name, value in stored.attrs.items():
            same(value, file["v"].getncattr(name))
