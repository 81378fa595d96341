"""Pictures of clusterings, on matplotlib. Each function takes `ax=` and returns the axes."""

from dkmeans.plots.centers import dendrogram, profiles
from dkmeans.plots.motion import animation
from dkmeans.plots.rasters import label_map
from dkmeans.plots.scenes import clusters
from dkmeans.plots.sweeps import clustergram, criteria
from dkmeans.plots.tallies import confusion, convergence, silhouette, sizes

__all__ = [
    "animation",
    "clustergram",
    "clusters",
    "confusion",
    "convergence",
    "criteria",
    "dendrogram",
    "label_map",
    "profiles",
    "silhouette",
    "sizes",
]
