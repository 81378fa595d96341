"""K-medoids: CLARA on samples, then swaps on all rows."""
