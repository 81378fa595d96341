"""One method a file, written against row blocks."""
