"""Sources to rows; labels, models and checkpoints to storage."""
