"""Scores that judge a clustering by the data alone."""

from typing import Any, Unpack

from dkmeans.algorithms.scoring.formulas import Partition
from dkmeans.algorithms.shared.assignment import partial_sse
from dkmeans.estimators.shared.parameters import check_number, check_whole
from dkmeans.metrics.subjects import Reading, subject_of


def evaluate(
    X: Any,
    clustering: Any,
    *,
    sample_size: int | None = None,
    n_references: int = 10,
    random_state: Any = 0,
    **reading: Unpack[Reading],
) -> dict[str, float]:
    """All scores of a clustering, in two reads of the data.

    Parameters
    ----------
    X : array, dataframe, xarray object, path, URL, glob, or the result of `open_data`
    clustering : fitted model, centres of shape (n_clusters, n_features), or a label for each row
        A model is scored in the coordinates that it clusters in. Rows of label -1 are left out.
    sample_size : int, optional
        About how many random rows `silhouette` and `gap` see; smaller data is taken whole.
        5,000 if not given, or fewer beyond 838 features.
    n_references : int, default 10
        Sets of uniform noise that `gap` clusters. With 0 it is NaN.
    random_state : int, RandomState or Generator, default 0
    sample_weight : array, path or column name, optional
    missing : {"error", "skip"}, optional
        By default the model's rule, or else "error".
    memory_limit : int or str, default "auto"

    Returns
    -------
    dict
        Each score under the name of its function, NaN where it is undefined; the standard errors
        `silhouette_se` and `gap_se`; `structure`, the standard deviations by which k-means does
        better on these rows than on noise; `n_rows`, `n_skipped` (no label, no weight, or a
        missing value) and `sample_rows`.
    """
    check_whole("n_references", n_references, 0)
    subject = subject_of(X, clustering, **reading)
    judged, n_rows = subject.judged(sample_size, random_state), int(subject.data.rows.shape[0])
    return {
        "n_rows": n_rows,
        "n_skipped": n_rows - judged.partitions[0].clusters.n_rows,
        **judged.scores(n_references)[0],
        "sample_rows": len(judged.sample),
    }


def sse(X: Any, centers: Any, **reading: Unpack[Reading]) -> float:
    """The weighted sum of squared distances from each row to its nearest centre, in one read.

    Arguments as for `evaluate`. Labels, and models that assign rows in another way, are measured
    against the means of their clusters, in two reads.
    """
    subject = subject_of(X, centers, **reading)
    if subject.book is None:
        return subject.judged(2, 0).partitions[0].sse
    with subject.blocks() as blocks:
        return blocks.fold(partial_sse, subject.book)


def explained_variance(X: Any, clustering: Any, **reading: Unpack[Reading]) -> float:
    """1 - SSE / the SSE about the overall mean. Arguments as for `evaluate`."""
    return _partition(X, clustering, reading).explained_variance()


def calinski_harabasz(X: Any, clustering: Any, **reading: Unpack[Reading]) -> float:
    """Variance between over variance within clusters; higher is better. See `evaluate`."""
    return _partition(X, clustering, reading).calinski_harabasz()


def davies_bouldin(X: Any, clustering: Any, **reading: Unpack[Reading]) -> float:
    """Each cluster's likeness to its most similar, averaged; lower is better. See `evaluate`."""
    return _partition(X, clustering, reading).davies_bouldin()


def centroid_silhouette(X: Any, clustering: Any, **reading: Unpack[Reading]) -> float:
    """The silhouette with distances to the clusters' means, over all rows. See `evaluate`."""
    return _partition(X, clustering, reading).centroid_silhouette()


def bic(
    X: Any, clustering: Any, *, variance: float | None = None, **reading: Unpack[Reading]
) -> float:
    """The Bayesian information criterion of round Gaussians of one variance; lower is better.

    With `variance`, the fixed-variance form SSE / variance + k d log n. Otherwise see `evaluate`.
    """
    _check_variance(variance)
    return _partition(X, clustering, reading).bic(variance)


def aic(
    X: Any, clustering: Any, *, variance: float | None = None, **reading: Unpack[Reading]
) -> float:
    """Akaike's information criterion of round Gaussians of one variance; lower is better.

    With `variance`, the fixed-variance form SSE / variance + 2 k d. Otherwise see `evaluate`.
    """
    _check_variance(variance)
    return _partition(X, clustering, reading).aic(variance)


def silhouette(
    X: Any,
    clustering: Any,
    *,
    sample_size: int | None = None,
    random_state: Any = 0,
    **reading: Unpack[Reading],
) -> float:
    """The mean silhouette, from -1 to 1: exact up to `sample_size` rows, else of a sample.

    Arguments as for `evaluate`, which also gives the sample's size and the standard error.
    """
    judged = subject_of(X, clustering, **reading).judged(sample_size, random_state)
    return judged.silhouettes()[0].mean


def gap(
    X: Any,
    clustering: Any,
    *,
    sample_size: int | None = None,
    n_references: int = 10,
    random_state: Any = 0,
    **reading: Unpack[Reading],
) -> float:
    """How far log SSE lies below that of clustered uniform noise, on `sample_size` rows at most.

    Arguments as for `evaluate`, which also gives the standard error.
    """
    check_whole("n_references", n_references, 1)
    judged = subject_of(X, clustering, **reading).judged(sample_size, random_state)
    return judged.gaps(n_references)[0].value


def _partition(X: Any, clustering: Any, reading: Reading) -> Partition:
    return subject_of(X, clustering, **reading).judged(2, 0).partitions[0]


def _check_variance(variance: float | None) -> None:
    if variance is not None:
        check_number("variance", variance, positive=True)
