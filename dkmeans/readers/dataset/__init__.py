"""Opened data as estimators see it: one class for each kind of content."""
