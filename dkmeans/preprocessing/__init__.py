"""Steps to run before clustering. They take the same input, and their output is as lazy."""

from dkmeans.preprocessing.ica import ICA
from dkmeans.preprocessing.outliers import OutlierFilter
from dkmeans.preprocessing.pca import PCA

__all__ = ["ICA", "PCA", "OutlierFilter"]
