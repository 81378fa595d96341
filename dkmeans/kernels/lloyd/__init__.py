"""Bounds that spare Lloyd's iterations most of their searches."""
