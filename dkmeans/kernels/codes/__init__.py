"""Rows and centres at one byte a value, and their dot products."""
