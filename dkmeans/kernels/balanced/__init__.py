"""The cheapest way to give rows to clusters within limits on their sizes."""
