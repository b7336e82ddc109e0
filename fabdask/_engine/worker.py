"""Imported once by the process that local workers are forked from, so that they start ready."""

import distributed.nanny  # noqa: F401

import fabdask._engine.graphs  # noqa: F401
