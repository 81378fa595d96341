"""Parquet files, and the Delta tables that are made of them."""
