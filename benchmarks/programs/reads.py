"""The bytes that a run's tiles read, as Linux counts them, scaled from small blocks of genes to large ones.

The grid of tiles and its batches are those of the large run.
"""

import json
import sys

import numpy as np
import psutil
from stage import while_testing

from fabdask._engine import costs, tile_runner

blocks, workers = map(int, sys.argv[1:3])
full_values, block, n = float(sys.argv[3]), 32, 2 * 2048
tile_runner.threads_to_fill = lambda: workers
if "apart" in sys.argv:
    costs._SHARING_BYTES = 0
data, external = np.random.default_rng(0).normal(size=(2, n, blocks * block))
moved = while_testing(
    lambda: {"read": psutil.Process().io_counters().read_chars}, data=data, external=external, tile_size=block
)
print(json.dumps({"tiles": moved["tiles"], "read": moved["read"] * full_values / data.size}))
