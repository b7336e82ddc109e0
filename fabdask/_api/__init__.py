"""The labelled interface: xarray results and what is asked of them."""
