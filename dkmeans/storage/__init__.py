"""Paths and URLs, retries, atomic files, scratch folders and the archive format of records."""
