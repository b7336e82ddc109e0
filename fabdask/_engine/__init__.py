"""From a plan to Dask graphs to a result."""
