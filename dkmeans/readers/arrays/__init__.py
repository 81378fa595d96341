"""Arrays of any rank, read a box at a time and flattened into rows."""
