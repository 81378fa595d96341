"""Labels of a raster as a tiled GeoTIFF, with the georeferencing of the input."""

import os
import tempfile
import warnings
from typing import Any

import numpy as np

from dkmeans.readers.arrays.grids import overlap, tiles, whole
from dkmeans.readers.arrays.zarr_arrays import open_node
from dkmeans.readers.cubes.rasters import LABELS, opened
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location, require

_TILE = 256
_WINDOW_PIXELS = 1 << 23


def write_geotiff(stored: Location, like: Location, n_clusters: int, location: Location) -> None:
    """Copy the labels of a Zarr store on y and x, a row of tiles at a time."""
    rasterio = require("rasterio", "geotiff", f"Writing {location}")
    labels: Any = open_node(stored / "labels")
    with opened(like) as source:
        (points, crs), rpcs = source.gcps, source.rpcs
        place = {"gcps": points, "crs": crs} if points else {"crs": source.crs}
        place |= {} if source.transform.is_identity else {"transform": source.transform}
        tags = {key: value for key, value in source.tags().items() if key == "AREA_OR_POINT"}
    profile = {
        **dict(zip(("height", "width"), labels.shape, strict=True)),
        **{"count": 1, "nodata": -1, "dtype": np.int16 if n_clusters <= 1 << 15 else np.int32},
        **{"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "bigtiff": "if_safer"},
        **{"compress": "deflate", "zlevel": 1, "rpcs": rpcs, **place},
    }
    everything = whole(labels.shape)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        path = location.url if location.is_local else os.path.join(folder, "labels.tif")
        with rasterio.open(path, "w", driver="GTiff", **profile) as target:
            target.update_tags(**tags, **LABELS.stamp)
            target.set_band_description(1, "label")
            for _, tile in tiles(everything, (_TILE, _WINDOW_PIXELS // _TILE)):
                box = overlap(tile, everything)
                values = retrying(labels.__getitem__, box).astype(target.dtypes[0])
                target.write(values, 1, window=tuple((side.start, side.stop) for side in box))
        if not location.is_local:
            retrying(location.fs.put_file, path, location.path)
