"""Sparse matrices in memory, in Dask arrays and in files."""
