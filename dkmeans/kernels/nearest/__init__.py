"""The nearest centre of each row; `search` is the way in."""
