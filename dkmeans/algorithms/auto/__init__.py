"""The default method of `KMeans`; `solver` leads through it."""
