"""The folder of a job's results: locked while it is written, and replaced as a whole."""
