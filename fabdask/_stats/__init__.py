"""Statistics on NumPy arrays: no Dask and no I/O."""
