"""Sparse rows, and loops whose work follows their stored values. Centres are sparse too."""
