"""How well clusters agree with known classes. Each score follows from the contingency table."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import entropy

from dkmeans.errors import InputError
from dkmeans.metrics.counting import contingency


def accuracy(truth: Any, labels: Any = None) -> float:
    """The share of rows that are right under the best one-to-one matching of clusters to classes.

    Parameters
    ----------
    truth, labels
        As for `contingency`, and likewise without rows of label -1 or a missing class. If `labels`
        is not given, `truth` is a contingency table.
    """
    table = _table(truth, labels)
    return int(table[linear_sum_assignment(table, maximize=True)].sum()) / int(table.sum())


def adjusted_rand(truth: Any, labels: Any = None) -> float:
    """The adjusted Rand index (Hubert and Arabie, 1985): 1 if they agree, about 0 by chance.

    Parameters
    ----------
    truth, labels
        As for `accuracy`.
    """
    table = _table(truth, labels)
    both, by_class, by_cluster, total = map(
        _pairs, (table, table.sum(axis=1), table.sum(axis=0), table.sum())
    )
    most = total * (by_class + by_cluster) - 2 * by_class * by_cluster
    return 2 * (total * both - by_class * by_cluster) / most if most else 1.0


def normalized_mutual_info(truth: Any, labels: Any = None) -> float:
    """Mutual information over the mean of the two entropies: from 0 to 1 if they agree.

    Parameters
    ----------
    truth, labels
        As for `accuracy`.
    """
    table = _table(truth, labels)
    apart = entropy(table.sum(axis=1)) + entropy(table.sum(axis=0))
    return float(np.clip(2 - 2 * entropy(table[table > 0]) / apart, 0, 1)) if apart else 1.0


def _pairs(counts: np.ndarray) -> int:
    """Pairs of rows within each count, in Python integers: they outgrow int64."""
    return sum(n * (n - 1) // 2 for n in np.extract(counts, counts).tolist())


def _table(truth: Any, labels: Any) -> np.ndarray:
    table = np.asarray(truth if labels is None else contingency(truth, labels))
    if table.ndim != 2 or table.dtype.kind not in "iu" or (table < 0).any():
        raise InputError("Give both truth and labels, or one table of counts from contingency().")
    if not table.any():
        raise InputError("No row has both a class and a label other than -1: nothing to compare.")
    return table.astype(np.int64)
