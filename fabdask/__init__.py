"""Test every gene pair for correlation, with more power from prior information."""
