"""What benchmarks share: options, data, timing, independent checks and tables."""
