"""Decode text, split it into cells and parse its numbers. Every text format is read through this package."""
