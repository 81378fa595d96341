"""Runs a function over all row blocks on Dask, within a memory budget."""
