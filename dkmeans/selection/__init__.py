"""Choosing the number of clusters."""

from dkmeans.selection.choosing import choose_k

__all__ = ["choose_k"]
