"""Hartigan's moves, and the bounds that rule most of them out."""
