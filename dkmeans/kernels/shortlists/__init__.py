"""Training many clusters on coded rows, each of which knows only a few centres."""
