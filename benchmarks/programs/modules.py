"""From a table to modules in one process, as in a notebook: modules.py TABLE."""

import sys
import tempfile

import fabdask

with tempfile.TemporaryDirectory() as folder:
    print(fabdask.modules(fabdask.correlation_test(sys.argv[1], store=f"{folder}/result.zarr")))
