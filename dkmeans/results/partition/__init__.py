"""The rows of the input, written again as Parquet: by cluster, and nearest first."""
