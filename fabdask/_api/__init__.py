"""The public functions that start an analysis, one in each file."""
