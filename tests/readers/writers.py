"""Rows in every format, each written by the format's own library where there is one.

A writer takes a folder, float32 rows and their columns' names, and returns what a user would pass.
"""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field

import dask.array as da
import duckdb
import h5py
import hdf5plugin
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
import rasterio
import safetensors.numpy
import xarray as xr
import zarr
from deltalake import write_deltalake

TRANSFORM = rasterio.Affine(10, 0, 500_000, 0, -10, 4_100_000)
SPARK_VECTOR = pa.struct(
    [
        ("type", pa.int8()),
        ("size", pa.int32()),
        ("indices", pa.list_(pa.int32())),
        ("values", pa.list_(pa.float64())),
    ]
)


@dataclass
class Form:
    write: Callable
    named: bool = False  # whether the columns keep their names
    stored: bool = True
    options: dict = field(default_factory=dict)


FORMS = {}


def form(**traits):
    def add(write):
        FORMS[write.__name__] = Form(write, **traits)
        return write

    return add


def frame(rows, names):
    return pd.DataFrame(rows, columns=names)


def table(rows, names):
    return pa.table(dict(zip(names, np.ascontiguousarray(rows.T), strict=True)))


def cube(rows, names):
    return xr.DataArray(rows, {"feature": np.array(names, object)}, ("n", "feature"), "v")


def saved(path, content):
    path.write_bytes(content)
    return path


def raster(path, bands, names=(), **profile):
    count, height, width = bands.shape
    profile = {"crs": "EPSG:32633", "transform": TRANSFORM, "dtype": bands.dtype} | profile
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile) as file:
        file.write(bands)
        for number, name in enumerate(names, 1):
            file.set_band_description(number, name)
    return path


def annotated(rows, names):
    anndata = pytest.importorskip("anndata")
    anndata.settings.allow_write_nullable_strings = True
    return anndata.AnnData(frame(rows, names).rename(index=str))


@form()
def npy(folder, rows, _):
    np.save(folder / "a.npy", rows)
    return folder / "a.npy"


@form()
def npy_in_zip(folder, rows, names):
    with zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(npy(folder, rows, names), "inner/a.npy")
    (folder / "a.npy").unlink()
    return f"zip://inner/a.npy::{folder}/a.zip"


@form()
def zarr_array(folder, rows, _):
    zarr.create_array(folder / "a.zarr", data=rows, chunks=(100, 6), shards=(200, 6))
    return folder / "a.zarr"


@form(named=True)
def zarr_group(folder, rows, names):
    cube(rows, names).to_zarr(folder / "a.zarr", zarr_format=2)
    return folder / "a.zarr"


@form(options={"columns": ["0"]})
def ome_zarr(folder, rows, _):
    image, root = rows.T.reshape(6, -1, 20), zarr.open_group(folder / "a.ome.zarr", zarr_format=2)
    for level, values in enumerate([image, image[:, ::2, ::2]]):
        root.create_array(str(level), data=np.ascontiguousarray(values))
    axes = [{"name": "c", "type": "channel"}, *({"name": n, "type": "space"} for n in "yx")]
    root.attrs["multiscales"] = [{"axes": axes, "datasets": [{"path": "0"}, {"path": "1"}]}]
    return folder / "a.ome.zarr"


@form(named=True)
def netcdf(folder, rows, names):
    cube(rows, names).to_netcdf(folder / "a.nc")
    return folder / "a.nc"


@form(named=True)
def netcdf_classic_daily(folder, rows, names):
    for day, part in enumerate(np.array_split(rows, 3)):
        daily = cube(part, names).to_dataset().assign_coords(time=[day])
        daily.to_netcdf(folder / f"day{day}.nc", format="NETCDF3_64BIT", unlimited_dims=["n"])
    return str(folder / "day*.nc")


def _hdf5(folder, rows, **how):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("X", data=rows, **how)
    return folder / "a.h5"


@form()
def hdf5_float16(folder, rows, _):
    return _hdf5(folder, rows.astype(np.float16))


@form()
def hdf5_lzf(folder, rows, _):
    return _hdf5(folder, rows, compression="lzf", chunks=(70, 4))


@form()
def hdf5_zstd(folder, rows, _):
    return _hdf5(folder, rows, **hdf5plugin.Zstd())


@form(named=True)
def h5ad(folder, rows, names):
    annotated(rows, names).write_h5ad(folder / "a.h5ad")
    return folder / "a.h5ad"


@form(named=True)
def anndata_zarr(folder, rows, names):
    annotated(rows, names).write_zarr(folder / "a.zarr")
    return folder / "a.zarr"


@form(named=True)
def geotiff(folder, rows, names):
    tiles = {
        "tiled": True,
        "blockxsize": 16,
        "blockysize": 16,
        "compress": "deflate",
        "bigtiff": "yes",
    }
    return raster(folder / "a.tif", rows.T.reshape(6, -1, 20), names, **tiles)


@form(named=True)
def geotiff_bands(folder, rows, names):
    bands = zip(rows.T.reshape(6, 1, -1, 20), names, strict=True)
    return [raster(folder / f"{folder.name}_{name}_10m.tif", band) for band, name in bands]


def _prefixed(path, rows):
    length = np.int32(rows.shape[1]).tobytes()
    return saved(path, b"".join(length + row.tobytes() for row in rows))


def _headed(path, rows):
    return saved(path, np.array(rows.shape, "<u4").tobytes() + rows.tobytes())


@form()
def fvecs(folder, rows, _):
    return _prefixed(folder / "a.fvecs", rows)


@form()
def bvecs(folder, rows, _):
    return _prefixed(folder / "a.bvecs", rows.astype(np.uint8))


@form()
def fbin(folder, rows, _):
    return _headed(folder / "a.fbin", rows)


@form()
def u8bin(folder, rows, _):
    return _headed(folder / "a.u8bin", rows.astype(np.uint8))


@form()
def i8bin(folder, rows, _):
    return _headed(folder / "a.i8bin", rows.astype(np.int8))


@form()
def safetensors_bfloat16(folder, rows, _):
    safetensors.numpy.save_file({"e": rows.astype(ml_dtypes.bfloat16)}, folder / "a.safetensors")
    return folder / "a.safetensors"


@form(options={"columns": ["e"]})
def safetensors_several(folder, rows, _):
    tensors = {"a": rows[:9] + 1, "e": np.ascontiguousarray(rows)}
    safetensors.numpy.save_file(tensors, folder / "a.safetensors")
    return folder / "a.safetensors"


@form()
def word2vec(folder, rows, _):
    words = ['"', "#", "a\N{NO-BREAK SPACE}b", "17", ". . .", *map("w{}".format, range(len(rows)))]
    lines = (" ".join([w, *map(str, row)]) + " \n" for w, row in zip(words, rows, strict=False))
    return saved(folder / "a.vec", (f"{len(rows)} 6\n" + "".join(lines)).encode())


@form(named=True)
def csv(folder, rows, names):
    frame(rows, names).to_csv(folder / "a.csv", index=False)
    return folder / "a.csv"


@form(named=True)
def parquet(folder, rows, names):
    pq.write_table(table(rows, names), folder / "a.parquet", row_group_size=70)
    return folder / "a.parquet"


@form()
def parquet_nested(folder, rows, _):
    pq.write_table(pa.table({"v": rows.reshape(-1, 3, 2).tolist()}), folder / "a.parquet")
    return folder / "a.parquet"


@form()
def parquet_spark(folder, rows, _):
    cells = [
        {"type": 0, "size": 6, "indices": np.flatnonzero(row), "values": row[row != 0]}
        if i % 2
        else {"type": 1, "values": row}
        for i, row in enumerate(rows.astype(float))
    ]
    pq.write_table(pa.table({"v": pa.array(cells, SPARK_VECTOR)}), folder / "a.parquet")
    return folder / "a.parquet"


@form(named=True)
def delta(folder, rows, names):
    write_deltalake(folder / "t", table(rows[:5] + 1000, names))
    write_deltalake(folder / "t", table(rows, names), mode="overwrite")
    return folder / "t"


def _ipc(path, rows, names, new):
    with new(str(path), (whole := table(rows, names)).schema) as writer:
        writer.write_table(whole, 70)
    return path


@form(named=True)
def feather(folder, rows, names):
    return _ipc(folder / "a.feather", rows, names, pa.ipc.new_file)


@form(named=True)
def hugging_face(folder, rows, names):
    _ipc(folder / "data-00000-of-00001.arrow", rows, names, pa.ipc.new_stream)
    _ipc(folder / "cache-0123456789abcdef.arrow", rows[:9], names, pa.ipc.new_stream)
    (folder / "state.json").write_text("{}")
    return folder


def _held(name, make, named=True):
    FORMS[name] = Form(make, named, stored=False)


_held("pandas", lambda _, rows, names: frame(rows, names))
_held("pandas_list", lambda _, r, names: [frame(r[:50], names), frame(r[50:], names)[names[::-1]]])
_held("xarray", lambda _, rows, names: cube(rows, names))
_held("arrow_table", lambda _, rows, names: table(rows, names))
_held("arrow_stream", lambda _, rows, names: table(rows, names).to_reader(70))
_held("arrow_dataset", lambda *given: pyarrow.dataset.dataset(parquet(*given)))
_held("arrow_scanner", lambda *given: pyarrow.dataset.dataset(parquet(*given)).scanner())
_held("parquet_file", lambda *given: pq.ParquetFile(parquet(*given)))
_held("polars", lambda _, rows, names: pl.DataFrame(rows, schema=names))
_held("polars_lazy", lambda *given: pl.scan_parquet(parquet(*given)))
_held("polars_series", lambda _, rows, __: pl.Series("v", rows), False)
_held("duckdb", lambda *given: duckdb.connect().read_parquet(str(parquet(*given))))
_held("anndata", lambda _, rows, names: annotated(rows, names))
_held("h5py", lambda *given: h5py.File(hdf5_lzf(*given))["X"], False)
_held("bfloat16", lambda _, rows, __: rows.astype(ml_dtypes.bfloat16), False)
_held("list", lambda _, rows, __: [rows[:7], rows[7:7], rows[7:].astype(float)], False)
_held("dask_list", lambda _, rows, __: [da.from_array(rows[:90], 40), rows[90:]], False)
