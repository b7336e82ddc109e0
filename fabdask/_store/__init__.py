"""The Zarr stores, on local disks and at fsspec URLs."""
