"""The loops of the default method."""
