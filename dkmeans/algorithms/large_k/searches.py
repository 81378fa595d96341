"""Which centres a row meets in a scan, and how that renews its shortlist."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dkmeans.kernels.codes.coding import NORM, Coded
from dkmeans.kernels.codes.panels import Panels, in_order, pack
from dkmeans.kernels.shortlists import scan
from dkmeans.kernels.shortlists.clusters import LISTED, Batch
from dkmeans.kernels.shortlists.moves import Centers


class Search(Protocol):
    """Which centres a row meets."""

    @property
    def ids(self) -> np.ndarray:
        """The centre in each lane of the panels."""

    @property
    def lanes(self) -> np.ndarray | None:
        """Each centre's lane in its panel, if a row may miss centres that it knows already."""

    def meet(self, rows: Coded, panels: Panels, leaders: scan.Leaders) -> None: ...


class Everywhere:
    """Every row meets every centre."""

    lanes = None
    meet = staticmethod(scan.meet_all)

    def __init__(self, n_clusters: int) -> None:
        self.ids = in_order(n_clusters)


def renewal(
    search: Search, centers: Centers, masses: np.ndarray, tolls: np.ndarray, n_features: int
) -> Callable[[Batch], None]:
    """Renews shortlists. Centres are ranked by what it costs a row of mean weight to join them."""
    factors, coded, lanes = masses / (masses + 1), centers.signed, search.lanes
    terms = factors * coded.facts[:, NORM] + tolls, -2 * factors, factors
    panels = pack(coded, n_features, search.ids, *terms)

    def renew(batch: Batch) -> None:
        leaders = scan.Leaders.none(len(batch.weights), batch.lists[:, 0])
        if lanes is not None:
            scan.enter_listed(batch, centers, factors, tolls, lanes, np.empty(LISTED), leaders)
        search.meet(batch.coded, panels, leaders)
        scan.list_best(leaders, batch.lists[:, 1:])

    return renew
