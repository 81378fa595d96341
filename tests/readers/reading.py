"""Look at what a source holds."""

import numpy as np


def all_of(source):
    """All rows of any kind of source."""
    return source.read(0, source.shape[0]) if hasattr(source, "read") else np.asarray(source)
