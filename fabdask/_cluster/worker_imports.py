"""Imported once by the process that local workers are forked from, so that they start ready."""

import gc
import importlib

# Imports make no garbage to speak of, and a worker that collected among their objects would copy their pages.
gc.disable()
try:
    for _name in ("distributed.nanny", "fabdask._engine.tile_runner", "fabdask._engine.fab_tiles"):
        importlib.import_module(_name)
    gc.freeze()
finally:
    gc.enable()
