"""GeoTIFF files as a cube on the dimensions band, y and x."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import xarray as xr

from dkmeans.engine.preparation import working_dtype
from dkmeans.errors import InputError
from dkmeans.readers.arrays.flattening import as_dask
from dkmeans.readers.arrays.grids import Box, Mosaic, extents
from dkmeans.readers.arrays.packing import Decoding
from dkmeans.readers.cubes.lengths import check_tiff
from dkmeans.readers.cubes.variables import UNNAMED, Variable, Variables, placeholder
from dkmeans.storage.locations import Location, reading, require
from dkmeans.storage.records import DamagedError, Format

LABELS = Format("dkmeans-geotiff-labels", 1)


@contextmanager
def opened(file: Location) -> Iterator[Any]:
    """A local file, for one use: closing it frees GDAL's cache of its blocks."""
    rasterio = require("rasterio", "geotiff", f"Reading {file}")
    # Uncompressed pixels then bypass the cache. No credentials are looked for.
    direct = rasterio.Env(session=rasterio.session.DummySession(), GTIFF_DIRECT_IO=True)
    with reading(file), direct:
        with warnings.catch_warnings(
            action="ignore", category=rasterio.errors.NotGeoreferencedWarning
        ):
            raster = rasterio.open(file.url, driver="GTiff", sharing=False)
        with raster:
            try:
                yield raster
            except rasterio.errors.RasterioIOError as error:
                raise OSError(error.__cause__ or error) from None  # the cause has GDAL's words


@dataclass(frozen=True)
class RasterGrid:
    """The bands of one file, decoded."""

    file: Location
    bands: tuple[int, ...]  # counted from 1, without an alpha band
    shape: tuple[int, ...]
    stored: np.dtype
    chunks: tuple[int, ...]
    decodings: tuple[Decoding, ...]
    masked: bool  # by an alpha band or a mask of the whole file

    @property
    def dtype(self) -> np.dtype:
        if not self.masked and set(self.decodings) == {Decoding()}:
            return self.stored
        return np.result_type(*(decoding.dtype(self.stored) for decoding in self.decodings))

    def __getitem__(self, box: Box) -> np.ndarray:
        window, bands = tuple((p.start, p.stop) for p in box[1:]), self.bands[box[0]]
        # Pixel by pixel in memory, as rows will want them.
        stored = np.empty((*extents(box[1:]), len(bands)), self.stored).transpose(2, 0, 1)
        with opened(self.file) as raster:
            raster.read(bands, window=window, out=stored)
            hidden = raster.read_masks(bands[0], window=window) == 0 if self.masked else None
        if not self.masked and set(self.decodings) == {Decoding()}:
            return stored
        values = stored.astype(self.dtype, copy=False)
        for band, decoding in enumerate(self.decodings[box[0]]):
            values[band] = decoding(stored[band])
        if hidden is not None:
            values[:, hidden] = np.nan
        return values


@dataclass(frozen=True)
class _Raster:
    """What a file declares."""

    grid: RasterGrid
    names: tuple[str | None, ...]
    crs: Any
    transform: Any
    beside: tuple[Location, ...]  # its side files

    def lies_on(self, other: "_Raster") -> bool:
        """Whether both have the same pixels, to a ten-thousandth of one."""
        near = self.transform.almost_equals(
            other.transform, abs(other.transform.determinant) ** 0.5 / 1e4
        )
        return near and self.crs == other.crs and self.grid.shape[1:] == other.grid.shape[1:]


def open_rasters(files: Sequence[Location]) -> Variables:
    """The bands of all files, which must lie on one grid, as one variable."""
    rasters = [_inspect(file) for file in files]
    first = rasters[0]
    for file, raster in zip(files, rasters, strict=True):
        if not raster.lies_on(first):
            raise InputError(
                f"{file} is not on the grid of {files[0]}, and several files are read as the bands "
                "of one scene. Bring bands onto one grid, or tiles into one file, with gdalwarp."
            )
    shape = sum(raster.grid.shape[0] for raster in rasters), *first.grid.shape[1:]
    coords = {"band": _band_names(files, rasters), **_map_coords(first, *shape[1:])}
    attrs = {"grid_mapping": "spatial_ref"} if "spatial_ref" in coords else {}
    values = placeholder(shape, working_dtype(first.grid.stored))
    template = xr.DataArray(values, coords, ("band", "y", "x"), attrs=attrs)
    variable = Variable(template, partial(_values, rasters), features=("band",), raster=files[0])
    return {UNNAMED: replace(variable, files=(*files, *(f for r in rasters for f in r.beside)))}


def check_one_grid(data: Location, beside: Location) -> None:
    """Refuse weights or classes of other pixels."""
    if not _inspect(beside).lies_on(_inspect(data)):
        raise InputError(f"{beside} is not on the grid of {data}. Bring it there with gdalwarp.")


def only_band(variable: Variable) -> Variable:
    """A raster of one band on y and x alone, as weights, classes or labels."""
    template = variable.template.squeeze("band", drop=True)
    return replace(
        variable, template=template, open=lambda nodata: as_dask(variable.open(nodata))[0]
    )


def _values(rasters: list[_Raster], nodata: tuple[float, ...]) -> Any:
    grids = [
        replace(r.grid, decodings=tuple(replace(d, nodata=nodata) for d in r.grid.decodings))
        for r in rasters
    ]
    return Mosaic.stacked(grids) if grids[1:] else grids[0]


def _inspect(file: Location) -> _Raster:
    check_tiff(file)
    with opened(file) as raster:
        if len(raster.subdatasets) > 1:
            raise InputError(
                f"{file} is a TIFF of {len(raster.subdatasets):,} pages, not one raster. Pass "
                "tifffile.imread(path, aszarr=True), or convert it to OME-Zarr."
            )
        if "complex" in raster.dtypes[0]:
            raise InputError(f"Complex data not supported: split {file} into real features.")
        _check_version(raster.tags(), file)
        masked = any(flag.name == "per_dataset" for flag in raster.mask_flag_enums[0])
        # GDAL's writers call the last of four bytes alpha by default, and it masks only if so.
        alpha = any(flag.name == "alpha" for flag in raster.mask_flag_enums[0])
        own = range(raster.count - alpha)
        if alpha:
            warnings.warn(
                f"The last band of {file} is declared as alpha, so it masks the others and is no "
                "feature. If it holds data, say so with: gdal_edit -colorinterp_4 undefined",
                stacklevel=2,
            )
        size = raster.height, raster.width
        block = tuple(map(min, zip(raster.block_shapes[0], size, strict=True)))
        if raster.compression is None:  # any lines can be read by themselves
            block = 1, raster.width
        together = raster.interleaving is None or raster.interleaving.name == "pixel"
        grid = RasterGrid(
            file,
            tuple(band + 1 for band in own),
            (len(own), *size),
            np.dtype(raster.dtypes[0]),
            (len(own) if together else 1, *block),
            tuple(_decoding(raster, band) for band in own),
            masked,
        )
        beside = (p for p in raster.files[1:] if file.origin is file and not p.endswith(".ovr"))
        names = tuple(raster.descriptions[band] for band in own)
        return _Raster(grid, names, raster.crs, raster.transform, tuple(map(Location.of, beside)))


def _check_version(tags: dict[str, str], file: Location) -> None:
    if tags.get("format") == LABELS.name:
        try:
            LABELS.check({**tags, "format_version": int(tags["format_version"])}, file)
        except (DamagedError, KeyError):
            raise InputError(f"{file} holds labels without a format version.") from None


def _decoding(raster: Any, band: int) -> Decoding:
    fill, scale, offset = raster.nodatavals[band], raster.scales[band], raster.offsets[band]
    fills = () if fill is None or fill != fill else (fill,)
    if (scale, offset) == (1, 0):
        return Decoding(fills)
    return Decoding(fills, scale=np.float64(scale), offset=np.float64(offset))


def _band_names(files: Sequence[Location], rasters: list[_Raster]) -> np.ndarray:
    """The declared names; else what differs in the names of one-band files; else 1, 2, ..."""
    names = [name for raster in rasters for name in raster.names]
    if len(set(filter(None, names))) < len(names) == len(files) > 1:
        words = [re.split(r"[_.\s-]", file.name) for file in files]
        before = _shared(words)
        after = _shared([some[::-1] for some in words])
        names = ["_".join(some[before : len(some) - after]) for some in words]
    if len(set(filter(None, names))) < len(names):
        return np.arange(1, len(names) + 1)
    return np.array(names, object)


def _shared(lists: list[list[str]]) -> int:
    """How many first items they all have in common."""
    return len(list(takewhile(lambda items: len(set(items)) == 1, zip(*lists, strict=False))))


def _map_coords(raster: _Raster, height: int, width: int) -> dict[str, Any]:
    """The pixels' centres, and the CRS as rioxarray keeps it."""
    t, coords = raster.transform, dict[str, Any]()
    if t.is_identity:
        return coords
    if t.b == t.d == 0:
        coords["y"] = t.f + t.e * (np.arange(height) + 0.5)
        coords["x"] = t.c + t.a * (np.arange(width) + 0.5)
    attrs = {"GeoTransform": " ".join(map(repr, t.to_gdal()))}
    attrs |= dict.fromkeys(("crs_wkt", "spatial_ref"), raster.crs.to_wkt()) if raster.crs else {}
    return coords | {"spatial_ref": ((), 0, attrs)}
