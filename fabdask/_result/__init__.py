"""A finished result: its variables, queries and exports."""
