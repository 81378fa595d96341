"""GeoTIFF: one file, or a band a file."""

from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.options import Options
from dkmeans.storage.copies import on_disk

_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _open(files: Files, options: Options) -> Contents:
    from dkmeans.readers.cubes.rasters import open_rasters

    parts = on_disk(files.parts, options.scratch, beside=(".msk", ".aux.xml"))
    return Contents("cube", open_rasters(parts), files.description, parts)


GEOTIFF = Reader(
    "GeoTIFF", _open, recognises=lambda head, _: head.startswith(_MAGIC), suffixes=("tif", "tiff")
)
