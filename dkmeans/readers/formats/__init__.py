"""The table of readers. Their modules import heavy libraries only once they open something."""

from dkmeans.readers.formats import netcdf, npy, objects, tabular, zarr

# The first that says yes opens an object or a file. TEXT and ARRAY take whatever is left.
READERS = (
    zarr.ZARR,
    npy.NPY,
    tabular.PARQUET,
    netcdf.NETCDF,
    tabular.TEXT,
    objects.XARRAY,
    objects.DASK_ARRAY,
    tabular.DATAFRAME,
    objects.CHUNKED_ARRAY,
    objects.ARRAY,
)
