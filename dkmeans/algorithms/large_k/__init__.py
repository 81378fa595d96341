"""What `auto` does for many clusters of long rows; `solver` leads through it."""
