"""Modules of a finished result, and what can be said about them."""
