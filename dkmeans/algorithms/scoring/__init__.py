"""Judging clusterings by the data alone, and choosing among them."""
