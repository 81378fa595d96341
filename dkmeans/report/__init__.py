"""One self-contained HTML page on a fit or on a sweep of k, and the small file it is drawn from."""

from dkmeans.report.digests import digest_fit, digest_sweep, load_digest, save_digest
from dkmeans.report.pages import render

__all__ = ["digest_fit", "digest_sweep", "load_digest", "render", "save_digest"]
