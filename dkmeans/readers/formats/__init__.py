"""The table of readers. Their modules import heavy libraries only once they open something."""

from dkmeans.readers.formats import (
    geotiff,
    netcdf,
    npy,
    objects,
    safetensors,
    sparse,
    tabular,
    vectors,
    zarr,
)

# The first that says yes opens an object or a file. TEXT takes any file that is left.
READERS = (
    zarr.ZARR,
    tabular.DELTA,
    vectors.VECTORS,
    npy.NPY,
    tabular.PARQUET,
    tabular.ARROW_FILES,
    netcdf.NETCDF,
    geotiff.GEOTIFF,
    safetensors.SAFETENSORS,
    sparse.NPZ,
    sparse.SVMLIGHT,
    tabular.TEXT,
    sparse.SPARSE,
    objects.XARRAY,
    objects.ANNDATA,
    objects.DASK_ARRAY,
    tabular.DATAFRAME,
    tabular.ARROW,
    objects.HDF5_DATASET,
    objects.CHUNKED_ARRAY,
    objects.ARRAY,
)
