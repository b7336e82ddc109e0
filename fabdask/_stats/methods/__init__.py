"""The methods that fit a prior for each pair of a tile."""
