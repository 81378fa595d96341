"""Hartigan's method."""
