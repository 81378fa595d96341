"""Explicit vectors, and the few tools built right on them."""
