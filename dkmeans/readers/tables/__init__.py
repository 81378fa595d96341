"""Tables: dataframes, Parquet and delimited text."""
