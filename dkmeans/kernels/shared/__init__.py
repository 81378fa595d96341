"""Loops that several methods use."""
