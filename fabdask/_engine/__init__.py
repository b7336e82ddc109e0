"""Plans, Dask graphs and their execution."""
