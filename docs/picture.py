"""Draw the README's picture: `python docs/picture.py`."""

from pathlib import Path

from matplotlib import pyplot

from dkmeans import KMeans, choose_k, datasets, plots

centers = [[0, 0], [5, 1], [11, 0], [2, 6], [8, 5], [14, 6], [7, 10]]
X, _ = datasets.make_blobs(5_000_000, centers=centers, random_state=0)
result = choose_k(X, range(2, 15), random_state=0)
model = KMeans(result.best_k, random_state=0).fit(X)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
plots.criteria(result, "silhouette", ax=left).set_title(f"choose_k recommends k={result.best_k}")
plots.clusters(model, ax=right).set_title(f"KMeans on {len(X):,} generated rows")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
