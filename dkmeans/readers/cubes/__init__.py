"""Variables on named dimensions, as xarray, netCDF and Zarr groups hold them."""
