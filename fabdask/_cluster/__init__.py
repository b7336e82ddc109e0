"""Starts or joins workers, and hands them tasks."""
