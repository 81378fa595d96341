"""Writing labels, models, checkpoints and run folders."""
