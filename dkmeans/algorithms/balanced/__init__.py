"""K-means within hard limits on the clusters' sizes."""
