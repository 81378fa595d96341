"""What no reader takes, by name, with the way to convert it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from dkmeans.errors import InputError
from dkmeans.storage.locations import Location

_SPREADSHEET = "a spreadsheet. Save the sheet as CSV"
_SUFFIXES = {
    ("xlsx", "xlsm", "xlsb", "xls", "ods", "numbers"): _SPREADSHEET,
    ("mtx",): "Matrix Market. Read it with scipy.io.mmread, and save it with sparse.save_npz",
    (
        "pkl",
        "pickle",
        "joblib",
        "pt",
        "pth",
    ): "a pickle, which is not safe to load. Save it as .npy",
    ("grib", "grib2", "grb", "grb2"): "GRIB. Open it with xarray and cfgrib, and pass that",
    ("jp2", "vrt", "img", "hdr"): "a raster other than GeoTIFF. Convert it with gdal_translate",
    ("png", "jpg", "jpeg"): "a picture. Convert it to TIFF, or pass its pixels as an array",
    ("json", "jsonl", "ndjson"): "JSON, which is not read. Save it as Parquet or CSV",
    ("orc", "avro", "lance", "tfrecord"): "not read directly. Save it as Parquet",
    ("sqlite", "sqlite3", "duckdb", "db"): "a database. Pass a DuckDB query, or export Parquet",
    (
        "dta",
        "sav",
        "sas7bdat",
        "rds",
        "rdata",
    ): "a statistics package's file. Export Parquet or CSV",
    ("mat",): "a MATLAB file before version 7.3. Save it with save(..., '-v7.3')",
    ("hdf", "hdf4", "h4"): "HDF4. Convert it with h4toh5",
    ("faiss", "index"): "a search index. Save its vectors (index.reconstruct_n) with numpy.save",
    ("xtc", "trr", "dcd"): "a trajectory. Compute features from it, and save those with numpy.save",
    ("nii", "fits"): "a scientific image. Save its array with numpy.save",
    ("tar", "tgz", "7z"): "an archive. Unpack it, and name the files to read",
}
_TABLE_FORMATS = {
    r"(^|/)\.hoodie(/|$)": "a Hudi table. Export it from Spark as Parquet",
    r"(^|/)metadata/[^/]*\.metadata\.json(\.gz)?$": "an Iceberg table. Export it as Parquet, "
    "or pass PyIceberg's table.scan().to_arrow_batch_reader()",
}
_LIBRARIES = {
    "pyspark": "Write it with df.write.parquet(path), and pass the path",
    "datasets": "Write it with save_to_disk(path) or to_parquet(path), and pass the path",
    "ray": "Write it with write_parquet(path), and pass the path",
    "torch": "Pass a tensor, or save the rows as .npy or .safetensors",
    "pyarrow": "Pass its files' path, or the table that its read() or read_all() gives",
    "deltalake": "Pass the table's path",
    "netCDF4": "Pass the file's path",
    "h5py": "Pass one of its datasets, or the file's path",
    "rasterio": "Pass the file's path",
}


def check_file(file: Location, suffix: str, head: bytes) -> None:
    """Refuse a file of a known format that is not read."""
    what = next((what for suffixes, what in _SUFFIXES.items() if suffix in suffixes), None)
    if head.startswith(b"\xd0\xcf\x11\xe0") or b"[Content_Types].xml" in head:
        what = _SPREADSHEET
    elif head.startswith(b"version https://git-lfs"):
        what = "a pointer of Git LFS, not the data. Fetch that with: git lfs pull"
    elif head.startswith(b"\x0e\x03\x13\x01"):
        what = "HDF4. Convert it with h4toh5"
    elif head.startswith(b"FEA1"):
        what = "Feather of version 1. Write it again with pyarrow.feather.write_feather"
    elif suffix == "bin" and re.match(rb"\d+ \d+\n", head):
        what = "binary word2vec. Save it with gensim's save_word2vec_format(path, binary=False)"
    if what:
        raise InputError(f"{file} is {what}.")


def check_table_format(folder: Location, inner: str) -> None:
    """Refuse a folder in which this path belongs to a table that keeps its deleted rows."""
    for pattern, what in _TABLE_FORMATS.items():
        if re.search(pattern, inner):
            raise InputError(
                f"{folder} holds files of {what}. The files themselves keep deleted rows too."
            )


def of_object(source: Any) -> InputError:
    """The error for an object that no reader takes."""
    remedy = _LIBRARIES.get(type(source).__module__.partition(".")[0])
    if isinstance(source, Iterator):
        remedy = "It can be read only once. Pass a list of arrays or paths"
    elif remedy is None and isinstance(source, Mapping):
        remedy = "Pass one of its values, or pandas.DataFrame(X)"
    remedy = remedy or "Pass an array, a dataframe, an Arrow stream, an xarray object, or a path"
    return InputError(f"Cannot cluster a {type(source).__name__}. {remedy}.")
