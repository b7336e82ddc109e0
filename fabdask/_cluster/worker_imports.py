"""Imported once by the process that local workers are forked from, so that they start ready."""

import gc
import importlib

# Imports make little garbage. Their objects are frozen, or each worker's garbage collector would touch them, and so
# copy the memory that the workers share.
gc.disable()
try:
    for _name in ("distributed.nanny", "fabdask._engine.tile_runner", "fabdask._engine.fab_tiles"):
        importlib.import_module(_name)
    gc.freeze()
finally:
    gc.enable()
